"""The mirror image φ'(x) of a learner's point, which can hold what x itself has rounded away.

Under KL a weight of e⁻²⁰⁰ is zero in float32, and no step could raise it again. Its logarithm is
θ plus a multiplier of the domain's constraints, where θ is the image that was projected.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import jitter
from jaxcara.core.numerics import detach
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence


def mirror_image(
    phi: Divergence, point: Array, theta: Array, multipliers: Callable[[Array], Array]
) -> Array:
    """θ plus the `Projection.multipliers`, within the range of the images that round to `point`."""

    def image_of(x: Array) -> Array:
        image = phi.mirror(x)  # If x has crossed a bound of φ's domain, such as 0 or 1, take that.
        image = jnp.where(jnp.isnan(image), phi.mirror(jnp.round(x)), image)
        return jnp.where(jnp.isnan(image), phi.mirror(detach(point)), image)

    error = jitter(point) * jnp.abs(point) + 2 * jnp.finfo(point.dtype).tiny
    low, high = (detach(image_of(x)) for x in detach((point - error, point + error)))
    estimate = theta + multipliers(jnp.where(jnp.isfinite(theta), low - theta, -jnp.inf))
    image = detach(jnp.clip(estimate, low, high))
    # Where the point has not rounded to a bound, derivatives follow it.
    is_inside = jnp.isfinite(low) & jnp.isfinite(high)
    plain = phi.mirror(jnp.where(is_inside, point, 0.5))
    return image + (plain - detach(plain))


def image_in(solution: Any) -> Array | None:
    """The mirror image that the `solution` of a learner's state holds, if any."""
    return solution.dual if isinstance(solution, Solution) else solution


def with_image(solution: Any, image: Array | None) -> Any:
    """That `solution` with another mirror image, or with none."""
    return solution.replace(dual=image) if isinstance(solution, Solution) else image
