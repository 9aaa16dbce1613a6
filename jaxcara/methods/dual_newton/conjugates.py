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
from jaxcara.primitives.networks import Network, euclidean_limit
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.simplex import onto_simplex

_MAX_DEPTH = 1e6  # This stands for the infinite depth of a node that has no empty edge.
_SERIES = 1 / 8  # Below this u, the formula eᵘ − 1 − u cancels too much and its series is used.


class Response(Module):
    """ψ, for a network whose nodes pass about one unit each."""

    def flow(self, level: Array) -> Array:
        """ψ(level)."""
        raise NotImplementedError

    def slope(self, flow: Array) -> Array:
        """ψ', at the level of this flow."""
        raise NotImplementedError

    def remainder(self, level: Array, flow: Array, rise: Array) -> Array:
        """Taylor's remainder Ψ(level + rise) − Ψ(level) − flow·rise, with no cancellation."""
        raise NotImplementedError

    def fenchel_gap(self, flow: Array, level: Array) -> Array:
        """φ(flow) + Ψ(level) − flow·level, which is zero if that is the level's own flow."""
        raise NotImplementedError

    def ridge(self, network: Network, levels: Array, violations: Array) -> Array:
        """The curvature with which a Newton step would remove each node's violation by itself."""
        raise NotImplementedError

    def meet(self, levels: Array, demand: Array) -> Array:
        """The rise t with Σ ψ(levels + t) = demand."""
        raise NotImplementedError

    def limit(self, levels: Array, error: Array, demand: Array) -> tuple[Array, Array]:
        """That rise for a tiny demand, and ψ' at the levels then. It is a `networks.Limit`."""
        raise NotImplementedError

    def balanced(self, network: Network, levels: Array) -> Array | None:
        """Potentials that roughly meet the demands, if there is a cheaper way than sweeps."""
        return None

    def pruned(self, flow: Array) -> Array:
        """The flow, less any entries that are only rounding above a kink of ψ."""
        return flow


class Clipped(Response):
    """ψ(z) = max(z, 0), for the Euclidean distance."""

    def flow(self, level: Array) -> Array:
        return jnp.maximum(level, 0)

    def slope(self, flow: Array) -> Array:
        return (flow > 0).astype(flow.dtype)

    def remainder(self, level: Array, flow: Array, rise: Array) -> Array:
        change = jnp.maximum(rise + jnp.minimum(level, 0), -flow)
        return change**2 / 2 + flow * (change - rise)

    def fenchel_gap(self, flow: Array, level: Array) -> Array:
        below = jnp.where(flow > 0, self.flow(-level), 0)
        return (flow - self.flow(level)) ** 2 / 2 + flow * below

    def ridge(self, network: Network, levels: Array, violations: Array) -> Array:
        """A node's best empty edge carries flow only once it has risen by its depth below zero."""
        depths = -network.greatest(jnp.where(levels > 0, -jnp.inf, levels))
        return violations / (jnp.minimum(depths, _MAX_DEPTH) + violations) + epsilon(levels) ** 2

    def meet(self, levels: Array, demand: Array) -> Array:
        return jnp.max(onto_simplex(levels, demand)) - jnp.max(levels)

    def limit(self, levels: Array, error: Array, demand: Array) -> tuple[Array, Array]:
        return euclidean_limit(levels, error, demand)

    def pruned(self, flow: Array) -> Array:
        return jnp.where(flow < noise(flow) * jnp.minimum(largest(flow), 1), 0, flow)


class Exponential(Response):
    """ψ(z) = exp(z), for KL."""

    def flow(self, level: Array) -> Array:
        return jnp.exp(level)

    def slope(self, flow: Array) -> Array:
        return flow

    def remainder(self, level: Array, flow: Array, rise: Array) -> Array:
        series = flow * rise**2 * (1 / 2 + rise * (1 / 6))
        return jnp.where(jnp.abs(rise) < _SERIES, series, jnp.exp(level + rise) - flow * (1 + rise))

    def fenchel_gap(self, flow: Array, level: Array) -> Array:
        own = jnp.log(flow)
        return jnp.where(flow > 0, self.remainder(own, flow, level - own), self.flow(level))

    def ridge(self, network: Network, levels: Array, violations: Array) -> Array:
        return violations

    def meet(self, levels: Array, demand: Array) -> Array:
        return jnp.log(demand) - logsumexp(levels)

    def limit(self, levels: Array, error: Array, demand: Array) -> tuple[Array, Array]:
        is_possible = jnp.any(levels > -jnp.inf) & (demand > 0)
        levels = jnp.where(is_possible, levels, 0)
        rise = self.meet(levels, jnp.where(is_possible, demand, 1))
        return jnp.where(is_possible, rise, jnp.inf), jnp.exp(levels + rise)

    def balanced(self, network: Network, levels: Array) -> Array | None:
        return network.balanced(jnp.exp(levels))


def response_of(divergence: Divergence) -> Response | None:
    """The response of a divergence, if it has one here."""
    if divergence.is_euclidean:
        return Clipped()
    return Exponential() if type(divergence) is KL else None
