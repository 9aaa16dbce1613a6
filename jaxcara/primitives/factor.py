"""An orthonormal basis for the moves within the affine hull of some vectors, as they come and go.

Stack the vectors as the rows of A. A change of weights d with Σd = 0 moves their combination by
Aᵀd. Each row of the factor W is such a change, and their moves, the rows of WA, are orthonormal.
So the change whose move is nearest to a vector u is WᵀW(Au), which takes two products and no
sequential substitution. Both updates of W have rank one:

    add     d ← a change that gives the new vector a weight of one
            d ← d − WᵀW(AAᵀd), and its move scaled to length one is the new row
    drop    reflect the rows so that only the last involves the vector, and delete that row

XLA must pass over all of W, in every batch member. The kernels skip its zeros.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core import accuracy
from jaxcara.core.module import Module
from jaxcara.core.numerics import divide, epsilon, matmul, select
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.reductions import dot, square
from jaxcara.primitives.search import fused_sums, least

_MIN_REMAINDER = 1 / 64  # Reorthogonalise a move if less than this share of its square is left.


class Entry(NamedTuple):
    """A vector that is about to join.

    Attributes:
        at: A mask of its slot, which is empty if nothing is to join.
        change: A change of weights d that is one in that slot, and sums to zero.
        products: Those of the members with its move Aᵀd.
        square: The squared length of that move.
        length: The norm of the vector, or any positive number if that is zero.
        is_retry: Whether d has been made orthogonal to the rows once already.
    """

    at: Array
    change: Array
    products: Array
    square: Array
    length: Array
    is_retry: Array

    @classmethod
    def none(cls, like: Array) -> "Entry":
        zeros, zero = jnp.zeros_like(like), jnp.zeros((), like.dtype)
        return cls(zeros > 0, zeros, zeros, zero, zero, zero > 0)


class Cycle(NamedTuple):
    """Wolfe's minor cycles, under way. Both moves are changes of the weights they began from.

    Attributes:
        goal: The move to the nearest point of the members' affine hull.
        move: As much of it as keeps the weights nonnegative.
        leaving: The slot whose weight ran out there, or −1 if no cycle is under way.
    """

    goal: Array
    move: Array
    leaving: Array

    @classmethod
    def none(cls, like: Array) -> "Cycle":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.int32(-1))

    @property
    def is_over(self) -> Array:
        return self.leaving < 0


class Pivot(NamedTuple):
    """The result of a pivot.

    Attributes:
        factor: The factor of the members that there now are.
        cycle: Where the pivot ended.
        change: If the entry `retries`, its remainder. Otherwise the goal once the cycle is over,
            and zero until then. It is kept apart from the weights, which would round it away.
        retries: Whether so much of the entry cancelled that it must be orthogonalised again.
    """

    factor: Any
    cycle: Cycle
    change: Array
    retries: Array

    @property
    def has_arrived(self) -> Array:
        """Whether the change leads to the nearest point of the members' affine hull."""
        return self.cycle.is_over & ~self.retries

    def applied_to(self, weights: Array) -> Array:
        """The weights after the pivot."""
        return weights + jnp.where(self.retries, 0, self.change)


class Factor(Module):
    """W, for vectors that sit in slots.

    Attributes:
        factor: W. With m members, it is zero but for their columns of its first m − 1 rows.
        widths: Row i is zero from `widths[i]` on. Only the kernels keep this up to date.
        lengths: The norm of each member, and zero in a free slot.
    """

    factor: Array
    widths: Array
    lengths: Array

    @classmethod
    def of_one(cls, at: Array, length: Array) -> Self:
        """The factor of one vector, or of none if the mask `at` is empty."""
        lengths = jnp.where(at, length, 0)
        return cls(jnp.zeros(2 * at.shape, length.dtype), jnp.zeros(at.shape, jnp.int32), lengths)

    @property
    def members(self) -> Array:
        return self.lengths > 0

    def centred(self, products: Array) -> Array:
        """Removes a mean over the members, which would only add rounding error."""
        shares, products = self._shares(), jnp.where(self.members, products, 0)
        return jnp.where(self.members, products - jnp.sum(shares * products) / jnp.sum(shares), 0)

    def balanced(self, change: Array) -> Array:
        """Makes a change of weights sum to zero, by adjusting those of the members."""
        shares = self._shares()
        return change - shares * divide(jnp.sum(change), jnp.sum(shares))

    def _shares(self) -> Array:
        """A long vector gets a small share of any adjustment, since it moves the point further."""
        return divide(1, self.lengths)

    @jax.jit
    def project(self, products: Array, wanted: Array | bool = True) -> Array:
        """WᵀW(Au), given the products Au, or zero if it is not wanted."""
        native = lambda *operands: kernel("factor_project", operands[1])(*jax.tree.leaves(operands))
        return dispatch(native, _project, self, products, jnp.asarray(wanted))

    @jax.jit
    def append(self, entry: Entry) -> tuple[Self, Array]:
        """Adds a vector, and returns the remainder of its change, which is orthogonal to the rows.

        If most of the change's move cancels, the vector stays out. Then either the remainder makes
        a more accurate entry, or it shows how the vector depends on the members.
        """
        native = lambda w, entry: _in_place("factor_append", w, [w.lengths], entry)
        return dispatch(native, _append, self, entry)

    @jax.jit
    def drop(self, slot: Array, wanted: Array) -> Self:
        """Frees a slot, if that is wanted."""
        native = lambda w, slot: _in_place("factor_drop", w, [], slot)[0]
        return dispatch(native, _drop, self, jnp.int32(jnp.where(wanted, slot, -1)))

    @jax.jit
    def pivot(
        self, cycle: Cycle, weights: Array, products: Array, entry: Entry, wanted: Array | bool
    ) -> Pivot:
        """Drops the member that ran out of weight, or else adds the entry, and heads for the goal.

        The kernel goes on until the cycle is over. XLA takes one pivot, with no loop or branch.

        Args:
            cycle: Where the last pivot ended.
            weights: A convex combination of the members that the cycle began with.
            products: Theirs and the entry's with the residual, less the combination's.
            entry: The vector to add. It must be empty while a cycle is under way.
            wanted: Whether to do anything.
        """

        def native(w: Factor, cycle: Cycle, *operands: Any) -> Any:
            w, *results = _in_place("factor_pivot", w, [w.lengths, operands[-1]], *operands)
            return w, cycle, *results

        return Pivot(*dispatch(native, _one_pivot, self, cycle, weights, products, entry, wanted))

    def permuted(self, order: Array) -> Self:
        """The factor of the same vectors, with slot i taking over from slot `order[i]`."""
        widths = jnp.full_like(self.widths, len(order))
        factor, lengths = self.factor[:, order], self.lengths[order]
        return self.replace(factor=factor, widths=widths, lengths=lengths)


def _in_place(name: str, w: Factor, results: list[Array], *operands: Any) -> tuple[Any, ...]:
    """Calls a kernel that overwrites the factor, and has some more results."""
    arrays, structure = jax.tree.flatten(w)
    call = kernel(name, arrays + results, in_place=len(arrays))
    found = call(*arrays, *jax.tree.leaves(operands))
    return jax.tree.unflatten(structure, found[: len(arrays)]), *found[len(arrays) :]


class _Exchange(NamedTuple):
    """What adding and dropping share, for the vector b that is the entry's products or eⱼ."""

    factor: Factor
    solved: Array  # WᵀWb
    overlap: Array  # ‖Wb‖²
    height: Array  # the remainder's squared move, or infinity if the entry stayed out
    remainder: Array
    projected: Array  # WᵀW(products)


def _exchange(w: Factor, entry: Entry, leaving: Array, products: Array) -> _Exchange:
    """Adds an entry, or drops the slot `leaving` if that is not −1, in the same passes over W."""
    index, drops = jnp.arange(len(w.lengths), dtype=jnp.int32), leaving >= 0
    b = jnp.where(drops, (index == leaving).astype(w.factor.dtype), entry.products)
    # Each pair of products is one pass over W.
    twice = lambda matrix, pair: fused_sums(*(matrix * vector[None] for vector in pair))
    coordinates, slopes = twice(w.factor, (b, products))
    solved, projected = twice(w.factor.T, (coordinates, slopes))
    overlap = dot(b, solved)
    rank = jnp.sum(w.members, dtype=jnp.int32) - 1

    lengths = jnp.where(entry.at, entry.length, w.lengths)
    rounding = accuracy.rounding(lengths) ** 2 * square(entry.change * lengths)
    height = entry.square - overlap
    adds = jnp.any(entry.at) & (height > _MIN_REMAINDER * entry.square + rounding)
    height = jnp.where(adds, height, jnp.inf)
    # Restore a sum of zero, or the errors in the rows' sums would compound.
    remainder = w.balanced(entry.change - solved)
    new_row = jnp.where(adds, remainder * lax.rsqrt(height), 0)
    appended = (index == rank).astype(new_row.dtype), new_row

    # Householder's reflection of the leaving column onto the last row.
    last = drops & (index == rank - 1)
    corner = jnp.sum(jnp.where(last, coordinates, 0))
    length = jnp.where(corner < 0, -1, 1) * jnp.sqrt(overlap)
    mirror = divide(coordinates + jnp.where(last, length, 0), length * (corner + length))
    reflected = -mirror, solved + length * w.factor[rank - 1]

    # Behind the barrier, the update reads no entry of W but the one it writes, and so is in place.
    column, row = lax.optimization_barrier(select(drops, reflected, appended))
    gone = last[:, None] | (index == leaving)[None]
    new = w.replace(
        factor=jnp.where(gone, 0, w.factor + jnp.outer(column, row)),
        lengths=jnp.where(index == leaving, 0, jnp.where(adds, lengths, w.lengths)),
    )
    return _Exchange(new, solved, overlap, height, remainder, projected)


def _project(w: Factor, products: Array, wanted: Array) -> Array:
    change = matmul(matmul(w.factor, w.centred(products)), w.factor)
    return jnp.where(wanted, w.balanced(change), 0)


def _append(w: Factor, entry: Entry) -> tuple[Factor, Array]:
    done = _exchange(w, entry, jnp.int32(-1), entry.products)
    return done.factor, done.remainder


def _drop(w: Factor, slot: Array) -> Factor:
    return _exchange(w, Entry.none(w.lengths), slot, w.lengths).factor


def _one_pivot(
    w: Factor, cycle: Cycle, weights: Array, products: Array, entry: Entry, wanted: Array
) -> tuple[Factor, Cycle, Array, Array]:
    index, leaving = jnp.arange(len(weights), dtype=jnp.int32), jnp.where(wanted, cycle.leaving, -1)
    done = _exchange(w, entry, leaving, products)
    members = done.factor.members
    retries = jnp.any(entry.at) & ~entry.is_retry & jnp.isinf(done.height)

    # The new goal is −WᵀW(products) for the new W, which follows from the old one.
    along_new_row = dot(entry.change - done.solved, products) / done.height
    after_add = -done.projected - along_new_row * (entry.change - done.solved)
    overshoot = jnp.sum(jnp.where(index == leaving, weights + cycle.goal, 0))
    after_drop = cycle.goal - done.solved * divide(overshoot, done.overlap)
    goal, move = select(leaving >= 0, (after_drop, cycle.move), (after_add, 0))
    goal = jnp.where(members, goal, -weights)

    # The ratio test. A weight counts as zero if it moves the point by less than rounding error.
    size = dot(weights, w.lengths)
    negligible = epsilon(size) * divide(size, jnp.maximum(done.factor.lengths, size))
    blocks = wanted & ~retries & members & (weights + goal <= negligible)
    shares = jnp.where(blocks, jnp.clip(divide(weights + move, abs(move - goal)), 0, 1), 2)
    share, slot = least(shares, index, (2, -1))
    cycle = Cycle(goal, move + share * (goal - move), slot)

    arrived = jnp.where(wanted & cycle.is_over, goal - (weights + goal) * jnp.sum(goal), 0)
    return done.factor, cycle, jnp.where(retries, done.remainder, arrived), retries
