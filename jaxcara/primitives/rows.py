"""Products with chosen rows of a matrix, and the index of the least entry of a vector.

An active set has a fixed number of slots, and XLA must compute with all of them. The kernels
read only the rows that are in use, and read them in place.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import matmul
from jaxcara.primitives.native import dispatch, kernel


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
        return kernel("combine_rows", result)(matrix, _explicit(matrix, indices), weights)

    dtype = jnp.result_type(matrix, weights)
    return dispatch(
        native, xla, matrix.astype(dtype), indices, weights.astype(dtype), splits_rows=True
    )


def row_products(matrix: Array, indices: Array | None, used: Array, vector: Array) -> Array:
    """`matrix[indices] @ vector` where `used`, and zero elsewhere."""

    def xla(matrix: Array, indices: Array | None, used: Array, vector: Array) -> Array:
        if indices is not None and _gathers(matrix, indices):
            matrix, indices = matrix[indices], None
        products = matmul(matrix, vector)
        return jnp.where(used, products if indices is None else products[indices], 0)

    def native(matrix: Array, indices: Array | None, used: Array, vector: Array) -> Array:
        result = jax.ShapeDtypeStruct(used.shape, matrix.dtype)
        return kernel("row_products", result)(matrix, _explicit(matrix, indices), used, vector)

    dtype = jnp.result_type(matrix, vector)
    return dispatch(
        native, xla, matrix.astype(dtype), indices, used, vector.astype(dtype), splits_rows=True
    )


def total(values: Array) -> Array:
    """The sum of a vector. For a few thousand entries, XLA's wakes threads and takes far longer."""
    return row_products(values[None], None, jnp.ones(1, bool), jnp.ones_like(values))[0]


def argmin(values: Array) -> Array:
    """The index of the first least entry of a vector. It is in range even if there are NaNs."""
    values = lax.stop_gradient(values).astype(jnp.promote_types(values.dtype, jnp.float32))
    native = kernel("argmin", jax.ShapeDtypeStruct((), jnp.int32))
    return dispatch(
        native, lambda values: lax.argmin(values, 0, jnp.int32), values, splits_rows=True
    )


def _gathers(matrix: Array, indices: Array) -> bool:
    """Whether to copy the rows out. A product with all rows is one that a batch can share."""
    return 8 * len(indices) < len(matrix)


def _explicit(matrix: Array, indices: Array | None) -> Array:
    return (
        jnp.arange(len(matrix), dtype=jnp.int32) if indices is None else indices.astype(jnp.int32)
    )
