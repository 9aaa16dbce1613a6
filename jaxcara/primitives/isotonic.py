"""Weighted isotonic regression."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.active_set import first
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach, largest, power_of_two
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.pooling import block_sums, find_levels, labels_of


def isotonic(values: Array, weights: Array) -> Array:
    """The nondecreasing vector that is nearest to `values` in the weighted Euclidean norm.

    The input must be finite, with some positive weight and no negative one. An entry of weight
    zero takes the value before it, or after it if there is none.
    """
    # Weightless entries at the start anchor the first block, so give them a value from it.
    values = jnp.where(weights > 0, values, lax.stop_gradient(values[first(weights > 0)]))
    weights = weights / power_of_two(largest(weights))
    native = kernel("isotonic", (values, jax.ShapeDtypeStruct(values.shape, jnp.int32)))
    fit, labels = dispatch(native, _xla, *detach((values, weights)))
    return with_derivative(fit, _block_means, values, weights, labels)


def _xla(values: Array, weights: Array) -> tuple[Array, Array]:
    scaled = values / power_of_two(largest(values))
    slopes = lambda levels: (weights * (jnp.clip(levels, -4, 4) - scaled), jnp.zeros_like(levels))
    _, opens = find_levels(slopes, jnp.zeros(len(values), bool), values.dtype)
    labels = labels_of(opens & (weights > 0) & (jnp.arange(len(values)) > first(weights > 0)))
    return lax.cummax(_block_means(values, weights, labels)), labels


def _block_means(values: Array, weights: Array, labels: Array) -> Array:
    anchors = lax.stop_gradient(values)[labels]
    return anchors + block_sums(weights / block_sums(weights, labels) * (values - anchors), labels)
