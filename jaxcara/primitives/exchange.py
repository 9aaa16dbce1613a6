"""The pairwise steps of SMO, which lower ½ zᵀKz for z = signs · weights.

A step moves weight between two examples of one sign, by an exact line search within their caps.
XLA takes several small loops for it, in every batch member. The kernel runs a whole sweep in one
call, and skips the members that have finished.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import epsilon, select
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.reductions import argmin


@functools.partial(jax.jit, static_argnames="pairs")
def exchange(
    matrix: Array,
    signs: Array,
    caps: Array,
    weights: Array,
    outputs: Array,
    pairs: int,
    wanted: Array,
) -> tuple[Array, Array]:
    """The weights and the outputs, Kz, after some steps in each class by turns, if `wanted`."""
    pairs += pairs % 2  # so that both classes get as many

    def native(*operands: Array) -> tuple[Array, Array]:
        count = jnp.where(operands[-1], jnp.int32(pairs), 0)
        return tuple(kernel("exchange", (weights, weights))(*operands[:-1], count))

    arrays = (x.astype(weights.dtype) for x in (matrix, signs, caps, weights, outputs))
    return dispatch(native, functools.partial(_xla, pairs), *arrays, wanted, splits_rows=True)


def _xla(
    pairs: int,
    matrix: Array,
    signs: Array,
    caps: Array,
    weights: Array,
    outputs: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    diagonal = jnp.diagonal(matrix)
    least = epsilon(diagonal) * jnp.max(jnp.abs(diagonal)) + jnp.finfo(diagonal.dtype).tiny

    def step(carry: tuple[Array, Array], sign: Array) -> tuple[tuple[Array, Array], None]:
        weights, outputs = carry
        side = signs == sign
        sink = argmin(jnp.where(side & (weights < caps), sign * outputs, jnp.inf))

        def descent(at: Any) -> tuple[Array, Array]:
            """The slope of a shift of weight from these examples to the sink, and its curvature."""
            slope = sign * (outputs[at] - outputs[sink])
            curvature = diagonal[at] + diagonal[sink] - 2 * matrix[sink, at]
            return jnp.maximum(slope, 0), jnp.maximum(curvature, least)

        # Any source with a greater gradient helps. Take the one whose exact step gains most.
        slopes, curvatures = descent(slice(None))
        source = argmin(jnp.where(side & (weights > 0), -slopes * (slopes / curvatures), 0))
        slack = caps[sink] - weights[sink]
        amount = jnp.minimum(jnp.divide(*descent(source)), jnp.minimum(slack, weights[source]))
        amount = jnp.where(side[source] & side[sink], amount, 0)
        filled = jnp.where(amount == slack, caps[sink], weights[sink] + amount)
        pair = jnp.stack([weights[source] - amount, filled])
        weights = weights.at[jnp.stack([source, sink])].set(pair)
        return (weights, outputs + sign * amount * (matrix[sink] - matrix[source])), None

    turns = jnp.where(jnp.arange(pairs) % 2 == 0, 1, -1).astype(weights.dtype)
    return select(wanted, lax.scan(step, (weights, outputs), turns)[0], (weights, outputs))
