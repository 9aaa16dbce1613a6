"""Runs the block method, and holds what it leaves for the user and for a warm start."""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Blocks
from jaxcara.core import loop
from jaxcara.core.memory import require_memory_each
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.methods.block_pairwise.columns import Columns
from jaxcara.methods.block_pairwise.method import BlockProblem, Iterate, start, step
from jaxcara.pipeline.driver import Options

_MIN_SLOTS, _MAX_SLOTS = 8, 64  # The range of a block's default number of slots.
_SLOTS_PER_SUM = 640  # The blocks of a sum share out about this many.
_DEFAULT_NUMBERS = 2**25  # Slots beyond the least number are given only within this size of table.


class BlockSolution(Solution):
    """A solution on a domain of blocks.

    Attributes:
        parts: Each block's part of `point`, in rows. In a sum they are seldom unique, and their
            derivative is zero.
    """

    parts: Any = None

    def voided(self, empty: Array | bool = False) -> Self:
        void = empty | (self.status == Status.INVALID_INPUT)
        return super().voided(empty).replace(parts=jnp.where(void, jnp.nan, self.parts))


class BlockMemory(NamedTuple):
    """The `memory` of such a solution."""

    columns: Columns
    gradient: Array
    fingerprint: Array  # of the domain


def default_slots(blocks: Blocks, like: Array) -> int:
    """The slots of a block. By the Shapley-Folkman lemma, most blocks of a long sum need few."""
    dimension = like.size // blocks.groups
    enough = min(dimension + 1, blocks.first().num_vertices or dimension + 1) + 1
    shared = _SLOTS_PER_SUM * blocks.groups // blocks.count
    affordable = _DEFAULT_NUMBERS // max(blocks.count * dimension, 1)
    return min(enough, max(_MIN_SLOTS, min(shared, affordable, _MAX_SLOTS)))


def run_blocks(
    problem: BlockProblem, columns: Columns, valid: Array, options: Options, past: Any = None
) -> loop.Outcome[Iterate]:
    """Steps from these columns. The last state's columns are those of its certificate."""
    rows, slots = columns.table.rows, columns.weights.shape[1]
    size = 3 * (rows.size + slots * columns.weights.size) * rows.dtype.itemsize
    what = f"{slots} columns for each of {len(rows):,} blocks"
    require_memory_each(size, what, "Lower `max_atoms`, or solve fewer problems at once.", valid)

    def report(now: Iterate) -> loop.Report:
        found = now.certificate
        support = jnp.sum(found.weights > 0, dtype=jnp.int32)
        return loop.Report(*problem.figures(found), support, now.status)

    outcome = loop.run(
        functools.partial(step, problem),
        report,
        start(columns),
        valid=valid,
        max_steps=options.max_steps,
        chunk=1,
        examined=False,
        past=past,
        **options.reporting,
    )
    last = outcome.state
    columns = last.columns.replace(weights=last.certificate.weights)
    return outcome._replace(state=last._replace(columns=columns))
