"""Sets of matrices that are defined by their eigenvalues or singular values."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Projection, Record, Structure
from jaxcara.capabilities.structure import Spectrum
from jaxcara.core.checks import as_scalar, as_shape, as_shaped, as_size
from jaxcara.core.implicit import with_derivative
from jaxcara.core.module import static
from jaxcara.core.numerics import clamp, detach, divide, matmul
from jaxcara.divergences import Divergence
from jaxcara.domains.balls import shrink
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.primitives.polar import rough_polar_factor
from jaxcara.primitives.reductions import argmin
from jaxcara.primitives.simplex import onto_simplex
from jaxcara.primitives.spectra import LARGE, leading_pair, least_eigenvector, svd, symmetric


class Spectraplex(CompactDomain):
    """The positive semidefinite n × n matrices of trace one.

    An atom is a unit vector v, which stands for vvᵀ. From n = 256 on, the oracle iterates, and
    `jc.minimize` keeps its point at low rank.
    """

    n: int = static()

    has_trusted_oracle = True

    def __init__(self, n: int) -> None:
        self.n = as_size("n", n)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def best_atom(self, direction: Array) -> Array:
        return _eigenvector_atom(direction)

    def vertex(self, atom: Array) -> Array:
        return jnp.outer(atom, atom)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return symmetric(matmul(atoms.T * weights[None], atoms))

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return jnp.sum(matmul(atoms, direction) * atoms, axis=1)

    def capabilities(self) -> tuple[Record, ...]:
        projection = Projection(self._exact_projection)
        if type(self) is not Spectraplex or self.n < LARGE:
            return (projection,)
        exact = functools.partial(_eigenvector_atom, exact=True)
        return projection, Structure(spectrum=Spectrum(1.0, True, exact))

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        return _map_spectrum(onto_simplex, symmetric(theta), jnp.ones((), theta.dtype))


class NuclearBall(CompactDomain):
    """The matrices of a given shape whose singular values sum to at most `radius`.

    An atom is a pair of unit vectors (u, v), which stands for radius·uvᵀ. From 256 rows and
    columns on, the oracle iterates, and `jc.minimize` keeps its point at low rank.
    """

    shape: tuple[int, ...] = static()
    radius: Array

    has_trusted_oracle = True

    def __init__(self, shape: tuple[int, int], radius: ArrayLike = 1.0) -> None:
        self.shape, self.radius = as_shape("shape", shape), as_scalar("radius", radius)
        if len(self.shape) != 2 or 0 in self.shape:
            raise ValueError(f"`shape` must be two positive sizes, but is {shape}.")

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.shape

    def is_valid(self) -> Array:
        return (self.radius >= 0) & jnp.isfinite(self.radius)

    def best_atom(self, direction: Array) -> tuple[Array, Array]:
        return _singular_atom(direction)

    def vertex(self, atom: tuple[Array, Array]) -> Array:
        return self.radius * jnp.outer(*atom)

    def combine(self, atoms: tuple[Array, Array], weights: Array) -> Array:
        return self.radius * matmul(atoms[0].T * weights[None], atoms[1])

    def inner(self, atoms: tuple[Array, Array], used: Array, direction: Array) -> Array:
        return self.radius * jnp.sum(matmul(atoms[0], direction) * atoms[1], axis=1)

    def capabilities(self) -> tuple[Record, ...]:
        projection = Projection(self._exact_projection)
        if type(self) is not NuclearBall or min(self.shape) < LARGE:
            return (projection,)
        exact = functools.partial(_singular_atom, exact=True)
        return projection, Structure(spectrum=Spectrum(self.radius, False, exact))

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        left, values, right = svd(detach(theta))
        point = matmul(left * _onto_ball(values, detach(self.radius))[None], right)
        return with_derivative(point, _project_smoothly, theta, self.radius)


class SpectralBall(Domain):
    """The matrices whose singular values are all at most `radius`: the ball of the operator norm.

    Its oracle is the polar factor. An array that is not a matrix counts as one whose columns are
    its last axis, so a vector is bounded in its Euclidean norm.

    Args:
        shape: The shape of a point. With `None`, the ball takes the shape of each array that it is
            applied to, as a `Box` does.
        radius: The greatest singular value.

    Example:
        >>> jc.project(jc.domains.SpectralBall(), jnp.diag(jnp.array([3.0, 0.5]))).point
        Array([[1. , 0. ],
               [0. , 0.5]], dtype=float32)
    """

    shape: tuple[int, ...] | None = static()
    radius: Array

    has_trusted_oracle = True

    def __init__(self, shape: tuple[int, ...] | None = None, radius: ArrayLike = 1.0) -> None:
        self.shape = None if shape is None else as_shape("shape", shape)
        self.radius = as_scalar("radius", radius)
        if self.shape is not None and 0 in self.shape:
            raise ValueError(f"`shape` must hold positive sizes, but is {shape}.")

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return self.shape

    def is_valid(self) -> Array:
        return (self.radius >= 0) & jnp.isfinite(self.radius)

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.shape)
        left, _, right = svd(_as_matrix(detach(direction)))
        return -self.radius * matmul(left, right).reshape(direction.shape)

    def capabilities(self) -> tuple[Record, ...]:
        rough = lambda g: -self.radius * rough_polar_factor(_as_matrix(g)).reshape(g.shape)
        projection = Projection(self._exact_projection, centre=lambda like: jnp.zeros_like(like))
        return projection, Structure(approximate_oracle=rough)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        y = _as_matrix(theta)
        left, values, right = svd(detach(y))
        clipped = matmul(left * jnp.minimum(values, detach(self.radius))[None], right)
        point = jnp.where(values[0] <= self.radius, y + 0 * left[0, 0], clipped)  # NaN stays NaN.
        return with_derivative(point, _clip_smoothly, y, self.radius).reshape(theta.shape)


def _eigenvector_atom(direction: Array, exact: bool = False) -> Array:
    vector = least_eigenvector(direction, exact=exact)
    return vector * _leading_sign(vector)


def _singular_atom(direction: Array, exact: bool = False) -> tuple[Array, Array]:
    left, right = leading_pair(direction, exact=exact)
    sign = _leading_sign(left)
    return sign * left, -sign * right


def _as_matrix(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1] if array.ndim else 1)


def _project_smoothly(y: Array, radius: Array) -> Array:
    return _map_singular_values(_onto_ball, y, radius)


def _clip_smoothly(y: Array, radius: Array) -> Array:
    """To clip the singular values is to subtract what they have beyond the radius."""
    return y - _map_singular_values(_beyond, y, radius)


def _beyond(values: Array, radius: Array) -> Array:
    return values - clamp(values, -radius, radius)


def _onto_ball(values: Array, radius: Array) -> Array:
    return shrink(values, 1, radius)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_spectrum(threshold: Callable, matrix: Array, size: Array) -> Array:
    """Shifts a symmetric matrix's eigenvalues towards zero, by `threshold(eigenvalues, size)`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return symmetric(matmul(vectors * threshold(values, size)[None], vectors.T))


@_map_spectrum.defjvp
def _map_spectrum_jvp(threshold: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Daleckii and Krein's formula. Unlike that of `eigh`, it holds for repeated eigenvalues.
    values, vectors = jnp.linalg.eigh(primals[0])
    change = matmul(matmul(vectors.T, tangents[0]), vectors)
    mapped, d_mapped = jax.jvp(threshold, (values, primals[1]), (jnp.diag(change), tangents[1]))
    slopes = _slopes(values, mapped, values, mapped)
    change = jnp.where(jnp.eye(len(values), dtype=bool), d_mapped[None], slopes * change)
    return _map_spectrum(threshold, *primals), matmul(matmul(vectors, change), vectors.T)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_singular_values(threshold: Callable, matrix: Array, size: Array) -> Array:
    """The same for singular values."""
    left, values, right = svd(matrix)
    return matmul(left * threshold(values, size)[None], right)


@_map_singular_values.defjvp
def _map_singular_values_jvp(threshold: Callable, primals: tuple, tangents: tuple) -> Any:
    # The same formula for [[0, Y], [Yᵀ, 0]], whose eigenvalues are the singular values of Y with
    # both signs, and zeros. They take the change's symmetric part, its skew part and the rest.
    flip = lambda y: y.T if len(primals[0]) < primals[0].shape[1] else y
    (left, values, right), tangent = svd(flip(primals[0])), flip(tangents[0])
    rotated = matmul(tangent, right.T)
    change = matmul(left.T, rotated)
    mapped, d_mapped = jax.jvp(threshold, (values, primals[1]), (jnp.diag(change), tangents[1]))
    within = _slopes(values, mapped, values, mapped) * symmetric(change)
    within += _slopes(values, mapped, -values, -mapped) * (change - change.T) / 2
    within = jnp.where(jnp.eye(len(values), dtype=bool), d_mapped[None], within)
    shares = _slopes(values, mapped, 0 * values[:1], 0 * values[:1]).T
    rotated = matmul(left, within - change * shares) + rotated * shares
    return _map_singular_values(threshold, *primals), flip(matmul(rotated, right))


def _slopes(values: Array, mapped: Array, others: Array, others_mapped: Array) -> Array:
    """A threshold's divided differences. It is linear on each side, with slope one or zero."""
    is_identity = jnp.all(mapped == values)
    side = lambda mapped: jnp.where(is_identity, 1, jnp.sign(mapped))
    quotients = divide(mapped[:, None] - others_mapped[None], values[:, None] - others[None])
    sides = side(mapped)[:, None]
    return jnp.where(sides == side(others_mapped)[None], jnp.abs(sides), quotients)


def _leading_sign(vector: Array) -> Array:
    """Picks one of ±v, so that a vertex has a single atom."""
    return jnp.sign(vector[argmin(-jnp.abs(vector))])
