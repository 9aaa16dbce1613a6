"""A factorisation of affinely independent atoms, updated as they come and go."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, when
from jaxcara.core.checks import cast
from jaxcara.core.numerics import divide, epsilon, select
from jaxcara.domains.base import Domain
from jaxcara.primitives.factor import Factor
from jaxcara.primitives.reductions import argmin, dot, largest, square, total


class Corral(Factor):
    """The factor of a set of affinely independent atoms, which Wolfe calls a corral.

    Every vertex gets the same extra coordinate, so that affine independence becomes linear
    independence. The factor does not depend on the objective, so warm starts can keep it.

    Attributes:
        lift: The square of that coordinate.
    """

    lift: Array

    @classmethod
    def of(
        cls, domain: Domain, active: ActiveSet, reach: Array, warm: Any, wanted: Array | bool = True
    ) -> tuple["Corral", ActiveSet]:
        """Factorises an active set, and rewrites its point over independent atoms.

        Args:
            domain: The domain.
            active: The active set. Slot 0 must be occupied.
            reach: The squared distance over which the point is expected to move.
            warm: `None` if no other slot is occupied. Otherwise an earlier corral to reuse if it
                still fits the atoms, or anything else to factorise them afresh.
            wanted: Whether this batch member needs the result.
        """
        vertex = domain.vertex(jax.tree.map(lambda atoms: atoms[0], active.atoms))
        lift = jnp.maximum(square(vertex), reach)
        lift = jnp.where(lift > 0, lift, 1)
        row = active.at(jnp.int32(0)) * lax.rsqrt(square(vertex) + lift)
        corral = cls(
            jnp.outer(row > 0, row), (row > 0).astype(jnp.int32), row**2, divide(1, row), lift
        )
        if warm is None:
            return corral, active
        if isinstance(warm, Corral) and warm.factor.shape == corral.factor.shape:
            warm = cast(warm, lift.dtype)
            corral = select(warm.fits(domain, active), warm, corral)
        return _insert_all(domain, corral, active, wanted)

    def fits(self, domain: Domain, active: ActiveSet) -> Array:
        """Whether this still factorises the atoms, by a test on one vector."""
        vector = self.members * jnp.cos(jnp.arange(active.capacity, dtype=self.lift.dtype))
        image = domain.inner(active.atoms, self.members, domain.combine(active.atoms, vector))
        error = largest(self.solve(image + self.lift * total(vector)) - vector)
        return jnp.all(self.members == active.occupied) & (error < epsilon(vector) ** 0.25)

    def add(
        self,
        domain: Domain,
        atoms: Any,
        atom: Any,
        slot: Array,
        wanted: Array,
        products: Array | None = None,
    ) -> tuple[Self, Array]:
        """Puts an atom in a free slot, by one step of Gram-Schmidt, unless it is dependent.

        Args:
            domain: The domain.
            atoms: The atoms of all slots.
            atom: The new atom.
            slot: Its slot.
            wanted: Whether to add it.
            products: Its products with the atoms of all slots, if known.

        Returns:
            The new corral, and the atom's shadow: the weights that combine the old members into
            the nearest point to it in their span.
        """
        vertex = domain.vertex(atom)
        products = domain.inner(atoms, self.members, vertex) if products is None else products
        products = jnp.where(self.members, products + self.lift, 0)
        lifted_square = square(vertex) + self.lift
        shadow = self.solve(products, wanted)

        def orthogonalise_again() -> tuple[Array, Array]:
            rest, rest_lift = vertex - domain.combine(atoms, shadow), 1 - total(shadow)
            left = domain.inner(atoms, self.members & wanted, rest) + self.lift * rest_lift
            left = jnp.where(self.members, left, 0)
            more = self.solve(left, wanted)
            overlap = dot(more, left)
            height = square(rest) + self.lift * rest_lift**2 - overlap
            # The new row of WA is off by rounding/height, and that error never leaves the factor.
            terms = lifted_square + square(shadow * self.lengths)
            rounding = (accuracy.rounding(height)) ** 2 * terms + overlap / 64
            return shadow + more, jnp.where(height > rounding, height, 0)

        # The squared height above the span is a difference. If most of it cancels, measure it.
        height = lifted_square - dot(products, shadow)
        cancels = wanted & (height < lifted_square / 64)
        shadow, height = when(cancels, orthogonalise_again, (shadow, height))
        return self.append(slot, shadow, height, lifted_square, wanted), shadow


class _Progress(NamedTuple):
    corral: Corral
    weights: Array
    worn: Array  # whether the factor has lost a member, and so carries that member's errors

    @property
    def settled(self) -> Array:
        return ~(self.weights > 0) | self.corral.members


def _insert_all(
    domain: Domain, corral: Corral, active: ActiveSet, wanted: Array | bool
) -> tuple[Corral, ActiveSet]:
    """Makes each occupied slot a member, or else frees it without moving the point."""

    def insert(progress: _Progress, wanted: Array) -> _Progress:
        (corral, weights, worn), slot = progress, argmin(progress.settled)
        corral, shadow = corral.add(domain, active.atoms, active.atom(slot), slot, wanted)
        # Carathéodory's step. A dependent atom equals its shadow, so weight can pass from one
        # to the other, without moving the point, until some atom has none left.
        dependent = wanted & ~corral.members[slot]
        loss = active.at(slot) - shadow
        limits = jnp.where(loss > 0, divide(weights, loss), jnp.inf)
        emptied = argmin(limits)
        shifted = jnp.where(active.at(emptied), 0, weights - limits[emptied] * loss)
        shifted = jnp.where(corral.members & ~active.at(emptied), positive(shifted), shifted)

        # Members that were nearly dependent spoil the factor for good. The shadow then misses
        # its atom, and only a new factor of the atoms that are left can help.
        miss = square(domain.combine(active.atoms, loss)) + corral.lift * total(loss) ** 2
        terms = corral.lift + square(shadow * corral.lengths)
        spoilt = dependent & worn & (miss > (128 * epsilon(miss)) ** 2 * terms)
        empty = lambda: jax.tree.map(jnp.zeros_like, corral).replace(lift=corral.lift)
        drops = dependent & ~spoilt & (emptied != slot)
        corral = when(spoilt, empty, corral).drop(emptied, drops)
        weights = jnp.where(dependent & ~spoilt, shifted, weights)
        return _Progress(corral, weights, drops | (worn & ~spoilt))

    unfinished = lambda progress: wanted & ~progress.settled[argmin(progress.settled)]
    start = _Progress(corral, active.weights, jnp.array(False))
    # Each new factor follows a drop, of which there is at most one per slot.
    limit = min(active.capacity * (active.capacity + 3), jnp.iinfo(jnp.int32).max)
    corral, weights, _ = repeat(unfinished, insert, start, limit)
    return corral, active.replace(weights=jnp.where(corral.members, weights, 0))


def positive(weights: Array) -> Array:
    """Keeps members' weights above zero until they are dropped, if several get there at once."""
    return jnp.maximum(weights, epsilon(weights) ** 3)
