"""The mirror image φ'(x) of a learner's point, which can hold what x itself has rounded away.

Under KL a weight of e⁻²⁰⁰ is zero in float32, and no step could raise it again. Its logarithm is
θ plus a multiplier of the domain's constraints, where θ is the image that was projected.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import jitter
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import clamp, detach
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.primitives.networks import Network


def mirror_image(
    phi: Divergence, point: Array, theta: Array, multipliers: Callable[[Array], Array]
) -> Array:
    """θ plus the `Projection.multipliers`, within the range of the images that round to `point`."""

    def image_of(x: Array) -> Array:
        # If x has crossed a bound of φ's domain, take the bound, assuming that it is an integer.
        for instead in (jnp.round(detach(x)), point):
            x = jnp.where(jnp.isnan(detach(phi).mirror(detach(x))), instead, x)
        return phi.mirror(x)

    error = detach(jitter(point) * jnp.abs(point) + 2 * jnp.finfo(point.dtype).tiny)
    low, high = image_of(point - error), image_of(point + error)
    is_known = jnp.isfinite(theta) & jnp.isfinite(low)
    return clamp(theta + multipliers(jnp.where(is_known, low - theta, -jnp.inf)), low, high)


def network_multipliers(domain: Domain, phi: Divergence, theta: Array, found: Solution) -> Array:
    """The multipliers of a KL projection onto a network's flows, from its potentials."""
    network: Any = Structure.of(domain).network(theta, phi)
    answer = detach((found.point, found.memory))
    return network.spread(with_derivative(found.memory, _potentials, network, theta, *answer))


def _potentials(network: Network, theta: Array, flow: Array, potentials: Array) -> Array:
    """A linear function of θ and the demands, which has the derivative of the potentials."""
    held = network.unbinding(potentials == 0)
    return network.respond(flow, held, jnp.where(flow > 0, theta, 0), network.demands)[1]


def image_in(solution: Any) -> Array | None:
    """The mirror image that the `solution` of a learner's state holds, if any."""
    return solution.dual if isinstance(solution, Solution) else solution


def with_image(solution: Any, image: Array | None) -> Any:
    """That `solution` with another mirror image, or with none."""
    return solution.replace(dual=image) if isinstance(solution, Solution) else image
