"""Runs a method on a smooth objective. `minimize` and `project` both come here."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.accuracy import half_digits, nearly_all_digits, noise
from jaxcara.core.checks import require_type
from jaxcara.core.loop import Outcome
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.gaps import descent
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Probe, Problem, Tolerance
from jaxcara.iteration.protocol import Method, State
from jaxcara.pipeline.certify import certify, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.differentiate import differentiate, finite, shared_frame
from jaxcara.pipeline.driver import Options, solve_differentiably
from jaxcara.pipeline.polish import polish
from jaxcara.pipeline.polished import Polished
from jaxcara.pipeline.prepare import framed, is_entropic
from jaxcara.pipeline.sizing import default_capacity, working_coordinates, working_rows
from jaxcara.pipeline.start import as_start, cold_start, remember, warm_start
from jaxcara.pipeline.working_sets import approach_on_coordinates, iterate_on_rows
from jaxcara.primitives.reductions import all_finite, largest, norm, square

_LEGIBLE = 2.0**-8  # of a typical gap: the most blur in a forecast that can be read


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
    inputs = (objective, domain, like, method, Tolerance.read(tol, rtol, like), start)
    options = options._replace(capacity=capacity, hands_over=is_default)
    return solve_differentiably(_run, _model, options, *inputs).among(domain.num_vertices)


class _Task(NamedTuple):
    """A prepared problem."""

    problem: Problem
    method: Method
    first: Any  # the active set or point to start from
    memory: Any
    typical: Array  # gap, far from the answer
    tolerance: Tolerance | None  # the user's, in the problem's units


class _Found(Module):
    """What the derivative needs to know about an answer."""

    frame: Frame
    answer: Polished
    entropic: Array | None
    loose: Method | None  # the method, if a tolerance let it stop short of the polish
    corral: Any  # of the atoms, if no polish has changed them
    max_steps: int = static()


@functools.partial(jax.jit, static_argnames="options")
def _run(
    options: Options,
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
    start: Any,
) -> tuple[Solution, _Found]:
    valid = domain.is_valid() & method.is_valid() & all_finite(start and start.weights_or_point())
    valid &= tolerance is None or tolerance.is_valid()
    barred = objective.masked is not None and ~domain.can_avoid(objective.masked, like)
    runs = valid & ~(domain.is_empty() | barred)

    task = _prepare(options, objective, domain, like, method, tolerance, start)
    problem, frame = task.problem, task.problem.frame
    hands_over = options.hands_over and not task.method.is_finite
    state, stop, steps, log = _iterate(task, objective, options, runs, hands_over)
    answer = _polish(task, state, stop, hands_over)
    value, gap = objective.true_value(problem, answer.value), answer.gap
    unit, goal = objective.unit(frame), task.tolerance
    status = certify(
        value,
        gap,
        valid=valid,
        solved=_is_settled(task, answer) if goal is None else gap <= goal.allowance(value),
        stop=stop,
        inconsistent=contradicts(domain, answer.forecast.gradient, frame.leave(answer.point)),
    )

    atoms, weights, memory = remember(domain, frame, state._replace(active=answer.active))
    log, point = log and log.scaled(unit), frame.leave(answer.point)
    solution = Solution(point, unit * value, unit * gap, atoms, weights, status, steps, log, memory)
    loose = None if tolerance is None else method
    corral = state.memory if task.method.is_finite and loose is None else None
    found = _Found(frame, answer, problem.entropic, loose, corral, options.max_steps)
    return solution.voided(valid & barred), found


def _prepare(
    options: Options,
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Tolerance | None,
    start: Any,
) -> _Task:
    view, frame = framed(domain, like, method)
    problem = objective.problem(domain, view, frame, options.max_steps)
    if domain.takes_entropy and not method.keeps_atoms and not problem.is_euclidean:
        problem = problem.replace(entropic=is_entropic(problem, domain.centre(like)))
    method = specialised(method, problem)
    cold, cold_point = cold_start(problem, method, like, options.capacity)
    if start is not None and not problem.is_euclidean:  # a barrier is infinite at a vertex
        usable = all_finite(problem.evaluate(cold_point))
        cold_point = jnp.where(usable, cold_point, frame.enter(start.point))
    problem = objective.anchored(problem, cold_point)

    typical, zero = objective.typical_gap(problem, cold_point), jnp.zeros_like(frame.unit)
    typical = jnp.where(typical == jnp.inf, 0, typical)  # an unbounded domain's
    if tolerance is None:
        aim = Tolerance(zero if method.is_finite else nearly_all_digits(like) * typical, zero)
    else:
        tolerance = tolerance._replace(absolute=tolerance.absolute / objective.unit(frame))
        aim = tolerance.tightened()
        if problem.is_euclidean and method.is_finite:
            # Its final gap is measured from the weights, whose rounding can add this much.
            aim = aim._replace(absolute=aim.absolute - noise(like) / 2 * typical)
    problem = problem.replace(tolerance=aim)
    first, memory = cold, None
    if start is not None:
        first, memory = warm_start(start, domain, problem, method, cold)
    return _Task(problem, method, first, memory, typical, tolerance)


def _iterate(
    task: _Task, objective: Objective, options: Options, valid: Array, hands_over: bool
) -> Outcome[State]:
    """Runs the method, on working sets if the problem is large enough for them to pay."""
    problem, method, first, memory = task[:4]
    domain, like, past = problem.domain, problem.frame.origin, None
    if rows := working_rows(method, domain, options):
        return iterate_on_rows(method, problem, first, memory, rows, valid=valid)
    if size := working_coordinates(method, domain, like, objective.image_size, options):
        restrict = objective.restricter(problem, size)
        limits: dict[str, Any] = {"valid": valid, "hands_over": hands_over}
        first, steps = approach_on_coordinates(method, problem, first, restrict, size, **limits)
        past = (steps, None)
    return iterate(
        method,
        problem,
        first,
        memory,
        valid=valid,
        hands_over=hands_over,
        past=past,
        **options.watching,
    )


def _polish(task: _Task, state: State, stop: Array, hands_over: bool) -> Polished:
    """The method's answer, polished unless the user's limits or tolerance say otherwise."""
    problem, method = task.problem, task.method
    if problem.is_euclidean and (method.is_finite or method.averages):
        rough = _remeasured(problem, state)
    else:
        rough = Polished.of(problem, state.probe, state.active)
    if method.is_finite or not (hands_over or task.tolerance is None):
        return rough
    # A method that ran out of steps or atoms far from the answer was meant to stop there.
    close = rough.gap <= half_digits(rough.gap) * task.typical
    ended = has_ended(stop)
    return polish(problem, rough, ended | close & (stop != Status.INVALID_INPUT), task.tolerance)


def _is_settled(task: _Task, answer: Polished) -> Array:
    """Rounding excuses a gap only while the forecast still says something about the problem."""
    scale = jnp.maximum(jnp.abs(task.typical), answer.forecast.terms)
    return answer.is_settled & (answer.forecast.blur <= _LEGIBLE * scale)


def _remeasured(problem: Problem, state: State) -> Polished:
    """The answer to a projection whose method tracked the residual, and not the point.

    Any direction g gives the lower bound min ⟨g, v − y⟩ − ½‖g‖². So this takes the method's, and
    measures everything else afresh.
    """
    view, direction = problem.domain, state.probe.gradient
    point = view.combine(state.active.atoms, state.active.weights)
    (value, residual), atom = problem.evaluate(point), problem.best_atom(direction)
    gap = descent(view, point, direction, atom) + square(residual - direction) / 2
    probe = Probe(point, value, direction, atom, jnp.minimum(gap, value))  # zero is a bound too
    answer = Polished.of(problem, probe, state.active)
    # The residual is rounded like the point, which has about unit size in the frame.
    size = 1 + norm(point)
    blur = noise(point) * size * (norm(residual) + half_digits(point) * size)
    return answer._replace(forecast=answer.forecast._replace(blur=blur))


def _model(objective: Objective, domain: Domain, found: _Found) -> tuple[Array, Array, None]:
    objective, domain, found = finite((objective, domain, found))
    frame, answer = shared_frame(domain, found.frame), found.answer
    if found.loose is not None:
        answer = _finished(*detach((objective, domain, found)))
    function = Partial(type(objective).framed, objective, frame)
    if objective.masked is not None:
        # A steep enough price on the masked coordinates has the same minimiser and face.
        steepest = largest(answer.forecast.gradient)
        priced = jnp.where(
            objective.masked, jnp.where(steepest > 0, 2 * steepest, 1), answer.forecast.gradient
        )
        answer = answer._replace(forecast=answer.forecast._replace(gradient=priced))
    point, value = differentiate(domain, frame, function, answer, found.entropic, found.corral)
    return frame.leave(point), objective.unit(frame) * value, None


def _finished(objective: Objective, domain: Domain, found: _Found) -> Polished:
    """The exact minimiser near a loose answer, which need not show the optimal face."""
    assert found.loose is not None
    view, frame = framed(domain, found.answer.point, found.loose)
    problem = objective.problem(domain, view, frame, found.max_steps).replace(
        entropic=found.entropic
    )
    return finite(polish(problem, found.answer, jnp.array(True)))
