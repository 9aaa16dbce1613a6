"""The assignment problem, by shortest augmenting paths from all unmatched rows at once.

Subtracting a number from a row or a column changes no assignment's rank. The reduced costs that
this leaves are kept nonnegative, and zero on the matching, so a full matching is optimal. A phase

    finds each column's distance from the unmatched rows, along paths that leave a row by any
        entry, and leave a column to its matched row for nothing,
    subtracts the distances, which makes every entry of those paths zero, and
    matches one more row in each tree of paths that reaches an unmatched column.

The CPU kernel takes one row at a time, which is less work but many more steps. So does a matrix
with spare columns, since all those that stay unmatched must have had the same number subtracted.

Reference:
    Jonker and Volgenant, "A Shortest Augmenting Path Algorithm for Dense and Sparse Linear
    Assignment Problems".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import apply_times, mask_at, power_of_two, widest_float
from jaxcara.primitives.native import SHORT_CHUNK, dispatch, kernel
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.search import least

_MOST_PADDING = 2  # Up to so many columns for each row, rows of zeros make the matrix square.


def assignment(costs: Array) -> Array:
    """The column of each row in an assignment of least cost.

    There must be at least as many columns as rows. It avoids costs of +inf and NaN if it can, and
    gives distinct columns whatever the input.
    """
    costs = lax.stop_gradient(costs).astype(widest_float(costs))
    n, m = costs.shape
    if m > _MOST_PADDING * n:
        return _wide(costs)
    if m > n:
        return assignment(jnp.pad(costs, ((0, m - n), (0, 0))))[:n]
    native = kernel("assignment", jax.ShapeDtypeStruct(costs.shape[:1], jnp.int32))
    return dispatch(native, _xla, costs)


class _Matching(NamedTuple):
    reduced: Array
    columns: Array  # of each row, or −1


class _Paths(NamedTuple):
    """For each column, the shortest path so far."""

    distances: Array
    parents: Array  # the row that it comes from
    improved: Array


def _reduced_by_rows(costs: Array) -> Array:
    """Finite costs of about unit size, with a zero as the least of each row."""
    big_m = 4.0 * len(costs)
    costs = costs / power_of_two(largest(jnp.where(jnp.isfinite(costs), costs, 0)))
    costs = lax.optimization_barrier(costs) / 2
    costs = jnp.nan_to_num(costs, nan=big_m, posinf=big_m, neginf=-big_m)
    return costs - jnp.min(costs, axis=1, keepdims=True)


def _xla(costs: Array) -> Array:
    n, costs = len(costs), _reduced_by_rows(costs)
    start = _Matching(costs - jnp.min(costs, axis=0, keepdims=True), jnp.full(n, -1, jnp.int32))
    return repeat(lambda now: jnp.any(now.columns < 0), _phase, start, n).columns


def _phase(now: _Matching, running: Array) -> _Matching:
    (reduced, columns), index = now, jnp.arange(len(now.columns), dtype=jnp.int32)
    distances, parents, _ = _shortest_paths(now, 0, running)
    tops, on_path = _ancestors(jnp.where(columns[parents] < 0, index, columns[parents]))

    # Paths in different trees share nothing. Each tree takes that of its nearest unmatched column.
    is_open, roots = jnp.all(columns[None] != index[:, None], axis=1), parents[tops]
    same_tree = is_open[None] & (roots[None] == roots[:, None])
    ends = is_open & (jnp.argmin(jnp.where(same_tree, distances[None], jnp.inf), axis=1) == index)
    changes = jnp.any(ends[:, None] & on_path, axis=0)
    is_new_pair = changes[None] & (parents[None] == index[:, None])
    taken = jnp.max(jnp.where(is_new_pair, index[None], -1), axis=1)

    # Distances beyond the paths in use would only add rounding error.
    distances = jnp.minimum(distances, jnp.max(distances, where=ends, initial=0))
    shifts = _of_rows(distances, columns)[:, None] - distances[None]
    return _Matching(jnp.maximum(reduced + shifts, 0), jnp.where(taken < 0, columns, taken))


def _wide(costs: Array) -> Array:
    """Each row takes its cheapest column if it is the first to ask, and the rest take a phase."""
    reduced, rows = _reduced_by_rows(costs), jnp.arange(len(costs), dtype=jnp.int32)
    cheapest = lax.argmin(reduced, 1, jnp.int32)
    is_first = ~jnp.any(
        (cheapest[:, None] == cheapest[None]) & (rows[:, None] > rows[None]), axis=1
    )
    start = _Matching(reduced, jnp.where(is_first, cheapest, -1))
    return repeat(lambda now: jnp.any(now.columns < 0), _augment_one, start, len(costs)).columns


def _augment_one(now: _Matching, running: Array) -> _Matching:
    """A phase from the first unmatched row alone, to its nearest unmatched column."""
    (reduced, columns), (n, m) = now, now.reduced.shape
    rows, is_matched = jnp.arange(n, dtype=jnp.int32), columns >= 0
    starts = jnp.where(mask_at(jnp.argmin(is_matched), n), 0, jnp.inf).astype(reduced.dtype)
    distances, parents, _ = _shortest_paths(now, starts, running)
    is_taken = jnp.zeros(m, bool).at[jnp.where(is_matched, columns, m)].set(True, mode="drop")
    end = lax.argmin(jnp.where(is_taken, jnp.inf, distances), 0, jnp.int32)

    # Each row on the path passes its column to the row that the path came from.
    before = jnp.where(is_matched, parents[columns], rows)
    passes = _ancestors(before)[1][parents[end]] & is_matched
    moved = columns.at[jnp.where(passes, before, n)].set(columns, mode="drop")
    of_rows = jnp.minimum(_of_rows(distances, columns, starts), distances[end])
    shifts = of_rows[:, None] - jnp.minimum(distances, distances[end])[None]
    columns = jnp.where(running, moved.at[parents[end]].set(end), columns)
    return _Matching(jnp.maximum(reduced + shifts, 0), columns)


def _shortest_paths(now: _Matching, starts: Any, running: Array) -> _Paths:
    """Bellman and Ford's rounds. A parent changes only for a gain, so parents form no cycle.

    `starts` are the distances of the unmatched rows.
    """
    n, m = now.reduced.shape
    index = jnp.arange(m, dtype=jnp.int32) % n
    # Each column breaks ties in its own order of the rows, so that equal costs make many trees.
    turns = (index[:n, None] - index[None]) % n

    def relax(paths: _Paths) -> _Paths:
        candidates = _of_rows(paths.distances, now.columns, starts)[:, None] + now.reduced
        best, turn = least(candidates, turns, (jnp.inf, n))
        improved = best < paths.distances
        parents = jnp.where(improved, (index + turn) % n, paths.parents)
        return _Paths(jnp.minimum(best, paths.distances), parents, improved)

    rounds = lambda paths, _: apply_times(relax, paths, SHORT_CHUNK)
    start = _Paths(jnp.full(m, jnp.inf, now.reduced.dtype), index, jnp.full(m, running))
    return repeat(lambda paths: jnp.any(paths.improved), rounds, start, n)


def _of_rows(distances: Array, columns: Array, starts: Any = 0) -> Array:
    """The distance of each row, which is that of its column, or its start if it is unmatched."""
    return jnp.where(columns < 0, starts, distances[columns])


def _ancestors(above: Array) -> tuple[Array, Array]:
    """Each node's root and a mask of its path there, by pointer jumping. A root is above itself."""
    double = lambda above, passed: (above[above], passed | passed[above])
    start = above, jnp.eye(len(above), dtype=bool)
    return apply_times(lambda pair: double(*pair), start, (len(above) - 1).bit_length())
