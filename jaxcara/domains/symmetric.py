"""Hulls of the permutations of one vector. These are the cardinality-based base polytopes.

Their oracle is a sort, and their projection is exact for every separable divergence.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxcara.capabilities import Faces, Projection, Record, Scaling, Structure
from jaxcara.core.accuracy import jitter
from jaxcara.core.checks import as_floats, as_scalar, as_shaped, as_size, coarseness_of, is_concrete
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import static
from jaxcara.divergences import Divergence
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.domains.polyhedron import Polyhedron
from jaxcara.primitives.reductions import argmin
from jaxcara.primitives.sort import argsort, arrange


class Symmetric(Domain):
    """The hull of all permutations of a vector."""

    has_trusted_oracle = True
    _is_nonnegative = False

    def descending(self, dtype: DTypeLike) -> Array:
        """That vector, in descending order."""
        raise NotImplementedError

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        return arrange(direction, self.descending(direction.dtype))

    def capabilities(self) -> tuple[Record, ...]:
        projection = Projection(
            self._exact_projection, lambda divergence: True, takes_entropy=self._is_nonnegative
        )
        return projection, Faces(flat=True), Scaling(fixed_sum=True), Structure(takes_masks=True)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        if theta.size == 0:
            return theta
        values = self.descending(theta.dtype)
        if divergence.is_euclidean:
            return self._pool(theta, values, divergence)
        # Values outside the divergence's domain are replaced, or their NaNs would reach gradients.
        is_outside = jnp.any(jnp.isnan(divergence.mirror(lax.stop_gradient(values))))
        point = self._pool(theta, jnp.where(is_outside, 0.5, values), divergence)
        return jnp.where(is_outside, jnp.nan, point)

    def _pool(self, theta: Array, values: Array, divergence: Divergence) -> Array:
        return divergence.onto_permutahedron(theta, values, jnp.ones((), theta.dtype))


class Permutahedron(Symmetric):
    """The hull of all permutations of `values`.

    Example:
        >>> jc.project(jc.domains.Permutahedron([1, 2, 3]), jnp.array([9.0, 0.0, 0.5])).point
        Array([3.  , 1.25, 1.75], dtype=float32)
    """

    values: Array  # in descending order

    def __init__(self, values: ArrayLike) -> None:
        array = as_floats("values", values, ndim=1)
        if is_concrete(values):  # sorts once, and not on every call of a compiled function
            order = np.argsort(np.asarray(values, float))[::-1]
            with jax.ensure_compile_time_eval():
                self.values = as_floats("values", values)[order]
        else:
            self.values = on_any_mesh(lambda x: x[argsort(-x)])(array)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.values.shape[-1:]

    def descending(self, dtype: DTypeLike) -> Array:
        return self.values.astype(dtype)


class _OfSize(Symmetric):
    """The hull for n nonnegative values. By default, all but one are the greatest or zero."""

    n: int = static()

    _is_nonnegative = True

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def _pool(self, theta: Array, values: Array, divergence: Divergence) -> Array:
        return divergence.onto_capped_simplex(theta, values, jnp.ones((), theta.dtype))


class Simplex(CompactDomain, _OfSize):
    """The probability vectors of length n. An atom is the index of the entry that is one.

    Example:
        >>> jc.project(jc.domains.Simplex(3), jnp.array([4.8, 4.6, 2.7])).point.round(4).tolist()
        [0.59..., 0.39..., 0.0]
    """

    def __init__(self, n: int) -> None:
        self.n = as_size("n", n)

    @property
    def num_vertices(self) -> int:
        return self.n

    def descending(self, dtype: DTypeLike) -> Array:
        return (jnp.arange(self.n) == 0).astype(dtype)

    def best_atom(self, direction: Array) -> Array:
        return argmin(direction)

    def vertex(self, atom: Array) -> Array:
        return jax.nn.one_hot(atom, self.n)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return jnp.zeros(self.n, weights.dtype).at[atoms].add(weights)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return direction[atoms]

    def capabilities(self) -> tuple[Record, ...]:
        # A subclass may have changed the atoms or the projection, so it must say this itself.
        if type(self) is not Simplex:
            return super().capabilities()
        polyhedron = lambda like: Polyhedron.of_bounds(
            like, 0, jnp.inf, equalities=(np.ones((1, self.n)), 1)
        )
        structure = Structure(takes_masks=True, polyhedron=polyhedron)
        return Faces(flat=True, barycentric=True), structure, *super().capabilities()

    def _pool(self, theta: Array, values: Array, divergence: Divergence) -> Array:
        return divergence.onto_simplex(theta)


class CappedSimplex(_OfSize):
    """The probability vectors of length n whose entries are at most `cap` ≥ 1/n."""

    cap: Array

    def __init__(self, n: int, cap: ArrayLike) -> None:
        self.n = as_size("n", n)
        error = coarseness_of(cap)
        cap = as_scalar("cap", cap, (1 - 1e-6 - error) / self.n)
        if error:  # A half-precision 1/n may have rounded down.
            cap = jnp.where(self.n * cap < 1 - error, cap, jnp.maximum(cap, 1 / self.n))
        self.cap = cap

    def is_empty(self) -> Array:
        return self.n * self.cap < 1 - jitter(self.cap)

    def descending(self, dtype: DTypeLike) -> Array:
        cap, place = self.cap.astype(dtype), jnp.arange(self.n, dtype=dtype)
        full = jnp.minimum(jnp.floor(1 / lax.stop_gradient(cap)), self.n - 1)
        rest = 1 - full * cap
        rest += lax.stop_gradient(jnp.clip(rest, 0, cap) - rest)  # only rounding is clipped
        return jnp.where(place < full, cap, jnp.where(place == full, rest, 0))


class Subsets(_OfSize):
    """The hull of the masks with k ones among n. These are the bases of the uniform matroid."""

    k: int = static()

    def __init__(self, n: int, k: int) -> None:
        self.n, self.k = as_size("n", n), as_size("k", k, minimum=0)
        if self.k > self.n:
            raise ValueError(f"`k` must be at most n = {n}, but is {k}.")

    def descending(self, dtype: DTypeLike) -> Array:
        return (jnp.arange(self.n) < self.k).astype(dtype)


class TruncatedPermutations(Subsets):
    """The hull of the rankings of n items, 1 to n, with each rank capped at n − k."""

    def descending(self, dtype: DTypeLike) -> Array:
        return jnp.minimum(jnp.arange(self.n, 0, -1), self.n - self.k).astype(dtype)

    _pool = Symmetric._pool
