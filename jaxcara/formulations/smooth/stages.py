"""The stages of smooth minimisation. `minimize` and `project` both come here."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.capabilities import Faces, Projection, Structure
from jaxcara.core.accuracy import half_digits, nearly_all_digits, noise
from jaxcara.core.checks import require_type
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.loop import Outcome
from jaxcara.core.module import Module, static
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base import Domain, Frame
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Problem, Tolerance
from jaxcara.iteration.protocol import Method, State, Traits
from jaxcara.pipeline.certify import Validity, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.differentiate import finite
from jaxcara.pipeline.differentiate.smooth import differentiate
from jaxcara.pipeline.differentiate.spanning_atoms import Span, spanning_atoms
from jaxcara.pipeline.driver import Options, for_batch, stage, without_derivative_if
from jaxcara.pipeline.polish import Answer, Demand, polish
from jaxcara.pipeline.prepare import is_entropic, view_for
from jaxcara.pipeline.sizing import default_capacity, working_coordinates, working_rows
from jaxcara.pipeline.start import as_start, cold_start, remember, warm_start
from jaxcara.pipeline.working_sets import approach_on_coordinates, iterate_on_rows
from jaxcara.primitives.reductions import all_finite, largest, norm, square

# Trust the predicted gap only if its rounding error is below this share of a typical gap.
_MAX_GAP_ERROR = 2.0**-8


def solve(
    objective: Objective,
    domain: Domain,
    like: Array,
    *,
    method: Method,
    is_default: bool,
    tol: Any,
    rtol: Any,
    max_steps: int,
    max_atoms: int | None,
    init: Any,
    history: bool,
    progress: bool,
) -> Solution:
    """Checks the options that `minimize` and `project` share, and solves.

    A method that `is_default` may be cut short in favour of the polish.
    """
    require_type("method", method, Method, "jc.methods.AwayStep()")
    domain.require_oracle()
    options = Options.read(max_steps, history, progress)
    start = as_start(init, domain, like, method)
    capacity = default_capacity(method, domain, like, options.max_steps, max_atoms, start)
    stages = functools.partial(
        _stages, options._replace(capacity=capacity, stops_if_slow=is_default)
    )
    fixed = (like, method, Tolerance.read(tol, rtol, like), start)
    solution = solve_differentiably(stages, _model, (objective, domain), *fixed, refine=_refine)
    return solution.among(domain.num_vertices)


class _Run(Module):
    """What one stage hands to the next. It holds none of the user's arrays, which may be large.

    Attributes:
        answer: The answer so far, in the coordinates of `frame`.
        outcome: How the method ended. Its state is only the memory for a warm start.
        validity: What is known about the input.
        frame: The coordinates that the method worked in.
        entropic: Whether the objective suits the geometry of KL, if the domain does.
        offset: The constant by which the user's objective exceeds the problem's.
        typical_gap: The size of the gap far from the answer.
        tolerance: The user's, in the problem's units.
        is_polished: Whether a polish may follow the method, which is known before it runs.
        max_steps: The user's.
    """

    answer: Answer
    outcome: Outcome
    validity: Validity
    frame: Frame
    entropic: Array | None
    offset: Array
    typical_gap: Array
    tolerance: Tolerance | None
    is_polished: bool = static()
    max_steps: int = static()

    @property
    def corral(self) -> Any:
        """The method's memory, which may be the factor of the atoms, unless a polish can change them."""
        return None if self.is_polished else self.outcome.state


def _stages(options: Options, objective: Objective, domain: Domain, *fixed: Any) -> Any:
    run, demand = _iterate(options, objective, domain, *fixed)
    if run.is_polished:
        run = _polished(objective, domain, run, demand)
    solution, is_void = _certify(None, objective, domain, run)
    return solution, (run, is_void)


@stage
def _iterate(options: Options, objective: Objective, domain: Domain, *fixed: Any) -> Any:
    """Prepares the problem and runs the method. Also tells which members need the polish."""
    frame, run, wanted = for_batch(_run_method, options, domain, *fixed, objective)
    return run.replace(frame=frame), Demand.of(wanted)


def _run_method(
    options: Options,
    domain: Domain,
    frame: Frame,
    like: Array,
    method: Method,
    tolerance: Tolerance | None,
    start: Any,
    objective: Objective,
) -> tuple[_Run, Array]:
    """The run, and whether it needs the polish."""
    like = jnp.zeros_like(like)
    is_valid = method.is_valid() & all_finite(start and start.weights_or_point())
    validity = Validity.of(domain, is_valid, tolerance, data=objective)
    if objective.masked is not None:
        validity = validity.with_empty(~Structure.of(domain).can_avoid(objective.masked, like))

    view = view_for(domain, frame, Traits.of(method).keeps_atoms)
    problem = objective.problem(domain, view, frame, options.max_steps)
    projection, projects = Projection.unchecked(domain), not Traits.of(method).keeps_atoms
    if (
        projection.takes_entropy
        and projects
        and objective.may_be_entropic
        and not problem.is_euclidean
    ):
        problem = problem.replace(entropic=is_entropic(problem, projection.centre(like)))
    method = specialised(method, problem)
    first, point = cold_start(problem, method, like, options.capacity)
    if start is not None and not problem.is_euclidean:  # a barrier is infinite at a vertex
        point = jnp.where(all_finite(problem.evaluate(point)), point, frame.enter(start.point))
    problem = objective.with_offset(problem, point)
    typical_gap = objective.typical_gap(problem, point)
    typical_gap = jnp.where(typical_gap == jnp.inf, 0, typical_gap)  # on an unbounded domain
    if tolerance is not None:
        tolerance = tolerance._replace(absolute=tolerance.absolute / objective.unit(frame))
    problem = problem.replace(tolerance=_goal(problem, method, tolerance, typical_gap))
    first, memory = (
        (first, None) if start is None else warm_start(start, domain, problem, method, first)
    )

    outcome = _on_working_sets(options, objective, problem, method, first, memory, validity.can_run)
    state, stop = outcome.state, outcome.status
    if problem.is_euclidean and (Traits.of(method).is_finite or Traits.of(method).averages):
        estimate = _remeasured(problem, state)
    else:
        estimate = Estimate.of_probe(problem, state.probe)
    answer = Answer.of(estimate, state.active)
    if tolerance is None:
        wanted = ~estimate.is_optimal & ~((stop == Status.SUCCESS) & estimate.is_settled)
    else:
        wanted = answer.needs_polish(tolerance)
    # A method that ran out of steps or atoms far from the answer was meant to stop there.
    is_close = estimate.gap <= half_digits(estimate.gap) * typical_gap
    wanted &= has_ended(stop) | is_close & (stop != Status.INVALID_INPUT)
    run = _Run(
        answer=answer,
        outcome=outcome._replace(state=state.memory),
        validity=validity,
        frame=None,
        entropic=problem.entropic,
        offset=jnp.asarray(problem.offset_value, like.dtype),
        typical_gap=typical_gap,
        tolerance=tolerance,
        is_polished=not Traits.of(method).is_finite
        and (options.stops_if_slow or tolerance is None),
        max_steps=options.max_steps,
    )
    return run, wanted


def _goal(
    problem: Problem, method: Method, tolerance: Tolerance | None, typical: Array
) -> Tolerance:
    """The gap at which the method stops."""
    zero = jnp.zeros_like(typical)
    if tolerance is None:
        return Tolerance(
            zero if Traits.of(method).is_finite else nearly_all_digits(zero) * typical, zero
        )
    goal = tolerance.tightened()
    if problem.is_euclidean and Traits.of(method).is_finite:
        # Its final gap is measured from the weights, whose rounding can add this much.
        return goal._replace(absolute=goal.absolute - noise(zero) / 2 * typical)
    return goal


def _on_working_sets(
    options: Options,
    objective: Objective,
    problem: Problem,
    method: Method,
    first: Any,
    memory: Any,
    valid: Array,
) -> Outcome[State]:
    """Runs the method, on working sets if the problem is large enough for them to pay."""
    domain, like, past = problem.domain, problem.frame.origin, None
    if rows := working_rows(method, domain, options):
        return iterate_on_rows(method, problem, first, memory, rows, valid=valid)
    stops_if_slow = options.stops_if_slow and not Traits.of(method).is_finite
    limits: dict[str, Any] = {"valid": valid, "stops_if_slow": stops_if_slow}
    if size := working_coordinates(method, domain, like, objective.image_size, options):
        restrict = objective.restricter(problem, size)
        first, steps = approach_on_coordinates(method, problem, first, restrict, size, **limits)
        past = (steps, None)
    return iterate(method, problem, first, memory, past=past, **limits, **options.watching)


def _remeasured(problem: Problem, state: State) -> Estimate:
    """The answer to a projection whose method tracked the residual, and not the point.

    Any direction g gives the lower bound min ⟨g, v − y⟩ − ½‖g‖². So this takes the method's, and
    measures everything else afresh.
    """
    point, direction = (
        problem.domain.combine(state.active.atoms, state.active.weights),
        state.probe.gradient,
    )
    value, residual = problem.evaluate(point)
    found = Estimate.of(problem, point, value, direction)
    gap = jnp.minimum(
        found.predicted_gap + square(residual - direction) / 2, value
    )  # zero is a bound too
    # The residual is rounded like the point, which has about unit size in the frame.
    size = 1 + norm(point)
    error = noise(point) * size * (norm(residual) + half_digits(point) * size)
    return found._replace(gap=jnp.maximum(gap, 0), predicted_gap=gap, gap_error=error)


def _polished(objective: Objective, domain: Domain, run: _Run, demand: Demand) -> _Run:
    answer = polish(_problem, (objective, domain, run), domain, run.answer, run.tolerance, demand)
    return run.replace(answer=answer)


def _problem(objective: Objective, domain: Domain, run: _Run) -> Problem:
    """The problem that the method solved, built again."""
    view = view_for(domain, run.frame, run.answer.active is not None)
    return objective.problem(domain, view, run.frame, run.max_steps).replace(entropic=run.entropic)


@stage
def _certify(_: None, objective: Objective, domain: Domain, run: _Run) -> tuple[Solution, Array]:
    """The solution, and whether it is NaN."""
    (estimate, active), (memory, stop, steps, log), frame = run.answer, run.outcome, run.frame
    value, gap = objective.true_value(estimate.value + run.offset), estimate.gap
    if run.tolerance is None:
        scale = jnp.maximum(jnp.abs(run.typical_gap), estimate.gap_terms)
        solved = estimate.is_settled & (estimate.gap_error <= _MAX_GAP_ERROR * scale)
    else:
        solved = gap <= run.tolerance.allowance(value)
    point, unit = frame.leave(estimate.point), objective.unit(frame)
    atoms, weights, memory = remember(domain, frame, active, memory)
    log = log and log.scaled(unit)
    solution = Solution(point, unit * value, unit * gap, atoms, weights, stop, steps, log, memory)
    inconsistent = contradicts(domain, estimate.predicted_gradient, point)
    solution = run.validity.certified(solution, solved=solved, inconsistent=inconsistent)
    return solution, jnp.isnan(solution.value)


class _Minimiser(NamedTuple):
    """What the derivative needs to know about an answer."""

    run: _Run
    is_void: Array
    span: Span | None


def _refine(objective: Objective, domain: Domain, found: tuple[_Run, Array]) -> _Minimiser:
    """The exact minimiser and its face. An answer that met a tolerance need not show that face."""
    run, is_void = found
    if run.tolerance is not None:
        # The polish may change the atoms, so the method's factor of them is dropped.
        run = run.replace(tolerance=None, outcome=run.outcome._replace(state=None))
        run = _polished(objective, domain, run, _demand(None, run.answer, is_void))
    span = (
        None
        if Faces.of(domain).project_locally
        else spanning_atoms(_posed, objective, domain, run, corral=run.corral)
    )
    return _Minimiser(run, is_void, span)


@stage
def _demand(_: None, answer: Answer, is_void: Array) -> Demand:
    return Demand.of(~is_void & answer.needs_polish(None))


def _posed(objective: Objective, domain: Domain, run: _Run) -> Any:
    """The domain, frame, objective, active set and gradient of a minimiser, free of NaNs."""
    objective, domain, run = finite((objective, domain, run))
    frame, gradient = run.frame.usable(), run.answer.estimate.predicted_gradient
    if objective.masked is not None:
        # A high enough price on the masked coordinates gives the same minimiser and face.
        steepest = largest(gradient)
        gradient = jnp.where(objective.masked, jnp.where(steepest > 0, 2 * steepest, 1), gradient)
    function = Partial(type(objective).framed, objective, frame)
    return domain, frame, function, run.answer.active, gradient


def _model(objective: Objective, domain: Domain, found: _Minimiser) -> dict[str, Array]:
    return _differentiate(None, objective, domain, found)


@stage
def _differentiate(_: None, objective: Objective, domain: Domain, found: _Minimiser) -> Any:
    """The point and value, as smooth functions of the objective and the domain near an answer."""
    (run, is_void, span), unit = finite(found), objective.unit
    domain, frame, function, active, gradient = _posed(objective, domain, found.run)
    answer = Answer(run.answer.estimate._replace(predicted_gradient=gradient), active)
    point, value = differentiate(domain, frame, function, answer, span, run.entropic, run.corral)
    return without_derivative_if(is_void, point=frame.leave(point), value=unit(frame) * value)
