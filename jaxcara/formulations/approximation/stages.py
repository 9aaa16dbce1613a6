"""The stages of `caratheodory`."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import half_digits, most_digits, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.core.checks import as_constant, as_size
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.loop import Outcome
from jaxcara.core.numerics import divide, dual_exponent, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.base import CompactDomain, Domain, Frame
from jaxcara.domains.hull import ScreenedHull
from jaxcara.domains.views import view_of
from jaxcara.formulations.approximation.column_scaling import column_error, rescaled_atoms
from jaxcara.formulations.approximation.derivative import Found, model, refine
from jaxcara.formulations.approximation.problem import (
    Approximation,
    as_linear_program,
    finite_exponent,
    starting,
)
from jaxcara.formulations.approximation.target_face import TargetFace
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.pipeline.certify import Validity, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.driver import Options, for_batch, stage
from jaxcara.pipeline.multipliers import PrimalDualAnswer, polish_saddle
from jaxcara.pipeline.sizing import (
    capacity_for,
    gram_pays,
    gram_terms,
    require_room,
    screening_pays,
    working_rows,
)
from jaxcara.pipeline.start import Start, remember
from jaxcara.pipeline.working_sets import iterate_on_rows
from jaxcara.primitives.reductions import all_finite, dual_direction, norm


class Request(NamedTuple):
    """The static options."""

    max_atoms: int
    p: float
    options: Options

    @classmethod
    def read(
        cls,
        domain: Domain,
        target: Array,
        method: Method,
        max_atoms: Any,
        p: Any = 2.0,
        tol: Any = None,
        max_steps: Any = None,
        history: Any = False,
        progress: Any = False,
    ) -> "Request":
        """Checks the options of `caratheodory`, and fills in their defaults."""
        max_atoms = as_size("max_atoms", max_atoms)
        if max_steps is None:
            usable = capacity_for(method, domain, target, max_atoms)
            max_steps = (
                max_atoms if Traits.of(method).averages and tol is None else 10 * usable + 1000
            )
        options = Options.read(max_steps, history, progress)
        capacity = capacity_for(method, domain, target, max_atoms, options.max_steps)
        return cls(max_atoms, as_constant("p", p, 1), options._replace(capacity=capacity))


def approximate(
    domain: Domain, target: Array, tol: Array | None, method: Method, start: Any, request: Request
) -> Solution:
    """Runs the stages, and attaches the derivative."""
    stages = functools.partial(_stages, request)
    return solve_differentiably(stages, model, (domain, target), tol, method, start, refine=refine)


class _Answer(NamedTuple):
    """Atoms with their error, and a direction with the lower bound that it proves."""

    active: ActiveSet
    point: Array
    value: Array
    direction: Array
    lower: Array
    is_polished: Array  # whether the atoms may differ from the method's

    @classmethod
    def measured(
        cls, problem: Approximation, active: ActiveSet, direction: Array, known: Any = None
    ) -> "_Answer":
        point = problem.domain.combine(active.atoms, active.weights)
        value, lower = (
            norm(point - problem.target, problem.user_p),
            problem.lower_bound(direction, known),
        )
        return cls(active, point, value, direction, jnp.minimum(lower, value), jnp.array(False))


class _Run(NamedTuple):
    """What one stage hands to the next, in the coordinates of `frame`.

    Attributes:
        outcome: How the method ended. Its state is only the memory for a warm start.
        needs_rescaling: Whether this member needs `_rescale`, or `None` if none ever can.
        needs_vertex: The same for `_find_vertex`.
    """

    answer: _Answer
    outcome: Outcome
    validity: Validity
    frame: Frame
    needs_rescaling: Array | None
    needs_vertex: Array | None


def _stages(
    request: Request, domain: Domain, target: Array, tol: Any, method: Method, start: Any
) -> Any:
    run, are_needed = _iterate(request, domain, target, tol, method, start)
    for polish, is_needed in zip((_rescale, _find_vertex), are_needed, strict=True):
        if is_needed is not None:
            polished = functools.partial(polish, request, domain, target, run)
            run = run._replace(answer=run_stage(is_needed, polished, run.answer))
    return _certify((request, Traits.of(method).optimises_weights), domain, target, tol, run)


@stage
def _iterate(
    request: Request, domain: Domain, target: Array, tol: Any, method: Method, start: Any
) -> Any:
    """Runs the method. Also tells, for each polish, whether any member needs it."""
    sized = lambda options, *inputs: (_run_method(request._replace(options=options), *inputs),)
    frame, run = for_batch(sized, request.options, domain, target, method, tol, start)
    flags = (run.needs_rescaling, run.needs_vertex)
    return run._replace(frame=frame), tuple(
        None if flag is None else any_in_batch(flag) for flag in flags
    )


def _run_method(
    request: Request,
    domain: Domain,
    frame: Frame,
    target: Array,
    method: Method,
    tol: Any,
    start: Start | None,
) -> _Run:
    max_atoms, p, options = request
    require_room(Method(), domain, target, max_atoms, options.members)  # for the padded answer
    is_valid = all_finite((target, start and start.weights_or_point())) & method.is_valid()
    validity = Validity.of(domain, is_valid & (tol is None or tol >= 0), None, data=target)

    rows, stops_early = (
        working_rows(method, domain, options),
        not (Traits.of(method).averages and tol is None),
    )
    plain, problem = _prepare(request, domain, frame, target, tol, method, stops_early, bool(rows))
    first, memory, past = starting(domain, problem, method, start, options, validity.can_run)
    task, valid = (specialised(method, problem), problem, first, memory), validity.can_run
    if rows:
        outcome = iterate_on_rows(*task, rows, valid=valid)
    else:
        outcome = iterate(
            *task, valid=valid, stops_early=stops_early, past=past, **options.watching
        )

    # Any direction gives a lower bound, and the best is the gradient at the nearest point.
    (active, probe, _, memory), stop, target = outcome.state, outcome.status, problem.target
    residual = plain.domain.combine(active.atoms, active.weights) - target
    if isinstance(probe, Estimate):
        direction = dual_direction(probe.predicted_gradient, 2)
    else:
        is_tracked = problem.is_euclidean and not Traits.of(method).averages
        direction = dual_direction(probe.gradient if is_tracked else residual, problem.p)
    answer = _Answer.measured(plain, active, direction, probe.atom)

    # A method that came to rest with slots to spare may be improved on.
    at_rest = (stop == Status.STALLED) | (tol is None) & (stop == Status.SUCCESS)
    table, needs_rescaling, needs_vertex = plain.domain.vertex_table(), None, None
    if Traits.of(method).independent_atoms and tol is None and table is not None:  # noqa: SIM102
        if active.capacity >= min(len(table), target.size + 1):
            needs_rescaling = (
                at_rest & (answer.lower == 0) & (column_error(table, residual) > 1 / 4)
            )
    if Traits.of(method).independent_atoms and p != problem.p:
        margin = 0 if problem.face is None else problem.face.margin
        needs_vertex = at_rest & (norm(residual) > jnp.maximum(_error_floor(target), margin))
    outcome = outcome._replace(state=memory)
    return _Run(answer, outcome, validity, frame, needs_rescaling, needs_vertex)


def _prepare(
    request: Request,
    domain: Domain,
    frame: Frame,
    target: Array,
    tol: Array | None,
    method: Method,
    stops_early: bool,
    has_working_sets: bool,
) -> tuple[Approximation, Approximation]:
    """The problem, and the same with whatever speeds up the method's steps."""
    (_, p, options), zeros = request, target == 0
    problem = _posed(request, domain, target, frame)
    view, target = problem.domain, problem.target
    if tol is not None:  # the margin lets the final certificate agree with the loop's
        goal = tol / problem.frame.unit - noise(tol) / 4 * norm(target, p)
        problem = problem.replace(goal=jnp.maximum(goal, 0))
    if Structure.of(domain).takes_masks:
        problem = problem.replace(face=TargetFace.of(domain, zeros, target, problem.goal))
    if has_working_sets:
        return problem, problem

    steps, batch = options.capacity if stops_early else options.max_steps, options[-2:]
    fast = gram_terms(view, target, p == 2 and gram_pays(method, domain, target, steps, *batch))
    if screening_pays(domain, p, steps, options.members // options.copies):
        return problem, problem.replace(domain=ScreenedHull(view.vertex_table()), **fast)
    return problem, problem.replace(**fast)


def _posed(request: Request, domain: Domain, target: Array, frame: Frame) -> Approximation:
    """The problem in a frame's coordinates, with a goal of zero."""
    view, p, goal = view_of(domain, frame), request.p, jnp.zeros_like(frame.unit)
    inputs = (view, frame, request.options.max_steps, frame.enter(target))
    return Approximation(*inputs, p=finite_exponent(p, target.size), user_p=p, goal=goal)


def _error_floor(target: Array) -> Array:
    """The error below which an answer is exact, for a target in a frame's coordinates."""
    return noise(target) * (1 + norm(target))


@stage
def _rescale(request: Request, domain: Domain, target: Array, run: _Run) -> _Answer:
    """Matches a target inside a table's hull to the rounding of each column."""
    problem, rough = _posed(request, domain, target, run.frame), run.answer
    table, target = problem.domain.vertex_table(), problem.target
    active = rescaled_atoms(table, target, rough.active.capacity, run.needs_rescaling)
    new = _Answer.measured(problem, active, rough.direction)._replace(is_polished=jnp.array(True))
    old_error, new_error = (column_error(table, answer.point - target) for answer in (rough, new))
    return select(run.needs_rescaling & (new_error <= jnp.minimum(old_error, 1)), new, rough)


@stage
def _find_vertex(request: Request, domain: Domain, target: Array, run: _Run) -> _Answer:
    """Solves the linear program of p = 1 or ∞, from the answer in the smooth norm that stood in."""
    problem, rough = _posed(request, domain, target, run.frame), run.answer
    program = as_linear_program(problem.domain, problem.target, request.p, problem.max_steps)
    dual = divide(rough.direction, norm(rough.direction, dual_exponent(request.p)))
    start = PrimalDualAnswer.rough(program.examine(rough.point, dual), rough.active)
    wanted = run.needs_vertex & ~rough.is_polished
    bracket, active, _ = polish_saddle(program, start, rough.active, wanted)
    new = _Answer.measured(problem, active, bracket.dual)._replace(is_polished=jnp.array(True))
    return select(wanted, new, rough)


@stage
def _certify(
    settings: tuple[Request, bool], domain: Domain, target: Array, tol: Any, run: _Run
) -> tuple[Solution, Found]:
    ((max_atoms, p, _), optimises_weights), frame = settings, run.frame
    (active, point, value, direction, lower, is_polished), unit = run.answer, frame.unit
    (corral, stop, steps, log), floor = run.outcome, _error_floor(frame.enter(target))

    # Given no tolerance, SUCCESS means that the atoms are spent, or that no point is nearer.
    is_nearest = value - lower <= most_digits(value) / noise(value) * floor
    is_spent = (stop == Status.MAX_ATOMS) | (stop == Status.MAX_STEPS) & (steps >= max_atoms)
    is_spent |= is_polished & (active.size == max_atoms) & (max_atoms <= target.size)
    is_settled = is_spent | is_nearest | (value - lower <= half_digits(value) * value)

    atoms, weights, memory = remember(domain, frame, active.padded(max_atoms), None)
    memory = None if isinstance(domain, CompactDomain) else memory  # whose atoms cannot go stale
    figures = (frame.leave(point), unit * value, unit * (value - lower), atoms, weights)
    solution = run.validity.certified(
        Solution(*figures, stop, steps, log and log.scaled(unit), memory),
        solved=is_settled if tol is None else value <= tol / unit,
        infeasible=tol is not None and lower > tol / unit,
        inconsistent=contradicts(domain, direction, frame.leave(point)),
    )
    is_exact, is_void = value <= floor, jnp.isnan(solution.value)
    at_vertex = is_polished & ~is_exact & (p != finite_exponent(p, target.size))
    flags = (is_void, is_exact, is_nearest & ~at_vertex, at_vertex)
    return solution, Found(
        frame, active, direction, corral, *flags, p, max_atoms, optimises_weights
    )
