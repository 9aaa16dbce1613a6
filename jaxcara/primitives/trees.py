"""Trees of shortest paths from one origin, and the flows that they carry.

A tree gives each node the edge by which it is reached. The origin has −1, and so has a node that
cannot be reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import apply_times
from jaxcara.primitives.native import LONG_CHUNK, dispatch, kernel
from jaxcara.primitives.reductions import largest


@jax.jit
def shortest_path_tree(edges: Array, costs: Array, through: Array, origin: Array) -> Array:
    """The tree of cheapest paths that pass only `through` the nodes of that mask.

    A negative cost counts as zero, and an edge of infinite cost is absent.
    """
    native = kernel("shortest_path_tree", jax.ShapeDtypeStruct(through.shape, jnp.int32))
    costs, origin = lax.stop_gradient(costs), origin.astype(jnp.int32)
    return dispatch(native, _bellman_ford, edges.astype(jnp.int32), costs, through, origin)


@jax.jit
def load_tree(edges: Array, tree: Array, demands: Array) -> Array:
    """The flow on each edge, if each node gets its demand along the tree. It is linear in them."""
    native = kernel("load_tree", jax.ShapeDtypeStruct(edges.shape[:1], demands.dtype))
    return dispatch(native, _load_by_doubling, edges.astype(jnp.int32), tree, demands)


def cycles_of(edges: Array, through: Array, origin: Array, flow: Array, costs: Array) -> Partial:
    """The directions in which an origin's `flow` can change at no cost, if it is a cheapest one.

    Each edge that has flow, and is on a cheapest path but not in the tree of them, closes a cycle
    with that tree. The result maps an amount for each edge to the sum of those cycles.
    """
    tree = shortest_path_tree(edges, costs, through, origin)
    # The transpose of loading a tree maps the costs of edges to distances from the origin.
    loaded = lambda demands: load_tree(edges, tree, demands)
    (distances,) = jax.vjp(loaded, jnp.zeros(len(tree), costs.dtype))[1](costs)
    tails, heads = edges.T
    reduced_costs = distances[tails] + costs - distances[heads]
    # At an exact optimum, an edge has no flow or no reduced cost. Here it counts as used if its
    # flow over the largest flow exceeds its reduced cost over the largest distance.
    is_used = flow * largest(distances) > jnp.maximum(reduced_costs, 0) * largest(flow)
    closes = is_used & (tree[heads] != jnp.arange(len(edges), dtype=jnp.int32))
    return Partial(_sum_of_cycles, edges, tree, closes)


def _sum_of_cycles(edges: Array, tree: Array, closes: Array, amounts: Array) -> Array:
    """The tree carries each amount to its edge's tail, and that much less to the head."""
    amounts = jnp.where(closes, amounts, 0)
    demands = jnp.zeros(len(tree), amounts.dtype).at[edges[:, 0]].add(amounts)
    return amounts + load_tree(edges, tree, demands.at[edges[:, 1]].add(-amounts))


class _Labels(NamedTuple):
    distances: Array
    ages: Array  # For each node, the number of rounds since its distance last fell.


def _bellman_ford(edges: Array, costs: Array, through: Array, origin: Array) -> Array:
    """Each round relaxes all edges at once. It takes a round for each edge of the deepest path."""
    (tails, heads), n, m = edges.T, len(through), len(edges)
    costs = jnp.where(through[tails] | (tails == origin), jnp.maximum(costs, 0), jnp.inf)

    def relax(now: _Labels) -> _Labels:
        distances = now.distances.at[heads].min(now.distances[tails] + costs)
        return _Labels(distances, jnp.where(distances < now.distances, 0, now.ages + 1))

    start = _Labels(jnp.full(n, jnp.inf, costs.dtype).at[origin].set(0), jnp.zeros(n, jnp.int32))
    rounds = lambda now, _: apply_times(relax, now, LONG_CHUNK)
    distances, ages = repeat(lambda now: jnp.any(now.ages == 0), rounds, start, 1 + n // LONG_CHUNK)

    # Edges of zero cost could close a cycle, so if its ends are equally far, an edge counts only
    # if its tail reached that distance in an earlier round.
    before, after = distances[tails], distances[heads]
    is_forward = (before < after) | (ages[tails] > ages[heads])
    is_tight = (before + costs <= after) & (after < jnp.inf) & is_forward
    tight = jnp.where(is_tight, jnp.arange(m, dtype=jnp.int32), -1)
    return jnp.full(n, -1, jnp.int32).at[heads].max(tight)


def _load_by_doubling(edges: Array, tree: Array, demands: Array) -> Array:
    """After round r, a node holds its demand and those of descendants fewer than 2ʳ edges away."""
    (tails, heads), n = edges.T, len(tree)

    def double(now: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestors, totals = now  # An ancestor of n means that there is none so far up.
        further = ancestors.at[ancestors].get(mode="fill", fill_value=n)
        return further, totals.at[ancestors].add(totals, mode="drop")

    parents = jnp.where(tree < 0, n, tails[tree])
    _, totals = apply_times(double, (parents, demands), (n - 1).bit_length())
    return jnp.where(tree[heads] == jnp.arange(len(edges), dtype=jnp.int32), totals[heads], 0)
