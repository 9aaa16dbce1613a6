"""Products with permutation matrices that are held as the column of each row."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.primitives.native import dispatch, kernel


def combine_permutations(permutations: Array, weights: Array) -> Array:
    """The weighted sum of the permutations' matrices."""
    n = permutations.shape[1]

    def xla(permutations: Array, weights: Array) -> Array:
        spread = jnp.broadcast_to(weights[:, None], permutations.shape)
        return jnp.zeros((n, n), weights.dtype).at[jnp.arange(n)[None], permutations].add(spread)

    native = kernel("combine_permutations", jax.ShapeDtypeStruct((n, n), weights.dtype))
    return dispatch(native, xla, permutations.astype(jnp.int32), weights)


def permutation_products(permutations: Array, used: Array, matrix: Array) -> Array:
    """The inner product of `matrix` with each permutation that is `used`, and zero otherwise."""

    def xla(permutations: Array, used: Array, matrix: Array) -> Array:
        entries = matrix[jnp.arange(len(matrix))[None], permutations]
        return jnp.where(used, jnp.sum(entries, axis=1), 0)

    native = kernel("permutation_products", jax.ShapeDtypeStruct(used.shape, matrix.dtype))
    return dispatch(native, xla, permutations.astype(jnp.int32), used, matrix)
