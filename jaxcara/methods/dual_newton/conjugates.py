"""How a divergence turns an edge's level z into its flow x.

For the divergence of φ, the flow ψ(z) minimises φ(x) − zx over x ≥ 0. That minimum is −Ψ(z), and
Ψ' = ψ. For the Euclidean distance ψ(z) = max(z, 0), and for KL it is exp(z).
"""

import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from jaxcara.core.accuracy import noise
from jaxcara.core.module import Module
from jaxcara.core.numerics import epsilon
from jaxcara.divergences import KL, Divergence
from jaxcara.primitives.networks import Network
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.simplex import onto_simplex

_BOTTOMLESS = 1e6  # a depth that stands for that of a node with no empty edge
_SERIES = 1 / 8  # a rise below which eᵘ − 1 − u cancels too much, and its series takes over


class Response(Module):
    """ψ, for a network whose nodes pass about one unit each."""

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

    def meet(self, levels: Array, demand: Array) -> Array:
        """The rise t with Σ ψ(levels + t) = demand."""
        raise NotImplementedError

    def lift(self, network: Network, levels: Array, room: Array) -> Array | None:
        """Potentials that roughly meet the demands, from levels whose greatest are zero."""
        return network.swept(self.meet, levels, room)

    def without_dust(self, flow: Array) -> Array:
        """The flow, less any entries that are only rounding above a kink of ψ."""
        return flow


class Clipped(Response):
    """That of the Euclidean distance."""

    def flow(self, level: Array) -> Array:
        return jnp.maximum(level, 0)

    def slope(self, flow: Array) -> Array:
        return (flow > 0).astype(flow.dtype)

    def bend(self, level: Array, flow: Array, rise: Array) -> Array:
        change = jnp.maximum(rise + jnp.minimum(level, 0), -flow)
        return change**2 / 2 + flow * (change - rise)

    def excess(self, flow: Array, level: Array) -> Array:
        below = jnp.where(flow > 0, self.flow(-level), 0)
        return (flow - self.flow(level)) ** 2 / 2 + flow * below

    def ridge(self, network: Network, levels: Array, misses: Array) -> Array:
        """The node must first rise by the depth of its best empty edge."""
        depths = -network.greatest(jnp.where(levels > 0, -jnp.inf, levels))
        return misses / (jnp.minimum(depths, _BOTTOMLESS) + misses) + epsilon(levels) ** 2

    def meet(self, levels: Array, demand: Array) -> Array:
        return jnp.max(onto_simplex(levels, demand)) - jnp.max(levels)

    def without_dust(self, flow: Array) -> Array:
        return jnp.where(flow < noise(flow) * jnp.minimum(largest(flow), 1), 0, flow)


class Exponential(Response):
    """That of KL."""

    def flow(self, level: Array) -> Array:
        return jnp.exp(level)

    def slope(self, flow: Array) -> Array:
        return flow

    def bend(self, level: Array, flow: Array, rise: Array) -> Array:
        series = flow * rise**2 * (1 / 2 + rise * (1 / 6))
        return jnp.where(jnp.abs(rise) < _SERIES, series, jnp.exp(level + rise) - flow * (1 + rise))

    def excess(self, flow: Array, level: Array) -> Array:
        own = jnp.log(flow)
        return jnp.where(flow > 0, self.bend(own, flow, level - own), self.flow(level))

    def ridge(self, network: Network, levels: Array, misses: Array) -> Array:
        return misses

    def meet(self, levels: Array, demand: Array) -> Array:
        return jnp.log(demand) - logsumexp(levels)

    def lift(self, network: Network, levels: Array, room: Array) -> Array | None:
        balanced = network.balanced(jnp.exp(levels))
        return super().lift(network, levels, room) if balanced is None else balanced


def response_of(divergence: Divergence) -> Response | None:
    """The response of a divergence, if it has one here."""
    if divergence.is_euclidean:
        return Clipped()
    return Exponential() if type(divergence) is KL else None
