"""Cut functions of graphs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.checks import as_floats, as_per_item, as_shaped, in_range
from jaxcara.core.module import static
from jaxcara.core.numerics import promoted
from jaxcara.primitives.graphs import as_edges, components, edge_balance
from jaxcara.primitives.reductions import all_finite, total
from jaxcara.submodular.base import SetFunction, clipped, is_whole, modular_excess
from jaxcara.submodular.marginals import Marginals, with_member


class Cut(SetFunction):
    """The weight of the edges that leave a set of nodes, plus a term for each node in it.

    For `minimize_submodular`, a huge or infinite weight is a hard constraint: its edge is never
    cut. Likewise a `unary` term of −∞ forces its node into the set, and one of +∞ keeps it out.

    Args:
        edges: A pair of nodes for each edge.
        weights: A nonnegative weight for each edge, or one for all.
        unary: A number of either sign for each node.
        directed: Whether an edge counts only if its first node is the one in the set.

    Example:
        >>> f = jc.submodular.Cut([(0, 1), (1, 2)], [3, 1], [-5, 0, 2])
        >>> float(f([True, True, False]))
        -4.0
    """

    edges: Array
    weights: Array
    unary: Array
    directed: bool = static()

    def __init__(
        self, edges: Any, weights: ArrayLike, unary: ArrayLike, directed: bool = False
    ) -> None:
        self.unary = as_floats("unary", unary, ndim=1)
        self.edges = as_edges(edges, len(self.unary))
        self.weights = as_per_item("weights", weights, len(self.edges), "edge")
        self.directed = bool(directed)

    @property
    def size(self) -> int:
        return self.unary.shape[-1]

    def evaluate(self, mask: Array) -> Array:
        return self._cut_plus(mask, jnp.where(mask, self.unary, 0))

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        # No sort is needed: the end that joins first cuts the edge, and the other mends it.
        loops = self.edges[:, 0] == self.edges[:, 1]
        weights = jnp.where(loops, 0, self.weights.astype(costs.dtype))
        backward = jnp.zeros_like(weights) if self.directed else -weights
        return self.unary.astype(costs.dtype) + edge_balance(self.edges, weights, backward, costs)

    def parts(self) -> Array:
        return components(self.edges, self.size, self.weights > 0)

    def is_valid(self) -> Array:
        has_ends = jax.vmap(in_range, (0, None))(self.edges, self.size)
        weights = jnp.where(has_ends & (self.weights >= 0), self.weights, jnp.nan)
        return all_finite((weights, self.unary))

    def is_integer(self) -> Array:
        return is_whole(self.weights, self.unary)

    def excess(self, mask: Array) -> Array:
        return self._cut_plus(mask, modular_excess(self.unary, mask))

    def capped(self, limit: Array) -> SetFunction:
        return self.replace(weights=clipped(self.weights, limit), unary=clipped(self.unary, limit))

    def magnitude(self, mask: Array) -> Array:
        return self._cut_plus(mask, jnp.where(mask, jnp.abs(self.unary), 0))

    def _marginals(self, max_size: int) -> Marginals:
        """The state is the mask and all the gains. An undirected edge counts as one each way."""
        tails, heads = self.edges.T
        unary, weights = promoted(self.unary, jnp.where(tails == heads, 0, self.weights))
        at_nodes = lambda nodes, terms: jnp.zeros_like(unary).at[nodes].add(terms)
        outward, inward = at_nodes(tails, weights), at_nodes(heads, weights)
        if not self.directed:
            outward = inward = outward + inward

        def added(state: tuple[Array, Array], node: Array) -> tuple[Array, Array]:
            # Each edge at the node lowers the gain of its other end by the edge's weight.
            is_near = (tails == node) | (heads == node)
            lost = at_nodes(jnp.where(tails == node, heads, tails), jnp.where(is_near, weights, 0))
            return with_member(state[0], node), state[1] - (lost if self.directed else 2 * lost)

        empty, gains = (jnp.zeros(self.size, bool), unary + outward), lambda state, js: state[1][js]
        value = lambda state: self.evaluate(state[0])
        return Marginals(empty, added, gains, value, lambda: unary - inward)

    def _cut_plus(self, mask: Array, node_terms: Array) -> Array:
        """The weight of the edges that a set cuts, plus some terms, as one sum."""
        ends = mask[self.edges]
        is_cut = ends[:, 0] & ~ends[:, 1] if self.directed else ends[:, 0] != ends[:, 1]
        return total(jnp.concatenate(promoted(jnp.where(is_cut, self.weights, 0), node_terms)))
