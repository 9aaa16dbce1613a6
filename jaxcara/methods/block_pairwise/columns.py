"""A few points of each block, with weights. Column generation calls them columns."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.module import Module, static
from jaxcara.core.numerics import divide
from jaxcara.primitives.rows import combine_rows, row_products


class Table(Module):
    """A linear map from a weight for each block and slot to the space of points.

    Attributes:
        rows: A vector for each block and slot, so its shape is (blocks, slots, dimension).
        groups: The number of `Blocks.groups`. A point has shape (groups, dimension).
    """

    rows: Array
    groups: int = static()

    def parts(self, weights: Array) -> Array:
        """Each block's weighted sum of its rows."""
        return jax.vmap(combine_rows, (0, None, 0))(self.rows, None, weights)

    def sizes(self, weights: Array) -> Array:
        """The same for the rows' absolute values, which are never stored."""
        add = lambda slot, total: total + weights[:, slot, None] * jnp.abs(self.rows[:, slot])
        return lax.fori_loop(0, weights.shape[1], add, jnp.zeros_like(self.rows[:, 0]), unroll=8)

    def combine(self, weights: Array) -> Array:
        """The point that those parts make."""
        weights = weights.reshape(self.groups, -1)
        return jax.vmap(combine_rows, (0, None, 0))(self.grouped(self.rows), None, weights)

    def products(self, used: Array, direction: Array) -> Array:
        """The transpose of `combine`, for the slots that are `used`. It is zero elsewhere."""
        rows, wanted = self.grouped(self.rows), used.reshape(self.groups, -1)
        products = jax.vmap(row_products, (0, None, 0, 0))(rows, None, wanted, direction)
        return products.reshape(used.shape)

    def grouped(self, vectors: Array) -> Array:
        """Some vectors for each block, as a matrix for each group."""
        return vectors.reshape(self.groups, -1, vectors.shape[-1])


class Columns(Module):
    """The part of each block, as a convex combination. A slot of zero weight is free.

    Attributes:
        table: The points that are combined.
        weights: A row for each block, which sums to one.
        atoms: The atom of each point, if all are to be vertices. With `None`, a block whose slots
            are full merges two of its points.
    """

    table: Table
    weights: Array
    atoms: Any = None

    @classmethod
    def of(cls, points: Array, atoms: Any, capacity: int, groups: int) -> "Columns":
        """The columns that have one point in each block."""
        more = lambda x: [(0, 0), (0, capacity - 1)] + [(0, 0)] * (x.ndim - 1)
        padded = lambda x: jnp.pad(x[:, None], more(x))
        weights = padded(jnp.ones(len(points), points.dtype))
        return cls(Table(padded(points), groups), weights, jax.tree.map(padded, atoms))

    def with_room(self, wanted: Array) -> Self:
        """The same parts with a free slot in each block, if points may be merged.

        A full block replaces its two lightest points by their weighted mean.
        """
        if self.atoms is not None:
            return self
        blocks, slots = jnp.arange(len(self.weights)), jnp.arange(self.weights.shape[1])[None]
        lightest = jnp.argmin(self.weights, axis=1)
        second = jnp.argmin(jnp.where(slots == lightest[:, None], jnp.inf, self.weights), axis=1)
        moved = jnp.where(wanted, self.weights[blocks, lightest], 0)
        share = divide(moved, moved + self.weights[blocks, second])[:, None]
        rows = self.table.rows
        mean = (1 - share) * rows[blocks, second] + share * rows[blocks, lightest]
        weights = self.weights.at[blocks, lightest].add(-moved).at[blocks, second].add(moved)
        return self.replace(table=self._written(second, mean), weights=weights)

    def with_vertices(self, vertices: Array, atoms: Any) -> tuple[Self, Array]:
        """Puts a vertex into a free slot of each block that has one, and gives a mask of those.

        Their weights are still zero.
        """
        count, capacity = self.weights.shape
        has_room = jnp.min(self.weights, axis=1) == 0
        slot = jnp.where(has_room, jnp.argmin(self.weights, axis=1), capacity)
        new = self.replace(table=self._written(slot, vertices))
        if self.atoms is not None:
            write = lambda held, atom: held.at[jnp.arange(count), slot].set(atom, mode="drop")
            new = new.replace(atoms=jax.tree.map(write, self.atoms, atoms))
        return new, jnp.arange(capacity)[None] == slot[:, None]

    def _written(self, slots: Array, points: Array) -> Table:
        places = self.table.rows.at[jnp.arange(len(slots)), slots]
        return self.table.replace(rows=places.set(points, mode="drop", unique_indices=True))
