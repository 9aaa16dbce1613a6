"""Blocks of pooled entries, and how to find them for any convex losses.

Isotonic optimisation seeks nondecreasing levels t₁ ≤ t₂ ≤ ... that minimise Σ fᵢ(tᵢ), for convex
fᵢ. Fix a threshold t. The entries whose optimal level is at most t form a prefix: the one with
the greatest sum of fᵢ'(t). So one scan splits the problem in two at t, and the halves never meet
again. Bisecting on the bits of t, in all segments at once, pins every level to one float after 32
or 64 rounds, whatever the input. Where a block's level has a closed form, `merging.py` is faster.

A block is named by its label, which is the position of its first entry.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcara.core.numerics import apply_times, select
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.search import LONGEST_CHAIN


class _Run(NamedTuple):
    """Consecutive entries, cut where the prefix sum is greatest.

    Holding the two sides apart means that a large sum before the cut never rounds away the small
    terms after it.
    """

    gain: Array  # the sum before the cut
    loss: Array  # minus the sum after it
    cut: Array


class _Bracket(NamedTuple):
    """For each entry, bounds on its level as ordered integers, and the entries that share them."""

    low: Array
    high: Array
    start: Array
    end: Array


def find_levels(slopes: Callable[[Array], Array], opens: Array, dtype: DTypeLike) -> Array:
    """The optimal levels.

    Args:
        slopes: Maps one level per entry to the derivatives fᵢ' there.
        opens: Entries that are known to open a block. Each starts a separate problem.
        dtype: The float type of the levels.
    """
    info = jnp.finfo(dtype)
    integer = jnp.dtype(f"int{info.bits}")
    position = jnp.arange(len(opens), dtype=jnp.int32)

    def as_float(key: Array) -> Array:
        return jnp.sign(key).astype(dtype) * lax.bitcast_convert_type(jnp.abs(key), dtype)

    def bisect(bracket: _Bracket) -> _Bracket:
        low, high, start, end = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        slope = slopes(as_float(middle))
        entries = _Run(
            jnp.maximum(slope, 0), jnp.maximum(-slope, 0), position + jnp.int32(slope >= 0)
        )
        cut = _scan_segments(entries, position - start).cut[end - 1]
        below = bracket._replace(high=middle, end=cut)
        above = bracket._replace(low=jnp.minimum(middle + 1, high), start=cut)
        return select(position < cut, below, above)

    top = jnp.full(len(opens), lax.bitcast_convert_type(jnp.array(info.max, dtype), integer))
    start = labels_of(opens)
    widest = _Bracket(low=-top, high=top, start=start, end=block_ends(start))
    return as_float(apply_times(bisect, widest, info.bits).high)


def _scan_segments(runs: _Run, depth: Array) -> _Run:
    """Joins each entry with the `depth` entries before it, doubling its reach every round."""

    def double(right: _Run, reach: Array) -> tuple[_Run, None]:
        left = jax.tree.map(lambda x: jnp.roll(x, reach), right)
        joined = _Run(
            left.gain + jnp.maximum(right.gain - left.loss, 0),
            right.loss + jnp.maximum(left.loss - right.gain, 0),
            jnp.where(right.gain >= left.loss, right.cut, left.cut),
        )
        return select(depth >= reach, joined, right), None

    powers = 2 ** jnp.arange((len(depth) - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(double, runs, powers)[0]


def labels_of(opens: Array) -> Array:
    """The label of each entry, from a mask of the entries that open a block."""
    return lax.cummax(jnp.where(opens, jnp.arange(len(opens), dtype=jnp.int32), 0))


def block_ends(labels: Array) -> Array:
    """One past the last position of each entry's block."""
    return labels + block_sums(jnp.ones_like(labels), labels)


def block_sums(values: Array, labels: Array) -> Array:
    """For each entry, the sum over its block."""
    sums = jnp.zeros_like(values).at[labels].add(values, mode="promise_in_bounds")
    return sums.at[labels].get(mode="promise_in_bounds")


def run_sums(values: Array, labels: Array) -> Array:
    """The same for blocks of consecutive entries. Long ones add up in two stages, for accuracy."""
    if len(values) <= LONGEST_CHAIN:
        return block_sums(values, labels)
    chain = max(LONGEST_CHAIN, math.isqrt(len(values)))
    heads = jnp.maximum(labels, jnp.arange(len(values), dtype=jnp.int32) // chain * chain)
    return block_sums(jnp.zeros_like(values).at[heads].add(values), labels)


def block_means(values: Array, labels: Array) -> Array:
    """For each entry, the mean over its block."""

    def xla(values: Array, labels: Array) -> Array:
        return block_sums(values, labels) / block_sums(jnp.ones_like(values), labels)

    # This map is linear and its own transpose. Declaring it as a symmetric solve tells JAX so,
    # which lets derivatives of every order and mode run on the kernel too.
    means = lambda _, values: dispatch(kernel("block_means", values), xla, values, labels)
    return lax.custom_linear_solve(lambda x: x, values, means, symmetric=True)
