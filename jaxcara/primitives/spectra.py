"""The leading singular vectors and the least eigenvector of a dense matrix."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import when
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach, matmul, power_of_two
from jaxcara.primitives.cholesky import in_turn
from jaxcara.primitives.lanczos import leading_eigenpair
from jaxcara.primitives.reductions import all_finite, largest, norm
from jaxcara.primitives.rows import combine_rows, row_products

LARGE = 256  # From so many rows and columns on, iteration is faster than a full decomposition.


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """LAPACK can loop forever on infinities, so it gets zeros instead, and `left` is NaN."""
    finite = jnp.all(jnp.isfinite(matrix))
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return jnp.where(finite, left, jnp.nan), values, right


def descending_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The values and vectors, with no derivative. The values are NaN if an entry is not finite."""
    finite = all_finite(matrix)
    values, vectors = in_turn(jnp.linalg.eigh, jnp.where(finite, matrix, 0))
    return jnp.where(finite, values[::-1], jnp.nan), vectors[:, ::-1]


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


@functools.partial(jax.jit, static_argnames="exact")
def leading_pair(matrix: Array, *, exact: bool = False) -> tuple[Array, Array]:
    """Unit vectors u and v that maximise uᵀ·matrix·v, to rounding.

    On a large matrix, Lanczos's method finds them, and its probabilistic bound shows that none are
    better. If that bound stays loose, or they must be `exact`, a full decomposition finds them.
    """
    if min(matrix.shape) < LARGE:
        return _pair_by_svd(matrix)
    if len(matrix) > matrix.shape[1]:
        return leading_pair(matrix.T, exact=exact)[::-1]
    wide, unit = detach(matrix), power_of_two(largest(matrix))
    transposed_times = lambda u: combine_rows(wide, None, u) / unit
    times = lambda u: _times(wide, transposed_times(u)) / unit
    decompose = lambda: _last_eigenvector(matmul(wide / unit, wide.T / unit))
    left = decompose() if exact else _by_lanczos(times, wide[:, 0], decompose)
    right = transposed_times(left)
    right = jnp.where(largest(right) == 0, 1, right)  # In a matrix of zeros, any vector will do.
    return with_derivative((left, right / norm(right)), _pair_near, matrix, left)


@functools.partial(jax.jit, static_argnames="exact")
def least_eigenvector(matrix: Array, *, exact: bool = False) -> Array:
    """A unit vector v that minimises vᵀ·matrix·v, found in the same way."""
    if len(matrix) < LARGE:
        return _first_eigenvector(matrix)
    negated = symmetric(detach(matrix) / -power_of_two(largest(matrix)))
    decompose = lambda: _last_eigenvector(negated)
    vector = (
        decompose() if exact else _by_lanczos(lambda v: _times(negated, v), negated[0], decompose)
    )
    return with_derivative(vector, _eigenvector_near, matrix, vector)


def _by_lanczos(
    times: Callable[[Array], Array], like: Array, decompose: Callable[[], Array]
) -> Array:
    found = leading_eigenpair(times, like)
    return when(~found.is_tight, decompose, found.vector)


def _times(matrix: Array, vector: Array) -> Array:
    return row_products(matrix, None, jnp.ones(len(matrix), bool), vector)


def _pair_by_svd(matrix: Array) -> tuple[Array, Array]:
    left, _, right = svd(matrix)
    return left[:, 0], right[0]


def _first_eigenvector(matrix: Array) -> Array:
    return jnp.linalg.eigh(matrix)[1][:, 0]


def _last_eigenvector(matrix: Array) -> Array:
    values, vectors = descending_eigenpairs(matrix)
    return jnp.where(jnp.isnan(values[0]), jnp.nan, vectors[:, 0])


# The derivatives are those of a full decomposition, with the sign of the vector that was found.


def _pair_near(matrix: Array, found: Array) -> tuple[Array, Array]:
    left, right = _pair_by_svd(matrix)
    sign = jnp.sign(matmul(left, found))
    return sign * left, sign * right


def _eigenvector_near(matrix: Array, found: Array) -> Array:
    vector = _first_eigenvector(matrix)
    return jnp.sign(matmul(vector, found)) * vector
