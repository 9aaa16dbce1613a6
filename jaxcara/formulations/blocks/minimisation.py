"""Smooth minimisation on a domain of blocks, for `minimize` and `project`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Frame, Structure
from jaxcara.core.accuracy import half_digits, rounding
from jaxcara.core.checks import as_size, cast
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.numerics import select
from jaxcara.core.solution import Solution
from jaxcara.domains.base import Domain
from jaxcara.formulations.blocks.derivative import Optimum, model_with
from jaxcara.formulations.blocks.run import BlockMemory, BlockSolution, default_slots, run_blocks
from jaxcara.formulations.smooth.objectives import Objective, Target
from jaxcara.iteration.estimate import MAX_GAP_ERROR
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.methods.block_pairwise.columns import Columns
from jaxcara.methods.block_pairwise.method import BlockProblem, Certificate, Iterate
from jaxcara.pipeline.certify import Validity, contradicts, has_negative_costs
from jaxcara.pipeline.driver import Options, stage
from jaxcara.pipeline.start import as_start, fingerprint
from jaxcara.primitives.reductions import all_finite, dot


class _Minimisation(BlockProblem):
    function: Objective
    tolerance: Tolerance | None

    def objective(self, x: Array) -> Array:
        return self.function.framed(Frame.identity(x), x)

    def is_solved(self, found: Certificate) -> Any:
        goal = self.tolerance and self.tolerance.tightened()
        return goal is not None and found.gap <= goal.allowance(found.value)


class _Found(NamedTuple):
    """What the derivative needs. It has `memory` to go on from only if a tolerance was given."""

    optimum: Optimum
    memory: BlockMemory | None


def minimise_on_blocks(
    project: Callable[..., Solution],
    objective: Objective,
    domain: Domain,
    like: Array,
    tolerance: Tolerance | None,
    max_atoms: int | None,
    init: Any,
    options: Options,
) -> Solution:
    """The minimiser by the block method. Its derivative uses `project` to find a block's face."""
    structure = Structure.of(domain)
    if not (structure.needs_nonnegative_costs and type(objective) is Objective):
        domain.require_oracle()
    assert structure.blocks is not None
    if max_atoms is None:
        max_atoms = default_slots(structure.blocks.innermost(), like)
    options = options._replace(capacity=as_size("max_atoms", max_atoms, minimum=2))
    solve = functools.partial(_stages, options)
    refine = functools.partial(_refine, options._replace(history=False, progress=False))
    start = _read_start(init, domain, like, options.capacity)
    model, inputs = model_with(project), (objective, domain)
    return solve_differentiably(solve, model, inputs, like, tolerance, start, refine=refine)


def _read_start(init: Any, domain: Domain, like: Array, slots: int) -> BlockMemory | Array | None:
    """The memory of an earlier solution if it fits, and otherwise the point, if there is one."""
    if (start := as_start(init, domain, like, Method())) is None:
        return None
    blocks, memory = Structure.of(domain).blocks.innermost(), getattr(init, "memory", None)  # type: ignore[union-attr]
    if isinstance(memory, BlockMemory) and memory.columns.weights.shape == (blocks.count, slots):
        return cast(memory._replace(columns=memory.columns.replace(atoms=None)), like.dtype)
    return start.point


def _stages(
    options: Options, objective: Objective, domain: Domain, like: Array, tolerance: Any, start: Any
) -> tuple[Solution, _Found]:
    if isinstance(start, Array) and not Structure.of(domain).needs_nonnegative_costs:
        # The projection of a starting point writes it as a combination of columns.
        quiet = options._replace(history=False, progress=False)
        start = _solve(Target(None, start), domain, like, None, None, options=quiet)[0].memory
    solution, optimum = _solve(objective, domain, like, tolerance, start, options=options)
    return solution, _Found(optimum, None if tolerance is None else solution.memory)


def _refine(options: Options, objective: Objective, domain: Domain, found: _Found) -> Optimum:
    """An answer that only met a tolerance need not show the optimal face, so the solve goes on."""
    if found.memory is None:
        return found.optimum
    like = found.optimum.gradient
    return _solve(objective, domain, like, None, found.memory, options=options)[1]


@stage
def _solve(
    objective: Objective,
    domain: Domain,
    like: Array,
    tolerance: Any,
    start: Any,
    *,
    options: Options,
) -> tuple[Solution, Optimum]:
    problem = _Minimisation(domain, like.shape, objective, tolerance)
    validity = Validity.of(domain, all_finite(start), tolerance, data=objective)
    columns = _first_columns(problem, like, start, options.capacity)
    last, stop, steps, log = run_blocks(problem, columns, validity.can_run, options)

    found = last.certificate
    point, gradient = found.point.reshape(like.shape), found.gradient.reshape(like.shape)
    if tolerance is None:
        solved = _is_settled(last)
    else:
        solved = found.gap <= tolerance.allowance(found.value)
    outer = Structure.of(domain).blocks
    assert outer is not None
    parts = found.parts.reshape(problem.blocks.count, *problem.blocks.part_shape(like.shape))
    outer_parts = parts.reshape(outer.count, -1, *outer.part_shape(like.shape)).sum(axis=1)
    memory = BlockMemory(last.columns, gradient, fingerprint(domain))
    solution = BlockSolution(
        point, found.value, found.gap, None, None, stop, steps, log, memory, parts=outer_parts
    )
    errors = found.gradient_error.reshape(like.shape)
    solution = validity.certified(
        solution,
        solved=solved,
        inconsistent=contradicts(domain, domain.admissible(gradient), point),
        negative_costs=has_negative_costs(domain, gradient, errors),
    )
    return solution, Optimum(parts, gradient, found.gap, ~jnp.isfinite(solution.gap))


def _first_columns(problem: BlockProblem, like: Array, start: Any, slots: int) -> Columns:
    """Those of an earlier solve on the same domain, or else one vertex of each block."""
    if isinstance(start, BlockMemory):
        direction = start.gradient
    else:
        direction = jnp.ones_like(like) if start is None else jax.grad(problem.objective)(start)
    cold = Columns.of(problem.oracle(direction)[0], None, slots, problem.blocks.groups)
    if not isinstance(start, BlockMemory):
        return cold
    # The columns of a domain whose arrays have since changed may lie outside it now.
    return select(start.fingerprint == fingerprint(problem.domain), start.columns, cold)


def _is_settled(last: Iterate) -> Array:
    """Whether rounding explains the gap, or it is below √ε of both the value and the gap's terms.

    The terms of ⟨g, x − v⟩ add up to about 2⟨|g|, |x|⟩. The error from the rounding of x is
    accepted only if it is small beside those or the first gap. `Estimate.is_settled` has the
    reasons.
    """
    found = last.certificate
    terms = 2 * dot(jnp.abs(found.gradient), jnp.abs(found.point))
    error = found.gap_error
    is_rounding = found.gap <= rounding(terms) * terms + error
    is_rounding &= error <= MAX_GAP_ERROR * jnp.maximum(last.first_gap, terms)
    return is_rounding | (found.gap <= half_digits(terms) * jnp.minimum(abs(found.value), terms))
