"""The flows that carry given demands between the nodes of a network, as in traffic assignment."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Blocks, Faces, Frame, Record, Scaling, Structure
from jaxcara.core.accuracy import noise
from jaxcara.core.checks import as_array, as_floats, as_size, in_range
from jaxcara.core.numerics import power_of_two, widest_float
from jaxcara.domains.base import CompactDomain
from jaxcara.domains.stack import OfBlocks
from jaxcara.primitives.graphs import as_edges, distances
from jaxcara.primitives.trees import cycles_of, load_tree, shortest_path_tree


class OriginFlows(CompactDomain):
    """The flows from one origin. An atom is a tree: the edge by which each node is reached."""

    edges: Array
    through: Array
    origin: Array
    demands: Array  # of the first nodes

    has_trusted_oracle = True

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.edges.shape[-2:-1]

    def is_empty(self) -> Array:
        zones = len(self.demands)
        is_reached = self.best_atom(jnp.ones(self.point_shape, self.demands.dtype))[:zones] >= 0
        return jnp.any((self.demands > 0) & ~is_reached & (jnp.arange(zones) != self.origin))

    def admissible(self, direction: Array) -> Array:
        return jnp.maximum(direction, 0)

    def best_atom(self, direction: Array) -> Array:
        costs = direction.astype(widest_float(direction))
        return shortest_path_tree(self.edges, costs, self.through, self.origin)

    def vertex(self, atom: Array) -> Array:
        return load_tree(
            self.edges, atom, jnp.pad(self.demands, (0, len(atom) - len(self.demands)))
        )

    def capabilities(self) -> tuple[Record, ...]:
        directions = functools.partial(cycles_of, self.edges, self.through, self.origin)
        structure = Structure(relaxed_oracle=self._relaxed_oracle, needs_nonnegative_costs=True)
        return structure, Faces(flat=True, directions=directions)

    def _relaxed_oracle(self, costs: Array) -> Array:
        """A cheapest flow, if the origin reaches no cycle of negative cost.

        Otherwise each edge of negative cost carries all the origin's trips, as no tree can exceed.
        """
        tails, heads = self.edges.T
        is_usable = (self.through[tails] | (tails == self.origin)) & (heads != self.origin)
        costs = jnp.where(is_usable & (tails != heads), costs, jnp.inf)
        start = jnp.full(len(self.through), jnp.inf, costs.dtype).at[self.origin].set(0)
        reach, has_settled = distances(self.edges, costs, start, noise(costs))
        # With the distances as potentials, no cost is negative and the best trees are the same.
        reduced = jnp.nan_to_num(costs + reach[tails] - reach[heads], nan=jnp.inf, posinf=jnp.inf)
        flow = self.oracle(jnp.where(has_settled, reduced, costs))
        return jnp.where(~has_settled & (costs < 0), jnp.sum(self.demands), flow)


class Flows(OfBlocks):
    """The total flows on a directed graph's edges that carry `demands[o, d]` from node o to node d.

    It is the Minkowski sum over the origins of their trees of shortest paths, and a solution's
    `parts` are the flows from each origin. Since the graph may have cycles, no cost may be
    negative. So `jc.minimize` takes it, and reports `NEGATIVE_COST` if the gradient at its answer
    has a negative entry. The oracle counts such a cost as zero.

    Args:
        edges: A pair (tail, head) for each directed edge.
        num_nodes: The number of nodes.
        demands: A square matrix of nonnegative trips between the first `len(demands)` nodes, which
            are called zones. Trips from a zone to itself use no edge. If some trip has no route,
            solvers report `INFEASIBLE`. Derivatives reach it, and at a zero they are one-sided.
        through: A mask of the nodes that flow may pass through. By default it may pass all. Flow
            may always start and end at a zone.

    Example:
        >>> roads = jc.domains.Flows([(0, 1), (0, 1)], 2, [[0.0, 3.0], [0.0, 0.0]])
        >>> beckmann = lambda x: jnp.sum(jnp.array([1.0, 2.0]) * x + x**2 / 2)
        >>> jc.minimize(beckmann, roads).point.round(4)
        Array([2., 1.], dtype=float32)
    """

    edges: Array
    demands: Array
    through: Array

    def __init__(
        self, edges: Any, num_nodes: int, demands: ArrayLike, *, through: ArrayLike | None = None
    ) -> None:
        num_nodes = as_size("num_nodes", num_nodes)
        self.edges, self.demands = as_edges(edges, num_nodes), as_floats("demands", demands, ndim=2)
        if len(self.edges) == 0:
            raise ValueError("`edges` must not be empty.")
        zones = len(self.demands)
        if self.demands.shape != (zones, zones) or not 1 <= zones <= num_nodes:
            raise ValueError(
                f"`demands` must be a square matrix with 1 to {num_nodes} rows, one for each zone, "
                f"but has shape {self.demands.shape}."
            )
        mask = jnp.ones(num_nodes, bool) if through is None else as_array("through", through)
        if mask.shape != (num_nodes,) or mask.dtype != bool:
            raise ValueError(
                f"`through` must be a boolean mask of the {num_nodes} nodes, but has shape "
                f"{mask.shape} and dtype {mask.dtype}."
            )
        self.through = jnp.asarray(mask)

    @property
    def num_nodes(self) -> int:
        return self.through.shape[-1]

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.edges.shape[-2:-1]

    def blocks(self) -> Blocks:
        zones = self.demands.shape[-1]
        origins = OriginFlows(self.edges, self.through, jnp.arange(zones), self.demands)
        return Blocks(origins, OriginFlows(None, None, 0, 0), zones, is_sum=True)

    def is_valid(self) -> Array:
        has_demands = jnp.all(self.demands >= 0) & jnp.isfinite(jnp.sum(self.demands))
        return in_range(self.edges, self.num_nodes) & has_demands

    def require_oracle(self) -> None:
        raise TypeError(
            "`domain` is `Flows`, whose oracle cannot take the negative costs that this solver "
            "needs. Use it with `jc.minimize`, or with the oracle-only `jc.losses`."
        )

    def admissible(self, direction: Array) -> Array:
        return jnp.maximum(direction, 0)

    def capabilities(self) -> tuple[Record, ...]:
        unit = lambda like: power_of_two(jnp.max(self.demands).astype(like.dtype))
        return self._structure(), Scaling(lambda like: Frame(jnp.zeros_like(like), unit(like)))
