"""Sets of matrices that are defined by their eigenvalues or singular values."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Projection, Record, Structure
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


class Spectraplex(CompactDomain):
    """The positive semidefinite n × n matrices of trace one.

    An atom is a unit vector v, which stands for vvᵀ.
    """

    n: int = static()

    has_trusted_oracle = True

    def __init__(self, n: int) -> None:
        self.n = as_size("n", n)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def best_atom(self, direction: Array) -> Array:
        vector = jnp.linalg.eigh(direction)[1][:, 0]
        return vector * _leading_sign(vector)

    def vertex(self, atom: Array) -> Array:
        return jnp.outer(atom, atom)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return _symmetric(matmul(atoms.T * weights[None], atoms))

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return jnp.sum(matmul(atoms, direction) * atoms, axis=1)

    def capabilities(self) -> tuple[Record, ...]:
        return (Projection(self._exact_projection),)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        return _map_spectrum(onto_simplex, _symmetric(theta), jnp.ones((), theta.dtype))


class NuclearBall(CompactDomain):
    """The matrices of a given shape whose singular values sum to at most `radius`.

    An atom is a pair of unit vectors (u, v), which stands for radius·uvᵀ.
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
        left, _, right = _svd(-direction)
        sign = _leading_sign(left[:, 0])
        return sign * left[:, 0], sign * right[0]

    def vertex(self, atom: tuple[Array, Array]) -> Array:
        return self.radius * jnp.outer(*atom)

    def combine(self, atoms: tuple[Array, Array], weights: Array) -> Array:
        return self.radius * matmul(atoms[0].T * weights[None], atoms[1])

    def inner(self, atoms: tuple[Array, Array], used: Array, direction: Array) -> Array:
        return self.radius * jnp.sum(matmul(atoms[0], direction) * atoms[1], axis=1)

    def capabilities(self) -> tuple[Record, ...]:
        return (Projection(self._exact_projection),)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        left, values, right = _svd(detach(theta))
        point = matmul(left * _onto_ball(values, detach(self.radius))[None], right)
        return with_derivative(point, _project_embedded, theta, self.radius)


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
        left, _, right = _svd(_as_matrix(detach(direction)))
        return -self.radius * matmul(left, right).reshape(direction.shape)

    def capabilities(self) -> tuple[Record, ...]:
        rough = lambda g: -self.radius * rough_polar_factor(_as_matrix(g)).reshape(g.shape)
        projection = Projection(self._exact_projection, centre=lambda like: jnp.zeros_like(like))
        return projection, Structure(approximate_oracle=rough)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        y = _as_matrix(theta)
        left, values, right = _svd(detach(y))
        clipped = matmul(left * jnp.minimum(values, detach(self.radius))[None], right)
        point = jnp.where(values[0] <= self.radius, y + 0 * left[0, 0], clipped)  # NaN stays NaN.
        return with_derivative(point, _clip_embedded, y, self.radius).reshape(theta.shape)


def _as_matrix(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1] if array.ndim else 1)


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """LAPACK can loop forever on infinities, so a matrix with any gets NaN without a call."""
    finite = jnp.all(jnp.isfinite(matrix))
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return jnp.where(finite, left, jnp.nan), values, right


def _project_embedded(y: Array, radius: Array) -> Array:
    return _map_singular_values(_onto_ball, y, 2 * radius)


def _clip_embedded(y: Array, radius: Array) -> Array:
    """To clip the singular values is to subtract what they have beyond the radius."""
    return y - _map_singular_values(_beyond, y, radius)


def _map_singular_values(threshold: Callable, y: Array, size: Array) -> Array:
    """The eigenvalues of [[0, Y], [Yᵀ, 0]] are the singular values of Y, with both signs."""
    upper = jnp.pad(y, ((0, y.shape[1]), (len(y), 0)))
    return _map_spectrum(threshold, upper + upper.T, size)[: len(y), len(y) :]


def _beyond(values: Array, radius: Array) -> Array:
    return values - clamp(values, -radius, radius)


def _onto_ball(values: Array, radius: Array) -> Array:
    return shrink(values, 1, radius)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_spectrum(threshold: Callable, matrix: Array, size: Array) -> Array:
    """Shifts a symmetric matrix's eigenvalues towards zero, by `threshold(eigenvalues, size)`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return _symmetric(matmul(vectors * threshold(values, size)[None], vectors.T))


@_map_spectrum.defjvp
def _map_spectrum_jvp(threshold: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Daleckii and Krein's formula. Unlike that of `eigh`, it holds for repeated eigenvalues.
    values, vectors = jnp.linalg.eigh(primals[0])
    change = matmul(matmul(vectors.T, tangents[0]), vectors)
    mapped, d_mapped = jax.jvp(threshold, (values, primals[1]), (jnp.diag(change), tangents[1]))
    sides = jnp.where(jnp.all(mapped == values), 1, jnp.sign(mapped))
    quotients = divide(mapped[:, None] - mapped[None], values[:, None] - values[None])
    slopes = jnp.where(sides[:, None] == sides[None], jnp.abs(sides)[None], quotients)
    change = jnp.where(jnp.eye(len(values), dtype=bool), d_mapped[None], slopes * change)
    return _map_spectrum(threshold, *primals), matmul(matmul(vectors, change), vectors.T)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _leading_sign(vector: Array) -> Array:
    """Picks one of ±v, so that a vertex has a single atom."""
    return jnp.sign(vector[argmin(-jnp.abs(vector))])
