"""The assignment problem, by shortest augmenting paths from all unmatched rows at once.

Subtracting a number from a row or a column changes no assignment's rank. The reduced costs that
this leaves are kept nonnegative, and zero on the matching, so a full matching is optimal. A phase

    finds each column's distance from the unmatched rows, along paths that leave a row by any
        entry, and leave a column to its matched row for nothing,
    subtracts the distances, which makes every entry of those paths zero, and
    matches one more row in each tree of paths that reaches an unmatched column.

The CPU kernel takes one row at a time, which is less work but many more steps.

Reference:
    Jonker and Volgenant, "A Shortest Augmenting Path Algorithm for Dense and Sparse Linear
    Assignment Problems".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import apply_times, power_of_two, widest_float
from jaxcara.primitives.native import SHORT_CHUNK, dispatch, kernel
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.search import least


def assignment(costs: Array) -> Array:
    """The column of each row in an assignment of least cost.

    It avoids costs of +inf and NaN if it can, and is a permutation whatever the input.
    """
    costs = lax.stop_gradient(costs).astype(widest_float(costs))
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


def _xla(costs: Array) -> Array:
    n, big_m = len(costs), 4.0 * len(costs)
    costs = costs / power_of_two(largest(jnp.where(jnp.isfinite(costs), costs, 0)))
    costs = lax.optimization_barrier(costs) / 2
    costs = jnp.nan_to_num(costs, nan=big_m, posinf=big_m, neginf=-big_m)
    costs -= jnp.min(costs, axis=1, keepdims=True)
    start = _Matching(costs - jnp.min(costs, axis=0, keepdims=True), jnp.full(n, -1, jnp.int32))
    return repeat(lambda now: jnp.any(now.columns < 0), _phase, start, n).columns


def _phase(now: _Matching, running: Array) -> _Matching:
    (reduced, columns), index = now, jnp.arange(len(now.columns), dtype=jnp.int32)
    distances, parents, _ = _shortest_paths(now, running)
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


def _shortest_paths(now: _Matching, running: Array) -> _Paths:
    """Bellman and Ford's rounds. A parent changes only for a gain, so parents form no cycle."""
    n = len(now.columns)
    index = jnp.arange(n, dtype=jnp.int32)
    # Each column breaks ties in its own order of the rows, so that equal costs make many trees.
    turns = (index[:, None] - index[None]) % n

    def relax(paths: _Paths) -> _Paths:
        candidates = _of_rows(paths.distances, now.columns)[:, None] + now.reduced
        best, turn = least(candidates, turns, (jnp.inf, n))
        improved = best < paths.distances
        parents = jnp.where(improved, (index + turn) % n, paths.parents)
        return _Paths(jnp.minimum(best, paths.distances), parents, improved)

    rounds = lambda paths, _: apply_times(relax, paths, SHORT_CHUNK)
    start = _Paths(jnp.full(n, jnp.inf, now.reduced.dtype), index, jnp.full(n, running))
    return repeat(lambda paths: jnp.any(paths.improved), rounds, start, n)


def _of_rows(distances: Array, columns: Array) -> Array:
    """The distance of each row, which is that of its column, or zero if it is unmatched."""
    return jnp.where(columns < 0, 0, distances[columns])


def _ancestors(above: Array) -> tuple[Array, Array]:
    """Each node's root and a mask of its path there, by pointer jumping. A root is above itself."""
    double = lambda above, passed: (above[above], passed | passed[above])
    start = above, jnp.eye(len(above), dtype=bool)
    return apply_times(lambda pair: double(*pair), start, (len(above) - 1).bit_length())
