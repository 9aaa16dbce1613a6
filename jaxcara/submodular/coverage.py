"""Functions that reward variety: coverage and the log-determinant."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import half_digits
from jaxcara.core.checks import as_array, as_floats, as_per_item, as_shaped
from jaxcara.core.numerics import matmul
from jaxcara.primitives.cholesky import cholesky, solve_with_factor
from jaxcara.primitives.graphs import cheapest_cover, components
from jaxcara.primitives.reductions import all_finite, largest
from jaxcara.primitives.rows import combine_rows
from jaxcara.primitives.sort import argsort, unsort
from jaxcara.submodular.base import SetFunction, is_whole
from jaxcara.submodular.facility import FacilityLocation
from jaxcara.submodular.marginals import Marginals, with_member

__all__ = ["Coverage", "FacilityLocation", "LogDet"]  # Older pickles look for the second here.


class Coverage(SetFunction):
    """The weight of the items that a set's elements cover.

    Args:
        incidence: A matrix with a row for each element, which is nonzero at the items it covers.
        weights: A nonnegative weight for each item, or one for all.

    Example:
        >>> float(jc.submodular.Coverage([[1, 1, 0], [0, 1, 0]])([True, True]))
        2.0
    """

    incidence: Array
    weights: Array

    def __init__(self, incidence: ArrayLike, weights: ArrayLike = 1.0) -> None:
        entries = as_array("incidence", incidence, ndim=2)
        self.incidence = jnp.asarray(entries != 0)
        weights = as_per_item("weights", weights, entries.shape[1], "item")
        self.weights = jnp.where(jnp.asarray(entries != entries).any(axis=0), jnp.nan, weights)

    @property
    def size(self) -> int:
        return self.incidence.shape[-2]

    def evaluate(self, mask: Array) -> Array:
        return jnp.sum(self.weights, where=jnp.any(self.incidence & mask[:, None], axis=0))

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        # No sort is needed: an item's weight goes to its cheapest coverer.
        return cheapest_cover(self.incidence, self.weights.astype(costs.dtype), costs)

    def parts(self) -> Array:
        elements = jnp.arange(self.size, dtype=jnp.int32)[:, None]
        leaders = jnp.min(jnp.where(self.incidence, elements, self.size), axis=0, keepdims=True)
        links = jnp.stack(jnp.broadcast_arrays(elements, leaders), axis=-1).reshape(-1, 2)
        return components(links, self.size, (self.incidence & (self.weights > 0)[None]).ravel())

    def is_valid(self) -> Array:
        return all_finite(self) & jnp.all(self.weights >= 0)

    def is_integer(self) -> Array:
        return is_whole(self.weights)

    def _marginals(self, max_size: int) -> Marginals:
        """The state is the mask of the items that are covered."""

        def gains(covered: Array, elements: Array) -> Array:
            rows = self.incidence[elements].astype(self.weights.dtype)
            return matmul(rows, jnp.where(covered, 0, self.weights))

        added = lambda covered, element: covered | self.incidence[element]
        value = lambda covered: jnp.sum(self.weights, where=covered)
        items = len(self.weights)
        return Marginals(jnp.zeros(items, bool), added, gains, value, width=items)


class LogDet(SetFunction):
    """The log-determinant of a set's principal submatrix of a positive definite `matrix`."""

    matrix: Array

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = as_floats("matrix", matrix, ndim=2)
        if self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"`matrix` must be square, but has shape {self.matrix.shape}.")

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def evaluate(self, mask: Array) -> Array:
        identity = jnp.eye(self.size, dtype=self.matrix.dtype)
        return jnp.sum(_log_pivots(jnp.where(jnp.outer(mask, mask), self.matrix, identity)))

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        order = argsort(costs)
        return unsort(order, _log_pivots(self.matrix[order][:, order])).astype(costs.dtype)

    def is_valid(self) -> Array:
        matrix = self.matrix
        symmetric = largest(matrix - matrix.T) <= half_digits(matrix) * largest(matrix)
        return symmetric & all_finite(_log_pivots(matrix))

    def _marginals(self, max_size: int) -> Marginals:
        """A gain is the logarithm of the pivot that its element would have in a Cholesky factor.

        The state holds the mask, the factor's columns so far as rows, and every element's pivot.
        """
        matrix, n = self.matrix, self.size

        def added(state: tuple[Array, ...], element: Array) -> tuple[Array, ...]:
            mask, rows, pivots = state
            row = matrix[element] - combine_rows(rows, None, rows[:, element])
            row /= jnp.sqrt(pivots[element])
            pivots = jnp.maximum(pivots - row**2, jnp.finfo(row.dtype).tiny)
            return with_member(mask, element), rows.at[jnp.sum(mask)].set(row), pivots

        def last_gains() -> Array:
            """An element that joins last has the pivot 1/(matrix⁻¹)ⱼⱼ."""
            inverse = solve_with_factor(matrix, jnp.eye(n, dtype=matrix.dtype))
            return -jnp.log(jnp.sum(inverse**2, axis=0))

        empty = jnp.zeros(n, bool), jnp.zeros((max_size, n), matrix.dtype), jnp.diag(matrix)
        gains = lambda state, elements: jnp.log(state[2][elements])
        return Marginals(empty, added, gains, lambda state: self.evaluate(state[0]), last_gains)


def _log_pivots(matrix: Array) -> Array:
    """Each pivot of a Cholesky factorisation is the ratio of two leading minors."""
    return 2 * jnp.log(jnp.diag(cholesky(matrix)))
