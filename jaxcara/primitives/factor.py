"""An inverse factor of the Gram matrix of some vectors, updated as they come and go.

Stack the vectors as the rows of A. The matrix W makes the rows of WA orthonormal, so
WᵀW = (AAᵀ)⁻¹. Unlike a Cholesky factor it is applied by products, with no sequential
substitution, which suits an accelerator. XLA must pass over all of W, in every batch member. The
kernels skip its zeros, and each does in one call what takes XLA dozens of small loops.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.batching import repeat
from jaxcara.core.module import Module
from jaxcara.core.numerics import divide, dot, epsilon, matmul, select
from jaxcara.primitives.native import dispatch, kernel


class Factor(Module):
    """W, for vectors that sit in slots. A vector over the slots is zero in the free ones.

    Every operation takes a flag, `wanted`. Without it the factor stays, and other results are zero.

    Attributes:
        factor: W. The row and the column of a free slot are zero.
        widths: Row i of W is zero from `widths[i]` on. W is triangular until a vector is dropped.
        ones: (AAᵀ)⁻¹ times a vector of ones.
        lengths: The norm of each vector.
    """

    factor: Array
    widths: Array
    ones: Array
    lengths: Array

    @property
    def members(self) -> Array:
        return self.lengths > 0

    def centre(self, products: Array) -> Array:
        """Removes the mean over the members, which would only add rounding error."""
        mean = jnp.mean(products, where=self.members)
        return jnp.where(self.members, products - mean, 0)

    def solve(self, vector: Array, wanted: Array | bool = True) -> Array:
        """(AAᵀ)⁻¹ vector."""
        return _read("factor_solve", _solve, self._bare(), vector, wanted)

    def project(self, products: Array, wanted: Array | bool = True) -> Array:
        """The solution of AAᵀδ = products + λ whose entries sum to zero.

        Given the products of the members with some vector, δ combines them into that vector's
        projection onto the directions of their affine hull.
        """
        return _read("factor_project", _project, self._bare(), products, wanted)

    def append(
        self, slot: Array, shadow: Array, height: Array, square: Array, wanted: Array
    ) -> Self:
        """Puts a vector in a free slot, unless its height is zero.

        Args:
            slot: The slot.
            shadow: The weights that combine the members into the nearest point of their span.
            height: The squared distance from that point.
            square: The vector's squared norm.
            wanted: Whether to add it.
        """
        operands = (jnp.int32(slot), shadow, height, square, wanted)
        return self._update("factor_append", _append, *operands)[0]

    def drop(self, slot: Array, wanted: Array) -> Self:
        """Frees a slot."""
        return self._update("factor_drop", _just_drop, jnp.int32(slot), wanted)[0]

    def descend(self, weights: Array, products: Array, wanted: Array) -> tuple[Self, Array]:
        """Wolfe's minor cycles, which find the nearest point to a target in the members' hull.

        They head for the nearest point of the affine hull, and drop each member whose weight
        reaches zero on the way.

        Args:
            weights: A convex combination of the members.
            products: Their products with the vector from the target to that combination.
            wanted: Whether to move.

        Returns:
            The new factor, and the change of weights. That is kept apart from the weights, where
            a small one would be rounded away.
        """
        return self._update("factor_descend", _descend, weights, products, wanted)

    def permuted(self, order: Array) -> Self:
        """The factor of the same vectors, with slot i taking over from slot `order[i]`."""
        lengths = self.lengths[order]
        return self.replace(
            factor=self.factor[order][:, order],
            widths=jnp.where(lengths > 0, len(order), 0).astype(jnp.int32),
            ones=self.ones[order],
            lengths=lengths,
        )

    def _bare(self) -> "Factor":
        return Factor(self.factor, self.widths, self.ones, self.lengths)

    def _update(self, name: str, xla: Callable[..., Any], *operands: Any) -> Any:
        factor, *rest = _overwrite(name, xla, self._bare(), *operands)
        return self.replace(**vars(factor)), *rest


@functools.partial(jax.jit, static_argnums=(0, 1))
def _read(name: str, xla: Callable[..., Array], w: Factor, vector: Array, wanted: Any) -> Array:
    native = lambda *operands: kernel(name, vector)(*jax.tree.leaves(operands))
    return dispatch(native, xla, w, vector, wanted)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _overwrite(name: str, xla: Callable[..., Any], w: Factor, *operands: Any) -> Any:
    """Runs an operation whose first result is the new factor. The kernel works in place."""

    def native(w: Factor, *operands: Array) -> Any:
        arrays = jax.tree.leaves(w)
        move = [w.ones] if xla is _descend else []
        results = kernel(name, arrays + move, in_place=len(arrays))(*arrays, *operands)
        return Factor(*results[: len(arrays)]), *results[len(arrays) :]

    return dispatch(native, xla, w, *operands)


def _solve(w: Factor, vector: Array, wanted: Array) -> Array:
    return jnp.where(wanted, matmul(matmul(w.factor, vector), w.factor), 0)


def _balance(w: Factor, solved: Array) -> Array:
    """Adds the multiple of `ones` that makes the entries sum to zero."""
    return solved - w.ones * divide(jnp.sum(solved), jnp.sum(w.ones))


def _project(w: Factor, products: Array, wanted: Array) -> Array:
    return _balance(w, _solve(w, w.centre(products), wanted))


def _append(
    w: Factor, slot: Array, shadow: Array, height: Array, square: Array, wanted: Array
) -> tuple[Factor]:
    added = wanted & (height > 0)
    here = (jnp.arange(len(shadow)) == slot) & added
    row = jnp.where(added, (here - shadow) * lax.rsqrt(height), 0)
    grown = Factor(
        w.factor.at[jnp.where(added, slot, len(row))].set(row, mode="drop"),
        jnp.where(here, jnp.maximum(jnp.max(w.widths), slot + 1), w.widths),
        w.ones + row * jnp.sum(row),
        jnp.where(here, jnp.sqrt(square), w.lengths),
    )
    return (grown,)


def _drop(w: Factor, slot: Array, wanted: Array) -> tuple[Factor, Array]:
    """Also returns the change of weights that alters this slot's, and moves the point least."""
    here = (jnp.arange(len(w.ones)) == slot) & wanted
    column = jnp.where(wanted, w.factor[:, slot], 0)
    solved = matmul(column, w.factor)
    # Reflect the column onto its own row. Then no other row involves this vector.
    length = jnp.where(column[slot] < 0, -1, 1) * jnp.sqrt(solved[slot])
    mirror = column + length * here
    image = solved + length * w.factor[slot]
    reflected = w.factor - jnp.outer(divide(mirror, length * mirror[slot]), image)
    shrunk = Factor(
        jnp.where(here[:, None] | here[None], 0, reflected),
        jnp.where(here, 0, jnp.where(column != 0, jnp.max(w.widths), w.widths)),
        jnp.where(here, 0, w.ones - solved * divide(w.ones[slot], solved[slot])),
        jnp.where(here, 0, w.lengths),
    )
    return shrunk, _balance(w, solved)


def _just_drop(w: Factor, slot: Array, wanted: Array) -> tuple[Factor]:
    return _drop(w, slot, wanted)[:1]


def _descend(w: Factor, weights: Array, products: Array, wanted: Array) -> tuple[Factor, Array]:
    centred = jnp.where(w.members, dot(weights, products) - products, 0)
    goal = _balance(w, _solve(w, centred, wanted))
    # Less weight than this moves the point by only rounding.
    dust = divide(epsilon(weights) * dot(weights, w.lengths), w.lengths)
    Carry = tuple[Factor, Array, Array]

    def blocking(carry: Carry) -> Array:
        w, _, goal = carry
        return wanted & w.members & (weights + goal <= dust)

    def drop_first(carry: Carry, active: Array) -> Carry:
        w, move, goal = carry
        fractions = divide(weights + move, jnp.abs(move - goal))
        slot = jnp.argmin(jnp.where(blocking(carry), fractions, jnp.inf))
        w, escape = _drop(w, slot, active)
        new_move = move + jnp.clip(fractions[slot], 0, 1) * (goal - move)
        new_goal = goal - escape * divide((weights + goal)[slot], escape[slot])
        settled = tuple(jnp.where(w.members, part, -weights) for part in (new_move, new_goal))
        move, goal = select(active, settled, (move, goal))
        return w, move, goal

    start = (w, jnp.zeros_like(goal), goal)
    w, _, move = repeat(lambda carry: jnp.any(blocking(carry)), drop_first, start, len(goal))
    return w, move
