"""The stages of `caratheodory`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.accuracy import half_digits, most_digits, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when, with_batch_sizes
from jaxcara.core.implicit import with_derivative
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, divide, dual_exponent, opaque, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.base import CompactDomain, Domain, Frame
from jaxcara.domains.hull import ScreenedHull
from jaxcara.domains.views import track, view_of
from jaxcara.formulations.approximation.column_scaling import polish_columns
from jaxcara.formulations.approximation.problem import Approximation, finite_exponent, starting
from jaxcara.formulations.approximation.target_face import Zeros
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Distance
from jaxcara.iteration.protocol import Method, State
from jaxcara.iteration.saddle import Saddle
from jaxcara.objectives import L1, LInf
from jaxcara.pipeline.certify import certify, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.differentiate import (
    differentiate,
    differentiate_saddle,
    finite,
    on_atoms,
    shared_frame,
)
from jaxcara.pipeline.driver import Options, concluded
from jaxcara.pipeline.multipliers import Equilibrium, polish_saddle
from jaxcara.pipeline.polish import polish
from jaxcara.pipeline.polished import Polished
from jaxcara.pipeline.sizing import (
    gram_pays,
    gram_terms,
    require_room,
    screening_pays,
    working_rows,
)
from jaxcara.pipeline.start import Start, remember
from jaxcara.pipeline.working_sets import iterate_on_rows
from jaxcara.primitives.reductions import all_finite, dot, dual_direction, norm


class Request(NamedTuple):
    """The static options."""

    max_atoms: int
    p: float
    options: Options


class _Answer(NamedTuple):
    """Atoms, and a direction. Any direction gives a lower bound, and the best is the gradient."""

    active: ActiveSet
    direction: Array
    polished: Array  # whether the atoms may differ from the method's


class _Found(Module):
    """What the derivative needs to know about an answer, in the frame's coordinates."""

    frame: Frame
    answer: _Answer
    corral: Any
    exact: Array  # the error is rounding
    nearest: Array  # no point of the domain is nearer
    p: float = static()
    optimal_weights: bool = static()


@functools.partial(jax.jit, static_argnames="request")
def approximate(
    domain: Domain, target: Array, tol: Array | None, method: Method, start: Any, request: Request
) -> Solution:
    """Solves with no derivative in sight, then attaches one to the answer."""
    (domain, target), options = opaque((domain, target)), request.options

    def plan(domain: Domain, own: Any, copies: int, members: int) -> tuple[Solution, _Found]:
        target, _, method, _ = own
        require_room(method, domain, target, options.capacity, members)
        require_room(Method(), domain, target, request.max_atoms, members)  # the padded answer
        steps = options.max_steps if method.averages and tol is None else options.capacity
        use_gram = request.p == 2 and gram_pays(method, domain, target, steps, copies, members)
        screens = screening_pays(domain, request.p, steps, members // copies)
        rows = working_rows(method, domain, options._replace(copies=copies, members=members))
        return _run(domain, *own, request, *((False, False) if rows else (use_gram, screens)), rows)

    solution, found = with_batch_sizes(plan, *detach((domain, (target, tol, method, start))))
    answer = (solution.point, solution.value, found.answer.active.weights)
    point, value, weights = with_derivative(answer, _model, domain, target, found)
    active = ActiveSet(solution.atoms, weights).padded(request.max_atoms)
    if solution.memory is not None:
        notes = ActiveSet(solution.memory.notes, weights).padded(request.max_atoms).atoms
        solution = solution.replace(memory=solution.memory._replace(notes=notes))
    solution = solution.replace(
        point=point, value=value, atoms=active.atoms, weights=active.weights
    )
    return concluded(solution, domain, target)


@functools.partial(jax.jit, static_argnums=(5, 6, 7, 8))
def _run(
    domain: Domain,
    target: Array,
    tol: Array | None,
    method: Method,
    start: Start | None,
    request: Request,
    use_gram: bool,
    screens: bool,
    rows: int,
) -> tuple[Solution, _Found]:
    max_atoms, p, options = request
    valid = domain.is_valid() & all_finite(target) & method.is_valid() & (tol is None or tol >= 0)

    view, problem = _prepare(domain, target, tol, request, use_gram, screens)
    valid &= all_finite(start and start.weights_or_point())
    runs = valid & ~domain.is_empty()
    frame, target, unit = problem.frame, problem.target, problem.frame.unit
    first, memory, past = starting(domain, problem, method, start, options, runs)
    task = (specialised(method, problem), problem, first, memory)
    if rows:
        state, stop, steps, log = iterate_on_rows(*task, rows, valid=runs)
    else:
        stops_early = not (method.averages and tol is None)
        state, stop, steps, log = iterate(
            *task, valid=runs, stops_early=stops_early, past=past, **options.watching
        )
    answer = _polish(view, problem, method, state, stop, aims_at_zero=tol is None)

    point = view.combine(answer.active.atoms, answer.active.weights)
    value, size = norm(point - target, p), 1 + norm(target)
    lower = jnp.minimum(problem.lower_bound(answer.direction, p, state.probe.atom), value)
    nearest = value - lower <= most_digits(value) * size
    spent = (stop == Status.MAX_ATOMS) | (stop == Status.MAX_STEPS) & (steps >= max_atoms)
    spent |= answer.polished & (answer.active.size == max_atoms) & (max_atoms <= target.size)
    settled = spent | nearest | (value - lower <= half_digits(value) * value)
    status = certify(
        value,
        lower,
        valid=valid,
        solved=settled if tol is None else value <= tol / unit,
        stop=stop,
        infeasible=tol is not None and lower > tol / unit,
        inconsistent=contradicts(domain, answer.direction, frame.leave(point)),
    )

    atoms, _, kept = remember(domain, frame, State(answer.active, None))
    kept = None if isinstance(domain, CompactDomain) else kept  # whose atoms cannot go stale
    figures = (frame.leave(point), unit * value, unit * (value - lower), atoms, None)
    exact = value <= noise(value) * size
    found = _Found(frame, answer, state.memory, exact, nearest, p, method.optimises_weights)
    return Solution(*figures, status, steps, log and log.scaled(unit), kept), found


def _prepare(
    domain: Domain,
    target: Array,
    tol: Array | None,
    request: Request,
    use_gram: bool,
    screens: bool,
) -> tuple[Domain, Approximation]:
    frame, p = domain.frame(target), request.p
    view, zeros, target = view_of(domain, frame), target == 0, frame.enter(target)
    # The margin lets the final certificate, which is computed afresh, agree with the loop.
    goal = 0 if tol is None else jnp.maximum(tol / frame.unit - noise(tol) / 4 * norm(target, p), 0)
    return view, Approximation(
        ScreenedHull(view.vertex_table()) if screens else view,
        frame,
        request.options.max_steps,
        target,
        p=finite_exponent(p, target.size),
        **gram_terms(view, target, use_gram),
        user_p=p,
        goal=jnp.asarray(goal, target.dtype),
        zeros=Zeros.of(domain, zeros, target, goal) if domain.takes_masks else None,
    )


def _polish(
    view: Domain,
    problem: Approximation,
    method: Method,
    state: State,
    stop: Array,
    aims_at_zero: bool,
) -> _Answer:
    """The method's answer, improved if it came to rest with atoms to spare."""
    active, target, table = state.active, problem.target, view.vertex_table()
    residual = view.combine(active.atoms, active.weights) - target
    offered = state.probe.gradient if problem.is_euclidean and not method.averages else residual
    answer = _Answer(active, dual_direction(offered, problem.p), jnp.array(False))
    if not method.independent_atoms:
        return answer

    at_rest = (stop == Status.STALLED) | aims_at_zero & (stop == Status.SUCCESS)
    if table is not None and aims_at_zero and active.capacity >= min(len(table), target.size + 1):
        inside = at_rest & (problem.lower_bound(answer.direction, problem.p) == 0)
        active, exact = polish_columns(table, target, active, inside)
        answer, at_rest = answer._replace(active=active, polished=exact), at_rest & ~exact
    at_rest &= norm(residual) > noise(residual) * (1 + norm(target))
    at_rest &= problem.zeros is None or norm(residual) > problem.zeros.margin
    if problem.user_p == 2:  # Wolfe's method is its own polish
        return answer
    if problem.user_p == problem.p:
        found = polish(problem, Polished.of(problem, state.probe, active), at_rest)
        new = _Answer(found.active or active, found.forecast.gradient, at_rest)
    else:
        game = _linear_program(view, target, problem.user_p, problem.max_steps)
        dual = divide(answer.direction, norm(answer.direction, dual_exponent(problem.user_p)))
        rough = Equilibrium(game.examine(target + residual, dual), active, jnp.array(False))
        best = polish_saddle(game, rough, active, at_rest)
        new = _Answer(best.active or active, best.bracket.dual, at_rest)
    return select(at_rest, new, answer)


def _linear_program(view: Domain, target: Array, p: float, max_steps: int = 0) -> Saddle:
    """The least ‖x − target‖ₚ for p = 1 or ∞, all in a frame's coordinates."""
    objective = (L1 if p == 1 else LInf)(Partial(jnp.asarray), -target)
    return Saddle(view, Frame.identity(target), max_steps, objective, None, 0)


def _model(domain: Domain, target: Array, found: _Found) -> tuple[Array, Array, Array]:
    """The point, value and weights, as smooth functions of the input near an answer."""
    domain, target, found = finite((domain, target, found))
    frame, active = shared_frame(domain, found.frame), found.answer.active
    view, target = view_of(domain, frame), frame.enter(target)
    if found.optimal_weights:
        point, spanned, weights = _optimal(domain, view, frame, target, found)
    else:
        weights = active.weights
        point = spanned = view.combine(track(view, active.atoms), weights)
    value = norm(jnp.where(found.exact, 0, spanned - target), found.p)
    return frame.leave(point), frame.unit * value, weights


def _optimal(
    domain: Domain, view: Domain, frame: Frame, target: Array, found: _Found
) -> tuple[Array, Array, Array]:
    """The nearest point on the whole face, that in the span of the atoms, and its weights."""
    active, direction, polished = found.answer
    loss = _Loss(target, found.exact, finite_exponent(found.p, target.size))
    free = active.occupied | active.at(jnp.int32(0))
    weights, spanned, _ = on_atoms(view, loss, active, free, found.corral, fits=~polished)

    point = detach(spanned)
    problem = Distance(detach(view), frame, 0, detach(target), p=loss.p)
    length = jnp.where(found.exact, 0, norm(point - problem.target, loss.p))
    gradient = length * divide(direction, norm(direction, dual_exponent(loss.p)))
    whole = lambda: differentiate(
        domain, frame, loss, Polished.of(problem, problem.probe(point, (length, gradient)), active)
    )[0]
    at_vertex = polished & ~found.exact & (found.p != loss.p)
    moved = (when(found.nearest & ~at_vertex, whole, spanned), spanned, weights)
    if found.p == loss.p:
        return moved

    def at_corner() -> tuple[Array, Array, Array]:
        game = _linear_program(view, target, found.p)
        answer = Equilibrium(detach(game).examine(point, direction), active, at_vertex)
        weights, vertex, _, _ = differentiate_saddle(domain, game, answer, on_atoms=True)
        return vertex, vertex, weights

    return when(at_vertex, at_corner, moved)


class _Loss(Module):
    """½‖x − target‖ₚ². At the target it has no Hessian unless p = 2, so there it uses p = 2."""

    target: Array
    exact: Array
    p: float = static()

    def __call__(self, point: Array) -> Array:
        residual = point - self.target
        euclidean = dot(residual, residual) / 2
        if self.p == 2:
            return euclidean
        general = norm(jnp.where(self.exact, 1, residual), self.p) ** 2 / 2
        return jnp.where(self.exact, euclidean, general)
