"""Sorting, ranks and top-k selection, for vectors of floats."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.blocks import may_be_sharded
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


def top_indices(values: Array, count: int) -> Array:
    """The indices of the greatest values, in descending order and with ties by index.

    Selecting is faster than sorting. But on a CPU, XLA selects quickly only in float32, and it
    gathers a sharded batch to do so. A NaN may come first or last.
    """
    if values.dtype == jnp.float32 and not may_be_sharded():
        return lax.top_k(values, count)[1]
    return argsort(-values)[:count]


def unsort(order: Array, values: Array) -> Array:
    """The array x with `x[order] == values`."""
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def ranks(values: Array) -> Array:
    """The place of each entry in the order of `argsort`, from zero."""
    return unsort(argsort(values), jnp.arange(len(values), dtype=jnp.int32))


def arrange(costs: Array, values: Array) -> Array:
    """The permutation x of some descending values that minimises ⟨costs, x⟩."""
    return unsort(argsort(costs), values)
