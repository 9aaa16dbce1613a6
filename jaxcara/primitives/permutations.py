"""The assignment problem, and products with permutation matrices held as their columns."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcara.core.numerics import largest, power_of_two
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.sort import unsort


def assignment(costs: Array) -> Array:
    """The column of each row in an assignment of least cost.

    It avoids costs of +inf and NaN if it can, and is a permutation whatever the input.
    """

    def xla(costs: Array) -> Array:
        barred = 4.0 * len(costs)
        costs /= 2 * power_of_two(largest(jnp.where(jnp.isfinite(costs), costs, 0)))
        costs = jnp.nan_to_num(costs, nan=barred, posinf=barred, neginf=-barred)
        rows, columns = optax.assignment.hungarian_algorithm(costs)
        return unsort(rows, columns.astype(jnp.int32))

    costs = lax.stop_gradient(costs).astype(jnp.promote_types(costs.dtype, jnp.float32))
    return dispatch(
        kernel("assignment", jax.ShapeDtypeStruct(costs.shape[:1], jnp.int32)), xla, costs
    )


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
        return jnp.where(
            used, jnp.sum(matrix[jnp.arange(len(matrix))[None], permutations], axis=1), 0
        )

    native = kernel("permutation_products", jax.ShapeDtypeStruct(used.shape, matrix.dtype))
    return dispatch(native, xla, permutations.astype(jnp.int32), used, matrix)
