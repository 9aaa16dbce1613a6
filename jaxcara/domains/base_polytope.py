"""Base polytopes of submodular functions, and of matroids."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcara.capabilities import Faces, Projection, Record, Scaling
from jaxcara.core.checks import as_shaped, require_type
from jaxcara.divergences import Divergence
from jaxcara.domains.symmetric import Symmetric
from jaxcara.primitives.isotonic import isotonic
from jaxcara.primitives.pooling import block_means, labels_of
from jaxcara.primitives.sort import argsort, unsort
from jaxcara.submodular import GraphicRank, MatroidRank, PartitionRank, SetFunction


class BasePolytope(Symmetric):
    """The x with x(S) ≤ f(S) − f(∅) for every set S, and equality for the whole set.

    Its oracle is Edmonds' greedy algorithm. Solvers also accept the set function itself.

    Example:
        >>> f = jc.submodular.Coverage([[1, 1, 0], [0, 1, 1]])
        >>> jc.project(jc.domains.BasePolytope(f), jnp.array([5.0, 0.0])).point
        Array([2., 1.], dtype=float32)
    """

    function: SetFunction

    def __init__(self, f: SetFunction) -> None:
        require_type("f", f, SetFunction, "jc.submodular.Function(function, n)")
        self.function = f

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.function.size,)

    def is_valid(self) -> Array:
        return self.function.is_valid()

    def prepared(self, like: Array) -> "BasePolytope":
        return self  # a user's function is traced for the types it has, and `greedy` converts

    def oracle(self, direction: Array) -> Array:
        return self.best_atom(as_shaped("direction", direction, self.point_shape))

    def best_atom(self, direction: Array) -> Array:
        return self.function.greedy(direction)

    def capabilities(self) -> tuple[Record, ...]:
        return (
            Projection(self._exact_projection, self._is_cardinality_based),
            Faces(self._face_projection, flat=True, needs_distinct_multipliers=True),
            Scaling(without_normal=self._remove_normal, fixed_sum=True),
            *super().capabilities(),
        )

    def _is_cardinality_based(self, divergence: Divergence) -> bool:
        return jax.eval_shape(lambda f: f.increments(), self.function) is not None

    def descending(self, dtype: DTypeLike) -> Array:
        increments = self.function.increments()
        assert increments is not None
        return increments.astype(dtype)

    def _remove_normal(self, y: Array) -> Array:
        # Each part has a fixed sum. Removing the mean first leaves a small, exact difference.
        parts = self.function.parts()
        order = argsort(parts)
        labels = unsort(order, labels_of(parts[order] != jnp.roll(parts[order], 1)))
        return y - block_means(y, labels) + block_means(self.function.greedy(y), labels)

    def _face_projection(self, y: Array, point: Array, gradient: Array) -> Array:
        """Projects onto the face of the tight chain.

        Only prefixes of the gradient's order can be tight. Projecting under those constraints
        alone is an isotonic regression, and its blocks are the links of the chain.
        """
        order, vertex = argsort(gradient), self.function.greedy(gradient)
        excess = vertex - y
        levels = isotonic(lax.stop_gradient(excess)[order], jnp.ones_like(y))
        # A function that is a sum over parts also fixes each part's sum within a link.
        within = argsort(self.function.parts()[order])
        order, levels = order[within], levels[within]
        parts = self.function.parts()[order]
        opens = (levels != jnp.roll(levels, 1)) | (parts != jnp.roll(parts, 1))
        return y + block_means(excess, unsort(order, labels_of(opens)))


class PartitionMatroid(BasePolytope):
    """The hull of the sets with `capacities[g]` elements of each group g, or all if it has fewer.

    Args:
        groups: The group of each element, from 0.
        capacities: A whole number for each group.
    """

    def __init__(self, groups: ArrayLike, capacities: ArrayLike) -> None:
        super().__init__(PartitionRank(groups, capacities))


class SpanningTrees(BasePolytope):
    """The hull of a graph's spanning trees, as masks over its edges. It is empty if there are none.

    Example:
        >>> triangle = jc.domains.SpanningTrees([(0, 1), (1, 2), (0, 2)], 3)
        >>> triangle.oracle(jnp.array([1.0, 5.0, 2.0]))
        Array([1., 0., 1.], dtype=float32)
    """

    function: GraphicRank

    def __init__(self, edges: Any, num_nodes: int) -> None:
        super().__init__(GraphicRank(edges, num_nodes))

    def is_empty(self) -> Array:
        forest = self.function.evaluate(jnp.ones(self.function.size, bool))
        return forest < self.function.num_nodes - 1


class Matroid(BasePolytope):
    """The hull of the bases of any matroid on n elements.

    Args:
        independent: A JAX function that tells whether a boolean mask is an independent set.
        n: The number of elements.
    """

    def __init__(self, independent: Callable[[Array], Any], n: int) -> None:
        super().__init__(MatroidRank(independent, n))
