"""Nonsmooth convex minimisation over a domain."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.core.checks import as_size, require_type
from jaxcara.core.implicit import saddle_point
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import dot, epsilon
from jaxcara.core.solution import Solution
from jaxcara.core.status import final_status
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.oracle import with_example_point
from jaxcara.domains.views import track, view_of
from jaxcara.methods.common.base import Method, iterate
from jaxcara.methods.common.problem import Tolerance
from jaxcara.methods.common.saddle import Saddle
from jaxcara.methods.conditional_subgradient import ConditionalSubgradient
from jaxcara.methods.primal_dual import PrimalDual
from jaxcara.objectives import Objective
from jaxcara.solvers.derivative import finite, level, project_in_frame
from jaxcara.solvers.driver import Options, solve_differentiably
from jaxcara.solvers.sizing import default_capacity
from jaxcara.solvers.start import cold_start, remember

_ATOMS = 4096  # by default; these methods never drop one


@on_any_mesh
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
    options, tolerance = Options.read(max_steps, history, progress), Tolerance.read(tol, rtol, like)
    return solve(objective, domain, like, method, tolerance, options, max_atoms)


def solve(
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method | None,
    tolerance: Tolerance | None,
    options: Options,
    max_atoms: int | None,
) -> Solution:
    """Picks or checks the method, sizes its active set, and solves."""
    if method is None:
        method = PrimalDual() if domain.can_project(Euclidean()) else ConditionalSubgradient()
    require_type("method", method, Method, "jc.methods.ConditionalSubgradient()")
    if not method.is_nonsmooth:
        raise TypeError(f"`method` is {type(method).__name__}, which needs a smooth objective.")
    capacity = 0
    if max_atoms is None:
        capacity = default_capacity(method, domain, like, _ATOMS, None, spare=_ATOMS)
    elif as_size("max_atoms", max_atoms, minimum=0):
        capacity = default_capacity(method, domain, like, options.max_steps, max_atoms)
    inputs = (objective.prepared(like), domain, like, method, tolerance)
    return solve_differentiably(_run, _model, options._replace(capacity=capacity), *inputs)


@functools.partial(jax.jit, static_argnames="options")
def _run(
    options: Options,
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
) -> tuple[Solution, Any]:
    frame = domain.frame(like) if method.keeps_atoms else Frame.identity(like)
    view = view_of(domain, frame, notes=not domain.has_faces) if method.keeps_atoms else domain
    problem = Saddle(view, frame, options.max_steps, objective, tolerance, options.capacity)
    start, point = cold_start(problem, method, like, max(options.capacity, 1))
    if tolerance is None:
        share = 1e-3 if method.keeps_atoms else epsilon(like) ** (2 / 3)
        tolerance = Tolerance.of(
            share * jnp.abs(problem.examine(point).gap), 8 * epsilon(like), like
        )
    valid = domain.is_valid() & objective.is_valid() & method.is_valid() & tolerance.is_valid()
    problem, runs = problem.replace(tolerance=tolerance.tightened()), valid & ~domain.is_empty()
    method = method.specialise(problem)
    state, stop, steps, log = iterate(method, problem, start, valid=runs, **options.watching)

    active, dual = state.active, state.probe.dual
    point = state.probe.point if active is None else view.combine(active.atoms, active.weights)
    # A smooth term's tangent may have given a better bound at an earlier point, and that holds too.
    last = None if objective.smooth(like) is None else state.probe
    value, gap, solved = tolerance.judge(problem.examine(point, dual, last))
    status = final_status(valid & jnp.isfinite(value + gap), solved, stop)
    atoms, weights, _ = remember(domain, frame, state)
    solution = Solution(
        frame.leave(point), value, gap, atoms, weights, status, steps, log, dual=dual
    )
    return solution, (frame, active, point, dual)


def _model(objective: Objective, domain: Domain, found: Any) -> tuple[Array, Array, Array]:
    objective, domain, (frame, active, point, dual) = finite((objective, domain, found))
    frame = frame.usable()
    if domain.has_faces or active is None:
        unknown, project = point, Partial(project_in_frame, domain, frame)
        place = Partial(Frame.leave, frame)
    else:
        unknown, project = active.weights, Partial(level, active.occupied)
        view = view_of(domain, frame)
        place = Partial(_place, frame, view, track(view, active.atoms))
    payoff, project_dual = Partial(_payoff, objective, place), Partial(_project_dual, objective)
    unknown, dual, value = saddle_point(unknown, dual, payoff, project, project_dual)
    return place(unknown), value, dual


def _place(frame: Frame, view: Domain, atoms: Any, weights: Array) -> Array:
    return frame.leave(view.combine(atoms, weights))


def _payoff(objective: Objective, place: Any, unknown: Array, dual: Array) -> Array:
    x = place(unknown)
    smooth = objective.smooth(x)
    return dot(dual, objective.image(x)) + (0 if smooth is None else smooth)


def _project_dual(objective: Objective, dual: Array) -> Array:
    return objective.project_dual(dual, jnp.zeros_like(dual), jnp.inf)
