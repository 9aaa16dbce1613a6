"""The convex hull of points in a kernel's feature space."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Frame, Record, Scaling, Structure
from jaxcara.core.checks import as_floats, cast
from jaxcara.core.numerics import mask_at
from jaxcara.domains.base import CompactDomain
from jaxcara.kernels import Embedding, Kernel, Precomputed, as_kernel
from jaxcara.primitives.reductions import all_finite, argmin


class KernelHull(CompactDomain):
    """The weighted means of some points in a kernel's feature space, for `jc.caratheodory`.

    A point of the domain is a weight for each row, and an atom is the index of a row. Distances are
    maximum mean discrepancies (MMD), √((x − y)ᵀK(x − y)). So a target's approximation is a weighted
    coreset. The target's weights should sum to one. By default the coreset's weights are optimal,
    and `MirrorDescent` is classical kernel herding.

    The matrix K is never stored. With N rows and k atoms, a solve evaluates the kernel about N²/2
    times, and needs O(Nk) memory. An MMD is the root of a difference, so it has half the digits.

    Args:
        points: A row for each point. Derivatives reach them, and the kernel's arrays.
        kernel: A positive semidefinite kernel from `jc.kernels`, or a function of two rows.
            By default it is `RBF()`.

    Example:
        >>> clusters = jnp.array([[0.0], [0.1], [0.2], [5.0], [5.1], [5.2]])
        >>> hull = jc.domains.KernelHull(clusters, jc.kernels.RBF(1.0))
        >>> jc.caratheodory(hull, jnp.ones(6) / 6, max_atoms=2).coreset
        array([1, 4], dtype=int32)
    """

    points: Array
    kernel: Kernel

    has_trusted_oracle = True

    def __init__(self, points: ArrayLike, kernel: Any = None) -> None:
        self.points, self.kernel = as_floats("points", points, ndim=2), as_kernel(kernel)
        if len(self.points) == 0:
            raise ValueError("`points` has no rows, so its hull is empty.")
        if isinstance(self.kernel, Precomputed):
            raise TypeError("`kernel` must be computed from the points, and not `Precomputed()`.")

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.points.shape[-2:-1]

    @property
    def num_vertices(self) -> int:
        return self.points.shape[-2]

    def is_valid(self) -> Array:
        return all_finite(self.points) & self.kernel.is_valid()

    def prepared(self, like: Array) -> "KernelHull":
        points = cast(self.points, like.dtype)
        return self.replace(points=points, kernel=self.kernel.prepared(points))

    def best_atom(self, direction: Array) -> Array:
        return argmin(direction)

    def vertex(self, atom: Array) -> Array:
        return mask_at(atom, self.num_vertices).astype(self.points.dtype)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return jnp.zeros(self.num_vertices, weights.dtype).at[atoms].add(weights)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return direction[atoms]

    def capabilities(self) -> tuple[Record, ...]:
        return Scaling(Frame.identity), Structure(embedding=Embedding(self.kernel, self.points))
