"""A convex combination of atoms, held in buffers of fixed size."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcara.core.module import Module
from jaxcara.core.numerics import mask_at


class Noted(NamedTuple):
    """An atom with a note, which travels with it but plays no part in comparisons."""

    atom: Any
    note: Any


class ActiveSet(Module):
    """Atoms in slots, with their weights.

    A slot is free when its weight is zero. It keeps its last atom until another is stored
    there, so dropping an atom moves nothing. No atom is in two occupied slots.

    Attributes:
        atoms: A pytree with a row for each slot. See `Domain.combine`.
        weights: One for each slot.
    """

    atoms: Any
    weights: Array

    @classmethod
    def of(cls, atom: Any, capacity: int, dtype: DTypeLike) -> "ActiveSet":
        """The set that holds one atom."""
        return cls(jax.tree.map(lambda leaf: leaf[None], atom), jnp.ones(1, dtype)).padded(capacity)

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.weights.shape[-1]

    @property
    def occupied(self) -> Array:
        """A mask of the slots that have weight."""
        return self.weights > 0

    @property
    def size(self) -> Array:
        """The number of occupied slots."""
        return jnp.sum(self.occupied, dtype=jnp.int32)

    def atom(self, slot: Array | int) -> Any:
        """The atom in a slot."""
        return jax.tree.map(lambda atoms: atoms[slot], self.atoms)

    def at(self, slot: Array | int) -> Array:
        """A mask that is set at one slot."""
        return mask_at(slot, self.capacity)

    def slot_for(self, atom: Any) -> Array:
        """The slot that holds `atom`, else a free one, else `capacity`."""

        def matches(atoms: Array, leaf: Array) -> Array:
            return jnp.all(atoms == leaf[None], axis=tuple(range(1, atoms.ndim)))

        pair = (self.atoms.atom, atom.atom) if isinstance(atom, Noted) else (self.atoms, atom)
        same = jax.tree.leaves(jax.tree.map(matches, *pair))
        holds = functools.reduce(jnp.logical_and, same, self.occupied)
        # One search does both jobs: every match comes before every free slot.
        slots = jnp.arange(self.capacity, dtype=jnp.int32)
        free = jnp.where(self.occupied, self.capacity, slots)
        best = jnp.min(jnp.where(holds, slots - self.capacity, free))
        return jnp.where(best < 0, best + self.capacity, best)

    def store(self, slot: Array, atom: Any, wanted: Array) -> Self:
        """Writes an atom into a slot if `wanted`, in place. The weights stay as they are."""
        slot = jnp.where(wanted, slot, self.capacity)

        def write(atoms: Array, leaf: Array) -> Array:
            if atoms.ndim == 1:  # a select fuses with its neighbours, and a scatter does not
                return jnp.where(self.at(slot), leaf, atoms)
            return atoms.at[slot].set(leaf, mode="drop")

        return self.replace(atoms=jax.tree.map(write, self.atoms, atom))

    def store_at(self, mask: Array, atom: Any, slot: Array | None = None) -> Self:
        """The same, for the slot at which a mask is set, if any. Giving `slot` saves a search."""

        def write(atoms: Array, leaf: Array) -> Array:
            if atoms.ndim == 1:
                return jnp.where(mask, leaf, atoms)
            if slot is None:
                return atoms.at[first(mask)].set(leaf, mode="drop")
            row = jnp.where(mask[slot], leaf.astype(atoms.dtype), atoms[slot])
            return lax.dynamic_update_index_in_dim(atoms, row, slot, 0)

        return self.replace(atoms=jax.tree.map(write, self.atoms, atom))

    def plus(
        self, atom: Any, weight: Any, wanted: Array, slot: Array | None = None
    ) -> tuple[Self, Array]:
        """Adds weight to an atom, new or not, if `wanted`. Also tells whether that was done.

        `slot` is its `slot_for`, if that is known.
        """
        slot = self.slot_for(atom) if slot is None else slot
        done = wanted & (slot < self.capacity)
        weights = self.weights + jnp.where(self.at(slot) & done, weight, 0)
        return self.store(slot, atom, done).replace(weights=weights), done

    def normalised(self) -> Self:
        """The same set, with weights that sum to one."""
        return self.replace(weights=self.weights / jnp.sum(self.weights))

    def packing_order(self) -> Array:
        """The permutation of slots that puts the occupied ones first, keeping their order."""
        return jnp.argsort(~self.occupied).astype(jnp.int32)

    def packed(self) -> Self:
        """The same set, with the occupied slots first and zeros in the others."""
        order = self.packing_order()
        moved = jax.tree.map(lambda leaf: leaf.at[order].get(mode="clip"), self)
        blank = lambda leaf: jax.vmap(jnp.where)(moved.occupied, leaf, jnp.zeros_like(leaf))
        return moved.replace(atoms=jax.tree.map(blank, moved.atoms))

    def padded(self, capacity: int) -> Self:
        """The same set, with free slots added up to `capacity`."""
        extra = (0, capacity - self.capacity)
        return jax.tree.map(lambda leaf: jnp.pad(leaf, [extra] + [(0, 0)] * (leaf.ndim - 1)), self)


class Span(NamedTuple):
    """A point as a combination of atoms, with enough others to span its face.

    Attributes:
        active: The atoms and their weights.
        on_face: A mask of the atoms that are on the face.
        corral: Their factor, if it is known.
        gradient: The gradient plus a small random normal of the face, if that is known. No two of
            its multipliers tie.
    """

    active: ActiveSet
    on_face: Array
    corral: Any = None
    gradient: Array | None = None


class Directory(NamedTuple):
    """The slot of every vertex, for a packed set of row indices that only grows.

    With it, adding an atom takes a few single reads and writes, and no search through the slots.
    """

    slots: Array  # or the capacity, for a vertex that has none
    size: Array

    @classmethod
    def of(cls, active: ActiveSet, num_vertices: int) -> "Directory":
        held = jnp.where(active.occupied, active.atoms, num_vertices)
        blank = jnp.full(num_vertices, active.capacity, jnp.int32)
        slots = blank.at[held].set(jnp.arange(active.capacity, dtype=jnp.int32), mode="drop")
        return cls(slots, active.size)

    def tally(
        self, active: ActiveSet, atom: Array, wanted: Array
    ) -> tuple["Directory", ActiveSet, Array]:
        """Does `active.plus(atom, 1, wanted)`, and returns the new directory before its results."""
        slot = jnp.minimum(self.slots[atom], self.size)
        done = wanted & (slot < active.capacity)
        place = jnp.where(done, slot, active.capacity)
        counted = ActiveSet(
            active.atoms.at[place].set(atom, mode="drop"),
            active.weights.at[place].add(1, mode="drop"),
        )
        slots = self.slots.at[atom].min(place)
        return Directory(slots, self.size + jnp.int32(done & (slot == self.size))), counted, done


def first(mask: Array) -> Array:
    """The index of the first set entry, or the length of `mask` if there is none."""
    indices = jnp.arange(mask.size, dtype=jnp.int32)
    return jnp.min(jnp.where(mask, indices, mask.size), initial=mask.size)


def draw(key: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Draws indices in proportion to `weights`, and never one whose weight is zero."""
    # A parallel cumulative sum can step up across a zero by rounding. The running maximum over
    # the positive entries cannot, and thresholds in (0, total] land only where it steps up.
    totals = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    thresholds = totals[-1] * (1 - jax.random.uniform(key, shape, weights.dtype))
    return jnp.minimum(jnp.searchsorted(totals, thresholds), weights.size - 1).astype(jnp.int32)
