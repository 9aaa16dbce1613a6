"""Certificates that take one call of a domain's oracle."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.numerics import divide
from jaxcara.divergences import Divergence
from jaxcara.primitives.reductions import dot


def descent(domain: Any, point: Array, gradient: Array, atom: Any) -> Array:
    """⟨gradient, point − vertex⟩. For the oracle's atom, this is the Frank-Wolfe gap."""
    return dot(gradient, point - domain.vertex(atom).astype(point.dtype))


def projection_gap(domain: Any, divergence: Divergence, x: Array, theta: Array) -> Array:
    """The gap of a projection x of the point whose mirror image is θ."""
    masked, image = theta == -jnp.inf, divergence.mirror(divergence.interior(x))
    gradient = jnp.where(masked, -jnp.inf, image - theta)
    gradient = jnp.where(masked, jnp.max(gradient, initial=-jnp.inf), gradient)
    gap_of = lambda gradient: descent(domain, x, gradient, domain.best_atom(gradient))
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
