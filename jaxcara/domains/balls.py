"""Balls of norms of an array's entries."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Projection, Record, Structure
from jaxcara.core.checks import as_constant, as_floats, as_scalar, as_shaped, as_size, cast
from jaxcara.core.module import static
from jaxcara.core.numerics import clamp, divide, dual_exponent, mask_at, power
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.primitives.reductions import argmin, norm, norm_gradient
from jaxcara.primitives.simplex import onto_simplex
from jaxcara.primitives.sort import arrange

Shape = int | tuple[int, ...] | None


class _Ball(Domain):
    """A ball of arrays, whose entries count as one vector. With no shape, it takes a point's."""

    n: Shape = static()
    radius: Array

    has_trusted_oracle = True

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return (self.n,) if isinstance(self.n, int) else self.n

    def is_valid(self) -> Array:
        return (self.radius >= 0) & jnp.isfinite(self.radius)

    def prepared(self, like: Array) -> Any:
        return cast(self.replace(n=_as_shape(like.shape)) if self.n is None else self, like.dtype)


def _as_shape(n: Any) -> Shape:
    """Reads a length, a shape or `None`. The shape of a vector becomes its length."""
    if not isinstance(n, tuple | list):
        return None if n is None else as_size("n", n)
    sizes = tuple(as_size("n", size) for size in n)
    return sizes[0] if len(sizes) == 1 else sizes


class LpBall(_Ball):
    """The arrays whose entries have an ℓp norm of at most `radius`, for any p from 1 to `inf`.

    `n` is their length, or their shape. With `None`, the ball takes the shape of each array that it
    is applied to, as a `Box` does. For p = 1 and d entries, atom i stands for radius·eᵢ and atom
    d + i for its negative. The projection is exact for p = 1, 2 and `inf`.

    Example:
        >>> jc.project(jc.domains.LpBall(3, 1), jnp.array([2.0, -1.5, 0.1])).point
        Array([ 0.75, -0.25,  0.  ], dtype=float32)
    """

    p: float = static()

    def __new__(cls, n: Shape = None, p: float = 2.0, radius: Any = None) -> Self:
        kind: Any = _L1Ball if as_constant("p", p, 1) == 1 else cls
        return object.__new__(kind)

    def __init__(self, n: Shape = None, p: float = 2.0, radius: ArrayLike = 1.0) -> None:
        self.n, self.p = _as_shape(n), as_constant("p", p, 1)
        self.radius = as_scalar("radius", radius)

    def oracle(self, direction: Array) -> Array:
        if self.p == jnp.inf:  # a box, whose oracle works entry by entry
            return jnp.where(as_floats("direction", direction) < 0, self.radius, -self.radius)
        direction = as_shaped("direction", direction, self.point_shape)
        direction = jnp.where(jnp.any(direction != 0), direction, 1)
        return -self.radius * norm_gradient(direction.ravel(), dual_exponent(self.p)).reshape(
            direction.shape
        )

    def capabilities(self) -> tuple[Record, ...]:
        flat = self.p in (1, jnp.inf)
        supports = lambda divergence: divergence.is_euclidean and (flat or self.p == 2)
        projection = Projection(self._exact_projection, supports)
        curved = () if flat else (self,)
        faces = Faces(self._face_projection, flat=flat, strictly_convex_parts=curved)
        if type(self) not in (LpBall, _L1Ball):  # A subclass may be some other set.
            return projection, faces
        centred = projection.replace(centre=lambda like: jnp.zeros_like(like))
        return centred, faces, Structure(approximate_oracle=self._oracle_or_zero)

    def _oracle_or_zero(self, direction: Array) -> Array:
        """It saves the oracle's test for a direction of zero, which is a pass over the array."""
        if self.p == jnp.inf:
            return -self.radius * jnp.sign(direction)
        entries = direction.ravel()
        if self.p == 1:
            unit = jnp.where(mask_at(argmin(-jnp.abs(entries)), len(entries)), jnp.sign(entries), 0)
        else:
            unit = norm_gradient(entries, dual_exponent(self.p))
        return -self.radius * unit.reshape(direction.shape)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        if self.p == 1:
            return shrink(theta, 1, self.radius)
        y = _unmasked(theta)
        if self.p == jnp.inf:
            return clamp(y, -self.radius, self.radius)
        length = norm(y)
        return jnp.where(length <= self.radius, y, self.radius * divide(y, length))

    def _face_projection(self, y: Array, point: Array, gradient: Array) -> Array:
        if projection := Projection.of(self, Euclidean()):
            return projection.project(y, Euclidean())
        outside = norm(y, self.p) > self.radius
        is_scalable = outside & (self.radius > 0)
        y_safe, start = (jnp.where(is_scalable, divide(x, self.radius), 1) for x in (y, point))
        return jnp.where(outside, self.radius * _onto_sphere(y_safe, start, self.p), y)


class _L1Ball(CompactDomain, LpBall):
    @property
    def num_vertices(self) -> int | None:
        return None if self.n is None else 2 * self._size

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        shaped = self if self.n is not None else self.replace(n=direction.shape)
        return shaped.vertex(shaped.best_atom(direction))

    def best_atom(self, direction: Array) -> Array:
        direction = direction.ravel()
        index = argmin(-jnp.abs(direction))
        return jnp.where(direction[index] > 0, len(direction) + index, index)

    def vertex(self, atom: Array) -> Array:
        entries = jnp.where(mask_at(atom % self._size, self._size), self._signed(atom), 0)
        return entries.reshape(self.point_shape)

    def combine(self, atoms: Array, weights: Array) -> Array:
        terms = (self._signed(atoms) * weights).astype(weights.dtype)
        entries = jnp.zeros(self._size, weights.dtype).at[atoms % self._size].add(terms)
        return entries.reshape(self.point_shape)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return self._signed(atoms) * direction.ravel()[atoms % self._size]

    def capabilities(self) -> tuple[Record, ...]:
        shorter = lambda count: self.replace(n=count) if isinstance(self.n, int) else None
        inherited = super().capabilities()
        return Structure.among(inherited).replace(on_coordinates=shorter), *inherited

    @property
    def _size(self) -> int:
        if self.point_shape is None:
            raise ValueError("This `LpBall` has no shape, so an atom does not fix its vertex.")
        return math.prod(self.point_shape)

    def _signed(self, atoms: Array) -> Array:
        return jnp.where(atoms < self._size, self.radius, -self.radius)


class KSparse(_Ball):
    """The hull of the vectors with k entries of ±radius and n − k zeros.

    That is where the max norm is at most `radius` and the ℓ1 norm is at most k·radius. As in
    `LpBall`, `n` may be a shape, or `None`.
    """

    k: int = static()

    def __init__(self, n: Shape, k: int, radius: ArrayLike = 1.0) -> None:
        self.n, self.k, self.radius = _as_shape(n), as_size("k", k), as_scalar("radius", radius)

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        ordered = jnp.where(jnp.arange(direction.size) < self.k, self.radius, 0)
        sizes = arrange(-jnp.abs(direction).ravel(), ordered).reshape(direction.shape)
        return jnp.where(direction < 0, sizes, -sizes) + 0.0

    def capabilities(self) -> tuple[Record, ...]:
        return Projection(self._exact_projection), Faces(flat=True)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        return shrink(theta, self.k, self.radius)


def shrink(y: Array, k: int, radius: Array) -> Array:
    """The Euclidean projection onto `KSparse`. For k = 1 that is the ℓ1 ball."""
    if y.ndim != 1:
        return shrink(y.ravel(), k, radius).reshape(y.shape)
    y = _unmasked(y)
    clipped = clamp(y, -radius, radius)
    if k == 1:
        sizes = onto_simplex(jnp.abs(y), radius)
    else:
        values = jnp.where(jnp.arange(len(y)) < k, radius, 0).astype(y.dtype)
        sizes = Euclidean().onto_permutahedron(jnp.abs(y), values, jnp.ones((), y.dtype))
    # If clipping leaves exactly k·radius, the sum's limit binds, and holds a zero entry at zero.
    is_slack = jnp.sum(jnp.abs(y)) <= radius if k == 1 else jnp.sum(jnp.abs(clipped)) < k * radius
    return jnp.where(is_slack, clipped, jnp.sign(y) * sizes)


def _unmasked(y: Array) -> Array:
    return jnp.where(y == -jnp.inf, 0, y)


def _onto_sphere(y: Array, start: Array, p: float) -> Array:
    """Newton's method on x + λ·normal(x) = y and ‖x‖ₚ = 1, from near the answer.

    Each step doubles the order to which the derivatives are right. The unknown is whichever of x
    and its normal the other is a smooth function of.
    """
    signed = lambda t, exponent: t if exponent == 1 else jnp.sign(t) * power(jnp.abs(t), exponent)
    exponents = (1, p - 1) if p > 2 else (dual_exponent(p) - 1, 1)
    curve = lambda t: (signed(t, exponents[0]), signed(t, exponents[1]))

    def newton(unknowns: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        t, multiplier = unknowns
        (x, normal), (dx, d_normal) = jax.jvp(curve, (t,), (jnp.ones_like(t),))
        slope, error = dx + multiplier * d_normal, x + multiplier * normal - y
        weight = divide(dx * normal + x * d_normal, slope)
        change = (jnp.sum(x * normal - weight * error) - 1) / jnp.sum(weight * normal)
        return (t - divide(error + change * normal, slope), multiplier + change), None

    t = signed(start, 1 / exponents[0])
    multiplier = lax.stop_gradient(norm(y - start, dual_exponent(p)))
    (t, _), _ = lax.scan(newton, (t, multiplier), length=5)
    return curve(t)[0]
