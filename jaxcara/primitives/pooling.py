"""The blocks that pool-adjacent-violators would find, in polylogarithmic depth.

Isotonic optimisation seeks nondecreasing levels t₁ ≤ t₂ ≤ ... that minimise Σ fᵢ(tᵢ), for convex
fᵢ. Fix a threshold t. The entries whose optimal level is at most t form a prefix: the one with
the greatest sum of fᵢ'(t). So one scan splits the problem in two at t, and the halves never meet
again. Bisecting on the bits of t, in all segments at once, pins every level to one float after 32
or 64 rounds, whatever the input. That takes O(n) memory and O(log n) depth a round.

A block is named by its label, which is the position of its first entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcara.core.batching import any_in_batch
from jaxcara.core.numerics import select
from jaxcara.primitives.native import dispatch, kernel


class Arithmetic(NamedTuple):
    """Sums of nonnegative amounts. `excess(a, b)` is max(a − b, 0)."""

    add: Callable[[Array, Array], Array]
    excess: Callable[[Array, Array], Array]


PLAIN = Arithmetic(jnp.add, lambda a, b: jnp.maximum(a - b, 0))
LOGARITHMIC = Arithmetic(
    jnp.logaddexp, lambda a, b: jnp.where(a > b, a + jnp.log(-jnp.expm1(b - a)), -jnp.inf)
)


class _Run(NamedTuple):
    """Consecutive entries, cut where the prefix sum is greatest.

    Holding the two sides apart means that a large sum before the cut never rounds away the small
    terms after it.
    """

    gain: Array  # the sum before the cut
    loss: Array  # minus the sum after it
    cut: Array


def find_levels(
    slopes: Callable[[Array], tuple[Array, Array]],
    opens: Array,
    dtype: DTypeLike,
    arithmetic: Arithmetic = PLAIN,
) -> tuple[Array, Array]:
    """The optimal levels, and a mask of the entries that open a block.

    Args:
        slopes: Maps one level per entry to amounts (a, b), with fᵢ' = aᵢ − bᵢ.
        opens: Entries that are known to open a block. Each starts a separate problem.
        dtype: The float type of the levels.
        arithmetic: How amounts add.
    """
    info = jnp.finfo(dtype)
    integer = jnp.dtype(f"int{info.bits}")
    position = jnp.arange(len(opens), dtype=jnp.int32)

    def as_float(key: Array) -> Array:
        return jnp.sign(key).astype(dtype) * lax.bitcast_convert_type(jnp.abs(key), dtype)

    def bisect(bracket: Any, _: None) -> tuple[Any, None]:
        low, high, start, end = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        more, less = slopes(as_float(middle))
        cut = jnp.where(more >= less, position + 1, position)
        entries = _Run(arithmetic.excess(more, less), arithmetic.excess(less, more), cut)
        cut = _scan_segments(entries, position - start, arithmetic).cut[end - 1]
        below, above = (low, middle, start, cut), (jnp.minimum(middle + 1, high), high, cut, end)
        return select(position < cut, below, above), None

    top = jnp.full(len(opens), lax.bitcast_convert_type(jnp.array(info.max, dtype), integer))
    start = labels_of(opens)
    _, high, start, _ = lax.scan(bisect, (-top, top, start, block_ends(start)), length=info.bits)[0]
    return as_float(high), start == position


def _scan_segments(runs: _Run, depth: Array, arithmetic: Arithmetic) -> _Run:
    """Joins each entry with the `depth` entries before it, doubling its reach every round."""
    add, excess = arithmetic

    def double(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        reach, right = carry
        left = jax.tree.map(lambda x: jnp.roll(x, reach), right)
        joined = _Run(
            add(left.gain, excess(right.gain, left.loss)),
            add(right.loss, excess(left.loss, right.gain)),
            jnp.where(right.gain >= left.loss, right.cut, left.cut),
        )
        return 2 * reach, select(depth >= reach, joined, right)

    deepest = jnp.max(depth)
    return lax.while_loop(lambda c: any_in_batch(c[0] <= deepest), double, (jnp.int32(1), runs))[1]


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


def block_means(values: Array, labels: Array) -> Array:
    """For each entry, the mean over its block."""

    def xla(values: Array, labels: Array) -> Array:
        return block_sums(values, labels) / block_sums(jnp.ones_like(values), labels)

    # This map is linear and its own transpose. Declaring it as a symmetric solve tells JAX so,
    # which lets derivatives of every order and mode run on the kernel too.
    means = lambda _, values: dispatch(kernel("block_means", values), xla, values, labels)
    return lax.custom_linear_solve(lambda x: x, values, means, symmetric=True)
