"""The projection onto a product of like blocks, which is each block's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Blocks
from jaxcara.core.checks import as_scalar, as_shaped
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, worst_status
from jaxcara.formulations.blocks.run import BlockSolution
from jaxcara.iteration.problem import Tolerance
from jaxcara.pipeline.certify import stalled_unless
from jaxcara.pipeline.pytrees import point_of


class BlockProjections(NamedTuple):
    """The `memory` of such a projection: the solutions of the blocks, as a batch."""

    solutions: Solution


def project_blocks(
    project: Callable[..., Solution], blocks: Blocks, y: Array, init: Any, tol: Any, rtol: Any
) -> Solution:
    """Calls `project` under `vmap`, so that the blocks get the method that suits their domain."""
    starts: Any = None if init is None else as_shaped("init", point_of(init), y.shape)
    if isinstance(getattr(init, "memory", None), BlockProjections):
        starts = init.memory.solutions
    share = None if tol is None else as_scalar("tol", tol) / blocks.count
    solve = lambda block, y, start: project(block, y, init=start, tol=share, rtol=rtol)
    each = blocks.map(solve, y, starts)

    value, gap, status = jnp.sum(each.value), jnp.sum(each.gap), worst_status(each.status)
    if (tolerance := Tolerance.read(tol, rtol, y)) is not None:  # Values may differ in sign.
        status = stalled_unless(gap <= tolerance.allowance(value), status)
    steps, memory = jnp.max(each.steps), BlockProjections(each)
    solution = BlockSolution(
        each.point, value, gap, None, None, status, steps, memory=memory, parts=each.point
    )
    return solution.voided(status == Status.INFEASIBLE)
