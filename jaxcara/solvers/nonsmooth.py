"""Nonsmooth convex minimisation over a domain."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import as_size, require_type
from jaxcara.core.implicit import saddle_point, with_derivative
from jaxcara.core.numerics import detach, dot, epsilon, opaque
from jaxcara.core.solution import Solution
from jaxcara.core.status import final_status
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.oracle import with_example_point
from jaxcara.domains.views import export, track, view_of
from jaxcara.methods.common.base import Method, iterate
from jaxcara.methods.common.problem import Tolerance
from jaxcara.methods.common.saddle import Saddle
from jaxcara.methods.conditional_subgradient import ConditionalSubgradient
from jaxcara.methods.primal_dual import PrimalDual
from jaxcara.objectives import Objective
from jaxcara.solvers.derivative import finite, level, project_in_frame
from jaxcara.solvers.sizing import default_capacity, require_room
from jaxcara.solvers.smooth import Options
from jaxcara.solvers.start import cold_start

_ATOMS = 4096  # by default; these methods never drop one


def minimize_nonsmooth(
    objective: Objective,
    domain: Any,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_atoms: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimises a nonsmooth convex objective from `jc.objectives` over a domain.

    The solution's `dual` is the feasible dual point that proves the gap. Its `coreset` lists the
    points or coordinates in use: solving over those alone loses no more than the gap.

    Args:
        objective: Such as `jc.objectives.LInf(A, b)`, perhaps plus a smooth function.
        domain: A `Domain`, a matrix whose rows are points, or a set function.
        method: By default `PrimalDual()` if the domain has an exact projection, and
            `ConditionalSubgradient()` if not. Name the latter to get atoms on any domain.
        tol: Stop once gap ≤ tol + rtol·|value|. If neither is given, the gap must fall to a
            thousandth of its first size, or under `PrimalDual` by two thirds of the float's digits.
        rtol: See `tol`.
        max_steps: The most steps.
        max_atoms: The size of the active set. With 0, no atoms are kept.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        `value` is differentiable in the arrays of the objective and the domain, to the accuracy
        of the solve. So are `point` and `dual`, where they are unique and the solve is accurate
        enough to show which kinks and faces they lie on.

    Example:
        >>> objective = jc.objectives.MaxAffine(jnp.array([[3.0, 0.0], [0.0, 1.0]]))
        >>> print(f"{jc.minimize_nonsmooth(objective, jc.domains.Simplex(2)).value:.3f}")
        0.750
    """
    require_type("objective", objective, Objective, "jc.objectives.LInf(A, b)")
    domain, like = with_example_point(domain, None, objective)
    if method is None:
        method = PrimalDual() if domain.can_project(Euclidean()) else ConditionalSubgradient()
    require_type("method", method, Method, "jc.methods.ConditionalSubgradient()")
    if not method.is_nonsmooth:
        raise TypeError(f"`method` is {type(method).__name__}, which needs a smooth objective.")
    max_steps, capacity = as_size("max_steps", max_steps), 0
    if max_atoms is None and method.keeps_atoms:
        capacity = default_capacity(method, domain, like, _ATOMS, None, spare=_ATOMS)
    elif max_atoms is not None and as_size("max_atoms", max_atoms, minimum=0):
        capacity = default_capacity(method, domain, like, max_steps, max_atoms)
    options = Options(max_steps, capacity, bool(history), bool(progress))
    return _differentiable(
        objective.prepared(like), domain, like, method, Tolerance.read(tol, rtol, like), options
    )


def curvature_bound(objective: Objective, domain: Any, radius: ArrayLike = 1.0) -> Array:
    """A bound on the curvature constant for a neighbourhood of this radius: 2·diameter²/radius.

    The diameter is that of the domain's image, in the norm that suits the objective (Table 1 of
    Ravi, Collins and Singh). It takes two oracle calls for each entry of the image.
    """
    domain, like = with_example_point(domain, None, objective)
    objective = objective.prepared(like)
    image, pull_back = jax.vjp(objective.image, like)

    def width(index: Array) -> Array:
        (row,) = pull_back(jax.nn.one_hot(index, image.size, dtype=like.dtype).reshape(image.shape))
        return dot(
            row, domain.vertex(domain.best_atom(-row)) - domain.vertex(domain.best_atom(row))
        )

    widths = jax.lax.map(width, jnp.arange(image.size)).reshape(image.shape)
    return 2 * objective.squared_diameter(widths) / radius


def convergence_bound(steps: ArrayLike, lipschitz: ArrayLike, curvature: ArrayLike) -> Array:
    """The error of `ConditionalSubgradient` after some steps: Theorem 1 of Ravi et al.

    It holds with `line_search=False` and a first radius of one, where `curvature` is
    `curvature_bound(objective, domain)`. For a first radius r, multiply `lipschitz` by r and
    divide `curvature` by it.
    """
    return jnp.sqrt(8 / (jnp.asarray(steps) + 2)) * (2 * lipschitz + curvature)


@functools.partial(jax.jit, static_argnames="options")
def _differentiable(
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
    options: Options,
) -> Solution:
    objective, domain = opaque((objective, domain))

    def plan(domain: Domain, own: Any, copies: int, members: int) -> Any:
        require_room(method, domain, own[1], options.capacity, members)
        return _run(domain, *own, options)

    solution, found = with_batch_sizes(
        plan, *detach((domain, (objective, like, method, tolerance)))
    )
    answer = (solution.point, solution.dual, solution.value)
    point, dual, value = with_derivative(answer, _model, objective, domain, found)
    return solution.replace(point=point, dual=dual, value=value).voided(
        domain.is_empty() & domain.is_valid()
    )


@functools.partial(jax.jit, static_argnames="options")
def _run(
    domain: Domain,
    objective: Objective,
    like: Array,
    method: Method,
    tolerance: Any,
    options: Options,
) -> tuple[Solution, Any]:
    frame = domain.frame(like) if method.keeps_atoms else Frame.identity(like)
    view = view_of(domain, frame, notes=not domain.has_faces) if method.keeps_atoms else domain
    zero, eps = jnp.zeros_like(frame.unit), epsilon(like)
    problem = Saddle(
        view, frame, options.max_steps, objective, Tolerance(zero, zero), options.capacity
    )
    start, point = cold_start(problem, method, like, max(options.capacity, 1))
    if tolerance is None:
        first = problem.probe(point)
        tolerance = Tolerance(
            (1e-3 if method.keeps_atoms else eps ** (2 / 3)) * jnp.abs(first.gap), 8 * eps + zero
        )
    valid = domain.is_valid() & objective.is_valid() & method.is_valid() & tolerance.is_valid()
    problem = problem.replace(tolerance=tolerance.tightened())
    state, stop, steps, log = iterate(
        method.specialise(problem),
        problem,
        start,
        valid=valid & ~domain.is_empty(),
        history=options.history,
        progress=options.progress,
    )

    active, dual = state.active, state.probe.gradient
    point = state.probe.point if active is None else view.combine(active.atoms, active.weights)
    # A smooth term's tangent may have given a better bound at an earlier point, and that holds too.
    last = None if objective.smooth(like) is None else state.probe
    value, gap, solved = tolerance.judge(
        problem.certify(point, problem.image(point), dual, problem.slope(point, dual), last)
    )
    status = final_status(valid & jnp.isfinite(value + gap), solved, stop)
    atoms, weights = (
        (None, None)
        if active is None
        else (export(active.atoms, frame, active.occupied)[0], active.weights)
    )
    return Solution(
        frame.leave(point), value, gap, atoms, weights, status, steps, log, dual=dual
    ), (frame, active, point, dual)


def _model(objective: Objective, domain: Domain, found: Any) -> tuple[Array, Array, Array]:
    objective, domain, (frame, active, point, dual) = finite((objective, domain, found))
    frame = frame.usable()
    if domain.has_faces or active is None:
        place, unknown, project = (
            Partial(Frame.leave, frame),
            point,
            Partial(project_in_frame, domain, frame),
        )
    else:
        view = view_of(domain, frame)
        place = Partial(_place, frame, view, track(view, active.atoms))
        unknown, project = active.weights, Partial(level, active.occupied)
    unknown, dual, value = saddle_point(
        unknown,
        dual,
        Partial(_payoff, objective, place),
        project,
        Partial(_project_dual, objective),
    )
    return place(unknown), dual, value


def _place(frame: Frame, view: Domain, atoms: Any, weights: Array) -> Array:
    return frame.leave(view.combine(atoms, weights))


def _payoff(objective: Objective, place: Any, unknown: Array, dual: Array) -> Array:
    x = place(unknown)
    smooth = objective.smooth(x)
    return dot(dual, objective.image(x)) + (0 if smooth is None else smooth)


def _project_dual(objective: Objective, dual: Array) -> Array:
    return objective.project_dual(dual, jnp.zeros_like(dual), jnp.inf)
