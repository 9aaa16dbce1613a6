"""Rank functions of matroids. Their base polytopes are the hulls of the matroids' bases."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.checks import as_indices, as_shaped, as_size, in_range
from jaxcara.core.closure import Closure
from jaxcara.core.module import static
from jaxcara.primitives.graphs import as_edges, components, spanning_forest
from jaxcara.primitives.pooling import labels_of
from jaxcara.primitives.sort import argsort, ranks, unsort
from jaxcara.submodular.base import SetFunction, trace_on_masks
from jaxcara.submodular.marginals import Marginals, with_member


class _Rank(SetFunction):
    """The size of the largest independent subset."""

    def basis(self, costs: Array, usable: Array) -> Array:
        """A mask of the cheapest basis of the usable elements."""
        raise NotImplementedError

    def evaluate(self, mask: Array) -> Array:
        return jnp.sum(self.basis(jnp.zeros(self.size), mask), dtype=float)

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        return self.basis(costs, jnp.ones(self.size, bool)).astype(costs.dtype)

    def is_integer(self) -> Array:
        return jnp.array(True)


class PartitionRank(_Rank):
    """A set is independent if it has at most `capacities[g]` elements of each group g.

    Args:
        groups: The group of each element, from 0.
        capacities: A whole number for each group.
    """

    groups: Array
    capacities: Array

    def __init__(self, groups: ArrayLike, capacities: ArrayLike) -> None:
        self.capacities = as_indices("capacities", capacities, 2**31, ndim=1)
        self.groups = as_indices("groups", groups, len(self.capacities), ndim=1)

    @property
    def size(self) -> int:
        return self.groups.shape[-1]

    def basis(self, costs: Array, usable: Array) -> Array:
        order = argsort(jnp.where(usable, costs, jnp.nan))
        order = order[argsort(self.groups[order])]
        groups = self.groups[order]
        place = jnp.arange(self.size, dtype=jnp.int32) - labels_of(groups != jnp.roll(groups, 1))
        return usable & unsort(order, place < self.capacities[groups])

    def parts(self) -> Array:
        sizes = jnp.bincount(self.groups, length=len(self.capacities)).astype(jnp.int32)
        free = ((self.capacities > 0) & (self.capacities < sizes))[self.groups]
        return jnp.where(free, self.groups, len(sizes) + jnp.arange(self.size, dtype=jnp.int32))

    def is_valid(self) -> Array:
        return in_range(self.groups, len(self.capacities)) & jnp.all(self.capacities >= 0)

    def _marginals(self, max_size: int) -> Marginals:
        """The state is the number of members in each group."""
        added = lambda counts, element: counts.at[self.groups[element]].add(1)
        gains = lambda counts, js: (counts < self.capacities)[self.groups[js]].astype(float)
        value = lambda counts: jnp.sum(jnp.minimum(counts, self.capacities), dtype=float)
        return Marginals(jnp.zeros_like(self.capacities), added, gains, value)


class GraphicRank(_Rank):
    """The size of the largest forest within a set of edges.

    Args:
        edges: A pair of nodes for each element.
        num_nodes: The number of nodes.
    """

    edges: Array
    num_nodes: int = static()

    def __init__(self, edges: Any, num_nodes: int) -> None:
        self.num_nodes = as_size("num_nodes", num_nodes)
        self.edges = as_edges(edges, self.num_nodes)

    @property
    def size(self) -> int:
        return self.edges.shape[-2]

    def basis(self, costs: Array, usable: Array) -> Array:
        return spanning_forest(self.edges, self.num_nodes, costs, usable)[0]

    def parts(self) -> Array:
        """The graph's blocks: two edges at a node share one if they stay linked without it."""
        m, n = self.size, self.num_nodes
        index = jnp.arange(m, dtype=jnp.int32)

        def link_at(links: Array, node: Array) -> tuple[Array, None]:
            here = self.edges == node.astype(jnp.int32)
            roots = components(self.edges, n, ~jnp.any(here, axis=1))
            side = roots[jnp.sum(self.edges, axis=1) - node]  # the far end's component
            plain = here[:, 0] != here[:, 1]
            leader = jnp.full(n, m, jnp.int32).at[side].min(jnp.where(plain, index, m))[side]
            return jnp.where(here & plain[:, None], leader[:, None], links), None

        links, _ = lax.scan(link_at, jnp.stack([index, index], axis=1), jnp.arange(n))
        pairs = jnp.stack([jnp.repeat(index, 2), links.ravel()], axis=1)
        return components(pairs, m, jnp.ones(2 * m, bool))

    def is_valid(self) -> Array:
        return in_range(self.edges, self.num_nodes)

    def _marginals(self, max_size: int) -> Marginals:
        """The state names each node's component by one of its nodes."""
        nodes = jnp.arange(self.num_nodes, dtype=jnp.int32)

        def added(roots: Array, edge: Array) -> Array:
            first, second = roots[self.edges[edge]]
            return jnp.where(roots == second, first, roots)

        gains = lambda roots, edges: jnp.not_equal(*roots[self.edges[edges]].T).astype(float)
        return Marginals(nodes, added, gains, lambda roots: jnp.sum(roots != nodes, dtype=float))


class KForest(GraphicRank):
    """The graphic rank, capped at k. Its bases are the forests of k edges."""

    k: int = static()

    def __init__(self, edges: Any, num_nodes: int, k: int) -> None:
        super().__init__(edges, num_nodes)
        self.k = as_size("k", k, minimum=0)

    def basis(self, costs: Array, usable: Array) -> Array:
        forest = super().basis(costs, usable)
        return forest & (ranks(jnp.where(forest, costs, jnp.nan)) < self.k)

    parts = SetFunction.parts

    def _marginals(self, max_size: int) -> Marginals:
        forests = super()._marginals(max_size)
        has_room = lambda roots: forests.value(roots) < self.k
        return forests._replace(
            gains=lambda roots, edges: jnp.where(has_room(roots), forests.gains(roots, edges), 0),
            value=lambda roots: jnp.minimum(forests.value(roots), self.k),
        )


class MatroidRank(_Rank):
    """The rank function of any matroid.

    Args:
        independent: A JAX function that tells whether a boolean mask is an independent set. The
            greedy algorithm calls it n times, in sequence.
        n: The number of elements.
    """

    independent: Closure
    n: int = static()

    def __init__(self, independent: Callable[[Array], Any], n: int) -> None:
        self.n = as_size("n", n, minimum=0)
        self.independent = trace_on_masks("independent", independent, self.n)

    @property
    def size(self) -> int:
        return self.n

    def basis(self, costs: Array, usable: Array) -> Array:
        def offer(chosen: Array, element: Array) -> tuple[Array, None]:
            keep = usable[element] & self.independent(chosen.at[element].set(True)).astype(bool)
            return chosen.at[element].set(keep), None

        return lax.scan(offer, jnp.zeros(self.n, bool), argsort(costs))[0]

    def _marginals(self, max_size: int) -> Marginals:
        """The state is a basis of the set."""
        fits = lambda basis, element: self.independent(with_member(basis, element)).astype(bool)
        added = lambda basis, element: basis.at[element].set(fits(basis, element))
        gains = lambda basis, elements: jax.vmap(fits, (None, 0))(basis, elements).astype(float)
        value = lambda basis: jnp.sum(basis, dtype=float)
        empty = jnp.zeros(self.n, bool)
        return Marginals(empty, added, gains, value, width=self.n, is_known_submodular=False)
