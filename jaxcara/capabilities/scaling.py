"""A domain's size and offset, which solvers remove before they start."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities.record import DEFAULT, Record, look_up
from jaxcara.core.numerics import FAR, power_of_two
from jaxcara.primitives.reductions import largest


class Frame(NamedTuple):
    """Coordinates in which a domain lies near zero and has a size near one.

    Attributes:
        origin: The point at which the coordinates are zero.
        unit: The length of one unit. A power of two scales without rounding.
    """

    origin: Array
    unit: Array

    @classmethod
    def identity(cls, like: Array) -> "Frame":
        return cls(jnp.zeros_like(like), jnp.ones((), like.dtype))

    @classmethod
    def around(cls, low: Array, high: Array) -> "Frame":
        """The frame of two opposite vertices. It removes only a far offset, which is exact."""
        origin = jnp.where(jnp.abs(low) > FAR * largest(high - low), low, 0)
        return cls(origin, power_of_two(largest(jnp.stack([low - origin, high - origin]))))

    def usable(self) -> "Frame":
        """This frame, with a unit of one if invalid input left it none."""
        return self._replace(unit=jnp.where(self.unit > 0, self.unit, 1))

    def enter(self, point: Array) -> Array:
        """The coordinates of a point."""
        return (point - self.origin) / self.unit

    def leave(self, point: Array) -> Array:
        """The point that has these coordinates."""
        return self.origin + self.unit * point


@dataclasses.dataclass(frozen=True)
class Scaling(Record):
    """What a domain knows of its size and offset. It saves oracle calls and rounding error."""

    frame: Callable[[Array], Frame] = DEFAULT
    """Maps an example point to coordinates that suit the domain. By default they are estimated
    from two opposite vertices."""

    in_frame: Callable[[Frame], Any] = DEFAULT
    """Maps that frame to a copy of the domain in its coordinates, with the same atoms, or to
    `None` if no copy is worth making."""

    without_normal: Callable[[Array], Array] = DEFAULT
    """Maps y to y less a part that is normal to the whole domain, and so cannot move its
    projection. By default that is its mean, if all points of the domain have the same sum."""

    fixed_sum: bool = False
    """Whether the entries of every point are known to have the same sum."""

    @classmethod
    def of(cls, domain: Any) -> "Scaling":
        """The domain's record, with its defaults filled in."""
        return look_up(cls, domain)

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        return {
            "frame": _estimated_frame,
            "in_frame": lambda _, frame: None,
            "without_normal": _without_mean,
        }


def _estimated_frame(domain: Any, like: Array) -> Frame:
    direction = jnp.cos(jnp.arange(like.size, dtype=like.dtype)).reshape(like.shape)
    vertex_along = lambda direction: domain.vertex(domain.best_atom(direction)).astype(like.dtype)
    vertices = jax.lax.map(vertex_along, jnp.stack([direction, -direction]))
    return Frame.around(*jnp.where(jnp.isinf(vertices), 0, vertices))  # The set may be unbounded.


def _without_mean(domain: Any, y: Array) -> Array:
    sum_along = lambda direction: jnp.sum(domain.vertex(domain.best_atom(direction)))
    least, most = jax.lax.map(sum_along, jnp.stack([jnp.ones_like(y), -jnp.ones_like(y)]))
    return jnp.where(least == most, y - jnp.mean(y) + least.astype(y.dtype) / y.size, y)
