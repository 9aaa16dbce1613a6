"""Unit flows on acyclic graphs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Record, Scaling, Structure
from jaxcara.core.checks import as_array, as_indices, as_shaped, as_size, in_range, is_concrete
from jaxcara.core.module import static
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.primitives import graphs
from jaxcara.primitives.networks import Network, Routes


class Paths(Domain):
    """The unit flows from `source` to `sink`. The vertices are paths, as masks over the edges.

    The oracle must handle costs of either sign, which is tractable only without cycles. For a
    flow on a graph that has some, pass `allowed=cancel_cycles(edges, flow) > 0`.

    Args:
        edges: A pair (tail, head) for each directed edge.
        num_nodes: The number of nodes.
        source: The first node of every path. It may be traced, as may `sink` and `allowed`, so
            one `vmap` covers many commodities. If no path exists, solvers report `INFEASIBLE`.
        sink: The last node of every path.
        allowed: A mask of the edges that paths may use. By default, all.

    Example:
        >>> paths = jc.domains.Paths([(0, 1), (1, 2), (0, 2)], 3, source=0, sink=2)
        >>> paths.oracle(jnp.array([2.0, -3.0, 0.0]))
        Array([1., 1., 0.], dtype=float32)
    """

    edges: Array
    num_nodes: int = static()
    source: Array
    sink: Array
    allowed: Array

    has_trusted_oracle = True

    def __init__(
        self,
        edges: Any,
        num_nodes: int,
        source: ArrayLike,
        sink: ArrayLike,
        allowed: ArrayLike | None = None,
    ) -> None:
        self.num_nodes = as_size("num_nodes", num_nodes)
        edges = edges if hasattr(edges, "shape") else list(edges)
        self.edges = graphs.as_edges(edges, self.num_nodes)
        self.source = as_indices("source", source, self.num_nodes, ndim=0)
        self.sink = as_indices("sink", sink, self.num_nodes, ndim=0)
        allowed = np.ones(len(edges)) if allowed is None else allowed
        mask = as_array("allowed", allowed, ndim=1).astype(bool)
        if len(mask) != len(edges) or len(edges) == 0:
            raise ValueError(
                f"`edges` must not be empty, and `allowed` must match its length, {len(edges)}."
            )
        self.allowed = jnp.asarray(mask)
        if is_concrete((edges, mask)) and _on_cycles(np.asarray(edges)[np.asarray(mask)]).any():
            raise ValueError(
                "`edges` contains a cycle, but Paths needs an acyclic graph. To decompose a flow, "
                "take `flow = jc.domains.cancel_cycles(edges, flow)` and pass `allowed=flow > 0`."
            )

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.allowed.shape[-1:]

    def is_valid(self) -> Array:
        # With a cost of −1 on every edge, distances settle exactly if there is no cycle.
        costs = jnp.where(self.allowed, -1.0, jnp.inf)
        _, acyclic = graphs.distances(self.edges, costs, jnp.zeros(self.num_nodes))
        nodes = jnp.concatenate([self.edges.ravel(), jnp.stack([self.source, self.sink])])
        return acyclic & in_range(nodes, self.num_nodes)

    def is_empty(self) -> Array:
        return (self.source != self.sink) & ~jnp.any(self.oracle(jnp.ones(self.point_shape)) > 0)

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        costs = jnp.where(self.allowed, direction, jnp.inf)
        path = graphs.shortest_path(self.edges, self.num_nodes, costs, self.source, self.sink)
        return path.astype(costs.dtype)

    def capabilities(self) -> tuple[Record, ...]:
        structure = Structure(
            self._routes, standard_form=True, takes_masks=True, can_avoid=self._has_path_without
        )
        scaling = Scaling(without_normal=self._remove_normal)
        return Faces(self._face_projection, flat=True), scaling, structure

    def _remove_normal(self, y: Array) -> Array:
        # Node potentials add the same amount to every path. These give the best path a score of 0.
        costs = jnp.where(self.allowed, -y, jnp.inf)
        potentials = graphs.distances_from(self.edges, self.num_nodes, costs, self.source)
        rise = potentials[self.edges[:, 1]] - potentials[self.edges[:, 0]]
        return jnp.where(self.allowed & jnp.isfinite(rise), y + rise, 0)

    def _routes(self, like: Array, divergence: Divergence) -> Network | None:
        if divergence.is_euclidean:  # that projection has few paths, which Wolfe's method finds
            return None
        zeros = jnp.zeros(self.num_nodes, like.dtype)
        demands = zeros.at[self.sink].add(1).at[self.source].add(-1)
        return Routes(demands, zeros + 1, None, self.edges, self.allowed, self.source, self.sink)

    def _has_path_without(self, masked: Array, like: Array) -> Array:
        return ~self.replace(allowed=self.allowed & ~masked).is_empty()

    def _face_projection(self, y: Array, point: Array, gradient: Array) -> Array:
        return point + graphs.project_circulation(self.edges, self.num_nodes, point > 0, y - point)


def cancel_cycles(edges: Any, flow: ArrayLike) -> np.ndarray:
    """A flow with the same net supply at every node, no more on any edge, and no cycle.

    This prepares data on the host, so call it outside `jit`.

    Example:
        >>> jc.domains.cancel_cycles([(0, 1), (1, 0), (1, 2)], [1.5, 0.5, 1.0])
        array([1., 0., 1.])
    """
    pairs = np.asarray(graphs.as_edges(edges, 2**31))
    left = np.array(as_array("flow", flow, ndim=1), float)
    if len(left) != len(pairs) or not np.all(np.isfinite(left) & (left >= 0)):
        raise ValueError("`flow` must have one finite, nonnegative number for each edge.")
    while (used := np.flatnonzero(left)).size and (cyclic := used[_on_cycles(pairs[used])]).size:
        # Each such edge leads to a node with another, so following them must close a cycle.
        onward = dict(zip(pairs[cyclic, 0], cyclic, strict=True))
        walk: dict[int, int] = {}
        node = pairs[cyclic[0], 0]
        while node not in walk:
            walk[node] = onward[node]
            node = pairs[onward[node], 1]
        cycle = list(walk.values())[list(walk).index(node) :]
        left[cycle] -= left[cycle].min()
    return left


def _on_cycles(edges: np.ndarray) -> np.ndarray:
    """Marks the edges whose ends are in one strongly connected component."""
    size = edges.max(initial=0) + 1
    entries = np.ones(len(edges)), tuple(edges.T.astype(np.int32))
    graph = scipy.sparse.csr_array(entries, (size, size))
    _, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    return labels[edges[:, 0]] == labels[edges[:, 1]]
