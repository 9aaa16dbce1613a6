"""A matrix of low rank, and the projection of a gradient step from it within a small subspace.

Let X = U·diag(s)·Vᵀ have gradient G. To project Y = X − ηG onto a nuclear ball is to shrink its
singular values, and only the few above the threshold matter. They were in the span of V a step ago,
so one step of subspace iteration from V finds them nearly:

    Q ← an orthonormal basis of Y·V,  and then the SVD of the small matrix Qᵀ·Y.

That is at least as near to Y as X is, so the move is one of descent. Y is never formed, and G
enters only through two products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import divide, matmul, power, power_of_two
from jaxcara.primitives.cholesky import in_turn
from jaxcara.primitives.reductions import largest, norm, square, total
from jaxcara.primitives.simplex import onto_simplex
from jaxcara.primitives.spectra import descending_eigenpairs, svd

_SEED = 0x5B5ACE  # Of the directions that a new column starts from.


class Factors(NamedTuple):
    """The matrix left·diag(values)·rightᵀ. The number of columns is its width.

    The values are nonnegative and descend. The columns of `right` are orthonormal, and so are those
    of `left` that have a positive value. Columns of zeros may pad both.
    """

    left: Array
    values: Array
    right: Array

    @property
    def rank(self) -> Array:
        return jnp.sum(self.values > 0, dtype=jnp.int32)

    def has_rank(self, rank: int) -> Array:
        """Whether it has so many values that are more than rounding."""
        return self.values[rank - 1] > noise(self.values) * self.values[0]

    def with_width(self, width: int) -> "Factors":
        """The first columns, padded if there are too few."""
        spare = max(width - len(self.values), 0)
        fit = lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, spare)])[..., :width]
        return Factors(*map(fit, self))

    def with_full_basis(self) -> "Factors":
        """The same matrix, with random directions in place of the padding of `right`."""
        is_padding = jnp.all(self.right == 0, axis=0)[None]
        random = jax.random.normal(jax.random.key(_SEED), self.right.shape, self.right.dtype)
        basis = _orthonormal(jnp.where(is_padding, random, self.right))
        return self._replace(right=jnp.where(is_padding, basis, self.right))

    def with_direction(self, vector: Array) -> "Factors":
        """The same matrix with this vector in the span of `right`, if its last column is free."""
        basis = _orthonormal(self.right.at[:, -1].set(vector))
        last = jnp.where(self.values[-1] == 0, basis[:, -1], self.right[:, -1])
        return self._replace(right=self.right.at[:, -1].set(last))


class Geometry(Module):
    """The nuclear ball of some radius, or if it `is_symmetric`, the spectraplex."""

    radius: Array
    is_symmetric: bool = static()

    def shrunk(self, values: Array, max_rank: Array | int) -> Array:
        """The nearest feasible values to some that descend, with zeros beyond a rank."""
        is_kept = jnp.arange(len(values), dtype=jnp.int32) < max_rank
        nearest = onto_simplex(jnp.where(is_kept, values, -jnp.inf), self.radius)
        if self.is_symmetric:
            return nearest
        kept = jnp.where(is_kept, values, 0)
        return jnp.where(total(kept) <= self.radius, kept, nearest)

    def step(
        self,
        x: Factors,
        shift: Array,
        shift_transposed_times: Callable[[Array], Array],
        max_rank: Array | int,
    ) -> tuple[Factors, Array]:
        """The projection of X + S, and its squared distance from X.

        Args:
            x: The matrix X.
            shift: S·V.
            shift_transposed_times: Maps a matrix Q to Sᵀ·Q.
            max_rank: The greatest rank that the result may have.
        """
        if self.is_symmetric:
            return self._symmetric_step(x, shift, shift_transposed_times, max_rank)
        scaled = x.left * x.values[None]
        basis = _orthonormal(scaled + shift)
        overlaps = matmul(basis.T, scaled)
        old = matmul(x.right, overlaps.T)  # Xᵀ·Q
        right, values, rotation = in_turn(svd, old + shift_transposed_times(basis))
        values = self.shrunk(values, max_rank)
        # The move has a part within the span of Q, and removes what X has outside it.
        within = matmul(right, values[:, None] * rotation) - old
        length = square(within) + square(scaled - matmul(basis, overlaps))
        return Factors(matmul(basis, rotation.T), values, right), length

    def _symmetric_step(
        self, x: Factors, shift: Array, shift_times: Callable[[Array], Array], max_rank: Array | int
    ) -> tuple[Factors, Array]:
        """Powers of Y would find its most negative eigenvalues too. So Q spans both V and Y·V."""
        width = len(x.values)
        basis = _orthonormal(jnp.hstack([x.right, shift]))
        overlaps = matmul(basis.T, x.right)
        old = matmul(overlaps * x.values[None], overlaps.T)  # Qᵀ·X·Q
        values, rotation = descending_eigenpairs(old + matmul(basis.T, shift_times(basis)))
        values, rotation = self.shrunk(values[:width], max_rank), rotation[:, :width]
        vectors = matmul(basis, rotation)
        length = square(matmul(rotation * values[None], rotation.T) - old)
        return Factors(vectors, values, vectors), length

    def steepest_slope(self, right: Array, product: Array) -> Array:
        """The greatest −uᵀ·G·v over unit vectors with v in the span of V, given V and G·V.

        On a spectraplex u is v, and elsewhere it is free.
        """
        if self.is_symmetric:
            return descending_eigenpairs(-matmul(right.T, product))[0][0]
        unit = power_of_two(largest(product))
        gram = matmul(product.T / unit, product / unit)
        return unit * jnp.sqrt(descending_eigenpairs(gram)[0][0])

    def is_on_boundary(self, values: Array, slack: float) -> Array:
        """Whether the values sum to the radius, up to some share of it."""
        return self.is_symmetric | (total(values) >= (1 - slack) * self.radius)

    def rescaled(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Factors L and R scaled so that (‖L‖² + ‖R‖²)/2, which bounds ‖LRᵀ‖∗, is the radius."""
        size = norm(jnp.stack([norm(left), norm(right)]))
        scale = divide(power(2 * self.radius, 0.5), size)
        return scale * left, scale * right


def _orthonormal(columns: Array) -> Array:
    return in_turn(lambda columns: jnp.linalg.qr(columns)[0], columns)
