"""Isotonic fits in O(n) memory, and in a number of steps that depends on the length alone.

The entries are cut into tiles. Within one, the fit at i is the greatest, over a ≤ i, of the least
mean of a range that starts at a. Then runs of tiles merge in pairs, all at once, until one is left.

Let L and R be the fits of two neighbouring runs. The fit of both is min(L, t) followed by
max(R, t), where the level t of the one new block is the root of

    φ(t) = Σ w · min(t − L, 0) + Σ w · max(t − R, 0).

φ rises, and is linear between its knots, which are the entries of L and R. Those are sorted, so a
search that tries many knots side by side brackets the root in a few rounds. No sum here is a
difference of prefix sums, so a huge entry rounds nothing away outside its own block.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.blocks import in_blocks_of_members, map_blocks
from jaxcara.primitives import search

_PIECE, _TILE = 8, 256  # The entries in a piece of a tile, and in a tile.
_AT_ONCE = 2**17  # So many entries are fitted in their tiles at once. Each takes 90 numbers.
_LONG = 2**18  # From this length on, a round of a search costs more than its launches.

Pair = Sequence[Array]  # of the numerators and the denominators of some means


class _Entries(NamedTuple):
    """Levels with their weights, in tiles. Entries of different stretches never pool."""

    levels: Array
    weights: Array
    stretches: Array | None

    @property
    def terms(self) -> Pair:
        return self.weights * self.levels, self.weights

    def centred(self) -> tuple[Array, Self]:
        """An offset of the levels, and the entries without it, whose means round less."""
        offset = _nearest_zero(self.levels)
        return offset, self._replace(levels=self.levels - offset)

    def totals(self, terms: Pair, where: Array) -> Pair:
        """The sums of both along the last axis."""
        return search.fused_sums(*(jnp.where(where, x, 0) for x in terms))

    def add(self, x: Array, y: Array) -> Array:
        return x + y

    def mean(self, moment: Array, mass: Array) -> Array:
        return jnp.where(mass > 0, moment / mass, _far(mass))

    def relative_to(self, pivot: "_Entries") -> tuple[Array, Array]:
        """The levels and weights, in units that suit a merge after the pivot."""
        return self.levels, self.weights

    def level_of(self, relative: Array) -> Array:
        """Converts back from the units of this pivot."""
        return relative

    def joins(self, other: "_Entries") -> Array | bool:
        return self.stretches is None or self.stretches == other.stretches

    def map(self, function: Callable[[Array], Array]) -> Self:
        return jax.tree.map(function, self)


class _Logarithms(_Entries):
    """The same if both are logarithms, and the weights descend."""

    @property
    def terms(self) -> Pair:
        return self.weights + self.levels, self.weights

    def centred(self) -> tuple[Array, Self]:
        offset, entries = _Entries.centred(self)
        return offset, entries._replace(weights=self.weights - _nearest_zero(self.weights))

    def totals(self, terms: Pair, where: Array) -> Pair:
        tops = [-search.fused_min(-x, where, -1) for x in terms]
        scaled = [jnp.exp(x - _finite(top)[..., None]) for x, top in zip(terms, tops, strict=True)]
        sums = _Entries.totals(self, scaled, where)
        return [top + jnp.log(x) for top, x in zip(tops, sums, strict=True)]

    def add(self, x: Array, y: Array) -> Array:
        return jnp.logaddexp(x, y)

    def mean(self, moment: Array, mass: Array) -> Array:
        return moment - mass

    def relative_to(self, pivot: _Entries) -> tuple[Array, Array]:
        # The pivot's weight and level become one, and no weight on the right is more. So the root
        # is in [1/length, 1], and these bounds cannot move it.
        most = math.log(jnp.finfo(self.levels.dtype).max) / 2
        levels = jnp.exp(jnp.minimum(self.levels - _finite(pivot.levels), 1))
        return levels, jnp.exp(jnp.minimum(self.weights - pivot.weights, most))

    def level_of(self, relative: Array) -> Array:
        return self.levels + jnp.log(jnp.minimum(relative, 1))


def fit(values: Array, weights: Array, stretches: Array | None = None) -> Array:
    """The nondecreasing levels t that minimise Σ weights · (t − values)².

    `stretches` are nondecreasing labels. Entries with different ones are in separate problems.
    """
    return _fit(_Entries(values, weights, stretches))


def fit_exponentials(values: Array, exponents: Array, stretches: Array) -> Array:
    """log `fit`(exp(values), exp(exponents)), for exponents of any size that descend."""
    return _fit(_Logarithms(values, exponents, stretches))


def _fit(entries: _Entries) -> Array:
    n = len(entries.levels)
    tiles, size = -(-n // _TILE), min(n + -n % _PIECE, _TILE)
    # Copies of the last entry fill the last tile. They weigh nothing, or are another stretch.
    (levels, weights, stretches), extra = entries, (0, -n % size)
    stretches = None if stretches is None else jnp.pad(stretches, extra, constant_values=-1)
    entries = type(entries)(jnp.pad(levels, extra, "edge"), jnp.pad(weights, extra), stretches)
    entries = entries.map(lambda x: x.reshape(tiles, size))
    block = _AT_ONCE // size
    fit_tiles = lambda tiled: map_blocks(jax.vmap(_fit_tile), tiled, block, splits_rows=False)
    levels = in_blocks_of_members(fit_tiles, entries, max(block // tiles, 1))
    if tiles > 1:
        spans = 2 ** jnp.arange((tiles - 1).bit_length(), dtype=jnp.int32)
        merge = lambda levels, span: (_merge(entries._replace(levels=levels), span), None)
        levels = lax.scan(merge, levels, spans)[0]
    return levels.ravel()[:n]


def _fit_tile(entries: _Entries) -> Array:
    """A range is within a piece, or else it is the end of one, whole pieces, and a beginning."""
    anchor, entries = entries.centred()
    pieces = entries.map(lambda x: x.reshape(-1, _PIECE))

    def ranges(terms: Pair, gap: int) -> Pair:
        """The sums along the last axis from each a + gap to each b − gap."""
        a, b, k = jnp.indices(3 * terms[0].shape[-1:], jnp.int32)
        where = jnp.expand_dims((a + gap <= k) & (k <= b - gap), range(terms[0].ndim - 1))
        return entries.totals([x[..., None, None, :] for x in terms], where)

    def spanning(within: Array, between: Array) -> Array:
        heads = entries.add(within[:, :, -1, None], between[:, None])
        return entries.add(heads[..., None], within[None, None, :, 0])

    # The axes of `within` are piece, start and end.
    sums = ranges(pieces.terms, 0)
    later = lambda count, gap: ~jnp.tri(count, k=gap - 1, dtype=bool)
    near = pieces.map(lambda x: x[:, :, None]).joins(pieces.map(lambda x: x[:, None]))
    near &= later(_PIECE, 0)[None]
    within = entries.mean(*sums)
    least = search.fused_min(within, near, 2)
    greatest_of = lambda least: -search.fused_min(-least[:, :, None], near, 1)
    if len(within) == 1:  # The masks below would be all false, and XLA folds such a batch slowly.
        return anchor + greatest_of(least).ravel()

    # The axes of `across` are the piece and place of the start, and then of the end. XLA reduces
    # it as it is made, and never stores it.
    between = ranges([x[:, 0, -1] for x in sums], 1)
    across = entries.mean(*map(spanning, sums, between))
    far = pieces.map(lambda x: x[:, :, None, None]).joins(pieces.map(lambda x: x[None, None]))
    far &= later(len(within), 1)[:, None, :, None]
    least = jnp.minimum(least, search.fused_min(across, far, 2, 3))

    # The same ranges, taken from their ends. A piece passes on the fit of its last entry.
    greatest = greatest_of(least)
    reaches = pieces.map(lambda x: x[:, -1, None, None]).joins(pieces.map(lambda x: x[None]))
    reaches &= later(len(within), 1)[:, :, None]
    passed = -search.fused_min(-greatest[:, -1, None, None], reaches, 0)
    return anchor + jnp.maximum(greatest, passed).ravel()


class _Bracket(NamedTuple):
    """What a search knows of the root of φ. Signs are such that each field can only rise."""

    left: Array  # how many entries on that side are in the new block
    right: Array
    low: Array  # a knot at or below the root
    phi_low: Array
    minus_high: Array  # a knot above it
    minus_phi_high: Array

    @property
    def root(self) -> Array:
        """By interpolation from the nearer end, once no knot lies between the two."""
        low, high, under, over = self.low, -self.minus_high, -self.phi_low, -self.minus_phi_high
        move = (high - low) * (jnp.minimum(under, over) / (under + over))
        return jnp.where(jnp.isinf(over), low, jnp.where(under < over, low + move, high - move))


def _merge(entries: _Entries, span: Array) -> Array:
    """The levels after each run of `span` tiles has merged with its partner."""
    levels, (tiles, size) = entries.levels, entries.levels.shape
    tile = jnp.arange(tiles, dtype=jnp.int32)[:, None]
    first = tile & (-2 * span)  # of the pair of runs
    is_left, junction = tile < first + span, (first + span) * size

    pivot = entries.map(lambda x: _at(x, junction - 1))
    knots, weights = entries.relative_to(pivot)
    joins = entries.joins(pivot)
    knots = jnp.where(joins, knots, jnp.where(is_left, -1, 1) * _far(knots))

    def phi(t: Array) -> Array:
        rise = t[:, :, None] - knots[:, None]
        rise = jnp.where((rise < 0) == is_left[:, None], rise, 0)
        return _sum_over_runs(search.fused_sum(weights[:, None] * rise), first[:, 0])

    widest = size * 2 ** ((tiles - 1).bit_length() - 1)
    ways, strides = search.plan(widest + 1, 48 if levels.size < _LONG else 4)
    place = jnp.arange(2 * (ways - 1), dtype=jnp.int32)[None]
    leftwards, step = place % 2 == 0, place // 2 + 1

    def narrow(known: _Bracket, stride: Array) -> tuple[_Bracket, None]:
        """Tries knots on both sides, beyond those that are known to be in the new block."""
        count = jnp.where(leftwards, known.left, known.right) + stride * step
        count = jnp.minimum(count, span * size)
        t = _at(knots, jnp.where(leftwards, junction - count, junction + count - 1))
        values = phi(t)
        below, above = values <= 0, values > 0
        found = (count, count, t, values, -t, -values)
        masks = (above & leftwards, below & ~leftwards, below, below, above, above)
        return _Bracket(*map(_greatest, known, found, masks)), None

    unknown = _Bracket(*[0 * tile] * 2, *[jnp.full(tile.shape, -jnp.inf, levels.dtype)] * 4)
    bracket = lax.scan(narrow, unknown, jnp.array(strides, jnp.int32), unroll=len(strides) <= 3)[0]
    level = pivot.level_of(bracket.root)
    return jnp.where(joins & jnp.where(is_left, levels > level, levels < level), level, levels)


def _greatest(known: Array, x: Array, where: Array) -> Array:
    return jnp.max(jnp.where(where, x, known), axis=1, keepdims=True)


def _sum_over_runs(x: Array, first: Array) -> Array:
    """For each tile, the sum of x over the tiles with the same `first`."""
    if len(x) <= 2 * _TILE:  # one launch, and not three
        return search.fused_sum(jnp.where(first[:, None, None] == first[None, None], x.T[None], 0))
    return jnp.zeros_like(x).at[first].add(x, indices_are_sorted=True)[first]


def _at(x: Array, index: Array) -> Array:
    return x.ravel().at[index].get(mode="clip", wrap_negative_indices=False)


def _far(like: Array) -> Array:
    return jnp.finfo(like.dtype).max / 4


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _nearest_zero(x: Array) -> Array:
    return _finite(jnp.clip(0, jnp.min(x), jnp.max(x)))
