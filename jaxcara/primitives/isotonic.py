"""Weighted isotonic regression."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.active_set import first
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach, power_of_two
from jaxcara.primitives import merging
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.pooling import labels_of, run_sums
from jaxcara.primitives.reductions import largest


def isotonic(values: Array, weights: Array) -> Array:
    """The nondecreasing vector that is nearest to `values` in the weighted Euclidean norm.

    The input must be finite, with some positive weight and no negative one. An entry of weight
    zero takes the value before it, or after it if there is none.
    """
    # The kernel anchors a block at its first entry, so one of no weight must not be an outlier.
    values = jnp.where(weights > 0, values, lax.stop_gradient(values[first(weights > 0)]))
    weights = weights / power_of_two(largest(weights))
    native = kernel("isotonic", (values, jax.ShapeDtypeStruct(values.shape, jnp.int32)))
    fit, labels = dispatch(native, _xla, *detach((values, weights)))
    return with_derivative(fit, _block_means, values, weights, labels, fit)


def _xla(values: Array, weights: Array) -> tuple[Array, Array]:
    # The values are made as large as their sums allow, so that no product with a weight underflows.
    unit = power_of_two(largest(values))
    gain = 2.0 ** (jnp.finfo(values.dtype).maxexp - len(values).bit_length() - 8)
    levels = merging.fit(lax.optimization_barrier(values / unit) * gain, weights)
    # A block opens at the first entry of its level that has weight.
    weighted = weights > 0
    before = jnp.roll(lax.cummax(jnp.where(weighted, levels, -jnp.inf)), 1)
    opens = weighted & (levels > before) & (before > -jnp.inf)
    levels = lax.optimization_barrier(levels / gain) * unit

    def means(labels: Array) -> Array:
        return _block_means(values, weights, labels, levels[jnp.maximum(labels, first(weighted))])

    # Rounding can split a light first part off a heavy block. That part's own mean detects this.
    labels = labels_of(opens & (jnp.roll(means(labels_of(opens)), 1) <= levels))
    return lax.cummax(means(labels)), labels


def _block_means(values: Array, weights: Array, labels: Array, rough: Array) -> Array:
    """The weighted means, as corrections to rough ones."""
    rough = lax.stop_gradient(rough)
    return rough + run_sums(weights / run_sums(weights, labels) * (values - rough), labels)
