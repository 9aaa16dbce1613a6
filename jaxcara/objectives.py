"""Nonsmooth objectives, for `jc.minimize_nonsmooth`.

Each has the form f(x) = max over y ∈ Y of ⟨y, image(x)⟩ + smooth(x), where `image` is affine and
Y is a compact convex set. Any y in Y gives a linear minorant of the first term, which is where
the solver's lower bounds come from.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.core.checks import as_floats, as_per_item, as_scalar, cast
from jaxcara.core.closure import Closure
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import clamp, detach, divide, far_offset
from jaxcara.core.operators import as_matrix, times
from jaxcara.primitives.reductions import all_finite, largest, norm
from jaxcara.primitives.simplex import onto_simplex

__all__ = ["L1", "Distances", "LInf", "MaxAffine", "Objective"]


class Objective(Module):
    """The protocol. A subclass declares its fields, and implements the first three methods.

    Objectives add, and scale by nonnegative numbers: `10 * L1(A, b) + LInf(C, d)`. A smooth convex
    JAX function of x, or a constant, can be added too.

    Example:
        >>> class Hinge(jc.objectives.Objective):
        ...     rows: jax.Array
        ...     def image(self, x):
        ...         return 1 - self.rows @ x
        ...     def outer(self, z):
        ...         return jnp.sum(jnp.maximum(z, 0))
        ...     def project_dual(self, y, z, radius):
        ...         return jnp.where(jnp.abs(z) > radius, z > 0, jnp.clip(y, 0, 1))
        >>> print(jc.minimize_nonsmooth(Hinge(jnp.eye(2)), jc.domains.Simplex(2)).value)
        1.0
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "outer" in vars(cls) and "outer_pieces" not in vars(cls):  # do not inherit stale pieces
            cls.outer_pieces = Objective.outer_pieces  # type: ignore[method-assign]

    def image(self, x: Array) -> Array:
        """An affine function of x."""
        raise NotImplementedError(f"{type(self).__name__} must implement `image(x)`.")

    def outer(self, z: Array) -> Array:
        """The greatest ⟨y, z⟩ over Y."""
        raise NotImplementedError(f"{type(self).__name__} must implement `outer(z)`.")

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        """Projects y onto the hull of the subgradients of `outer` within `radius` of z.

        The radius is in the max norm. If it is infinite, that hull must be all of Y.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement `project_dual`.")

    def smooth(self, x: Array) -> Array | None:
        """The smooth term, if there is one."""
        return None

    def outer_pieces(self, z: Array) -> Array | None:
        """A vector, linear in z, whose greatest entry is `outer(z)`, if there is a short one.

        With it, `ConditionalSubgradient` solves its subproblems exactly.
        """
        return None

    def squared_diameter(self, widths: Array) -> Array:
        """The term of the curvature bound, for an image whose entries span these widths."""
        raise NotImplementedError(f"{type(self).__name__} has no curvature bound.")

    def prepared(self, like: Array) -> "Objective":
        """This objective, ready for points with the shape and dtype of `like`."""
        return cast(self, like.dtype)

    def given_sum(self, total: Array) -> "Objective":
        """An objective that is equal, and perhaps better scaled, where x sums to `total`."""
        return self

    def is_valid(self) -> Array:
        return all_finite(self)

    def _split_at_zero_weights(self, x: Array) -> tuple["Objective", Array | None]:
        """Splits off the terms whose factor or weight is zero. See `zero_weights_apart`.

        Returns:
            This objective with those zeros made constant, and the sum of those terms at x. The sum
            is `None` if no term has a factor or a weight.
        """
        return self, None

    def __call__(self, x: ArrayLike) -> Array:
        """f(x)."""
        x = as_floats("x", x)
        smooth = self.smooth(x)
        return self.outer(self.image(x)) + (0 if smooth is None else smooth)

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, Objective):
            return _Sum((self, other))
        if callable(other):
            return _WithSmooth(self, Partial(other))
        constant = as_floats("the term added to an objective", other, ndim=0)
        return _WithSmooth(self, Partial(_constant, constant))

    def __mul__(self, factor: ArrayLike) -> "Objective":
        return _Scaled(self, as_scalar("the factor of an objective", factor))

    def __truediv__(self, divisor: Any) -> "Objective":
        return self * (1 / divisor)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # makes NumPy's scalars and arrays defer to those two


def _constant(value: Array, x: Array) -> Array:
    return value


def zero_weights_apart(objective: Objective, like: Array) -> Objective:
    """The same prepared objective, in a form that has a derivative in a factor or weight of zero.

    Such a term has an image of zero, so its part of the dual point is arbitrary and cannot give
    that derivative. But the term does not move the minimiser, so it may count as a smooth term.
    """
    rest, zero_terms = objective._split_at_zero_weights(like)
    return objective if zero_terms is None else _WithSmooth(rest, Partial(_zero_terms, objective))


def _zero_terms(objective: Objective, x: Array) -> Any:
    return objective._split_at_zero_weights(x)[1]


def _nonzero_and_zero(weights: Array) -> tuple[Array, Array]:
    """Two arrays that sum to the weights. A weight of zero has its derivative in the second."""
    return jnp.where(weights == 0, 0, weights), jnp.where(weights == 0, weights, 0)


class _Derived(Objective):
    """An objective that has the same set Y as its base."""

    base: Objective

    def outer(self, z: Array) -> Array:
        return self.base.outer(z)

    def outer_pieces(self, z: Array) -> Array | None:
        return self.base.outer_pieces(z)

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        return self.base.project_dual(y, z, radius)

    def given_sum(self, total: Array) -> Objective:
        return self.replace(base=self.base.given_sum(total))

    def _split_at_zero_weights(self, x: Array) -> tuple[Objective, Array | None]:
        base, zero_terms = self.base._split_at_zero_weights(x)
        return self.replace(base=base), zero_terms


class _Scaled(_Derived):
    """The factor goes into the image, so that Y stays as it is."""

    factor: Array

    def image(self, x: Array) -> Array:
        return self.factor.astype(x.dtype) * self.base.image(x)

    def smooth(self, x: Array) -> Array | None:
        value = self.base.smooth(x)
        return None if value is None else self.factor.astype(x.dtype) * value

    def squared_diameter(self, widths: Array) -> Array:
        return self.base.squared_diameter(widths)

    def prepared(self, like: Array) -> Objective:
        return _Scaled(self.base.prepared(like), cast(self.factor, like.dtype))

    def is_valid(self) -> Array:
        return self.base.is_valid() & (self.factor >= 0) & jnp.isfinite(self.factor)

    def _split_at_zero_weights(self, x: Array) -> tuple[Objective, Array]:
        base, within = self.base._split_at_zero_weights(x)
        nonzero, zero = _nonzero_and_zero(self.factor.astype(x.dtype))
        # Unless the factor is zero, x is detached, since an infinite curvature would give 0·∞.
        whole = zero * self.base(jnp.where(self.factor == 0, x, detach(x)))
        return _Scaled(base, nonzero), whole + (0 if within is None else nonzero * within)

    def __call__(self, x: ArrayLike) -> Array:
        return self.factor * self.base(x)


class _Sum(Objective):
    """The terms' images are flattened and joined, and Y is the product of theirs.

    Attributes:
        shapes: Those of the images, which are known once it is `prepared`.
    """

    terms: tuple[Objective, ...]
    shapes: tuple[tuple[int, ...], ...] = static(default=())

    def image(self, x: Array) -> Array:
        return jnp.concatenate([term.image(x).ravel() for term in self.terms])

    def outer(self, z: Array) -> Array:
        return jnp.sum(jnp.stack([term.outer(part) for term, part in self._split(z)]))

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        parts = [term.project_dual(y, z, radius) for term, y, z in self._split(y, z)]
        return jnp.concatenate([part.ravel() for part in parts])

    def smooth(self, x: Array) -> Array | None:
        return _sum_if_any(term.smooth(x) for term in self.terms)

    def squared_diameter(self, widths: Array) -> Array:
        return jnp.sum(jnp.stack([term.squared_diameter(w) for term, w in self._split(widths)]))

    def prepared(self, like: Array) -> Objective:
        terms = tuple(term.prepared(like) for term in self.terms)
        return _Sum(terms, tuple(jax.eval_shape(lambda f: f.image(like), f).shape for f in terms))

    def given_sum(self, total: Array) -> Objective:
        return self.replace(terms=tuple(term.given_sum(total) for term in self.terms))

    def is_valid(self) -> Array:
        return jnp.all(jnp.stack([term.is_valid() for term in self.terms]))

    def _split_at_zero_weights(self, x: Array) -> tuple[Objective, Array | None]:
        terms, sums = zip(*(term._split_at_zero_weights(x) for term in self.terms), strict=True)
        return self.replace(terms=terms), _sum_if_any(sums)

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.sum(jnp.stack([term(x) for term in self.terms]))

    def _split(self, *joined: Array) -> Iterator[tuple[Any, ...]]:
        start = 0
        for term, shape in zip(self.terms, self.shapes, strict=True):
            part = slice(start, start := start + math.prod(shape))
            yield term, *(vector[part].reshape(shape) for vector in joined)


def _sum_if_any(values: Iterable[Array | None]) -> Array | None:
    present = [value for value in values if value is not None]
    return jnp.sum(jnp.stack(present)) if present else None


class _WithSmooth(_Derived):
    function: Callable[[Array], Array]

    def image(self, x: Array) -> Array:
        return self.base.image(x)

    def smooth(self, x: Array) -> Array:
        earlier = self.base.smooth(x)
        return jnp.asarray(self.function(x), x.dtype) + (0 if earlier is None else earlier)

    def prepared(self, like: Array) -> Objective:
        function = Closure(self.function, like, lifts_numbers=True)
        if getattr(function.result, "shape", None) != ():
            raise ValueError(
                f"The smooth term must return a scalar, but returns {function.result}."
            )
        return _WithSmooth(self.base.prepared(like), function)

    def is_valid(self) -> Array:
        return self.base.is_valid()

    def __call__(self, x: ArrayLike) -> Array:
        return self.base(x) + self.function(as_floats("x", x))


class _OfAffine(Objective):
    matrix: Any
    offset: Array

    def __init__(self, A: Any, b: ArrayLike = 0.0) -> None:
        if callable(A):
            self.matrix = Partial(A)
            self.offset = as_floats("b", b)
        else:
            self.matrix = as_matrix("A", A)
            self.offset = as_per_item("b", b, self.matrix.shape[0], "row of `A`")

    def image(self, x: Array) -> Array:
        if callable(self.matrix):
            return (self.matrix(x) + self.offset).astype(x.dtype)
        if self.matrix.shape[1] != x.size:
            raise ValueError(
                f"`A` has shape {self.matrix.shape}, but points have {x.size} entries."
            )
        return (times(self.matrix, x.ravel()) + self.offset).astype(x.dtype)

    def prepared(self, like: Array) -> Objective:
        if callable(self.matrix):
            offset = cast(self.offset, like.dtype)
            return self.replace(matrix=Closure(self.matrix, like), offset=offset)
        if self.matrix.shape[0] == 0:
            raise ValueError("`A` has no rows.")
        return super().prepared(like)

    def given_sum(self, total: Array) -> Objective:
        if not isinstance(self.matrix, Array):
            return self
        levels = far_offset(self.matrix, axis=1)  # each adds only a constant to its row's product
        return self.replace(
            matrix=self.matrix - levels[:, None], offset=self.offset + total * levels
        )

    def squared_diameter(self, widths: Array) -> Array:
        return largest(widths) ** 2


class MaxAffine(_OfAffine):
    """The greatest entry of Ax + b.

    Args:
        A: A dense or sparse matrix, which acts on the flattened point, or a linear JAX function.
        b: The offsets.
    """

    def outer(self, z: Array) -> Array:
        return jnp.max(z)

    def outer_pieces(self, z: Array) -> Array:
        return z.ravel()

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        near = z >= jnp.max(z) - 2 * radius
        return onto_simplex(jnp.where(near, y, -jnp.inf).ravel()).reshape(y.shape)


class LInf(_OfAffine):
    """‖Ax + b‖∞. The arguments are those of `MaxAffine`."""

    def outer(self, z: Array) -> Array:
        return largest(z)

    def outer_pieces(self, z: Array) -> Array:
        return jnp.append(z, -z)

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        level = largest(z) - 2 * radius
        up, down = jnp.where(z >= level, y, -jnp.inf), jnp.where(-z >= level, -y, -jnp.inf)
        sizes = jnp.maximum(up, down)
        # If some entry may take both signs, the hull holds zero and is solid.
        clipped = jnp.where(sizes > 0, sizes, 0)
        inside = jnp.any(jnp.abs(z) <= -level) & (jnp.sum(clipped) <= 1)
        sizes = jnp.where(inside, clipped, onto_simplex(sizes.ravel()).reshape(y.shape))
        return jnp.where(up >= down, sizes, -sizes)


class L1(_OfAffine):
    """‖Ax + b‖₁. The arguments are those of `MaxAffine`."""

    def outer(self, z: Array) -> Array:
        return norm(z, 1)

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        return jnp.where(jnp.abs(z) > radius, jnp.sign(z), clamp(y, -1, 1))

    def squared_diameter(self, widths: Array) -> Array:
        return jnp.sum(widths) ** 2


class Distances(Objective):
    """Σ weights[i]·‖x − points[i]‖₂. By default the weights are 1/n, which gives the mean."""

    points: Array
    weights: Array

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.points = as_floats("points", points, ndim=2)
        n = len(self.points)
        weights = 1 / max(n, 1) if weights is None else weights
        self.weights = as_per_item("weights", weights, n, "point")

    def image(self, x: Array) -> Array:
        return self.weights[:, None] * (x[None] - self.points)

    def outer(self, z: Array) -> Array:
        return jnp.sum(jax.vmap(norm)(z))

    def project_dual(self, y: Array, z: Array, radius: ArrayLike) -> Array:
        lengths = jax.vmap(norm)(z)[:, None]
        far = lengths * jnp.max(self.weights, initial=0) > radius * self.weights[:, None]
        sizes = jax.vmap(norm)(y)[:, None]
        return jnp.where(far, divide(z, lengths), y / jnp.where(sizes > 1, sizes, 1))

    def squared_diameter(self, widths: Array) -> Array:
        rows = jax.vmap(norm)(widths)
        return jnp.sum(rows) * jnp.max(rows)

    def prepared(self, like: Array) -> Objective:
        if self.points.shape[1:] != like.shape:
            raise ValueError(
                f"`points` has rows of shape {self.points.shape[1:]}, but a point has {like.shape}."
            )
        return super().prepared(like)

    def is_valid(self) -> Array:
        return all_finite(self) & jnp.all(self.weights >= 0)

    def _split_at_zero_weights(self, x: Array) -> tuple[Objective, Array]:
        nonzero, zero = _nonzero_and_zero(self.weights)
        return self.replace(weights=nonzero), jnp.sum(zero * jax.vmap(norm)(x[None] - self.points))
