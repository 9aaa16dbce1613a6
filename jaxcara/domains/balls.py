"""Balls of vector norms."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Projection, Record, Structure
from jaxcara.core.checks import as_constant, as_floats, as_scalar, as_shaped, as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import clamp, divide, dual_exponent, mask_at, power
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.primitives.reductions import argmin, norm, norm_gradient
from jaxcara.primitives.simplex import onto_simplex
from jaxcara.primitives.sort import arrange


class _Ball(Domain):
    n: int = static()
    radius: Array

    has_trusted_oracle = True

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.n,)

    def is_valid(self) -> Array:
        return (self.radius >= 0) & jnp.isfinite(self.radius)


class LpBall(_Ball):
    """The vectors of length n whose ℓp norm is at most `radius`, for any p from 1 to `inf`.

    For p = 1, atom i stands for radius·eᵢ and atom n + i for its negative. The projection is
    exact for p = 1, 2 and `inf`.

    Example:
        >>> jc.project(jc.domains.LpBall(3, 1), jnp.array([2.0, -1.5, 0.1])).point
        Array([ 0.75, -0.25,  0.  ], dtype=float32)
    """

    p: float = static()

    def __new__(cls, n: int = 0, p: float = 2.0, radius: Any = None) -> Self:
        kind: Any = _L1Ball if as_constant("p", p, 1) == 1 else cls
        return object.__new__(kind)

    def __init__(self, n: int, p: float = 2.0, radius: ArrayLike = 1.0) -> None:
        self.n, self.p = as_size("n", n), as_constant("p", p, 1)
        self.radius = as_scalar("radius", radius)

    def oracle(self, direction: Array) -> Array:
        if self.p == jnp.inf:  # a box, whose oracle works entry by entry
            return jnp.where(as_floats("direction", direction) < 0, self.radius, -self.radius)
        direction = as_shaped("direction", direction, self.point_shape)
        direction = jnp.where(jnp.any(direction != 0), direction, 1)
        return -self.radius * norm_gradient(direction, dual_exponent(self.p))

    def capabilities(self) -> tuple[Record, ...]:
        flat = self.p in (1, jnp.inf)
        supports = lambda divergence: divergence.is_euclidean and (flat or self.p == 2)
        return (
            Projection(self._exact_projection, supports),
            Faces(self._face_projection, flat=flat, strictly_convex_parts=() if flat else (self,)),
        )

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
        y_safe, start = (jnp.where(outside, x / self.radius, 1) for x in (y, point))
        return jnp.where(outside, self.radius * _onto_sphere(y_safe, start, self.p), y)


class _L1Ball(CompactDomain, LpBall):
    @property
    def num_vertices(self) -> int:
        return 2 * self.n

    def best_atom(self, direction: Array) -> Array:
        index = argmin(-jnp.abs(direction))
        return jnp.where(direction[index] > 0, self.n + index, index)

    def vertex(self, atom: Array) -> Array:
        return jnp.where(mask_at(atom % self.n, self.n), self._signed(atom), 0)

    def combine(self, atoms: Array, weights: Array) -> Array:
        terms = (self._signed(atoms) * weights).astype(weights.dtype)
        return jnp.zeros(self.n, weights.dtype).at[atoms % self.n].add(terms)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return self._signed(atoms) * direction[atoms % self.n]

    def capabilities(self) -> tuple[Record, ...]:
        structure = Structure(on_coordinates=lambda count: self.replace(n=count))
        return structure, *super().capabilities()

    def _signed(self, atoms: Array) -> Array:
        return jnp.where(atoms < self.n, self.radius, -self.radius)


class KSparse(_Ball):
    """The hull of the vectors with k entries of ±radius and n − k zeros.

    That is where the max norm is at most `radius` and the ℓ1 norm is at most k·radius.
    """

    k: int = static()

    def __init__(self, n: int, k: int, radius: ArrayLike = 1.0) -> None:
        self.n, self.k, self.radius = as_size("n", n), as_size("k", k), as_scalar("radius", radius)

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        sizes = arrange(-jnp.abs(direction), jnp.where(jnp.arange(self.n) < self.k, self.radius, 0))
        return jnp.where(direction < 0, sizes, -sizes) + 0.0

    def capabilities(self) -> tuple[Record, ...]:
        return Projection(self._exact_projection), Faces(flat=True)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        return shrink(theta, self.k, self.radius)


def shrink(y: Array, k: int, radius: Array) -> Array:
    """The Euclidean projection onto `KSparse`. For k = 1 that is the ℓ1 ball."""
    y = _unmasked(y)
    clipped = clamp(y, -radius, radius)
    if k == 1:
        sizes = onto_simplex(jnp.abs(y), radius)
    else:
        values = jnp.where(jnp.arange(len(y)) < k, radius, 0).astype(y.dtype)
        sizes = Euclidean().onto_permutahedron(jnp.abs(y), values, jnp.ones((), y.dtype))
    return jnp.where(jnp.sum(jnp.abs(clipped)) <= k * radius, clipped, jnp.sign(y) * sizes)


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
