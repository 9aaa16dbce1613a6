"""Approximate Carathéodory: a point of a convex set as a combination of few vertices."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when, with_batch_sizes
from jaxcara.core.checks import as_constant, as_scalar, as_size, require_type
from jaxcara.core.implicit import with_derivative
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, divide, dual_exponent, epsilon, opaque
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.hull import ScreenedHull
from jaxcara.domains.oracle import with_point
from jaxcara.domains.views import export, track, view_of
from jaxcara.methods.common.base import Method, iterate
from jaxcara.methods.common.problem import Distance, Probe, Verdict
from jaxcara.methods.corrective import Corrective
from jaxcara.primitives.reductions import all_finite, dot, dual_direction, norm
from jaxcara.solvers.bounds import finite_exponent
from jaxcara.solvers.derivative import finite, on_atoms, on_face
from jaxcara.solvers.driver import Options
from jaxcara.solvers.sizing import capacity_for, gram_pays, gram_terms, require_room, screening_pays


@on_any_mesh
def caratheodory(
    domain: Any,
    target: ArrayLike,
    *,
    max_atoms: int,
    p: float = 2.0,
    tol: ArrayLike | None = None,
    method: Method | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Approximates `target` in ℓp by a convex combination of at most `max_atoms` vertices.

    Args:
        domain: A `Domain`, a matrix whose rows are the points, or a linear oracle.
        target: The point to approximate. If it lies outside the domain, the answer heads for the
            nearest point, and `value - gap > 0` proves that it is outside.
        max_atoms: The most vertices to use. With d + 1, the default method is exact to rounding.
        p: The norm, from 2 to `inf`. For `inf` the method works with a large finite p, and
            `value` and `gap` are those of the max norm.
        tol: Stop once the error is at most this. The status is `INFEASIBLE` if the certificate
            rules that out. With `None`, spend all the atoms.
        method: `Corrective()` by default. `MirrorDescent()` is the paper's algorithm.
        max_steps: The most steps. By default, a method that averages its picks makes `max_atoms`
            of them when there is no `tol`, and otherwise the limit is 10·max_atoms + 1000.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Returns:
        A `Solution` whose `value` is ‖point − target‖ₚ, measured before `point` is rounded to
        coordinates that may be far from the origin.

    Derivatives:
        `point`, `weights` and `value` are differentiable in the target and the domain's arrays,
        with the choice of atoms held fixed. The weights move so as to stay optimal over those
        atoms, except under `MirrorDescent`, `Restarted`, `Sampling` and a step schedule, where
        they are constant. If the answer is the nearest point of the whole domain, `point` moves
        within that point's face. At an error of zero, `value` has derivative zero.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> solution = jc.caratheodory(square, jnp.array([0.25, 0.0]), max_atoms=3).check()
        >>> print(solution.atoms, solution.weights.round(4))
        [0 1 0] [0.75 0.25 0.  ]

    Reference:
        Mirrokni, Paes Leme, Vladu and Wong, "Tight Bounds for Approximate Carathéodory and
        Beyond".
    """
    domain, target = with_point(domain, "target", target)
    method = Corrective() if method is None else method
    require_type("method", method, Method, "jc.methods.MirrorDescent()")
    if not method.keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which keeps no atoms. Use Corrective()."
        )
    method = method.for_approximation()
    max_atoms = as_size("max_atoms", max_atoms)
    if max_steps is None:
        usable = capacity_for(method, domain, target, max_atoms)
        max_steps = max_atoms if method.averages and tol is None else 10 * usable + 1000
    options, p = Options.read(max_steps, history, progress), as_constant("p", p, 2)
    capacity = capacity_for(method, domain, target, max_atoms, options.max_steps)
    tol = None if tol is None else as_scalar("tol", tol).astype(target.dtype)
    request = _Request(max_atoms, p, options._replace(capacity=capacity))
    return _caratheodory(domain, target, tol, method, request)


class _Request(NamedTuple):
    max_atoms: int
    p: float
    options: Options


class _Approximation(Distance):
    """The question "is the error in the user's norm at most `goal`?"."""

    user_p: float = static()
    goal: Array

    def judge(self, probe: Probe) -> Verdict:
        length = value = scale = jnp.sqrt(2 * probe.value)
        if self.user_p != self.p:
            value, scale = norm(probe.point - self.target, jnp.inf), norm(probe.gradient, 1)
        lower = jnp.clip(divide(length**2 - probe.gap, scale), 0, value)
        return Verdict(value, value - lower, value <= self.goal)

    def lower_bound(self, direction: Array, p: float) -> Array:
        """The ℓp distance from the target to the half-space that supports the domain."""
        vertex = self.domain.vertex(self.domain.best_atom(direction))
        terms = dot(jnp.abs(direction), jnp.abs(vertex) + jnp.abs(self.target))
        height = jnp.maximum(dot(direction, vertex - self.target) - 4 * epsilon(terms) * terms, 0)
        return divide(height, norm(direction, dual_exponent(p)))


class _Found(Module):
    """What the derivative needs to know about an answer, in the frame's coordinates."""

    frame: Frame
    active: ActiveSet
    corral: Any
    exact: Array  # the error is rounding
    nearest: Array  # no point of the domain is nearer
    p: float = static()
    optimal_weights: bool = static()


@functools.partial(jax.jit, static_argnames="request")
def _caratheodory(
    domain: Domain, target: Array, tol: Array | None, method: Method, request: _Request
) -> Solution:
    (domain, target), options = opaque((domain, target)), request.options

    def plan(domain: Domain, own: Any, copies: int, members: int) -> tuple[Solution, _Found]:
        target, _, method = own
        require_room(method, domain, target, options.capacity, members)
        require_room(Method(), domain, target, request.max_atoms, members)  # the padded answer
        steps = options.max_steps if method.averages and tol is None else options.capacity
        use_gram = request.p == 2 and gram_pays(method, domain, target, steps, copies, members)
        screens = screening_pays(domain, request.p, steps, members // copies)
        return _solve(domain, *own, request, use_gram, screens)

    solution, found = with_batch_sizes(plan, *detach((domain, (target, tol, method))))
    answer = (solution.point, solution.value, found.active.weights)
    point, value, weights = with_derivative(answer, _model, domain, target, found)
    active = ActiveSet(solution.atoms, weights).padded(request.max_atoms)
    solution = solution.replace(
        point=point, value=value, atoms=active.atoms, weights=active.weights
    )
    return solution.voided(domain.is_empty() & domain.is_valid())


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _solve(
    domain: Domain,
    target: Array,
    tol: Array | None,
    method: Method,
    request: _Request,
    use_gram: bool,
    screens: bool,
) -> tuple[Solution, _Found]:
    max_atoms, p, options = request
    valid = domain.is_valid() & all_finite(target) & method.is_valid() & (tol is None or tol >= 0)
    frame = domain.frame(target)
    view, target, unit = view_of(domain, frame), frame.enter(target), frame.unit
    tol = None if tol is None else tol / unit
    # The margin lets the final certificate, which is computed afresh, agree with the loop.
    goal = 0 if tol is None else jnp.maximum(tol - 2 * epsilon(tol) * norm(target, p), 0)
    problem = _Approximation(
        ScreenedHull(view.vertex_table()) if screens else view,
        frame,
        options.max_steps,
        target,
        p=finite_exponent(p, target.size),
        **gram_terms(view, target, use_gram),
        user_p=p,
        goal=jnp.asarray(goal, target.dtype),
    )
    state, stop, steps, log = iterate(
        method.specialise(problem),
        problem,
        ActiveSet.of(view.nearest_atom(target), options.capacity, target.dtype),
        valid=valid & ~domain.is_empty(),
        stops_early=not (method.averages and tol is None),
        **options.watching,
    )

    # The certificate owes nothing to the method but a direction, and any direction gives a bound.
    point = view.combine(state.active.atoms, state.active.weights)
    residual = point - target
    offered = state.probe.gradient if problem.is_euclidean and not method.averages else residual
    direction, value = dual_direction(offered, problem.p), norm(residual, p)
    lower = jnp.minimum(problem.lower_bound(direction, p), value)
    excess = value - lower  # in the norm that the method worked with
    if p != problem.p:
        excess = norm(residual, problem.p) - problem.lower_bound(direction, problem.p)

    eps, size = epsilon(value), 1 + norm(target)
    spent = (stop == Status.MAX_ATOMS) | (stop == Status.MAX_STEPS) & (steps >= max_atoms)
    solved = spent | (excess <= math.sqrt(eps) * size) if tol is None else value <= tol
    status = first_status(
        (~valid | ~jnp.isfinite(value + lower), Status.INVALID_INPUT),
        (solved, Status.SUCCESS),
        (tol is not None and lower > tol, Status.INFEASIBLE),
        ((stop == Status.MAX_STEPS) | (stop == Status.MAX_ATOMS), stop),
        otherwise=Status.STALLED,
    )
    atoms, _ = export(state.active.atoms, frame, state.active.occupied)
    answer = (frame.leave(point), unit * value, unit * (value - lower), atoms, None)
    exact, nearest = value <= 8 * eps * size, excess <= eps ** (2 / 3) * size
    found = _Found(frame, state.active, state.memory, exact, nearest, p, method.optimises_weights)
    return Solution(*answer, status, steps, log and log.scaled(unit)), found


def _model(domain: Domain, target: Array, found: _Found) -> tuple[Array, Array, Array]:
    """The point, value and weights, as smooth functions of the input near an answer."""
    domain, target, found = finite((domain, target, found))
    frame, active = found.frame.usable(), found.active
    view, target = view_of(domain, frame), frame.enter(target)
    if found.optimal_weights:
        loss = _Loss(target, found.exact, finite_exponent(found.p, target.size))
        free = active.occupied | active.at(jnp.int32(0))
        weights, spanned, _ = on_atoms(view, loss, active, free, found.corral)
        scale = 1 + norm(detach(target)) ** 2
        whole = lambda: on_face(domain, frame, loss, active, detach(spanned), scale)[0]
        point = when(found.nearest, whole, spanned)
    else:
        weights = active.weights
        point = spanned = view.combine(track(view, active.atoms), weights)
    value = norm(jnp.where(found.exact, 0, spanned - target), found.p)
    return frame.leave(point), frame.unit * value, weights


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
