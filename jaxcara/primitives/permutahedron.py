"""Bregman projections onto the permutahedron of some values, in O(n log n).

Let θ be the mirror image ∇φ(y) of the point to project, sorted in descending order like the
values c. The projection is xᵢ = (∇φ)⁻¹(θᵢ + tᵢ), where the levels t solve an isotonic problem:
they do not decrease, and x and c have the same sum over each block of equal levels (Theorem 5 of
Moondra, Mortagy and Gupta, "Reusing Combinatorial Structure"). Given the blocks, x and all its
derivatives take O(n).

Every function here takes θ as `scores / strength`, and divides only differences of scores. So a
strength of zero gives the limit, and infinite scores count as ties at the far ends. A NaN score
makes the whole answer NaN.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.implicit import directional, with_derivative
from jaxcara.core.numerics import detach, divide
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.pooling import (
    LOGARITHMIC,
    PLAIN,
    block_ends,
    block_means,
    block_sums,
    find_levels,
    labels_of,
)
from jaxcara.primitives.sort import argsort, unsort


class Kind(enum.IntEnum):
    """The mirror maps whose blocks have a closed form."""

    EUCLIDEAN = 0
    ENTROPIC = 1
    LOG_ENTROPIC = 2  # the values and the answer are logarithms


class Blocks(NamedTuple):
    """The face that holds a projection."""

    labels: Array  # for each coordinate, where its block starts in sorted order
    order: Array  # the coordinates, by descending score

    def sums(self, x: Array) -> Array:
        return block_sums(x, self.labels)

    def totals(self, values: Array) -> Array:
        """For each coordinate, the sum of its block's share of the descending values."""
        return self.sums(unsort(self.order, values))


def project(scores: Array, values: Array, strength: Array, kind: Kind) -> Array:
    """The projection for a mirror map with a closed form. `values` must descend."""
    indices = jax.ShapeDtypeStruct(scores.shape, jnp.int32)
    call = kernel("project", (scores, indices, indices))
    native = lambda *operands: tuple(call(*operands, jnp.int32(kind)))
    xla = functools.partial(_xla, kind=kind)
    point, *blocks = dispatch(native, xla, *detach((scores, values, strength)))
    model = functools.partial(_closed_form, kind=kind)
    return with_derivative(point, model, scores, values, strength, Blocks(*blocks))


def _xla(scores: Array, values: Array, strength: Array, kind: Kind) -> tuple[Array, Array, Array]:
    if kind == Kind.EUCLIDEAN:
        blocks, _ = _plain_blocks(scores, values, strength, lambda x: x, lambda theta: theta)
    else:
        logs = values if kind == Kind.LOG_ENTROPIC else jnp.log(values)
        reach = logs[0] - logs[1:] + jnp.log(2 * len(logs))
        slopes = lambda theta: (theta, logs)
        blocks, _ = _blocks(scores, values, strength, reach, slopes, LOGARITHMIC)
    point = _closed_form(scores, values, strength, blocks, kind)
    return jnp.where(jnp.isnan(scores[blocks.order[-1]]), jnp.nan, point), *blocks


def _closed_form(
    scores: Array, values: Array, strength: Array, blocks: Blocks, kind: Kind
) -> Array:
    offsets = _offsets(scores, lax.stop_gradient(scores)[blocks.order][blocks.labels], strength)
    if kind == Kind.EUCLIDEAN:
        return offsets + block_means(unsort(blocks.order, values) - offsets, blocks.labels)
    mass = blocks.sums(jnp.exp(offsets))
    if kind == Kind.ENTROPIC:
        return jnp.exp(offsets) / mass * blocks.totals(values)
    top = lax.stop_gradient(values)[blocks.labels]
    total = blocks.sums(jnp.exp(_offsets(unsort(blocks.order, values), top, 1.0)))
    return top + offsets + jnp.log(total / mass)


def project_separable(scores: Array, values: Array, strength: Array, divergence: Any) -> Array:
    """The projection for any divergence with `mirror`, `inverse_within` and `flatness`."""
    fixed = scores, values, strength, divergence
    raw, sorted_values, scale, phi = detach(fixed)
    inverse = lambda theta: phi.inverse_within(theta, sorted_values[-1], sorted_values[0])
    blocks, theta = _plain_blocks(raw, sorted_values, scale, phi.mirror, inverse)
    # One Newton step removes what the levels' rounding left in the sums.
    point = unsort(blocks.order, inverse(theta))
    share = _shares(phi.flatness(point), blocks)
    point = (point - share * blocks.sums(point)) + share * blocks.totals(sorted_values)
    point = jnp.where(jnp.isnan(raw[blocks.order[-1]]), jnp.nan, point)
    offsets = _offsets(scores, raw[blocks.order][blocks.labels], strength)
    return _pooled(point, offsets, values, divergence, blocks)


@jax.custom_jvp
def _pooled(point: Array, offsets: Array, values: Array, divergence: Any, blocks: Blocks) -> Array:
    """`point`, as the solution of mirror(x) = offsets + level with the blocks' sums."""
    return point


def _pooled_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    point, (_, offsets, values, divergence, blocks) = _pooled(*primals), primals
    flatness = divergence.flatness(point)
    share = _shares(flatness, blocks)

    def balance(inputs: Any) -> Array:
        offsets, values, divergence = inputs
        push = jnp.where(flatness > 0, offsets - divergence.mirror(divergence.interior(point)), 0)
        return flatness * (push - blocks.sums(share * push)) + share * blocks.totals(values)

    return point, directional(balance, (offsets, values, divergence), tangents[1:4])


_pooled.defjvp(_pooled_jvp, symbolic_zeros=True)


def _shares(flatness: Array, blocks: Blocks) -> Array:
    """How a change in a block's sum is spread over its coordinates."""
    return divide(flatness, blocks.sums(flatness), 1 / blocks.sums(jnp.ones_like(flatness)))


def _offsets(scores: Array, anchors: Array, strength: Any) -> Array:
    return jnp.where(jnp.isfinite(scores), scores - anchors, 0) * divide(1, strength)


def _plain_blocks(
    scores: Array, values: Array, strength: Array, mirror: Callable, inverse: Callable
) -> tuple[Blocks, Array]:
    """The blocks, and ∇φ of the projection in sorted order."""
    top, bottom, n = values[0], values[-1], len(values)
    high, low = mirror(values[:1])[0], mirror(values[-1:])[0]

    def slopes(theta: Array) -> tuple[Array, Array]:
        # No coordinate lies beyond the values, so out there only the sign matters. This keeps
        # `inverse` within its domain, and the sums far from overflow.
        inside = inverse(jnp.clip(theta, low, high)) - values
        slope = jnp.where(theta > high, top - bottom, jnp.where(theta < low, bottom - top, inside))
        return slope, jnp.zeros_like(slope)

    # A coordinate is at most the mean of the values up to it, and at least that of those from it.
    most, least = top - (top - values[:-1]) / (2 * n), bottom + (values[1:] - bottom) / (2 * n)
    blocks, theta = _blocks(scores, values, strength, mirror(most) - mirror(least), slopes, PLAIN)
    return blocks, jnp.clip(theta, low, high)


def _blocks(
    scores: Array, values: Array, strength: Array, reach: Array, slopes: Callable, arithmetic: Any
) -> tuple[Blocks, Array]:
    """Sorts and pools. No block spans a step in θ that is above the matching entry of `reach`."""
    order = argsort(-scores)
    scores = scores[order]
    steps = jnp.where(scores[:-1] == scores[1:], 0, (scores[:-1] - scores[1:]) / jnp.abs(strength))
    opens = jnp.concatenate([jnp.array([True]), (steps > reach) | jnp.isinf(steps)])
    # Measuring θ from the start of each such stretch keeps it small, whatever the strength.
    theta = _offsets(scores, scores[labels_of(opens)], strength)
    levels, opens = find_levels(lambda t: slopes(theta + t), opens, scores.dtype, arithmetic)
    # Tied scores on equal values share a level, but none of them can move.
    labels = labels_of(opens)
    labels = labels_of(opens | (values[labels] == values[block_ends(labels) - 1]))
    return Blocks(unsort(order, labels), order), theta + levels
