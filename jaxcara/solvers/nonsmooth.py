"""Nonsmooth convex minimisation over a domain."""

from typing import Any

from jax.typing import ArrayLike

from jaxcara.core.checks import require_type
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.solution import Solution
from jaxcara.domains.oracle import with_example_point
from jaxcara.formulations.nonsmooth import solve
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.objectives import Objective
from jaxcara.pipeline.driver import Options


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
