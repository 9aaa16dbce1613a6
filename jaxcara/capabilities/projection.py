"""Exact projections, and the gap that certifies one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities.record import DEFAULT, Record, look_up
from jaxcara.capabilities.scaling import Scaling
from jaxcara.core.accuracy import noise
from jaxcara.core.numerics import detach, divide
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.primitives.reductions import dot


@dataclasses.dataclass(frozen=True)
class Projection(Record):
    """A domain's exact projection. It replaces an iterative solve, and lets methods project."""

    project: Callable[[Array, Divergence], Array] = DEFAULT
    """Maps `(theta, divergence)` to the differentiable projection of the point whose mirror image
    is `theta`."""

    supports: Callable[[Divergence], bool] = DEFAULT
    """Whether `project` handles a divergence. By default it handles only the Euclidean one."""

    with_gap: Callable[[Array, Divergence], tuple[Array, Array]] = DEFAULT
    """The same as `project`, with the duality gap too. By default the oracle gives the gap."""

    centre: Callable[[Array], Array] = DEFAULT
    """Maps an example point to the start of methods that project, which should be well inside. By
    default it is the projection of zero."""

    is_formula: bool = True
    """False if `project` is an iteration that rounding can defeat, so its gap must be checked."""

    takes_entropy: bool = False
    """Whether the domain is sure to be a nonnegative polytope with a KL projection."""

    multipliers: Callable[[Array], Array] = DEFAULT
    """Maps lower bounds on the entries of φ'(x) − θ, for a projection x, to an estimate of those
    entries. A bound is tight unless x has rounded to where φ' is infinite, and mirror descent needs
    the estimate only there. By default it is the greatest bound if the domain has a fixed sum,
    whose multiplier all entries share, and otherwise zero."""

    @classmethod
    def of(cls, domain: Any, divergence: Divergence) -> "Projection | None":
        """The domain's record, or `None` if it has no exact projection for this divergence."""
        projection = cls.unchecked(domain)
        return projection if projection.supports(divergence) else None

    @classmethod
    def unchecked(cls, domain: Any) -> "Projection":
        """The domain's record for any divergence. Its `project` raises if the domain has none."""
        return look_up(cls, domain)

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        return {
            "project": _no_projection,
            "supports": lambda _, divergence: divergence.is_euclidean and self.project is not None,
            "with_gap": _with_oracle_gap,
            "centre": lambda domain, like: project_euclidean(domain, jnp.zeros_like(like)),
            "multipliers": _multiplier_of_sum,
        }


def project_euclidean(domain: Any, y: Array) -> Array:
    """The nearest point to y, in a domain that is known to have an exact projection."""
    return Projection.unchecked(domain).project(y, Euclidean())


def _no_projection(domain: Any, theta: Array, divergence: Divergence) -> Array:
    raise NotImplementedError(f"{type(domain).__name__} has no exact projection.")


def _multiplier_of_sum(domain: Any, least: Array) -> Array:
    greatest = jnp.max(least, initial=-jnp.inf)
    is_known = Scaling.of(domain).fixed_sum & jnp.isfinite(greatest)
    return jnp.full_like(least, jnp.where(is_known, greatest, 0))


def _with_oracle_gap(domain: Any, theta: Array, divergence: Divergence) -> tuple[Array, Array]:
    point = Projection.unchecked(domain).project(theta, divergence)
    return point, projection_gap(*detach((domain, divergence, point, theta)))


def projection_gap(domain: Any, divergence: Divergence, x: Array, theta: Array) -> Array:
    """The gap of a projection x of the point whose mirror image is θ."""
    masked, image = theta == -jnp.inf, divergence.mirror(divergence.interior(x))
    gradient = jnp.where(masked, -jnp.inf, image - theta)
    gradient = jnp.where(masked, jnp.max(gradient, initial=-jnp.inf), gradient)
    gap_of = lambda g: dot(g, x - domain.vertex(domain.best_atom(g)).astype(x.dtype))
    if divergence.is_euclidean:
        return jnp.maximum(gap_of(gradient), 0)
    # Where φ is steep, rounding x moves the gradient far off its tie with the others. A gradient
    # that is moved back by δ gives a bound too, at the cost of about δ²/φ''.
    flatness = divergence.flatness(x)
    level = divide(dot(flatness, gradient), jnp.sum(flatness))
    errors = jnp.where(masked, 0, noise(x) * jnp.abs(image))
    shifts = jnp.clip(level - gradient, -errors, errors)
    levelled = gap_of(gradient + shifts) + dot(flatness * shifts, shifts)
    return jnp.maximum(jnp.fmin(gap_of(gradient), levelled), 0)
