"""Systems with a graph's Laplacian plus a positive diagonal. Nodes that are `held` get zero.

Each solver adds its own rounding to the diagonal, so that the ridge may be as small as it likes.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcara.core.accuracy import noise
from jaxcara.core.numerics import matmul
from jaxcara.primitives.native import dispatch, kernel

_IN_CACHE = 2**19  # With more weights, LAPACK is faster than the kernel, which skips zeros.
_STRIP = 32  # The kernel pads each row to a multiple of this.


def solve_laplacian(links: Array, leaks: Array, held: Array, rhs: Array) -> Array:
    """Solves (diag(degrees + leaks) − links)·x = rhs, for a symmetric matrix of links.

    The diagonal is summed from the links, so that nothing cancels however weak they are.
    """
    diagonal = jnp.eye(len(leaks), dtype=bool)
    degrees = jnp.sum(jnp.where(diagonal, 0, links), axis=0) * (1 + noise(links)) + leaks
    apart = held[:, None] | held[None]
    matrix = jnp.where(diagonal, degrees[None], jnp.where(apart, 0, -links))
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return cho_solve((factor, True), jnp.where(held, 0, rhs))


def solve_bipartite(weights: Array, ridge: Array, held: Array, rhs: Array) -> Array:
    """Solves (diag(degrees + ridge) + [[0, W], [Wᵀ, 0]])·x = rhs. The rows' nodes come first."""
    n, m = weights.shape
    if n < m:
        swapped = (jnp.roll(nodes, m) for nodes in (ridge, held, rhs))
        return jnp.roll(solve_bipartite(weights.T, *swapped), n)
    if n * max(m, _STRIP) > _IN_CACHE:
        return _xla(weights, ridge, held, rhs)
    return dispatch(kernel("solve_bipartite", rhs), _xla, weights, ridge, held, rhs)


def _xla(weights: Array, ridge: Array, held: Array, rhs: Array) -> Array:
    """Eliminates the rows, whose own block is diagonal. That leaves a Laplacian on the columns."""
    n = len(weights)
    inverse = jnp.where(held[:n], 0, 1 / (jnp.sum(weights, axis=1) + ridge[:n]))
    shares = inverse[:, None] * weights
    leaks = ridge[n:] + matmul(jnp.where(held[:n], 1, inverse * ridge[:n]), weights)
    left = rhs[n:] - matmul(rhs[:n], shares)
    columns = solve_laplacian(matmul(weights.T, shares), leaks, held[n:], left)
    return jnp.concatenate([inverse * rhs[:n] - matmul(shares, columns), columns])
