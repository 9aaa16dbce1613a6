"""Sparse principal components, by a semidefinite relaxation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.accuracy import half_digits, nearly_all_digits
from jaxcara.core.checks import as_floats, as_per_item, as_scalar, as_size
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import detach, matmul
from jaxcara.core.solution import Solution
from jaxcara.core.status import has_ended
from jaxcara.domains.spectral import Spectraplex
from jaxcara.objectives import L1
from jaxcara.pipeline.certify import certify
from jaxcara.primitives.reductions import dot, largest, norm
from jaxcara.solvers.nonsmooth import minimize_nonsmooth

_MIN_LOADING = 0.01  # A loading below this share of the largest is the error of an inexact solve.


class SparseComponents(NamedTuple):
    """The components, stacked.

    Attributes:
        loadings: A unit row for each component. Entries below a hundredth of the largest are zero.
        variances: The variance that each explains, beyond the components before it.
        solution: The relaxations. Each `value` is minus the penalised variance.
    """

    loadings: Array
    variances: Array
    solution: Solution


@on_any_mesh
def sparse_pca(
    covariance: ArrayLike,
    penalty: ArrayLike,
    *,
    components: int = 1,
    failure_rates: ArrayLike = 0.0,
    reliability: ArrayLike = 1.0,
    **options: Any,
) -> SparseComponents:
    """Directions of large variance that use few variables.

    Each maximises ⟨covariance, U⟩ − Σ cᵢⱼ·|Uᵢⱼ| over the spectraplex, and is then projected out of
    the covariance. On the diagonal c is `penalty`. Off it, cᵢⱼ also has the term
    reliability·|log(1 − failure_rates[i])|, which steers components from unreliable sensors.

    Args:
        covariance: A symmetric matrix.
        penalty: The weight of the ℓ1 norm. More gives sparser loadings.
        components: How many to find.
        failure_rates: For each variable, a probability in [0, 1).
        reliability: The weight of their term.
        **options: The options of `jc.minimize_nonsmooth`.

    Derivatives:
        `solution` is differentiable for the first component. The loadings are not.

    Example:
        >>> covariance = jnp.array([[2, 1, 0.1], [1, 2, 0.1], [0.1, 0.1, 1]])
        >>> jc.problems.sparse_pca(covariance, 0.3).loadings.round(3)
        Array([[0.707, 0.707, 0.   ]], dtype=float32)

    Reference:
        Ravi, Collins and Singh, "A Deterministic Nonsmooth Frank Wolfe Algorithm with Coreset
        Guarantees", section 4.5.
    """
    covariance = as_floats("covariance", covariance, ndim=2)
    n = len(covariance)
    if covariance.shape != (n, n) or n == 0:
        raise ValueError(
            f"`covariance` must be square and not empty, but has shape {covariance.shape}."
        )
    rates = as_per_item("failure_rates", failure_rates, n, "variable")
    reliability, penalty = as_scalar("reliability", reliability), as_scalar("penalty", penalty)
    costs = _costs(covariance, penalty, rates, reliability)
    rest, found = covariance, []
    for _ in range(as_size("components", components)):  # they all run one compiled solve
        solution = _relaxation(rest, costs, options)
        rest, loading, variance = _deflate(*lax.stop_gradient((rest, solution.point)))
        found.append(SparseComponents(loading, variance, solution))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *found)


@jax.jit
def _costs(like: Array, penalty: Array, rates: Array, reliability: Array) -> Array:
    """The matrix c, with NaN for invalid input."""
    risks = -jnp.log1p(-jnp.where(rates < 0, jnp.nan, rates)) * reliability
    off_diagonal = 1 - jnp.eye(len(like), dtype=like.dtype)
    costs = penalty + risks[:, None] * off_diagonal
    return jnp.where(costs < 0, jnp.nan, costs).astype(like.dtype)


def _relaxation(covariance: Array, costs: Array, options: dict[str, Any]) -> Solution:
    """Solves for one component.

    The method alone usually brings this gap near rounding. So that is the default tolerance, which
    spares the polish. A solve that stalls short of it still succeeds with half of the digits.
    """
    penalty = L1(lambda u: costs * u, jnp.zeros((), costs.dtype))
    objective, domain = penalty + (lambda u: -dot(covariance, u)), Spectraplex(len(costs))
    if any(options.get(name) is not None for name in ("method", "tol", "rtol")):
        return minimize_nonsmooth(objective, domain, **options)
    scale = _scale(*detach((covariance, costs)))
    options = options | {"tol": nearly_all_digits(scale) * scale}
    solution = minimize_nonsmooth(objective, domain, **options)
    stop, gap = solution.status, solution.gap
    solved = has_ended(stop) & (gap <= half_digits(scale) * scale)
    return solution.replace(status=certify(valid=jnp.array(True), solved=solved, stop=stop))


@jax.jit
def _scale(covariance: Array, costs: Array) -> Array:
    """The size of the objective. A multiple of the identity only adds a constant to it."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return norm(covariance - jnp.mean(jnp.diagonal(covariance)) * identity) + largest(costs)


@jax.jit
def _deflate(covariance: Array, relaxed: Array) -> tuple[Array, Array, Array]:
    loading = Spectraplex(len(relaxed)).best_atom(-relaxed).astype(covariance.dtype)
    loading = jnp.where(jnp.abs(loading) < _MIN_LOADING * largest(loading), 0, loading)
    loading /= norm(loading)
    away = jnp.eye(len(loading), dtype=loading.dtype) - jnp.outer(loading, loading)
    variance = dot(loading, matmul(covariance, loading))
    return matmul(matmul(away, covariance), away), loading, variance
