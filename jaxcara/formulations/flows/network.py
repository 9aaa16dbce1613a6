"""A domain's network, and the units in which its dual is solved."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.numerics import power_of_two
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.primitives.networks import Network


@jax.jit
def network_of(domain: Domain, like: Array, divergence: Divergence) -> Any:
    """The network whose flows are the domain's points, or `None` if there is none."""
    return Structure.of(domain).network(like, divergence)


class Units(NamedTuple):
    """Units in which a node passes about one, so that flow = `flow`·(the scaled flow).

    A level is then `level`·(the scaled level) + `offset`.
    """

    flow: Array
    level: Array
    offset: Array

    @classmethod
    def of(cls, network: Network, divergence: Divergence) -> "Units":
        unit = power_of_two(jnp.mean(network.sizes))
        if divergence.is_euclidean:
            return cls(unit, unit, jnp.zeros_like(unit))
        return cls(unit, jnp.ones_like(unit), jnp.log(unit))

    @property
    def value(self) -> Array:
        """The unit of the objective and of its gap."""
        return self.flow * self.level

    def scaled(self, network: Network) -> Any:
        """The network in these units."""
        return network.replace(demands=network.demands / self.flow, sizes=network.sizes / self.flow)
