"""Searches that try many places side by side, and so take a few rounds and no wait."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

_WAYS = 32  # The most parts that one round divides its range into.
LONGEST_CHAIN = 1024  # The most terms to add one after another, which bounds the rounding error.


def plan(length: int, most: int = _WAYS) -> tuple[int, list[int]]:
    """The number of ways to divide a range in each round, and the strides of the rounds."""
    rounds = max(math.ceil(math.log(length, most) - 1e-9), 1)
    ways = math.ceil(length ** (1 / rounds) - 1e-9)
    return ways, [ways**power for power in reversed(range(rounds))]


def count_leading(holds: Callable[[Array], Array], shape: tuple[int, ...], length: int) -> Array:
    """For how many indices below `length` a test holds, given that those come first.

    This runs an array of searches of the given shape. `holds` gets indices with one more axis.
    """
    (ways, strides), count = plan(length), jnp.zeros(shape, jnp.int32)
    for stride in strides:
        steps = lax.broadcasted_iota(jnp.int32, (*shape, ways), len(shape)) + 1
        tried = count[..., None] + stride * steps - 1
        passed = (tried < length) & holds(jnp.minimum(tried, length - 1))
        count += stride * jnp.sum(passed, axis=-1, dtype=jnp.int32)
    return count


def least(values: Array, tags: Array, otherwise: tuple[float, int]) -> tuple[Array, Array]:
    """The least pair of a value and its tag along the first axis, if any is below `otherwise`."""

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] < b[1])
        return lax.select(wins, a[0], b[0]), lax.select(wins, a[1], b[1])

    start = values.dtype.type(otherwise[0]), tags.dtype.type(otherwise[1])
    if len(values) == 1:  # XLA would return that pair without comparing it.
        return lesser(
            (values[0], tags[0]),
            (jnp.full_like(values[0], start[0]), jnp.full_like(tags[0], start[1])),
        )
    return lax.reduce((values, tags), start, lesser, [0])


def fused_sum(terms: Array) -> Array:
    """The sum along the last axis, whose terms are never stored."""
    *batch, length = terms.shape
    pieces = -(-length // LONGEST_CHAIN)
    terms = jnp.pad(terms, [(0, 0)] * len(batch) + [(0, -length % pieces)])
    terms = terms.reshape(*batch, pieces, -1)
    return jnp.sum(lax.add(*fused_sums(terms, jnp.zeros_like(terms))), axis=-1)


def fused_sums(first: Array, second: Array) -> tuple[Array, Array]:
    """Two such sums, along a short axis."""
    return _in_one_loop(lax.add, 0, first, second, [-1])


def fused_min(terms: Array, where: Array, *axes: int) -> Array:
    """The least of some terms, which are never stored."""
    terms = jnp.where(where, terms, jnp.inf)
    return lax.min(*_in_one_loop(lax.min, jnp.inf, terms, jnp.full_like(terms, jnp.inf), axes))


def _in_one_loop(
    combine: Callable, neutral: float, first: Array, second: Array, axes: Sequence[int]
) -> tuple[Array, Array]:
    # On a CPU, XLA hands a lone reduction to a library, and first stores its terms. It compiles a
    # pair of reductions itself, in one loop with their terms.
    both = lambda a, b: tuple(map(combine, a, b))
    start = (first.dtype.type(neutral),) * 2
    return lax.reduce((first, second), start, both, [axis % first.ndim for axis in axes])
