"""How a divergence turns an edge's level z into its flow x.

For the divergence of φ, the flow ψ(z) minimises φ(x) − zx over x ≥ 0. That minimum is −Ψ(z), and
Ψ' = ψ. For the Euclidean distance ψ(z) = max(z, 0), and for KL it is exp(z).
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import Module
from jaxcara.core.numerics import epsilon
from jaxcara.divergences import KL, Divergence
from jaxcara.primitives.networks import Network

_BOTTOMLESS = 1e6  # a depth that stands for that of a node with no empty edge
_FIRST_SHARE = 0.2  # of a node's demand, that its best edge gets at the start


class Response(Module):
    """ψ, for a network whose nodes pass about one unit each."""

    mild: ClassVar[float]
    """The range of levels that Newton's method copes with unaided."""

    def flow(self, level: Array) -> Array:
        """ψ(level)."""
        raise NotImplementedError

    def slope(self, flow: Array) -> Array:
        """ψ', at the level of this flow."""
        raise NotImplementedError

    def bend(self, level: Array, flow: Array, rise: Array) -> Array:
        """Ψ(level + rise) − Ψ(level) − flow·rise, with no cancellation."""
        raise NotImplementedError

    def excess(self, flow: Array, level: Array) -> Array:
        """φ(flow) + Ψ(level) − flow·level, which is zero if that is the level's own flow."""
        raise NotImplementedError

    def ridge(self, network: Network, levels: Array, misses: Array) -> Array:
        """The slope with which each node would make up its miss, if its edges had none."""
        raise NotImplementedError

    def lift(self, network: Network, levels: Array, wanted: Array) -> Array:
        """Potentials that roughly meet the demands, from levels whose greatest are zero."""
        raise NotImplementedError

    def sweep(self, network: Network, flow: Array) -> Array | None:
        """A change of potentials that meets each demand in turn, if it has a formula."""
        return None


class Clipped(Response):
    """That of the Euclidean distance."""

    mild = 8

    def flow(self, level: Array) -> Array:
        return jnp.maximum(level, 0)

    def slope(self, flow: Array) -> Array:
        return (flow > 0).astype(flow.dtype)

    def bend(self, level: Array, flow: Array, rise: Array) -> Array:
        change = jnp.where(level > 0, jnp.maximum(rise, -flow), self.flow(level + rise))
        return change**2 / 2 + flow * (change - rise)

    def excess(self, flow: Array, level: Array) -> Array:
        below = jnp.where(flow > 0, self.flow(-level), 0)
        return (flow - self.flow(level)) ** 2 / 2 + flow * below

    def ridge(self, network: Network, levels: Array, misses: Array) -> Array:
        """The node must first rise by the depth of its best empty edge."""
        depths = -network.greatest(jnp.where(levels > 0, -jnp.inf, levels))
        return misses / (jnp.minimum(depths, _BOTTOMLESS) + misses) + epsilon(levels) ** 2

    def lift(self, network: Network, levels: Array, wanted: Array) -> Array:
        return _FIRST_SHARE * network.sizes


class Exponential(Response):
    """That of KL."""

    mild = 16

    def flow(self, level: Array) -> Array:
        return jnp.exp(level)

    def slope(self, flow: Array) -> Array:
        return flow

    def bend(self, level: Array, flow: Array, rise: Array) -> Array:
        series = flow * rise**2 * (1 / 2 + rise / 6)
        return jnp.where(jnp.abs(rise) < 1 / 8, series, jnp.exp(level + rise) - flow * (1 + rise))

    def excess(self, flow: Array, level: Array) -> Array:
        own = jnp.log(flow)
        return jnp.where(flow > 0, self.bend(own, flow, level - own), self.flow(level))

    def ridge(self, network: Network, levels: Array, misses: Array) -> Array:
        return misses

    def lift(self, network: Network, levels: Array, wanted: Array) -> Array:
        return network.balanced(jnp.exp(levels), wanted)

    def sweep(self, network: Network, flow: Array) -> Array | None:
        return network.swept(flow)


def response_of(divergence: Divergence) -> Response | None:
    """The response of a divergence, if it has one here."""
    if divergence.is_euclidean:
        return Clipped()
    return Exponential() if type(divergence) is KL else None
