"""Nonsmooth convex minimisation over a domain."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import half_digits, most_digits, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import as_size, require_type
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, epsilon, opaque
from jaxcara.core.solution import Solution
from jaxcara.core.status import has_ended
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.oracle import with_example_point
from jaxcara.domains.views import view_of
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method, State
from jaxcara.iteration.saddle import Bracket, Saddle
from jaxcara.methods.conditional_subgradient import ConditionalSubgradient
from jaxcara.methods.primal_dual import PrimalDual
from jaxcara.objectives import Objective
from jaxcara.pipeline.certify import certify, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.differentiate import differentiate_saddle, finite
from jaxcara.pipeline.driver import Options, solve_differentiably
from jaxcara.pipeline.multipliers import Equilibrium, image_rounding, polish_saddle
from jaxcara.pipeline.prepare import framed
from jaxcara.pipeline.sizing import default_capacity
from jaxcara.pipeline.start import cold_start, remember
from jaxcara.primitives.reductions import dot

_ATOMS = 4096  # by default; these methods never drop one
_ROUGH = 1e-3  # of its first gap, where a method with atoms leaves the rest to the polish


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
        tol: Stop once gap ≤ tol + rtol·|value|. If neither is given, the answer is polished until
            it is settled, which for a linear program means the optimal vertex.
        rtol: See `tol`.
        max_steps: The most steps.
        max_atoms: The size of the active set. With 0, no atoms are kept.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        `value`, `point` and `dual` are differentiable in the arrays of the objective and the
        domain, where they are unique. The derivative is the exact answer's, whatever `tol` is.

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
    domain.require_oracle()
    options = options._replace(hands_over=method is None)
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
    objective = objective.prepared(like)
    if domain.has_fixed_sum:
        objective = _without_levels(objective, domain, like)
    inputs = (objective, domain, like, method, tolerance)
    options = options._replace(capacity=capacity)
    return solve_differentiably(_run, exact_answer, options, *inputs).among(domain.num_vertices)


@jax.jit
def _without_levels(objective: Objective, domain: Domain, like: Array) -> Objective:
    vertex = domain.vertex(domain.best_atom(jnp.zeros_like(detach(like))))
    return opaque(objective).given_sum(finite(jnp.sum(vertex).astype(like.dtype)))


class Found(Module):
    """What the derivative needs to know about an answer."""

    frame: Frame
    answer: Equilibrium
    is_framed: bool = static()  # whether the method worked on a view of the domain
    is_loose: bool = static()  # whether a tolerance let it stop short of the polish
    max_steps: int = static()


@functools.partial(jax.jit, static_argnames="options")
def _run(
    options: Options,
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
) -> tuple[Solution, Found]:
    valid = domain.is_valid() & objective.is_valid() & method.is_valid()
    valid &= tolerance is None or tolerance.is_valid()

    problem, start = _prepare(options, objective, domain, like, method, tolerance)
    state, stop, steps, log = iterate(
        specialised(method, problem),
        problem,
        start,
        valid=valid & ~domain.is_empty(),
        hands_over=options.hands_over,
        **options.watching,
    )
    answer = _remeasured(problem, state)
    if options.hands_over or tolerance is None:
        ended = has_ended(stop)
        answer = _polish(problem, answer, ended, tolerance)
    (point, value, dual, _), frame = answer.bracket, problem.frame
    gap = jnp.maximum(answer.bracket.gap, 0)
    solved = answer.is_settled(problem) if tolerance is None else gap <= tolerance.allowance(value)
    status = certify(
        value,
        gap,
        valid=valid,
        solved=solved,
        stop=stop,
        inconsistent=_crosses(problem, answer.bracket)
        | contradicts(domain, problem.slope(point, dual), frame.leave(point)),
    )

    atoms, weights, _ = remember(domain, frame, state._replace(active=answer.active))
    solution = Solution(
        frame.leave(point), value, gap, atoms, weights, status, steps, log, dual=dual
    )
    return solution, Found(
        frame, answer, method.keeps_atoms, tolerance is not None, options.max_steps
    )


def _prepare(
    options: Options,
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
) -> tuple[Saddle, Any]:
    """The problem, and the active set or point to start from."""
    problem = Saddle(
        *framed(domain, like, method), options.max_steps, objective, None, options.capacity
    )
    start, point = cold_start(problem, method, like, max(options.capacity, 1))
    if tolerance is None:
        share = _ROUGH if method.keeps_atoms else most_digits(like)
        tolerance = Tolerance.of(share * jnp.abs(problem.examine(point).gap), noise(like), like)
    return problem.replace(tolerance=tolerance.tightened()), start


def _remeasured(problem: Saddle, state: State) -> Equilibrium:
    active, probe = state.active, state.probe
    point = probe.point if active is None else problem.domain.combine(active.atoms, active.weights)
    # A smooth term's tangent may have given a better bound at an earlier point, and that holds too.
    last = None if problem.objective.smooth(point) is None else probe
    return Equilibrium(problem.examine(point, probe.dual, last), active, jnp.array(False))


def _polish(
    problem: Saddle, rough: Equilibrium, wanted: Array, tolerance: Any = None
) -> Equilibrium:
    start, (point, _, dual, _) = None, rough.bracket
    if rough.active is not None:  # these methods hold far more atoms than a face needs
        atom = problem.domain.best_atom(problem.slope(point, dual))
        start = ActiveSet.of(atom, min(rough.active.capacity, point.size + 2), point.dtype)
    return polish_saddle(problem, rough, start, wanted, tolerance)


def _crosses(problem: Saddle, bracket: Bracket) -> Array:
    """Whether the lower bound is clearly above the value, which convexity rules out."""
    point, value, dual, bound = bracket
    terms = dot(jnp.abs(dual), image_rounding(problem, point)) / epsilon(point)
    return -bracket.gap > half_digits(point) * (terms + jnp.abs(value) + jnp.abs(bound))


def exact_answer(objective: Objective, domain: Domain, found: Found) -> tuple[Array, Array, Array]:
    """The exact point, value and dual point near an answer, as smooth functions of the input."""
    objective, domain, found = finite((objective, domain, found))
    frame, answer = found.frame.usable(), found.answer
    view = view_of(domain, frame, notes=not domain.has_faces) if found.is_framed else domain
    problem = Saddle(view, frame, found.max_steps, objective, None, 0)
    if found.is_loose:
        answer = finite(_polish(detach(problem), answer, jnp.array(True)))
    on_atoms = answer.active is not None and not domain.has_faces
    _, point, value, dual = differentiate_saddle(domain, problem, answer, on_atoms)
    return frame.leave(point), value, dual
