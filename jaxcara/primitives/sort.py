"""Sorting, and the greedy algorithm that rests on it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import widest_float
from jaxcara.primitives.native import dispatch, kernel


@jax.jit
def argsort(values: Array) -> Array:
    """The indices that sort a vector: ascending, with NaNs last and ties by index."""
    values = lax.stop_gradient(values).astype(widest_float(values))
    native = kernel("argsort", jax.ShapeDtypeStruct(values.shape, jnp.int32))
    return dispatch(native, lambda values: jnp.argsort(values).astype(jnp.int32), values)


def descending(values: Array) -> tuple[Array, Array]:
    """The values in descending order with NaNs last, and the indices that sort them so."""
    order = argsort(-values)
    return values[order], order


def unsort(order: Array, values: Array) -> Array:
    """The array x with `x[order] == values`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def ranks(values: Array) -> Array:
    """The place of each entry in the order of `argsort`, from zero."""
    return unsort(argsort(values), jnp.arange(len(values), dtype=jnp.int32))


def arrange(costs: Array, descending: Array) -> Array:
    """The permutation of `descending` with the least product with `costs`."""
    return unsort(argsort(costs), descending)
