"""The stages of smooth minimisation. `minimize` and `project` both come here."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Projection, Structure
from jaxcara.core.accuracy import half_digits, most_digits, nearly_all_digits, noise
from jaxcara.core.batching import any_in_batch, may_be_true, run_stage
from jaxcara.core.checks import require_type
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.loop import Outcome
from jaxcara.core.numerics import epsilon, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status, has_ended
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.formulations.smooth.curved import is_strictly_convex, on_boundary
from jaxcara.formulations.smooth.derivative import model, refine
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.formulations.smooth.open_boxes import (
    is_conclusive,
    is_unbounded_below,
    may_be_unbounded,
)
from jaxcara.formulations.smooth.run import SmoothRun
from jaxcara.formulations.smooth.zeros import with_exact_zeros
from jaxcara.iteration.corral import size_in_use
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Probe, Problem, Tolerance
from jaxcara.iteration.protocol import Method, State, Traits
from jaxcara.methods.corrective import Corrective
from jaxcara.methods.spectral_gradient import SpectralGradient
from jaxcara.pipeline.certify import Validity, contains, contradicts, has_negative_costs
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.driver import Options, for_batch, stage
from jaxcara.pipeline.polish import Answer, Selection
from jaxcara.pipeline.prepare import is_entropic, view_for
from jaxcara.pipeline.sizing import crash_pays, default_capacity, working_coordinates, working_rows
from jaxcara.pipeline.start import as_start, cold_start, remember, warm_start, with_crash
from jaxcara.pipeline.working_sets import approach_on_coordinates, iterate_on_rows
from jaxcara.primitives.reductions import all_finite, norm, square


def smooth_method(method: Method | None, domain: Domain, like: Array) -> Method:
    """The method for a general smooth objective."""
    if method is None:
        method = SpectralGradient() if Projection.of(domain, Euclidean()) else Corrective()
    require_type("method", method, Method, "jc.methods.AwayStep()")
    return Traits.of(method).for_minimisation(like)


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
    has_free_sides = type(objective) is Objective and may_be_unbounded(domain)
    checks_costs = type(objective) is Objective and Structure.of(domain).needs_nonnegative_costs
    allows_open_box = has_free_sides and (is_default or not Traits.of(method).keeps_atoms)
    if not (checks_costs or allows_open_box):
        domain.require_oracle()
    options = Options.read(max_steps, history, progress)
    start = as_start(init, domain, like, method)
    capacity = default_capacity(method, domain, like, options.max_steps, max_atoms, start)
    options = options._replace(
        capacity=capacity, stops_if_slow=is_default, may_be_unbounded=has_free_sides
    )
    fixed = (like, method, Tolerance.read(tol, rtol, like), start)
    stages = functools.partial(_stages, options)
    solution = solve_differentiably(stages, model, (objective, domain), *fixed, refine=refine)
    return solution.among(domain.num_vertices)


def _stages(options: Options, objective: Objective, domain: Domain, *fixed: Any) -> Any:
    run, selection, any_entropic, certified = _iterate(objective, domain, *fixed, options=options)
    if run.may_be_polished and may_be_true(selection.is_needed):
        run = run.polished(objective, domain, selection)
        certified = _certify(objective, domain, run)
    solution, is_nan = certified
    if any_entropic is not None:
        sparser = functools.partial(with_exact_zeros, objective, domain, run, solution.point)
        solution = solution.replace(point=run_stage(any_entropic, sparser, solution.point))
    return solution, (run.for_derivative(), is_nan)


@stage
def _iterate(objective: Objective, domain: Domain, *fixed: Any, options: Options) -> Any:
    """The run, the members to polish, whether any used KL, and the solution if none is polished."""
    run = for_batch(_run_method, options, domain, *fixed, objective)
    estimate, stop = run.answer.estimate, run.outcome.status
    if run.goal is None:
        # If the method met its own goal, a gap that is tiny beside both value and gradient will do.
        is_tight = estimate.has_relative_gap(most_digits(estimate.gap))
        wanted = ~estimate.is_optimal & ~((stop == Status.SUCCESS) & is_tight)
    else:
        wanted = run.answer.needs_polish(run.goal)
    if run.goal is None and Structure.of(domain).spectrum:  # There a polish can take minutes.
        wanted &= ~estimate.is_settled
    if run.box_centre is not None:  # Only a Newton step shows that the minimiser is near.
        wanted |= run.validity.is_unbounded
    # A method that ran out of steps or atoms far from the answer was meant to stop there.
    is_close = estimate.gap <= half_digits(estimate.gap) * run.typical_gap
    wanted &= has_ended(stop) | is_close & (stop != Status.INVALID_INPUT)
    any_entropic = None if run.entropic is None else any_in_batch(run.entropic)
    return run, Selection.of(wanted), any_entropic, _certify(objective, domain, run)


def _run_method(
    options: Options,
    domain: Domain,
    frame: Frame,
    like: Array,
    method: Method,
    tolerance: Tolerance | None,
    start: Any,
    objective: Objective,
) -> SmoothRun:
    like, has_atoms = jnp.zeros_like(like), Traits.of(method).keeps_atoms
    is_valid = method.is_valid() & all_finite(start and start.weights_or_point())
    validity = Validity.of(domain, is_valid, tolerance, data=objective)
    if objective.masked is not None:
        validity = validity.with_empty(~Structure.of(domain).can_avoid(objective.masked, like))

    # Prepare the problem, and find its scale at a cold start.
    view, projection = view_for(domain, frame, has_atoms), Projection.unchecked(domain)
    problem = objective.problem(domain, view, frame, options.max_steps)
    if options.may_be_unbounded:
        problem = problem.replace(box_centre=Structure.of(domain).box_centre(like))  # type: ignore[misc]
    if projection.takes_entropy and not has_atoms and objective.may_be_entropic:
        problem = problem.replace(entropic=is_entropic(problem, projection.centre(like)))
    method, memory = specialised(method, problem), None
    first, point = cold_start(problem, method, like, options.capacity)
    if start is not None and not problem.is_euclidean:  # a barrier is infinite at a vertex
        point = jnp.where(all_finite(problem.evaluate(point)), point, frame.enter(start.point))
    problem, traits = objective.with_offset(problem, point), Traits.of(method)
    typical_gap = objective.typical_gap(problem, point)
    typical_gap = jnp.where(typical_gap == jnp.inf, 0, typical_gap)  # on an unbounded domain
    if tolerance is not None:
        tolerance = tolerance._replace(absolute=tolerance.absolute / objective.unit(frame))
    goal, stop_at = tolerance, _goal(problem, traits, tolerance, typical_gap)
    if options.may_be_unbounded and tolerance is not None:
        goal = select(validity.is_unbounded, Tolerance.of(0, 0, like), tolerance)
        stop_at = select(validity.is_unbounded, _goal(problem, traits, None, typical_gap), stop_at)
    problem = problem.replace(tolerance=stop_at)
    if start is not None:
        first, memory = warm_start(start, domain, problem, method, first)

    begun = first, memory, start and start.past
    outcome = _on_working_sets(options, objective, problem, method, *begun, validity.can_run)
    if problem.is_euclidean and options.stops_if_slow and is_strictly_convex(domain):
        outcome = outcome._replace(state=on_boundary(domain, problem, outcome.state))
    spectrum = Structure.of(domain).spectrum
    if problem.is_euclidean and (traits.is_finite or traits.averages):
        estimate = _remeasured(problem, outcome.state)
    elif spectrum and isinstance(
        outcome.state.probe, Probe
    ):  # The oracle's proof is only probable.
        point, value, gradient = outcome.state.probe[:3]
        estimate = Estimate.of(problem, point, value, gradient, atom=spectrum.exact_atom(gradient))
    else:
        estimate = Estimate.of_probe(problem, outcome.state.probe)
    if options.may_be_unbounded:
        has_ray = validity.is_unbounded & is_unbounded_below(problem, point, estimate.point)
        estimate = estimate._replace(gap=jnp.where(has_ray, jnp.inf, estimate.gap))
        outcome = outcome._replace(
            status=first_status((has_ray, Status.UNBOUNDED), otherwise=outcome.status)
        )
    return SmoothRun(
        answer=Answer.of(estimate, outcome.state.active),
        outcome=outcome._replace(state=outcome.state.memory),
        validity=validity,
        frame=frame,
        entropic=problem.entropic,
        offset=jnp.asarray(problem.offset_value, like.dtype),
        typical_gap=typical_gap,
        tolerance=tolerance,
        goal=goal,
        box_centre=problem.box_centre,
        first_value=problem.evaluate(point)[0] if options.may_be_unbounded else None,
        is_default=options.stops_if_slow,
        may_be_polished=not traits.is_finite and (options.stops_if_slow or tolerance is None),
        max_steps=options.max_steps,
    )


def _goal(problem: Problem, traits: Traits, tolerance: Any, typical_gap: Array) -> Tolerance:
    """The gap at which the method stops. One that ends by itself needs none."""
    zero = jnp.zeros_like(typical_gap)
    if tolerance is None:
        return Tolerance(zero if traits.is_finite else nearly_all_digits(zero) * typical_gap, zero)
    goal = tolerance.tightened()
    if problem.is_euclidean and traits.is_finite:
        # Its final gap is measured from the weights, whose rounding can add this much.
        return goal._replace(absolute=goal.absolute - noise(zero) / 2 * typical_gap)
    return goal


def _on_working_sets(
    options: Options,
    objective: Objective,
    problem: Problem,
    method: Method,
    first: Any,
    memory: Any,
    past: Any,
    valid: Array,
) -> Outcome[State]:
    """Runs the method, on working sets if the problem is large enough for them to pay."""
    domain, like = problem.domain, problem.frame.origin
    if rows := working_rows(method, domain, options):
        return iterate_on_rows(method, problem, first, memory, rows, valid=valid)
    stops_if_slow = options.stops_if_slow and not Traits.of(method).is_finite
    limits: dict[str, Any] = {"valid": valid, "stops_if_slow": stops_if_slow}
    if size := working_coordinates(method, domain, like, objective.image_size, options):
        restrict = objective.restricter(problem, size)
        first, steps = approach_on_coordinates(method, problem, first, restrict, size, **limits)
        past = (steps, None)
    elif memory is None and crash_pays(method, domain, options):
        method, first, memory, past = with_crash(method, problem, first, valid)
    return iterate(method, problem, first, memory, past=past, **limits, **options.reporting)


def _remeasured(problem: Problem, state: State) -> Estimate:
    """The answer to a projection whose method tracked the residual, and not the point.

    Any direction g gives the lower bound min ⟨g, v − y⟩ − ½‖g‖², and zero is a bound too. So this
    takes the method's direction, and measures everything else afresh.
    """
    point = problem.domain.combine(state.active.atoms, state.active.weights)
    (value, residual), direction = problem.evaluate(point), state.probe.gradient
    found = Estimate.of(problem, point, value, direction)
    gap = jnp.minimum(found.predicted_gap + square(residual - direction) / 2, value)
    size = size_in_use(state.memory, state.active.weights) + norm(point)
    error = noise(point) * size * (norm(residual) + half_digits(point) * size)
    found = found._replace(gap=jnp.maximum(gap, 0), predicted_gap=gap, gap_error=error)
    # If the residual is all rounding, the target is inside, and the direction shows no face.
    is_inside = norm(residual) <= epsilon(point) * size
    return found._replace(predicted_gradient=jnp.where(is_inside, 0, direction))


@stage
def _certify(objective: Objective, domain: Domain, run: SmoothRun) -> tuple[Solution, Array]:
    """The solution, and whether it is NaN."""
    (estimate, active), (memory, stop, steps, log), frame = run.answer, run.outcome, run.frame
    value, gap = objective.true_value(estimate.value + run.offset), estimate.gap
    if run.tolerance is None:
        solved = estimate.is_settled & estimate.has_reliable_gap(run.typical_gap)
    else:
        solved = gap <= run.tolerance.allowance(value)
    point, unit = frame.leave(estimate.point), objective.unit(frame)
    atoms, weights, memory = remember(domain, frame, active, memory)
    log = log and log.scaled(unit)
    solution = Solution(point, unit * value, unit * gap, atoms, weights, stop, steps, log, memory)
    inconsistent = contradicts(domain, estimate.predicted_gradient, point)
    validity = run.validity
    if run.box_centre is not None:  # An open box is no failure, unless the objective has no bound.
        solved &= ~validity.is_unbounded | is_conclusive(gap, estimate.value, run.first_value)
        validity = validity._replace(is_unbounded=validity.is_unbounded & ~jnp.isfinite(gap))
    is_inside = contains(domain, point, frame, by_projection=active is None and not run.is_default)
    solution = validity.certified(
        solution,
        solved=solved,
        is_inside=is_inside,
        inconsistent=inconsistent,
        negative_costs=has_negative_costs(domain, estimate.predicted_gradient),
    )
    return solution, jnp.isnan(solution.value)
