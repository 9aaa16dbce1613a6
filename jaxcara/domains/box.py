"""Boxes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Projection, Record, Structure
from jaxcara.core.checks import as_floats, is_concrete
from jaxcara.core.module import static
from jaxcara.core.numerics import clamp, detach
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.polyhedron import Polyhedron
from jaxcara.primitives.reductions import all_finite


class Box(Domain):
    """The arrays between `lower` and `upper`, which broadcast together.

    If both are scalars, the box takes its shape from the target or the starting point. A bound
    may be infinite in `jc.minimize`, in `jc.project` and in the learners that project.

    Example:
        >>> jc.project(jc.domains.Box(0, 1), jnp.array([-3.0, 0.5, 2.0])).point
        Array([0. , 0.5, 1. ], dtype=float32)
    """

    lower: Array
    upper: Array
    is_open: bool = static(default=False)  # known at trace time to have an infinite bound

    has_trusted_oracle = True
    takes_infinities = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        bounds = as_floats("lower", lower), as_floats("upper", upper)
        try:
            shape = jnp.broadcast_shapes(*(bound.shape for bound in bounds))
        except ValueError:
            shapes = " and ".join(str(bound.shape) for bound in bounds)
            raise ValueError(
                f"`lower` and `upper` have shapes {shapes}, which do not broadcast."
            ) from None
        if isinstance(lower, int | float) and isinstance(upper, int | float) and lower > upper:
            raise ValueError(f"`lower` is {lower}, which is above `upper`, {upper}.")
        self.lower, self.upper = (jnp.broadcast_to(bound, shape) for bound in bounds)
        known = [np.asarray(bound, float) for bound in (lower, upper) if is_concrete(bound)]
        self.is_open = any(np.isinf(bound).any() for bound in known)

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return self.lower.shape or None

    def is_valid(self) -> Array:
        return jnp.all((self.lower < jnp.inf) & (self.upper > -jnp.inf))

    def is_bounded(self) -> Array:
        return all_finite(self)

    def require_oracle(self) -> None:
        if self.is_open:
            raise ValueError(
                "`domain` has a `Box` with an infinite bound. This solver needs vertices for its "
                "steps and its certificate, and such a box lacks them. Give finite bounds that the "
                "answer will not reach, or use `jc.minimize` or `jc.project` with no `method`."
            )

    def is_empty(self) -> Array:
        return jnp.any(self.lower > self.upper)

    def oracle(self, direction: Array) -> Array:
        return jnp.where(as_floats("direction", direction) < 0, self.upper, self.lower)

    def nearest_atom(self, point: Array) -> Array:
        return self.best_atom(Projection.unchecked(self).centre(point) - point)

    def capabilities(self) -> tuple[Record, ...]:
        projection = Projection(
            self._exact_projection,
            supports=lambda divergence: True,
            with_gap=self._with_zero_gap,
            centre=self._midpoint,
        )
        structure = Structure(box_centre=self._midpoint)
        if type(self) is Box:  # A subclass may be some other set.
            polyhedron = lambda like: Polyhedron.of_bounds(like, self.lower, self.upper)
            structure = structure.replace(polyhedron=polyhedron, needs_newton=self.is_open)
        return projection, Faces(flat=True), structure

    def _midpoint(self, like: Array) -> Array:
        reach = lambda bound: 1 + jnp.abs(jnp.where(jnp.isinf(bound), 0, bound))
        lower = jnp.where(self.lower == -jnp.inf, -3 * reach(self.upper), self.lower)
        upper = jnp.where(self.upper == jnp.inf, 3 * reach(self.lower), self.upper)
        return jnp.broadcast_to(lower / 2 + upper / 2, like.shape)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        low, high = (_image(divergence, bound) for bound in (self.lower, self.upper))
        inside = (theta > low) & (theta < high)
        safe = jnp.nan_to_num(divergence.mirror(Projection.unchecked(self).centre(theta)))
        point = divergence.unmirror(jnp.where(inside, theta, safe), self.lower, self.upper)
        point = jnp.where(inside, point, jnp.where(theta <= low, self.lower, self.upper))
        point = jnp.where(theta == -jnp.inf, 0, point)
        undefined = jnp.isnan(theta) | jnp.isnan(low) | jnp.isnan(high)
        return jnp.where(undefined, jnp.nan, clamp(point, self.lower, self.upper))

    def _with_zero_gap(self, theta: Array, divergence: Divergence) -> tuple[Array, Array]:
        point = Projection.unchecked(self).project(theta, divergence)
        return point, jnp.zeros((), theta.dtype)  # Each entry is exact.


def _image(divergence: Divergence, bound: Array) -> Array:
    """A bound's mirror image. An infinite one that the mirror map cannot take is no bound."""
    image = divergence.mirror(detach(bound))
    return jnp.where(jnp.isinf(bound) & jnp.isnan(image), detach(bound), image)
