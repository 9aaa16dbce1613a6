"""Bregman divergences of separable mirror maps, for `jc.project` and for mirror descent.

A strictly convex φ of one variable gives D(x, y) = Σ φ(xᵢ) − φ(yᵢ) − φ'(yᵢ)(xᵢ − yᵢ).
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxcara.core.checks import as_floats, cast, require_type
from jaxcara.core.closure import Closure
from jaxcara.core.module import Module
from jaxcara.core.numerics import detach, divide, epsilon, middle_float, select
from jaxcara.primitives.permutahedron import Kind, project, project_separable
from jaxcara.primitives.simplex import onto_simplex, softmax

__all__ = ["KL", "Divergence", "Euclidean", "ItakuraSaito", "Logistic", "Separable"]


class Divergence(Module):
    """A separable Bregman divergence. Every method works entry by entry.

    A subclass needs only `potential`. The others have slower or less accurate defaults.
    """

    is_euclidean: ClassVar[bool] = False

    def potential(self, x: Array) -> Array:
        """φ(x)."""
        raise NotImplementedError(f"{type(self).__name__} must implement `potential(x)`.")

    def mirror(self, x: Array) -> Array:
        """φ'(x). It is NaN outside the domain of φ."""
        return jax.grad(lambda x: jnp.sum(self.potential(x)))(x)

    def inverse_within(self, theta: Array, low: Array, high: Array) -> Array:
        """The x with φ'(x) = θ, which is known to lie between `low` and `high`."""

        def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            middle = middle_float(*bracket)
            image = self.mirror(middle)
            short = jnp.where(jnp.isnan(image), middle < 0, image < theta)  # it may overflow
            return select(short, (middle, bracket[1]), (bracket[0], middle)), None

        bracket = (jnp.full_like(theta, low), jnp.full_like(theta, high))
        (_, above), _ = lax.scan(halve, bracket, length=jnp.finfo(theta.dtype).bits)
        return above

    def unmirror(self, theta: Array, low: Array, high: Array) -> Array:
        """`inverse_within`, made differentiable by two Newton steps that move it nowhere."""
        x = detach(self).inverse_within(*detach((theta, low, high)))
        for _ in range(2):
            step = self.flatness(x) * (theta - self.mirror(self.interior(x)))
            x += step - detach(step)
        return x

    def flatness(self, x: Array) -> Array:
        """1/φ''(x): how far x moves when its mirror image does."""
        curvature = jax.jvp(self.mirror, (self.interior(x),), (jnp.ones_like(x),))[1]
        least = jnp.finfo(x.dtype).tiny / epsilon(x)  # A high power of x underflows.
        return divide(1, jnp.where(x == 0, curvature, jnp.maximum(curvature, least)), 1)

    def interior(self, x: Array) -> Array:
        """x, nudged off any bound where φ' is infinite."""
        return jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.25, x)

    def terms(self, x: Array, y: Array) -> Array:
        """The divergence of each coordinate."""
        return self.potential(x) - self.potential(y) - self.mirror(y) * (x - y)

    def __call__(self, x: Array, y: Array) -> Array:
        """D(x, y)."""
        x, y = as_floats("x", x), as_floats("y", y)
        absent = (x == 0) & (self.mirror(detach(y)) == -jnp.inf)  # x is zero where y is masked
        return jnp.sum(self.terms(jnp.where(absent, 0.5, x), jnp.where(absent, 0.5, y)))

    def nudged(self, x: Array, y: Array) -> Array:
        """D(x, y), with a finite gradient at the bounds where the mirror map has none."""
        return jnp.sum(self.terms(x + detach(self.interior(x) - x), y))

    def prepared(self, like: Array) -> "Divergence":
        """This divergence, ready for points with the dtype of `like`."""
        return cast(self, like.dtype)

    def onto_permutahedron(self, scores: Array, values: Array, strength: Array) -> Array:
        """Projects the point whose mirror image is `scores / strength`. `values` descend."""
        return project_separable(scores, values, strength, self)

    def onto_simplex(self, scores: Array) -> Array:
        """The same for the probability simplex, at a strength of one."""
        corner = (jnp.arange(len(scores)) == 0).astype(scores.dtype)
        return self.onto_permutahedron(scores, corner, jnp.ones((), scores.dtype))

    def onto_capped_simplex(self, scores: Array, values: Array, strength: Array) -> Array:
        """`onto_permutahedron`, if all but one of the values are the greatest or zero."""
        return self.onto_permutahedron(scores, values, strength)

    def blend_sorted(self, scores: Array, values: Array, strength: Array) -> Array:
        """`onto_permutahedron`, in the form that `jc.soft_sort` uses."""
        return self.onto_permutahedron(scores, values, strength)


class Euclidean(Divergence):
    """½‖x − y‖²."""

    is_euclidean = True

    def potential(self, x: Array) -> Array:
        return x**2 / 2

    def mirror(self, x: Array) -> Array:
        return x

    def inverse_within(self, theta: Array, low: Array, high: Array) -> Array:
        return theta

    def interior(self, x: Array) -> Array:
        return x

    def terms(self, x: Array, y: Array) -> Array:
        return (x - y) ** 2 / 2

    def onto_permutahedron(self, scores: Array, values: Array, strength: Array) -> Array:
        return project(scores, values, strength, Kind.EUCLIDEAN)

    def onto_capped_simplex(self, scores: Array, values: Array, strength: Array) -> Array:
        return project(scores, values, strength, Kind.EUCLIDEAN, capped=True)

    def onto_simplex(self, scores: Array) -> Array:
        return onto_simplex(scores)


class KL(Divergence):
    """Σ x log(x/y) − x + y, for x, y ≥ 0. A zero in y is a mask: it forces a zero in x."""

    def potential(self, x: Array) -> Array:
        return xlogy(x, x) - x

    def mirror(self, x: Array) -> Array:
        return _log(x)

    def inverse_within(self, theta: Array, low: Array, high: Array) -> Array:
        return jnp.exp(theta)

    def flatness(self, x: Array) -> Array:
        return x

    def interior(self, x: Array) -> Array:
        return jnp.where(x == 0, jnp.finfo(x.dtype).tiny, x)

    def terms(self, x: Array, y: Array) -> Array:
        return x * (_log(self.interior(x)) - _log(y)) - x + y

    def onto_permutahedron(self, scores: Array, values: Array, strength: Array) -> Array:
        return project(scores, values, strength, Kind.ENTROPIC)

    def onto_capped_simplex(self, scores: Array, values: Array, strength: Array) -> Array:
        return project(scores, values, strength, Kind.ENTROPIC, capped=True)

    def onto_simplex(self, scores: Array) -> Array:
        return softmax(scores)

    def blend_sorted(self, scores: Array, values: Array, strength: Array) -> Array:
        return project(scores, values, strength, Kind.LOG_ENTROPIC)


class ItakuraSaito(Divergence):
    """Σ x/y − log(x/y) − 1, for x, y > 0."""

    def potential(self, x: Array) -> Array:
        return -jnp.log(x)

    def mirror(self, x: Array) -> Array:
        return jnp.where(x < 0, jnp.nan, -divide(1, x, jnp.inf))

    def inverse_within(self, theta: Array, low: Array, high: Array) -> Array:
        return -1 / theta

    def flatness(self, x: Array) -> Array:
        return x**2

    def terms(self, x: Array, y: Array) -> Array:
        return x / y - jnp.log(self.interior(x) / y) - 1


class Logistic(Divergence):
    """Σ x log(x/y) + (1 − x) log((1 − x)/(1 − y)), for x and y in [0, 1]."""

    def potential(self, x: Array) -> Array:
        return xlogy(x, x) + xlogy(1 - x, 1 - x)

    def mirror(self, x: Array) -> Array:
        return _log(x) - _log(1 - x)

    def inverse_within(self, theta: Array, low: Array, high: Array) -> Array:
        return jax.nn.sigmoid(theta)

    def flatness(self, x: Array) -> Array:
        return x * (1 - x)

    def interior(self, x: Array) -> Array:
        return jnp.where(x == 1, 1 - jnp.finfo(x.dtype).epsneg, KL().interior(x))

    def terms(self, x: Array, y: Array) -> Array:
        return KL().terms(x, y) + KL().terms(1 - x, 1 - y)


class Separable(Divergence):
    """The divergence of your own mirror map.

    Args:
        potential: φ, a strictly convex JAX function of one number. Derivatives reach the arrays
            that it closes over.
        inverse: The inverse of φ'. Without it, projections find it by bisection.

    Example:
        >>> quartic = jc.divergences.Separable(lambda x: x**4 / 4 + x**2 / 2)
        >>> jc.project(jc.domains.Simplex(2), jnp.array([1.0, 1.0]), divergence=quartic).point
        Array([0.5, 0.5], dtype=float32)
    """

    function: Callable[[Array], Array]
    inverse: Callable[[Array], Array] | None

    def __init__(
        self, potential: Callable[[Array], Array], inverse: Callable[[Array], Array] | None = None
    ) -> None:
        if not callable(potential):
            raise TypeError(f"`potential` must be callable, but is {potential!r}.")
        self.function = jax.tree_util.Partial(potential)
        self.inverse = inverse and jax.tree_util.Partial(inverse)

    def potential(self, x: Array) -> Array:
        return jnp.vectorize(lambda entry: self.function(entry))(x)

    def inverse_within(self, theta: Array, low: Array, high: Array) -> Array:
        if (inverse := self.inverse) is None:
            return super().inverse_within(theta, low, high)
        return jnp.vectorize(lambda entry: inverse(entry))(theta)

    def prepared(self, like: Array) -> Divergence:
        scalar = jnp.zeros((), like.dtype)
        trace = lambda f: f and Closure(lambda x: f(x).astype(like.dtype), scalar)
        return self.replace(function=trace(self.function), inverse=trace(self.inverse))


def _log(x: Array) -> Array:
    """The logarithm, with a derivative of zero where it is −inf."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def as_divergence(divergence: Divergence | None, like: Array) -> Divergence:
    """Reads the `divergence` argument, which is Euclidean by default."""
    divergence = Euclidean() if divergence is None else divergence
    require_type("divergence", divergence, Divergence, "jc.divergences.KL()")
    return divergence.prepared(like)
