"""Functions of a set's size, and of its total weight."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import noise
from jaxcara.core.checks import as_floats, as_shaped, as_size
from jaxcara.primitives.reductions import all_finite, largest
from jaxcara.primitives.sort import argsort, arrange
from jaxcara.submodular.base import SetFunction, clipped, is_whole
from jaxcara.submodular.marginals import Marginals, with_member


class Cardinality(SetFunction):
    """f(S) = g(|S|), for a concave g. Projections onto its base polytope are exact.

    Args:
        g: The n + 1 values g(0), ..., g(n), or a function that gives them.
        n: The number of elements, if `g` is a function.

    Example:
        >>> f = jc.submodular.Cardinality(lambda size: jnp.minimum(size, 2), 4)
        >>> jc.project(f, jnp.array([3.0, 0.5, 0.5, -2.0])).point
        Array([1. , 0.5, 0.5, 0. ], dtype=float32)
    """

    values: Array

    def __init__(self, g: ArrayLike | Callable[[Array], Array], n: int | None = None) -> None:
        if callable(g):
            if n is None:
                raise TypeError("`n`, the number of elements, is needed when `g` is a function.")
            g = jax.vmap(g)(jnp.arange(as_size("n", n, minimum=0) + 1))
        self.values = as_floats("g", g, ndim=1)
        if len(self.values) == 0 or n not in (None, self.size):
            raise ValueError(f"`g` must have n + 1 values, from g(0), but has {len(self.values)}.")

    @property
    def size(self) -> int:
        return self.values.shape[-1] - 1

    def evaluate(self, mask: Array) -> Array:
        return self.values[jnp.sum(mask)]

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        return arrange(costs, jnp.diff(self.values).astype(costs.dtype))

    def increments(self) -> Array:
        increments = jnp.diff(self.values)
        return increments[argsort(-increments)]  # rounding can leave them slightly out of order

    def is_valid(self) -> Array:
        rounding = noise(self.values) * largest(self.values)
        return all_finite(self) & jnp.all(jnp.diff(self.values, n=2) <= rounding)

    def is_integer(self) -> Array:
        return is_whole(self.values)

    def _marginals(self, max_size: int) -> Marginals:
        """The state is the set's size."""
        steps = jnp.diff(self.values)
        gains = lambda size, elements: jnp.broadcast_to(steps[size], elements.shape)
        value = lambda size: self.values[size]
        return Marginals(jnp.int32(0), lambda size, _: size + 1, gains, value, lambda: steps[-1])


class Modular(SetFunction):
    """f(S) = the sum of `weights` over S. The weights may have either sign.

    For `minimize_submodular`, −∞ forces an element into the set, and +∞ keeps it out. For
    `maximize_submodular`, −∞ keeps it out.
    """

    weights: Array

    def __init__(self, weights: ArrayLike) -> None:
        self.weights = as_floats("weights", weights, ndim=1)

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    def evaluate(self, mask: Array) -> Array:
        return jnp.sum(self.weights, where=mask)

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        return self.weights.astype(costs.dtype)

    def parts(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32)

    def is_integer(self) -> Array:
        return is_whole(self.weights)

    def capped(self, limit: Array) -> SetFunction:
        return self.replace(weights=clipped(self.weights, limit))

    def magnitude(self, mask: Array) -> Array:
        return jnp.sum(jnp.abs(self.weights), where=mask)

    def _marginals(self, max_size: int) -> Marginals:
        empty, gains = jnp.zeros(self.size, bool), lambda _, elements: self.weights[elements]
        return Marginals(empty, with_member, gains, self.evaluate, lambda: self.weights)
