"""The stages of `caratheodory`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import half_digits, most_digits, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import any_in_batch, may_be_true, run_stage
from jaxcara.core.checks import as_constant, as_size
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.numerics import divide, dual_exponent, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain, Frame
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
from jaxcara.iteration.corral import size_in_use
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.pipeline.certify import Validity, contains, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.driver import Options, Run, for_batch, stage
from jaxcara.pipeline.multipliers import PrimalDualAnswer, polish_saddle
from jaxcara.pipeline.sizing import (
    capacity_for,
    crash_pays,
    gram_pays,
    gram_terms,
    require_room,
    screening_pays,
    working_rows,
)
from jaxcara.pipeline.start import Start, remember, with_crash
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
            is_counted = Traits.of(method).averages and tol is None
            usable = capacity_for(method, domain, target, max_atoms)
            max_steps = max_atoms if is_counted else 10 * usable + 1000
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
        value = norm(point - problem.target, problem.user_p)
        lower = jnp.minimum(problem.lower_bound(direction, known), value)
        return cls(active, point, value, direction, lower, jnp.array(False))


class _Run(Run):
    """A run, with whether this member needs each polish. That is `None` if none ever can."""

    answer: _Answer
    needs_rescaling: Any
    needs_vertex: Any


def _stages(request: Request, domain: Domain, target: Array, *fixed: Any) -> Any:
    tol, method, _start = fixed
    run, are_needed, (solution, found) = _iterate(domain, target, *fixed, request=request)
    for polish, is_needed in zip((_rescale, _find_vertex), are_needed, strict=True):
        if is_needed is not None and may_be_true(is_needed):
            polished = functools.partial(polish, domain, target, run, request=request)
            run = run.replace(answer=run_stage(is_needed, polished, run.answer))
            solution, found = _certify(domain, target, tol, method, run, request=request)
    return solution, found


@stage
def _iterate(domain: Domain, target: Array, *fixed: Any, request: Request) -> Any:
    """The method's run, whether any member needs each polish, and the solution if none does."""
    tol, method, start = fixed
    sized = lambda options, *inputs: _run_method(request._replace(options=options), *inputs)
    run = for_batch(sized, request.options, domain, target, method, tol, start)
    are_needed = jax.tree.map(any_in_batch, (run.needs_rescaling, run.needs_vertex))
    certified = _certify(domain, target, tol, method, run, request=request)
    return run if jax.tree.leaves(are_needed) else None, are_needed, certified


def _run_method(
    request: Request,
    domain: Domain,
    frame: Frame,
    target: Array,
    method: Method,
    tol: Any,
    start: Start | None,
) -> _Run:
    (max_atoms, p, options), traits = request, Traits.of(method)
    require_room(Method(), domain, target, max_atoms, options.members)  # for the padded answer
    is_valid = all_finite((target, start and start.weights_or_point())) & method.is_valid()
    validity = Validity.of(domain, is_valid & (tol is None or tol >= 0), None, data=target)

    plain, valid = _prepare(request, domain, frame, target, tol), validity.can_run
    rows = working_rows(method, domain, options)
    stops_early = not (traits.averages and tol is None)
    problem = plain if rows else _accelerated(plain, domain, method, options, stops_early)
    first, memory, past = starting(domain, problem, method, start, options, valid)
    method = specialised(method, problem)
    if rows:
        outcome = iterate_on_rows(method, problem, first, memory, rows, valid=valid)
    else:
        if memory is None and p == 2 and crash_pays(method, domain, options):
            method, first, memory, past = with_crash(method, problem, first, valid)
        limits: dict[str, Any] = {"valid": valid, "stops_early": stops_early, "past": past}
        outcome = iterate(method, problem, first, memory, **limits | options.reporting)

    # Any direction gives a lower bound, and the best is the gradient at the nearest point.
    (active, probe, _, memory), stop, target = outcome.state, outcome.status, problem.target
    residual = plain.domain.combine(active.atoms, active.weights) - target
    if isinstance(probe, Estimate):
        direction = dual_direction(probe.predicted_gradient, 2)
    else:
        is_tracked = problem.is_euclidean and not traits.averages
        direction = dual_direction(probe.gradient if is_tracked else residual, problem.p)
    answer = _Answer.measured(plain, active, direction, probe.atom)

    # The answer of a method that converged with slots to spare may be improved on.
    has_converged = (stop == Status.STALLED) | (tol is None) & (stop == Status.SUCCESS)
    table, needs_rescaling, needs_vertex = plain.domain.vertex_table(), None, None
    can_be_exact = table is not None and active.capacity >= min(len(table), target.size + 1)
    if traits.independent_atoms and can_be_exact and tol is None:
        is_inside = has_converged & (answer.lower == 0)
        needs_rescaling = is_inside & (column_error(table, residual) > 1 / 4)
    if traits.independent_atoms and p != problem.p:
        floor = noise(target) * (size_in_use(memory, active.weights) + norm(target))
        margin = jnp.maximum(floor, problem.face.margin if problem.face else 0)
        needs_vertex = has_converged & (norm(residual) > margin)
    outcome = outcome._replace(state=memory)
    return _Run(answer, outcome, validity, frame, needs_rescaling, needs_vertex)


def _prepare(request: Request, domain: Domain, frame: Frame, target: Array, tol: Any) -> Any:
    """The problem, with its goal and the face of its target."""
    problem = _posed(request, domain, target, frame)
    if tol is not None:  # the margin lets the final certificate agree with the loop's
        goal = tol / frame.unit - noise(tol) / 4 * norm(problem.target, request.p)
        problem = problem.replace(goal=jnp.maximum(goal, 0))
    if not Structure.of(domain).takes_masks:
        return problem
    return problem.replace(face=TargetFace.of(domain, target == 0, problem.target, problem.goal))


def _accelerated(
    problem: Approximation, domain: Domain, method: Method, options: Options, stops_early: bool
) -> Approximation:
    """The problem with a Gram matrix or a screened oracle, if that speeds up the method's steps."""
    view, target, p = problem.domain, problem.target, problem.user_p
    steps = options.capacity if stops_early else options.max_steps
    if p == 2 and gram_pays(method, domain, target, steps, options.copies, options.members):
        return problem.replace(**gram_terms(view, target))
    if screening_pays(domain, p, steps, options.members // options.copies):
        return problem.replace(domain=ScreenedHull(view.vertex_table()))
    return problem


def _posed(request: Request, domain: Domain, target: Array, frame: Frame) -> Approximation:
    """The problem in a frame's coordinates, with a goal of zero."""
    view, p, goal = view_of(domain, frame), request.p, jnp.zeros_like(frame.unit)
    inputs = (view, frame, request.options.max_steps, frame.enter(target))
    return Approximation(*inputs, p=finite_exponent(p, target.size), user_p=p, goal=goal)


@stage
def _rescale(domain: Domain, target: Array, run: _Run, *, request: Request) -> _Answer:
    """Matches a target inside a table's hull to the rounding of each column."""
    problem, rough = _posed(request, domain, target, run.frame), run.answer
    table, target = problem.domain.vertex_table(), problem.target
    assert table is not None
    active = rescaled_atoms(table, target, rough.active.capacity, run.needs_rescaling)
    new = _Answer.measured(problem, active, rough.direction)._replace(is_polished=jnp.array(True))
    old_error, new_error = (column_error(table, answer.point - target) for answer in (rough, new))
    return select(run.needs_rescaling & (new_error <= jnp.minimum(old_error, 1)), new, rough)


@stage
def _find_vertex(domain: Domain, target: Array, run: _Run, *, request: Request) -> _Answer:
    """Solves the linear program of p = 1 or ∞, from the answer in the smooth norm that stood in."""
    problem, rough = _posed(request, domain, target, run.frame), run.answer
    program = as_linear_program(problem.domain, problem.target, request.p, problem.max_steps)
    dual = divide(rough.direction, norm(rough.direction, dual_exponent(request.p)))
    start = PrimalDualAnswer.rough(program.examine(rough.point, dual), rough.active)
    wanted = run.needs_vertex & ~rough.is_polished
    bracket, active, _ = polish_saddle(program, start, rough.active, wanted)
    new = _Answer.measured(problem, active or rough.active, bracket.dual)._replace(
        is_polished=jnp.array(True)
    )
    return select(wanted, new, rough)


@stage
def _certify(
    domain: Domain, target: Array, tol: Any, method: Method, run: _Run, *, request: Request
) -> Any:
    """The solution, and what the derivative needs to know about it."""
    (max_atoms, p, options), frame = request, run.frame
    (active, point, value, direction, lower, is_polished), unit = run.answer, frame.unit
    (corral, stop, steps, log), target = run.outcome, frame.enter(target)

    # A step adds at most one atom, so with few steps there are fewer slots than were asked for.
    if options.capacity == options.max_steps < max_atoms:
        stop = first_status((stop == Status.MAX_ATOMS, Status.MAX_STEPS), otherwise=stop)

    # Given no tolerance, SUCCESS means that the atoms are spent, or that no point is nearer.
    size = jnp.where(is_polished, 1, size_in_use(corral, active.weights)) + norm(target)
    is_nearest = value - lower <= most_digits(value) * size
    is_spent = (stop == Status.MAX_ATOMS) | (stop == Status.MAX_STEPS) & (steps >= max_atoms)
    is_spent |= is_polished & (active.size == max_atoms) & (max_atoms <= target.size)
    is_settled = is_spent | is_nearest | (value - lower <= half_digits(value) * value)

    atoms, weights, memory = remember(domain, frame, active.padded(max_atoms), None)
    memory = None if domain.has_compact_atoms else memory  # whose atoms cannot go stale
    figures = (frame.leave(point), unit * value, unit * (value - lower), atoms, weights)
    solution = run.validity.certified(
        Solution(*figures, stop, steps, log and log.scaled(unit), memory),
        solved=is_settled if tol is None else value <= tol / unit,
        is_inside=contains(domain, frame.leave(point), frame),
        infeasible=tol is not None and lower > tol / unit,
        inconsistent=contradicts(domain, direction, frame.leave(point)),
    )
    is_exact, is_nan = value <= noise(value) * size, jnp.isnan(solution.value)
    at_vertex = is_polished & ~is_exact & (p != finite_exponent(p, target.size))
    optimises_weights = Traits.of(method).optimises_weights
    flags = (is_nan, is_exact, is_nearest & ~at_vertex, at_vertex)
    return solution, Found(
        frame, active, direction, corral, *flags, p, max_atoms, optimises_weights
    )
