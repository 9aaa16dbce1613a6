"""A factorisation of affinely independent atoms, updated as they come and go."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, when
from jaxcara.core.checks import cast
from jaxcara.core.numerics import divide, epsilon, mask_at, matmul, select
from jaxcara.domains.base import Domain
from jaxcara.primitives.cholesky import solve_with_factor
from jaxcara.primitives.factor import Entry, Factor
from jaxcara.primitives.reductions import argmin, dot, largest, square

LONG = 8  # An atom is long if its norm is this many times the mean of those that carry weight.


class _Attempt(NamedTuple):
    corral: Any
    change: Array  # of the weights, which is one in the new atom's slot
    move: Array  # of the point, by that change


class Corral(Factor):
    """The factor of a set of affinely independent atoms, which Wolfe calls a corral.

    It does not depend on the objective, so warm starts can keep it.
    """

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Unpickles. A factor of release 0.1.0 means something else, so it loses its members."""
        lengths = fields["lengths"] * ("lift" not in fields)
        vars(self).update(factor=fields["factor"], widths=fields["widths"], lengths=lengths)

    @classmethod
    def of(
        cls, domain: Domain, active: ActiveSet, warm: Any, wanted: Array | bool = True
    ) -> tuple["Corral", ActiveSet]:
        """Factorises an active set, and rewrites its point over independent atoms.

        Args:
            domain: The domain.
            active: The active set. Slot 0 must be occupied.
            warm: `None` if no other slot is occupied. Otherwise an earlier corral to reuse if it
                still fits the atoms, or anything else to factorise them afresh.
            wanted: Whether this batch member needs the result.
        """
        vertex = domain.vertex(jax.tree.map(lambda atoms: atoms[0], active.atoms))
        corral = cls.of_one(active.at(0), length_of(vertex.astype(active.weights.dtype)))
        if warm is None:
            return corral, active
        if isinstance(warm, Corral) and warm.factor.shape == corral.factor.shape:
            warm = cast(warm, corral.factor.dtype)
            corral = select(warm.fits(domain, active), warm, corral)
        return _insert_all(domain, corral, active, wanted)

    @classmethod
    def of_rows(cls, rows: Array, lengths: Array, members: Array) -> tuple["Corral", Array]:
        """Factorises the `members` among some vertices at once, and tells if that was accurate.

        The edges E from the shortest vertex to the others are the moves of changes of weights D.
        With Cholesky's EEᵀ = LLᵀ, the changes L⁻¹D have orthonormal moves M, up to an error
        I − MMᵀ that grows as the square of E's condition number. One step of Newton and Schulz
        squares that error.
        """
        size, dtype = len(rows), rows.dtype
        lengths = jnp.where(members, lengths, 0)
        anchor = argmin(jnp.where(members, lengths, jnp.inf))
        is_anchor = mask_at(anchor, size)
        has_edge = members & ~is_anchor
        # Row i of D is for the i-th slot that has an edge, so the rows of zeros come last.
        is_before = jnp.tri(size, k=-1, dtype=bool) & has_edge[None]
        ends = has_edge[None] & (jnp.sum(is_before, axis=1)[None] == jnp.arange(size)[:, None])
        is_used = jnp.any(ends, axis=1)
        changes = ends.astype(dtype) - (is_used[:, None] & is_anchor[None]).astype(dtype)

        edges, identity = matmul(changes, rows), jnp.eye(size, dtype=dtype)
        padding = jnp.where(is_used[None], 0, identity)
        factor = solve_with_factor(matmul(edges, edges.T) + padding, changes)
        moves = matmul(factor, rows)
        error = identity - padding - matmul(moves, moves.T)
        corral = cls(factor + matmul(error, factor) / 2, jnp.full(size, size, jnp.int32), lengths)
        return corral, jnp.all(jnp.abs(error) < accuracy.few_digits(error))

    def fits(self, domain: Domain, active: ActiveSet) -> Array:
        """Whether this still factorises the atoms, by a test on one change of weights."""
        pattern = jnp.cos(jnp.arange(active.capacity, dtype=self.factor.dtype))
        change = self.balanced(jnp.where(self.members, pattern, 0))
        products = domain.inner(active.atoms, self.members, domain.combine(active.atoms, change))
        error = largest(self.project(products) - change)
        return jnp.all(self.members == active.occupied) & (error < accuracy.few_digits(change))

    def add(
        self, domain: Domain, active: ActiveSet, slot: Array, wanted: Array
    ) -> tuple[Self, Array]:
        """Makes the atom in a slot a member, unless it depends on the others.

        Also returns a change of weights that is one in that slot, and moves the point least.
        """
        atoms, at = active.atoms, active.at(slot) & wanted
        vertex = domain.vertex(active.atom(slot)).astype(self.factor.dtype)
        length = length_of(vertex)

        def attempt(now: _Attempt, wanted: Array) -> _Attempt:
            products = domain.inner(atoms, now.corral.members & wanted, now.move)
            mask, is_retry = at & wanted, jnp.array(True)
            entry = Entry(mask, now.change, products, square(now.move), length, is_retry)
            corral, remainder = now.corral.append(entry)
            change = jnp.where(wanted, remainder, now.change)
            return _Attempt(corral, change, domain.combine(atoms, change))

        # If nearly all of the edge cancels, a second attempt orthogonalises what is left of it.
        anchor = argmin(jnp.where(self.members, -active.weights, 1))
        edge = vertex - domain.vertex(active.atom(anchor)).astype(vertex.dtype)
        start = _Attempt(self, at.astype(edge.dtype) - active.at(anchor).astype(edge.dtype), edge)
        is_outside = lambda now: jnp.any(at & ~now.corral.members) & jnp.any(self.members)
        corral, change, _ = repeat(is_outside, attempt, start, 2)
        is_first = at & ~jnp.any(self.members)
        return corral.replace(lengths=jnp.where(is_first, length, corral.lengths)), change

    def merge(self, kept: Array, freed: Array, share: Array, wanted: Array) -> Self:
        """Moves the atom in one slot a share of the way to that in another, and drops the other."""
        factor, share = self.factor, jnp.where(wanted, share, 0)
        column = factor[:, kept] / (1 - share)
        columns = jnp.stack([column, factor[:, freed] - share * column], axis=1)
        length = self.lengths[kept] + share * (self.lengths[freed] - self.lengths[kept])
        return self.replace(
            factor=factor.at[:, jnp.stack([kept, freed])].set(columns),
            lengths=self.lengths.at[kept].set(length),
        ).drop(freed, wanted)


def size_in_use(memory: Any, weights: Array) -> Array | float:
    """A bound on the size of the atoms that carry weight, which sets their combination's rounding.

    Any atom has about unit size in its frame. A method's `memory` may show that these are smaller,
    and then this is a few times their mean norm.
    """
    if not isinstance(memory, Corral):
        return 1.0
    return jnp.minimum(LONG * dot(weights, memory.lengths), 1)


def margins(lengths: Array, size: Array, gradient_norm: Array) -> Array:
    """How far above the others an atom's product with the gradient is to be kept.

    At the optimum those products are equal. But an atom that is far longer than the others has a
    far larger rounding error in its product. If that came out negative, the oracle would return
    this atom for ever, and never a short one that improves. So it gets a little more weight, which
    lifts its product clear of its rounding, and moves the point by only rounding.

    Args:
        lengths: The norms of some atoms.
        size: Their mean norm, by weight.
        gradient_norm: The norm of the gradient.

    Returns:
        Zero, except for an atom whose norm is over `LONG` times `size`.
    """
    return accuracy.jitter(size) * gradient_norm * jnp.maximum(lengths - LONG * size, 0)


def length_of(vertex: Array) -> Array:
    """The norm of a vertex in a frame's coordinates, kept above zero to mark it as a member."""
    return jnp.sqrt(square(vertex) + epsilon(vertex) ** 4)


class _Insertion(NamedTuple):
    corral: Corral
    weights: Array
    has_dropped: Array  # whether the factor has lost a member, whose rounding errors it keeps

    @property
    def is_placed(self) -> Array:
        return ~(self.weights > 0) | self.corral.members


def _insert_all(
    domain: Domain, corral: Corral, active: ActiveSet, wanted: Array | bool
) -> tuple[Corral, ActiveSet]:
    """Makes each occupied slot a member, or else frees it without moving the point."""

    def insert(now: _Insertion, wanted: Array) -> _Insertion:
        (corral, weights, has_dropped), slot = now, argmin(now.is_placed)
        corral, change = corral.add(domain, active.replace(weights=weights), slot, wanted)
        # Carathéodory's step. If the atom is dependent, that change of weights does not move the
        # point, and can be taken until some atom has no weight left.
        dependent = wanted & ~corral.members[slot]
        limits = jnp.where(change > 0, divide(weights, change), jnp.inf)
        emptied = argmin(limits)
        shifted = jnp.where(active.at(emptied), 0, weights - limits[emptied] * change)
        shifted = jnp.where(corral.members & ~active.at(emptied), positive(shifted), shifted)

        # Members that were nearly dependent leave errors in the factor for good. The change then
        # does move the point, and only a new factor of the atoms that are left can help.
        shift = square(domain.combine(active.atoms, change))
        terms = square(change * jnp.where(active.at(slot), largest(corral.lengths), corral.lengths))
        restarts = dependent & has_dropped & (shift > (2 * accuracy.rounding(shift)) ** 2 * terms)
        drops = dependent & ~restarts & (emptied != slot)
        corral = when(restarts, lambda: jax.tree.map(jnp.zeros_like, corral), corral)
        weights = jnp.where(dependent & ~restarts, shifted, weights)
        return _Insertion(corral.drop(emptied, drops), weights, drops | (has_dropped & ~restarts))

    unfinished = lambda now: wanted & ~now.is_placed[argmin(now.is_placed)]
    start = _Insertion(corral, active.weights, has_dropped=jnp.array(False))
    # Each new factor follows a drop, of which there is at most one per slot.
    limit = min(active.capacity * (active.capacity + 3), jnp.iinfo(jnp.int32).max)
    corral, weights, _ = repeat(unfinished, insert, start, limit)
    return corral, active.replace(weights=jnp.where(corral.members, weights, 0))


def positive(weights: Array) -> Array:
    """Keeps members' weights above zero until they are dropped, if several get there at once."""
    return jnp.maximum(weights, epsilon(weights) ** 3)
