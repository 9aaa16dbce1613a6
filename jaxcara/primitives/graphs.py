"""Graph routines on edge lists. `edges` has a row (tail, head) for each edge."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxcara.core.batching import repeat
from jaxcara.core.checks import as_indices
from jaxcara.core.memory import require_memory
from jaxcara.core.numerics import apply_times
from jaxcara.primitives.native import LONG_CHUNK, dispatch, kernel
from jaxcara.primitives.sort import ranks


def as_edges(edges: Any, num_nodes: int) -> Array:
    """Reads a list of pairs of node numbers."""
    if not hasattr(edges, "shape"):
        edges = list(edges) or np.zeros((0, 2), int)  # also takes networkx's view of the edges
    edges = as_indices("edges", edges, num_nodes, ndim=2)
    if edges.shape[1] != 2:
        raise ValueError(f"`edges` must have shape (num_edges, 2), but has shape {edges.shape}.")
    return edges


@jax.jit
def edge_balance(edges: Array, forward: Array, backward: Array, costs: Array) -> Array:
    """Each node's outflow, where an edge carries `forward` if its tail is cheaper, else `backward`.

    Ties in cost go by index.
    """

    def xla(edges: Array, forward: Array, backward: Array, costs: Array) -> Array:
        tails, heads = edges[:, 0], edges[:, 1]
        start, end = costs[tails], costs[heads]
        tail_first = jnp.where(tails < heads, start <= end, start < end)
        flow = jnp.where(tail_first, forward, backward)
        return jnp.zeros_like(costs).at[edges].add(flow[:, None] * jnp.array([[1, -1]], flow.dtype))

    return dispatch(kernel("edge_balance", costs), xla, edges, forward, backward, costs)


def cheapest_cover(incidence: Array, weights: Array, costs: Array) -> Array:
    """Each row's total, if every column gives its weight to the cheapest row that is set there.

    Ties in cost go by index.
    """

    def xla(incidence: Array, weights: Array, costs: Array) -> Array:
        offers, rows = jnp.where(incidence, costs[:, None], jnp.inf), jnp.arange(len(costs))
        cheapest = incidence & (offers == jnp.min(offers, axis=0, keepdims=True, initial=jnp.inf))
        owners = jnp.min(jnp.where(cheapest, rows[:, None], len(rows)), axis=0, initial=len(rows))
        return jnp.zeros_like(costs).at[owners].add(weights, mode="drop")

    return dispatch(kernel("cheapest_cover", costs), xla, incidence, weights, costs)


def spanning_forest(
    edges: Array, num_nodes: int, costs: Array, usable: Array
) -> tuple[Array, Array]:
    """A least-cost spanning forest of the usable edges, and the root of each node's tree.

    This is Borůvka's algorithm, whose O(log n) rounds each work on all edges at once.
    """
    m, nodes = len(edges), jnp.arange(num_nodes, dtype=jnp.int32)
    if m == 0:
        return usable, nodes
    rank = ranks(costs)  # distinct, so the cheapest edges out of the trees close no cycle

    def crossing(forest: tuple[Array, Array]) -> Array:
        return usable & (forest[1][edges[:, 0]] != forest[1][edges[:, 1]])

    def join(forest: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        chosen, roots = forest
        ends = roots[edges]
        offers = jnp.broadcast_to(jnp.where(crossing(forest), rank, m)[:, None], ends.shape)
        cheapest = jnp.full(num_nodes, m, jnp.int32).at[ends].min(offers)
        taken = (offers < m) & (cheapest[ends] == offers)
        parents = nodes.at[jnp.where(taken, ends, num_nodes)].set(ends[:, ::-1], mode="drop")
        # Two trees that chose the same edge point at each other, and the lower becomes the root.
        parents = jnp.where(parents[parents] == nodes, jnp.minimum(parents, nodes), parents)
        parents = apply_times(lambda p: p[p], parents, (num_nodes - 1).bit_length())
        return chosen | jnp.any(taken, axis=1), parents[roots]

    return repeat(lambda forest: jnp.any(crossing(forest)), join, (jnp.zeros(m, bool), nodes), 32)


def components(edges: Array, num_nodes: int, usable: Array) -> Array:
    """For each node, one node that stands for its connected component."""
    return spanning_forest(edges, num_nodes, jnp.zeros(len(edges)), usable)[1]


class _Reach(NamedTuple):
    found: Array
    improves: Array


def distances(edges: Array, costs: Array, start: Array, slack: float = 0) -> tuple[Array, Array]:
    """The least of `start[u]` plus the cost of a walk from u, for each node, and if that settled.

    This is Bellman and Ford's algorithm, with one round for each edge of the deepest best path.
    It fails to settle only on a cycle of negative cost. A gain counts only if it is more than the
    share `slack` of its terms, so that rounding cannot make a cycle of zero cost negative.
    """
    tails, heads = edges[:, 0], edges[:, 1]

    def offers(found: Array) -> Array:
        arrivals = found[tails] + costs
        if not slack:
            return arrivals
        is_clear = arrivals + slack * (jnp.abs(found[tails]) + jnp.abs(costs)) < found[heads]
        return jnp.where(is_clear, arrivals, jnp.inf)

    relax = lambda found: found.at[heads].min(offers(found))

    def rounds(now: _Reach, _: Array) -> _Reach:
        found = apply_times(relax, now.found, LONG_CHUNK)
        return _Reach(found, improves=jnp.any(offers(found) < found[heads]))

    first = _Reach(start, improves=jnp.array(True))
    last = repeat(lambda now: now.improves, rounds, first, 1 + len(start) // LONG_CHUNK)
    return last.found, ~last.improves


def distances_from(edges: Array, num_nodes: int, costs: Array, source: Array) -> Array:
    """The cost of a cheapest path from `source` to each node."""
    return distances(edges, costs, jnp.full(num_nodes, jnp.inf, costs.dtype).at[source].set(0))[0]


def shortest_path(edges: Array, num_nodes: int, costs: Array, source: Array, sink: Array) -> Array:
    """A mask of the edges of a cheapest path. An edge of infinite cost is absent."""
    m, costs = len(edges), lax.stop_gradient(costs)
    reach = distances_from(edges, num_nodes, costs, source)
    arrival = reach[edges[:, 0]] + costs
    tight = jnp.where((arrival <= reach[edges[:, 1]]) & (arrival < jnp.inf), jnp.arange(m), m)
    incoming = jnp.full(num_nodes, m, tight.dtype).at[edges[:, 1]].min(tight)

    # Mark the path back from the sink by pointer jumping, which doubles its length each round.
    nodes = jnp.arange(num_nodes, dtype=jnp.int32)
    incoming = jnp.where(nodes == source, m, incoming)
    above = jnp.where(incoming < m, edges[jnp.minimum(incoming, m - 1), 0], nodes) if m else nodes
    double = lambda above, on_way: (above[above], on_way.at[above].max(on_way))
    start = above, nodes == sink
    _, on_way = apply_times(lambda pair: double(*pair), start, (num_nodes - 1).bit_length())
    return on_way[edges[:, 1]] & (incoming[edges[:, 1]] == jnp.arange(m))


def project_circulation(edges: Array, num_nodes: int, usable: Array, flow: Array) -> Array:
    """The nearest flow on the usable edges that is conserved at every node."""
    size, remedy = 3 * num_nodes**2 * flow.dtype.itemsize, "Pass `domain.oracle` as the domain."
    require_memory(size, f"The derivative on a face of a graph of {num_nodes:,} nodes", remedy)
    tails, heads, weight = edges[:, 0], edges[:, 1], usable.astype(flow.dtype)
    half = jnp.zeros((num_nodes, num_nodes), flow.dtype).at[tails, heads].add(weight)
    adjacency = half + half.T
    # Grounding one node of each component makes the Laplacian positive definite.
    grounded = components(edges, num_nodes, usable) == jnp.arange(num_nodes, dtype=jnp.int32)
    laplacian = jnp.diag(jnp.sum(adjacency, axis=1) + grounded.astype(flow.dtype)) - adjacency
    flow = weight * flow
    surplus = jnp.zeros(num_nodes, flow.dtype).at[heads].add(flow).at[tails].add(-flow)
    potential = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(laplacian), surplus)
    return flow - weight * (potential[heads] - potential[tails])
