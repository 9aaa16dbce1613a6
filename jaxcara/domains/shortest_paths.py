"""Paths in graphs with cycles, where costs are nonnegative."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Record, Structure
from jaxcara.core.accuracy import noise
from jaxcara.core.batching import when
from jaxcara.core.checks import as_indices, as_shaped, as_size, in_range
from jaxcara.core.module import static
from jaxcara.domains.base import Domain
from jaxcara.primitives.graphs import as_edges, distances, distances_from, shortest_path
from jaxcara.primitives.trees import cycles_of


class ShortestPaths(Domain):
    """The paths from `source` to `sink` in any directed graph, as masks over its edges.

    With cycles, the cheapest path is tractable only if no cost is negative, so its oracle counts a
    negative cost as zero. That suits `jc.losses.spo_plus` and the perturbed losses, whose gradients
    pass straight through that clip. `jc.minimize` takes it too, and reports `NEGATIVE_COST` if the
    gradient at its answer has a negative entry. Other solvers need every direction, and refuse it.

    Args:
        edges: A pair (tail, head) for each directed edge.
        num_nodes: The number of nodes.
        source: The first node of every path. It may be traced, as may `sink`.
        sink: The last node of every path.

    Example:
        >>> ring = jc.domains.ShortestPaths([(0, 1), (1, 0), (1, 2), (2, 0), (0, 2)], 3, 0, 2)
        >>> ring.oracle(jnp.array([0.0, 0.0, 1.0, 0.0, 5.0]))
        Array([1., 0., 1., 0., 0.], dtype=float32)
    """

    edges: Array
    num_nodes: int = static()
    source: Array
    sink: Array

    def __init__(self, edges: Any, num_nodes: int, source: ArrayLike, sink: ArrayLike) -> None:
        self.num_nodes = as_size("num_nodes", num_nodes)
        self.edges = as_edges(edges, self.num_nodes)
        if len(self.edges) == 0:
            raise ValueError("`edges` must not be empty.")
        self.source = as_indices("source", source, self.num_nodes, ndim=0)
        self.sink = as_indices("sink", sink, self.num_nodes, ndim=0)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.edges.shape[-2:-1]

    def is_valid(self) -> Array:
        nodes = jnp.concatenate([self.edges.ravel(), jnp.stack([self.source, self.sink])])
        return in_range(nodes, self.num_nodes)

    def is_empty(self) -> Array:
        like = jnp.zeros(self.point_shape)
        return ~Structure.of(self).can_avoid(jnp.zeros(self.point_shape, bool), like)

    def require_oracle(self) -> None:
        raise TypeError(
            "`domain` is `ShortestPaths`, whose oracle cannot take the negative costs that this "
            "solver needs. Use it with `jc.minimize` or the oracle-only `jc.losses`, or use "
            "`Paths` without cycles."
        )

    def admissible(self, direction: Array) -> Array:
        return jnp.maximum(direction, 0)

    def best_atom(self, direction: Array) -> Array:
        return self.oracle(direction)

    def oracle(self, direction: Array) -> Array:
        costs = self.admissible(as_shaped("direction", direction, self.point_shape))
        return self._path(costs, self._distances(costs))

    def capabilities(self) -> tuple[Record, ...]:
        masks: dict[str, Any] = {"takes_masks": True, "can_avoid": self._has_path_without}
        structure = Structure(
            **masks, relaxed_oracle=self._relaxed_oracle, needs_nonnegative_costs=True
        )
        return structure, Faces(directions=self._cycles)

    def _cycles(self, flow: Array, costs: Array) -> Any:
        return cycles_of(self.edges, jnp.ones(self.num_nodes, bool), self.source, flow, costs)

    def _path(self, costs: Array, reach: Array) -> Array:
        """A cheapest path, given the distances from the source."""
        tails, heads = self.edges.T
        # A cycle of zero cost could join a cheapest path, so take the one with the fewest edges.
        is_tight = (reach[tails] + costs <= reach[heads]) & (costs < jnp.inf)
        hops = jnp.where(is_tight, jnp.ones_like(costs), jnp.inf)
        path = shortest_path(self.edges, self.num_nodes, hops, self.source, self.sink)
        return path.astype(costs.dtype)

    def _relaxed_oracle(self, costs: Array) -> Array:
        """A cheapest path, if the source reaches no cycle of negative cost.

        Otherwise it is the cheapest set of edges that holds a path, so it takes the negative ones.
        """
        tails, heads = self.edges.T
        is_on_no_path = (heads == self.source) | (tails == self.sink) | (tails == heads)
        costs = jnp.where(is_on_no_path, jnp.inf, costs)
        start = jnp.full(self.num_nodes, jnp.inf, costs.dtype).at[self.source].set(0)
        reach, has_settled = distances(self.edges, costs, start, noise(costs))
        with_negative_edges = lambda: jnp.where(costs < 0, 1, self.oracle(costs))
        return when(~has_settled, with_negative_edges, self._path(costs, reach))

    def _has_path_without(self, masked: Array, like: Array) -> Array:
        return self._distances(jnp.where(masked, jnp.inf, jnp.zeros_like(like)))[self.sink] == 0

    def _distances(self, costs: Array) -> Array:
        return distances_from(self.edges, self.num_nodes, lax.stop_gradient(costs), self.source)
