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
from jaxcara.primitives import merging, search
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.pooling import (
    block_ends,
    block_means,
    block_sums,
    find_levels,
    labels_of,
    run_sums,
)
from jaxcara.primitives.sort import descending, unsort


class Kind(enum.IntEnum):
    """The mirror maps whose blocks have a closed form."""

    EUCLIDEAN = 0
    ENTROPIC = 1
    LOG_ENTROPIC = 2  # the values and the answer are logarithms


class Blocks(NamedTuple):
    """The face that holds a projection."""

    labels: Array  # for each coordinate, where its block starts in sorted order
    order: Array | None  # the coordinates by descending score, unless they are in that order

    def leaders(self, x: Array) -> Array:
        """For each coordinate, the entry of x where its block has the greatest score."""
        return (x if self.order is None else x[self.order])[self.labels]

    def placed(self, values: Array) -> Array:
        """For each coordinate, the one of the descending values that has its rank."""
        return values if self.order is None else unsort(self.order, values)

    def sums(self, x: Array) -> Array:
        return (run_sums if self.order is None else block_sums)(x, self.labels)

    def means(self, x: Array) -> Array:
        if self.order is None:
            return self.sums(x) / self.sums(jnp.ones_like(x))
        return block_means(x, self.labels)

    def argmax(self, x: Array) -> Array:
        """For each coordinate, the first one of its block at which a nonnegative x is greatest."""
        greatest = jnp.zeros_like(x).at[self.labels].max(x)[self.labels]
        offers = jnp.where(x < greatest, len(x), jnp.arange(len(x)))
        return jnp.full_like(offers, len(x)).at[self.labels].min(offers)[self.labels]

    def totals(self, values: Array) -> Array:
        """For each coordinate, the sum of its block's share of the descending values."""
        return self.sums(self.placed(values))


def project(
    scores: Array, values: Array, strength: Array, kind: Kind, *, capped: bool = False
) -> Array:
    """The projection for a mirror map with a closed form. `values` must descend.

    If they are `capped`, all but one of them are the greatest or zero, and XLA needs no pooling.
    """
    indices = jax.ShapeDtypeStruct(scores.shape, jnp.int32)
    call = kernel("project", (scores, indices, indices))
    native = lambda *operands: tuple(call(*operands, jnp.int32(kind)))
    xla = functools.partial(_xla, kind=kind, find=_capped_labels if capped else _merged_labels)
    point, *blocks = dispatch(native, xla, *detach((scores, values, strength)))
    model = functools.partial(_closed_form, kind=kind)
    return with_derivative(point, model, scores, values, strength, Blocks(*blocks))


def _xla(
    scores: Array, values: Array, strength: Array, kind: Kind, find: Callable[..., Array]
) -> tuple[Array, Array, Array]:
    ordered, order = descending(scores)
    labels = find(ordered, values, strength, kind)
    point = _closed_form(ordered, values, strength, Blocks(labels, None), kind)
    point = jnp.where(jnp.isnan(ordered[-1]), jnp.nan, point)
    return unsort(order, point), unsort(order, _movable(labels, values)), order


def _merged_labels(scores: Array, values: Array, strength: Array, kind: Kind) -> Array:
    """The blocks of descending scores. Alone, an entry would have the level ∇φ(cᵢ) − θᵢ."""
    if kind == Kind.EUCLIDEAN:
        theta, stretches = _stretches(scores, strength, _reach(values, lambda x: x))
        levels = merging.fit(values - theta, jnp.ones_like(theta), stretches)
    else:
        logs = values if kind == Kind.LOG_ENTROPIC else jnp.log(values)
        theta, stretches = _stretches(scores, strength, logs[0] - logs[1:] + jnp.log(2 * len(logs)))
        levels = merging.fit_exponentials(logs - theta, theta, stretches)
    return _labels(levels, stretches)


def _capped_labels(scores: Array, values: Array, strength: Array, kind: Kind) -> Array:
    """The same if the coordinates are at the cap, then in one block, and then zero.

    Put a coordinate at a bound, and the others where their scores then say. It belongs at the cap
    if their sum is not too great, and at zero if their sum is not too small.
    """
    cap, index = values[0], jnp.arange(len(scores), dtype=jnp.int32)
    at_cap = jnp.array([[True], [False]])  # one search for each bound

    def is_above(tried: Array) -> Array:
        lead = _steps(scores[None, None], scores[tried][..., None], strength)
        from_cap = at_cap[..., None]
        if kind == Kind.EUCLIDEAN:
            point = jnp.clip(lead + jnp.where(from_cap, cap, 0), 0, cap)
        else:
            from_zero = jnp.where(lead == jnp.inf, cap, 0)
            point = jnp.where(from_cap, cap * jnp.exp(jnp.minimum(lead, 0)), from_zero)
        excess = search.fused_sum(point - values[None, None])
        return jnp.where(at_cap, excess <= 0, excess < 0)

    start, end = search.count_leading(is_above, (2,), len(scores))
    pooled = (start <= index) & (index < end) & (values[start] != values[end - 1])
    return jnp.where(pooled, start, index)


def _closed_form(
    scores: Array, values: Array, strength: Array, blocks: Blocks, kind: Kind
) -> Array:
    offsets = _offsets(scores, blocks.leaders(lax.stop_gradient(scores)), strength)
    if kind == Kind.EUCLIDEAN:
        return offsets + blocks.means(blocks.placed(values) - offsets)
    mass = blocks.sums(jnp.exp(offsets))
    if kind == Kind.ENTROPIC:
        return jnp.exp(offsets) / mass * blocks.totals(values)
    top = lax.stop_gradient(values)[blocks.labels]
    total = blocks.sums(jnp.exp(_offsets(blocks.placed(values), top, 1.0)))
    return top + offsets + jnp.log(total / mass)


def project_separable(scores: Array, values: Array, strength: Array, divergence: Any) -> Array:
    """The projection for any divergence with `mirror`, `inverse_within` and `flatness`."""
    raw, sorted_values, scale, phi = detach((scores, values, strength, divergence))
    inverse = lambda theta: phi.inverse_within(theta, sorted_values[-1], sorted_values[0])
    blocks, theta = _bisected_blocks(raw, sorted_values, scale, phi.mirror, inverse)
    # One Newton step removes what the levels' rounding left in the sums.
    point = blocks.placed(inverse(theta))
    share = _shares(phi.flatness(point), blocks)
    point = (point - share * blocks.sums(point)) + share * blocks.totals(sorted_values)
    point = jnp.where(jnp.any(jnp.isnan(raw)), jnp.nan, point)
    offsets = _offsets(scores, blocks.leaders(raw), strength)
    return _pooled(point, offsets, values, divergence, blocks)


@jax.custom_jvp
def _pooled(point: Array, offsets: Array, values: Array, divergence: Any, blocks: Blocks) -> Array:
    """`point`, as the solution of mirror(x) = offsets + level with the blocks' sums."""
    return point


def _pooled_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    point, (_, offsets, values, divergence, blocks) = _pooled(*primals), primals
    flatness = divergence.flatness(point)
    share, flattest = _shares(flatness, blocks), blocks.argmax(flatness)

    def balance(inputs: Any) -> Array:
        offsets, values, divergence = inputs
        push = jnp.where(flatness > 0, offsets - divergence.mirror(divergence.interior(point)), 0)
        # The flattest coordinate may follow the block's mean push to all digits. Measuring pushes
        # from its own leaves nothing to cancel.
        push = jnp.where(flattest == jnp.arange(len(push)), 0, push - push[flattest])
        return flatness * (push - blocks.sums(share * push)) + share * blocks.totals(values)

    return point, directional(balance, (offsets, values, divergence), tangents[1:4])


_pooled.defjvp(_pooled_jvp, symbolic_zeros=True)


def _shares(flatness: Array, blocks: Blocks) -> Array:
    """How a change in a block's sum is spread over its coordinates."""
    return divide(flatness, blocks.sums(flatness), 1 / blocks.sums(jnp.ones_like(flatness)))


def _offsets(scores: Array, anchors: Array, strength: Any) -> Array:
    return jnp.where(jnp.isfinite(scores), scores - anchors, 0) * divide(1, strength)


def _steps(scores: Array, others: Array, strength: Array) -> Array:
    """Differences of θ, which may be infinite."""
    return jnp.where(scores == others, 0, (scores - others) / jnp.abs(strength))


def _bisected_blocks(
    scores: Array, values: Array, strength: Array, mirror: Callable, inverse: Callable
) -> tuple[Blocks, Array]:
    """The blocks for any mirror map, and ∇φ of the projection in sorted order."""
    top, bottom = values[0], values[-1]
    high, low = mirror(values[:1])[0], mirror(values[-1:])[0]
    scores, order = descending(scores)
    theta, stretches = _stretches(scores, strength, _reach(values, mirror))

    def slopes(levels: Array) -> Array:
        # No coordinate lies beyond the values, so out there only the sign matters. This keeps
        # `inverse` within its domain, and the sums far from overflow.
        image = theta + levels
        inside = inverse(jnp.clip(image, low, high)) - values
        return jnp.where(image > high, top - bottom, jnp.where(image < low, bottom - top, inside))

    levels = find_levels(
        slopes, stretches == jnp.arange(len(scores), dtype=jnp.int32), scores.dtype
    )
    labels = unsort(order, _movable(_labels(levels, stretches), values))
    return Blocks(labels, order), jnp.clip(theta + levels, low, high)


def _reach(values: Array, mirror: Callable[[Array], Array]) -> Array:
    """For each two neighbours, the greatest step in θ that a block can span there."""
    # A coordinate is at most the mean of the values up to it, and at least that of those from it.
    top, bottom, n = values[0], values[-1], len(values)
    most, least = top - (top - values[:-1]) / (2 * n), bottom + (values[1:] - bottom) / (2 * n)
    return mirror(most) - mirror(least)


def _stretches(scores: Array, strength: Array, reach: Array) -> tuple[Array, Array]:
    """Cuts descending scores at steps that no block can span. Returns θ and the stretches' labels.

    Measuring θ from the start of each stretch keeps it small, whatever the strength.
    """
    steps = _steps(scores[:-1], scores[1:], strength)
    stretches = labels_of(jnp.pad((steps > reach) | jnp.isinf(steps), (1, 0)))
    return _offsets(scores, scores[stretches], strength), stretches


def _labels(levels: Array, stretches: Array) -> Array:
    return labels_of((levels != jnp.roll(levels, 1)) | (stretches != jnp.roll(stretches, 1)))


def _movable(labels: Array, values: Array) -> Array:
    """Splits the blocks of tied scores on equal values, which share a level but cannot move."""
    is_rigid = values[labels] == values[block_ends(labels) - 1]
    return jnp.where(is_rigid, jnp.arange(len(labels), dtype=jnp.int32), labels)
