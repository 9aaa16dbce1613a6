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
from jaxcara.divergences import KL
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.hull import ScreenedHull
from jaxcara.domains.views import export, track, view_of
from jaxcara.methods.common.base import Method, State
from jaxcara.methods.common.iterate import iterate
from jaxcara.methods.common.problem import Distance, Probe, Verdict
from jaxcara.methods.common.saddle import Saddle
from jaxcara.methods.stripping import strip
from jaxcara.objectives import LInf
from jaxcara.pipeline.certify import certify, contradicts
from jaxcara.pipeline.differentiate import (
    differentiate,
    differentiate_saddle,
    finite,
    on_atoms,
    shared_frame,
)
from jaxcara.pipeline.multipliers import Equilibrium, polish_saddle
from jaxcara.pipeline.polish import polish
from jaxcara.pipeline.polished import Polished
from jaxcara.pipeline.rescaling import polish_columns
from jaxcara.pipeline.working_sets import iterate_on_rows
from jaxcara.pipeline.zeros import Zeros
from jaxcara.primitives.reductions import all_finite, dot, dual_direction, largest, norm
from jaxcara.solvers.bounds import finite_exponent
from jaxcara.solvers.driver import Options
from jaxcara.solvers.sizing import gram_pays, gram_terms, require_room, screening_pays, working_rows

_NEARLY_INSIDE = 1 / 32  # of the largest entry: how far a target may miss its constraints
_CORRECTED = 1.5  # by which correcting the weights is expected to divide the error of stripping


class Request(NamedTuple):
    """The static options."""

    max_atoms: int
    p: float
    options: Options


class _Approximation(Distance):
    """The question "is the error in the user's norm at most `goal`?"."""

    user_p: float = static()
    goal: Array
    zeros: Zeros | None = None

    def best_atom(self, direction: Array) -> Any:
        if self.zeros is None:
            return super().best_atom(direction)
        return self.zeros.best_atom(self.domain, direction, self.target, self.user_p)

    def judge(self, probe: Probe) -> Verdict:
        length = value = scale = jnp.sqrt(2 * probe.value)
        if self.user_p != self.p:
            value, scale = norm(probe.point - self.target, jnp.inf), norm(probe.gradient, 1)
        lower = jnp.clip(divide(length**2 - probe.gap, scale), 0, value)
        if self.zeros is not None:  # a smaller bound holds only for the face
            lower = jnp.where(lower > self.zeros.margin, lower, 0)
        return Verdict(value, value - lower, value <= self.goal)

    def lower_bound(self, direction: Array, p: float, known: Any = None) -> Array:
        """The ℓp distance from the target to the half-space that supports the domain.

        A `known` atom that lies beyond the target spares a dear oracle the question.
        """

        def distance(atom: Any) -> Array:
            vertex = self.domain.vertex(atom)
            terms = dot(jnp.abs(direction), jnp.abs(vertex) + jnp.abs(self.target))
            height = dot(direction, vertex - self.target) - noise(terms) / 2 * terms
            return divide(jnp.maximum(height, 0), norm(direction, dual_exponent(p)))

        ask = lambda: distance(self.domain.best_atom(direction))
        if known is None or self.zeros is None:
            return ask()
        return when(distance(known) != 0, ask, distance(known))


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
    domain: Domain, target: Array, tol: Array | None, method: Method, request: Request
) -> Solution:
    """Solves with no derivative in sight, then attaches one to the answer."""
    (domain, target), options = opaque((domain, target)), request.options

    def plan(domain: Domain, own: Any, copies: int, members: int) -> tuple[Solution, _Found]:
        target, _, method = own
        require_room(method, domain, target, options.capacity, members)
        require_room(Method(), domain, target, request.max_atoms, members)  # the padded answer
        steps = options.max_steps if method.averages and tol is None else options.capacity
        use_gram = request.p == 2 and gram_pays(method, domain, target, steps, copies, members)
        screens = screening_pays(domain, request.p, steps, members // copies)
        rows = working_rows(method, domain, options._replace(copies=copies, members=members))
        return _run(domain, *own, request, *((False, False) if rows else (use_gram, screens)), rows)

    solution, found = with_batch_sizes(plan, *detach((domain, (target, tol, method))))
    answer = (solution.point, solution.value, found.answer.active.weights)
    point, value, weights = with_derivative(answer, _model, domain, target, found)
    active = ActiveSet(solution.atoms, weights).padded(request.max_atoms)
    solution = solution.replace(
        point=point, value=value, atoms=active.atoms, weights=active.weights
    )
    return solution.voided(domain.is_empty() & domain.is_valid())


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _run(
    domain: Domain,
    target: Array,
    tol: Array | None,
    method: Method,
    request: Request,
    use_gram: bool,
    screens: bool,
    rows: int,
) -> tuple[Solution, _Found]:
    max_atoms, p, options = request
    valid = domain.is_valid() & all_finite(target) & method.is_valid() & (tol is None or tol >= 0)

    view, problem = _prepare(domain, target, tol, request, use_gram, screens)
    runs = valid & ~domain.is_empty()
    if method.independent_atoms and domain.is_in_standard_form:
        start, memory, past = _stripped(domain, problem, options, runs)
    else:
        start, memory, past = _nearest(problem, options.capacity), None, None
    frame, target, unit = problem.frame, problem.target, problem.frame.unit
    task = (method.specialise(problem), problem, start, memory)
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

    atoms, _ = export(answer.active.atoms, frame, answer.active.occupied)
    figures = (frame.leave(point), unit * value, unit * (value - lower), atoms, None)
    exact = value <= noise(value) * size
    found = _Found(frame, answer, state.memory, exact, nearest, p, method.optimises_weights)
    return Solution(*figures, status, steps, log and log.scaled(unit)), found


def _prepare(
    domain: Domain,
    target: Array,
    tol: Array | None,
    request: Request,
    use_gram: bool,
    screens: bool,
) -> tuple[Domain, _Approximation]:
    frame, p = domain.frame(target), request.p
    view, zeros, target = view_of(domain, frame), target == 0, frame.enter(target)
    # The margin lets the final certificate, which is computed afresh, agree with the loop.
    goal = 0 if tol is None else jnp.maximum(tol / frame.unit - noise(tol) / 4 * norm(target, p), 0)
    return view, _Approximation(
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


def _nearest(problem: _Approximation, capacity: int) -> ActiveSet:
    """The usual start: one atom near the target, and on its face."""
    view, target, zeros = problem.domain, problem.target, problem.zeros
    atom = view.nearest_atom(target) if zeros is None else view.best_atom(zeros.barring(-target))
    return ActiveSet.of(atom, capacity, target.dtype)


def _stripped(
    domain: Domain, problem: _Approximation, options: Options, runs: Array
) -> tuple[ActiveSet, Any, Any]:
    """The start that stripping gives, a memory that has it factorised, and the steps so far.

    A target that is clearly outside gets a single atom, and leaves the slots to the method.
    """
    view, target, network = problem.domain, problem.target, domain.network(problem.target, KL())
    assert network is not None
    imbalance = largest(network.slack(problem.frame.leave(target))) / problem.frame.unit
    fits = jnp.maximum(imbalance, -jnp.min(target)) <= _NEARLY_INSIDE * largest(target)
    limits = {"max_steps": options.max_steps, "history": options.history, "valid": runs & fits}
    found = strip(
        view, target, options.capacity, goal=_CORRECTED * problem.goal, p=problem.user_p, **limits
    )
    # The method's first step examines this start, and takes the place of the last step here.
    near = lambda: _nearest(problem, options.capacity)
    return (
        when(found.state.size == 0, near, found.state),
        (),
        (jnp.maximum(found.steps - 1, 0), found.history),
    )


def _polish(
    view: Domain,
    problem: _Approximation,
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
    if problem.is_euclidean:  # Wolfe's method is its own polish
        return answer
    if problem.user_p == problem.p:
        found = polish(problem, Polished.of(problem, state.probe, active), at_rest)
        new = _Answer(found.active or active, found.forecast.gradient, at_rest)
    else:
        game = _max_norm(view, target, problem.max_steps)
        dual = divide(answer.direction, norm(answer.direction, 1))
        rough = Equilibrium(game.examine(target + residual, dual), active, jnp.array(False))
        best = polish_saddle(game, rough, active, at_rest)
        new = _Answer(best.active or active, best.bracket.dual, at_rest)
    return select(at_rest, new, answer)


def _max_norm(view: Domain, target: Array, max_steps: int = 0) -> Saddle:
    """The linear program min ‖x − target‖∞, all in a frame's coordinates."""
    return Saddle(
        view, Frame.identity(target), max_steps, LInf(Partial(jnp.asarray), -target), None, 0
    )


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

    def max_norm() -> tuple[Array, Array, Array]:
        game = _max_norm(view, target)
        answer = Equilibrium(detach(game).examine(point, direction), active, at_vertex)
        weights, vertex, _, _ = differentiate_saddle(domain, game, answer, on_atoms=True)
        return vertex, vertex, weights

    return when(at_vertex, max_norm, moved)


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
