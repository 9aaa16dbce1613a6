"""Boxes."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.checks import as_floats
from jaxcara.core.numerics import clamp
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain


class Box(Domain):
    """The arrays between `lower` and `upper`, which are finite and broadcast together.

    If both are scalars, the box takes its shape from the target or the starting point.

    Example:
        >>> jc.project(jc.domains.Box(0, 1), jnp.array([-3.0, 0.5, 2.0])).point
        Array([0. , 0.5, 1. ], dtype=float32)
    """

    lower: Array
    upper: Array

    has_trusted_oracle = True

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

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return self.lower.shape or None

    def is_empty(self) -> Array:
        return jnp.any(self.lower > self.upper)

    def oracle(self, direction: Array) -> Array:
        return jnp.where(as_floats("direction", direction) < 0, self.upper, self.lower)

    def nearest_atom(self, point: Array) -> Array:
        return self.best_atom(self.centre(point) - point)

    def centre(self, like: Array) -> Array:
        return jnp.broadcast_to(self.lower / 2 + self.upper / 2, like.shape)

    @property
    def has_flat_faces(self) -> bool:
        return True

    def can_project(self, divergence: Divergence) -> bool:
        return True

    def project(self, theta: Array, divergence: Divergence) -> Array:
        low, high = divergence.mirror(self.lower), divergence.mirror(self.upper)
        inside = (theta > low) & (theta < high)
        safe = jnp.where(inside, theta, divergence.mirror(self.centre(theta)))
        point = divergence.unmirror(safe, self.lower, self.upper)
        point = jnp.where(inside, point, jnp.where(theta <= low, self.lower, self.upper))
        point = jnp.where(theta == -jnp.inf, 0, point)
        undefined = jnp.isnan(theta) | jnp.isnan(low) | jnp.isnan(high)
        return jnp.where(undefined, jnp.nan, clamp(point, self.lower, self.upper))
