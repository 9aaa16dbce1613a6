"""A factorisation of affinely independent atoms, updated as they come and go."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.active_set import ActiveSet, first
from jaxcara.core.batching import repeat, when
from jaxcara.core.checks import cast
from jaxcara.core.module import Module
from jaxcara.core.numerics import divide, dot, epsilon, largest, select
from jaxcara.domains.base import Domain
from jaxcara.primitives.factor import factor_solve, factor_update


class Corral(Module):
    """The inverse factor of a set of affinely independent atoms, which Wolfe calls a corral.

    Give every vertex a the extra coordinate s, so that affine independence becomes linear
    independence, and stack the lifted vertices as the rows of A. The factor W makes the rows of
    WA orthonormal, so WᵀW = (AAᵀ)⁻¹. Unlike a Cholesky factor it is applied by products, with no
    sequential substitution. It does not depend on the objective, so warm starts can keep it.

    Attributes:
        factor: W. The row and the column of a free slot are zero.
        widths: Row i of W is zero from `widths[i]` on. W is triangular until an atom is dropped.
        ones: (AAᵀ)⁻¹ times a vector of ones.
        lengths: The norm of each lifted vertex, and zero in free slots.
        lift: s².
    """

    factor: Array
    widths: Array
    ones: Array
    lengths: Array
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
        square = dot(vertex, vertex)
        lift = jnp.maximum(square, reach)
        lift = jnp.where(lift > 0, lift, 1)
        row = active.at(jnp.int32(0)) * lax.rsqrt(square + lift)
        corral = cls(
            jnp.outer(row > 0, row), (row > 0).astype(jnp.int32), row**2, divide(1, row), lift
        )
        if warm is None:
            return corral, active
        if isinstance(warm, Corral) and warm.factor.shape == corral.factor.shape:
            warm = cast(warm, lift.dtype)
            corral = select(warm.fits(domain, active), warm, corral)

        def pending(carry: tuple[Corral, Array]) -> Array:
            return wanted & (carry[1] > 0) & ~carry[0].members

        def insert(carry: tuple[Corral, Array], wanted: Array) -> tuple[Corral, Array]:
            (corral, weights), slot = carry, first(pending(carry))
            corral, shadow = corral.add(domain, active.atoms, active.atom(slot), slot, wanted)
            # Carathéodory's step. A dependent atom equals its shadow, so weight can pass from one
            # to the other, without moving the point, until some atom has none left.
            dependent = wanted & ~corral.members[slot]
            loss = active.at(slot) - shadow
            limits = jnp.where(loss > 0, divide(weights, loss), jnp.inf)
            emptied = first(limits == jnp.min(limits))
            shifted = jnp.where(active.at(emptied), 0, weights - limits[emptied] * loss)
            shifted = jnp.where(corral.members & ~active.at(emptied), positive(shifted), shifted)
            corral, _ = corral.drop(emptied, dependent & (emptied != slot))
            return corral, jnp.where(dependent, shifted, weights)

        unfinished = lambda carry: jnp.any(pending(carry))
        corral, weights = repeat(unfinished, insert, (corral, active.weights), 3 * active.capacity)
        return corral, active.replace(weights=jnp.where(corral.members, weights, 0))

    @property
    def members(self) -> Array:
        return self.lengths > 0

    def fits(self, domain: Domain, active: ActiveSet) -> Array:
        """Whether this still factorises the atoms, by a test on one vector."""
        vector = self.members * jnp.cos(jnp.arange(active.capacity, dtype=self.lift.dtype))
        image = domain.inner(active.atoms, self.members, domain.combine(active.atoms, vector))
        error = largest(self.solve((image + self.lift * jnp.sum(vector))[None])[0] - vector)
        return jnp.all(self.members == active.occupied) & (error < epsilon(vector) ** 0.25)

    def solve(self, vectors: Array, wanted: Array | bool = True) -> Array:
        """(AAᵀ)⁻¹ v for each row v, or zero if not `wanted`."""
        return factor_solve(self.factor, jnp.where(wanted, self.widths, 0), vectors)

    def balance(self, solved: Array) -> Array:
        """Turns (AAᵀ)⁻¹ g into the solution of AAᵀδ = g + λ whose entries sum to zero.

        If g holds the products of the vertices with some vector, then δ combines them into that
        vector's projection onto the corral's affine directions.
        """
        return solved - self.ones * divide(jnp.sum(solved), jnp.sum(self.ones))

    def project(self, products: Array, wanted: Array | bool = True) -> Array:
        """The δ of `balance`, from g."""
        return self.balance(self.solve(self.centre(products)[None], wanted)[0])

    def centre(self, products: Array) -> Array:
        """Removes the mean over the members, which would only add rounding error."""
        mean = jnp.mean(products, where=self.members)
        return jnp.where(self.members, products - mean, 0)

    def add(
        self,
        domain: Domain,
        atoms: Any,
        atom: Any,
        slot: Array,
        wanted: Array,
        products: Array | None = None,
        rider: Array | None = None,
    ) -> tuple[Self, Array]:
        """Puts an atom in a free slot, by one step of Gram-Schmidt, unless it is dependent.

        Args:
            domain: The domain.
            atoms: The atoms of all slots.
            atom: The new atom.
            slot: Its slot.
            wanted: Whether to add it.
            products: Its products with the atoms of all slots, if known.
            rider: A vector to solve for in the same pass over W.

        Returns:
            The new corral, and its `solve` of the rider. Without a rider, the weights that
            combine the old members into the nearest point to the atom in their span.
        """
        vertex = domain.vertex(atom)
        products = domain.inner(atoms, self.members, vertex) if products is None else products
        products = jnp.where(self.members, products + self.lift, 0)
        square = dot(vertex, vertex) + self.lift
        vectors = products[None] if rider is None else jnp.stack([products, rider])
        solved = self.solve(vectors, wanted if rider is None else True)
        shadow = solved[0]

        def orthogonalise_again() -> tuple[Array, Array]:
            rest, rest_lift = vertex - domain.combine(atoms, shadow), 1 - jnp.sum(shadow)
            left = jnp.where(
                self.members,
                domain.inner(atoms, self.members & wanted, rest) + self.lift * rest_lift,
                0,
            )
            more = self.solve(left[None], wanted)[0]
            height = dot(rest, rest) + self.lift * rest_lift**2 - dot(more, left)
            # The new row of WA is off by rounding/height, and that error never leaves the factor.
            terms = square + jnp.sum((shadow * self.lengths) ** 2)
            rounding = (64 * epsilon(height)) ** 2 * terms + dot(more, left) / 64
            return shadow + more, jnp.where(height > rounding, height, 0)

        # The squared height above the span is a difference. If most of it cancels, measure it.
        height = square - dot(products, shadow)
        shadow, height = when(
            wanted & (height < square / 64), orthogonalise_again, (shadow, height)
        )
        added = wanted & (height > 0)

        here = jnp.arange(len(shadow)) == slot
        row = jnp.where(added, (here - shadow) * lax.rsqrt(height), 0)
        corral = self.replace(
            factor=self.factor.at[jnp.where(added, slot, len(row))].set(row, mode="drop"),
            widths=jnp.where(
                here & added, jnp.maximum(jnp.max(self.widths), slot + 1), self.widths
            ),
            ones=self.ones + row * jnp.sum(row),
            lengths=jnp.where(here & added, jnp.sqrt(square), self.lengths),
        )
        return corral, shadow if rider is None else solved[1] + row * dot(row, rider)

    def drop(self, slot: Array, wanted: Array) -> tuple["Corral", Array]:
        """Frees a slot.

        Returns:
            The new corral, and the change of weights that alters this slot's weight while moving
            the point as little as possible.
        """
        here = (jnp.arange(len(self.ones)) == slot) & wanted
        column = jnp.where(wanted, self.factor[:, slot], 0)
        solved = self.solve(here.astype(column.dtype)[None], wanted)[0]
        # Reflect the column onto its own row. Then no other row involves this atom.
        length = jnp.where(column[slot] < 0, -1, 1) * jnp.sqrt(solved[slot])
        mirror = column + length * here
        image = solved + length * self.factor[slot]
        left = mirror * divide(-1, length * mirror[slot])
        factor = factor_update(self.factor, left, jnp.where(wanted, image, 0))
        cleared = jnp.where(wanted, slot, len(column))
        factor = factor.at[cleared].set(0, mode="drop").at[:, cleared].set(0, mode="drop")
        ones = jnp.where(here, 0, self.ones - solved * divide(self.ones[slot], solved[slot]))
        widths = jnp.where(here, 0, jnp.where(column != 0, jnp.max(self.widths), self.widths))
        corral = Corral(factor, widths, ones, jnp.where(here, 0, self.lengths), self.lift)
        return corral, self.balance(solved)

    def permuted(self, order: Array) -> "Corral":
        """The corral of the same atoms, with slot i taking over from slot `order[i]`."""
        lengths = self.lengths[order]
        widths = jnp.where(lengths > 0, len(order), 0).astype(jnp.int32)
        return Corral(self.factor[order][:, order], widths, self.ones[order], lengths, self.lift)


def positive(weights: Array) -> Array:
    """Keeps members' weights above zero until they are dropped, if several get there at once."""
    return jnp.maximum(weights, epsilon(weights) ** 3)
