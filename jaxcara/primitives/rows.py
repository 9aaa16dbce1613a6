"""Products with chosen rows of a matrix.

An active set has a fixed number of slots, and XLA must compute with all of them. The kernels
read only the rows that are in use, and read them in place.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import detach, matmul, widest_float
from jaxcara.primitives.native import dispatch, kernel

_SMALL_GATHER = 2**12  # Reading up to this many numbers costs less than a launch.


@jax.jit
def combine_rows(matrix: Array, indices: Array | None, weights: Array) -> Array:
    """`weights @ matrix[indices]`. With `None` for the indices, that is all the rows in order."""

    def xla(matrix: Array, indices: Array | None, weights: Array) -> Array:
        if indices is None:
            return matmul(weights, matrix)
        if _gathers(matrix, indices):
            return matmul(weights, matrix[indices])
        return matmul(jnp.zeros(len(matrix), weights.dtype).at[indices].add(weights), matrix)

    def native(matrix: Array, indices: Array | None, weights: Array) -> Array:
        result = jax.ShapeDtypeStruct(matrix.shape[1:], matrix.dtype)
        return kernel("combine_rows", result)(matrix, _explicit(indices, weights), weights)

    dtype = widest_float(matrix, weights)
    operands = matrix.astype(dtype), indices, weights.astype(dtype)
    return dispatch(native, xla, *operands, splits_rows=True)


@jax.jit
def row_products(matrix: Array, indices: Array | None, used: Array, vector: Array) -> Array:
    """`matrix[indices] @ vector` where `used`, and zero elsewhere."""

    def xla(matrix: Array, indices: Array | None, used: Array, vector: Array) -> Array:
        if indices is not None and _gathers(matrix, indices):
            matrix, indices = matrix[indices], None
        products = matmul(matrix, vector)
        return jnp.where(used, products if indices is None else products[indices], 0)

    def native(matrix: Array, indices: Array | None, used: Array, vector: Array) -> Array:
        result = jax.ShapeDtypeStruct(used.shape, matrix.dtype)
        return kernel("row_products", result)(matrix, _explicit(indices, used), used, vector)

    dtype = widest_float(matrix, vector)
    operands = matrix.astype(dtype), indices, used, vector.astype(dtype)
    return dispatch(native, xla, *operands, splits_rows=True)


@jax.jit
def row_surpluses(matrix: Array, indices: Array | None, floor: Array) -> Array:
    """The sum of max(row − floor, 0) for each chosen row, or NaN if it has a negative entry."""

    def xla(matrix: Array, indices: Array | None, floor: Array) -> Array:
        rows = matrix if indices is None else matrix[indices]
        return jnp.sum(jnp.where(rows >= 0, jnp.maximum(rows - floor[None], 0), jnp.nan), axis=1)

    def native(matrix: Array, indices: Array | None, floor: Array) -> Array:
        result = jax.ShapeDtypeStruct((len(matrix if indices is None else indices),), matrix.dtype)
        return kernel("row_surpluses", result)(matrix, _explicit(indices, result), floor)

    return dispatch(native, xla, matrix, indices, floor, splits_rows=True)


@jax.jit
def gram(matrix: Array) -> Array:
    """matrix·matrixᵀ, for a few long rows. The kernel reads them only once."""
    native = kernel("gram", jax.ShapeDtypeStruct(2 * matrix.shape[:1], matrix.dtype))
    return dispatch(native, lambda matrix: matmul(matrix, matrix.T), matrix, splits_rows=True)


@jax.jit
def weighted_gram(matrix: Array, used: Array, metric: Array) -> Array:
    """matrix·diag(metric)·matrixᵀ, with zeros for the rows that are not `used`."""

    def xla(matrix: Array, used: Array, metric: Array) -> Array:
        return jnp.where(used[:, None] & used[None], matmul(matrix * metric[None], matrix.T), 0)

    native = kernel("weighted_gram", jax.ShapeDtypeStruct(2 * used.shape, matrix.dtype))
    return dispatch(native, xla, matrix, used, metric)


@jax.jit
def best_row(matrix: Array, direction: Array) -> Array:
    """The index of the first row whose product with `direction` is least.

    The kernel never stores the products, which for a batch would take more memory than the matrix.
    """
    dtype = widest_float(matrix, direction)
    xla = lambda matrix, direction: lax.argmin(matmul(matrix, direction), 0, jnp.int32)
    native = kernel("best_row", jax.ShapeDtypeStruct((), jnp.int32))
    operands = detach((matrix.astype(dtype), direction.astype(dtype)))
    return dispatch(native, xla, *operands, splits_rows=True)


def _gathers(matrix: Array, indices: Array) -> bool:
    """Whether to read only the chosen rows. A product with all rows is one that a batch shares.

    But that takes more launches, which are most of the cost if the rows hold few numbers.
    """
    return 8 * len(indices) < len(matrix) or len(indices) * matrix.shape[1] <= _SMALL_GATHER


def _explicit(indices: Array | None, slots: Array | jax.ShapeDtypeStruct) -> Array:
    """The kernels read an empty list of indices as all the rows."""
    if indices is None:
        return jnp.zeros(0, jnp.int32)
    return jnp.broadcast_to(indices, slots.shape).astype(jnp.int32)
