"""Derivatives of a projection onto a network's flows, from its optimality conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.implicit import directional
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import has_floats, select
from jaxcara.domains.base import Domain
from jaxcara.formulations.flows.network import network_of
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.methods.dual_newton.conjugates import Response, response_of
from jaxcara.primitives.networks import Network, ZeroDemands
from jaxcara.primitives.reductions import all_finite, dot


def model(domain: Domain, target: BregmanTarget, found: tuple[Array, Array]) -> dict[str, Array]:
    """The point and value, as smooth functions of the input near a flow and its potentials."""
    has_answer = all_finite(found[0])
    domain, found, target = finite(domain), finite(found), target.made_valid()
    network = network_of(domain, found[0], target.divergence)
    theta = jnp.where(target.masked, 0, target.theta)
    masked = target.masked if has_floats(domain) else None  # Only an array of demands has zeros.
    point, potentials = _flow(found, network, response_of(target.divergence), theta, masked)
    value = _value(target, point, potentials, network.demands)
    return select(has_answer, {"point": point, "value": value}, {"point": 0, "value": 0})


@jax.custom_jvp
def _flow(
    found: Any, network: Network, response: Response, theta: Array, masked: Array | None
) -> tuple[Array, Array]:
    """Returns the known flow x and potentials p, which solve x = ψ(θ + Bᵀp) and Bx = b.

    The potential of a node with no demand becomes its limit. If `masked` is `None`, there is none.
    """
    flow, potentials = found
    limits = _limits(network, response, theta, masked, potentials)
    return flow, potentials if limits is None else limits.potentials


@_flow.defjvp
def _flow_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, network, response, theta, masked), (_, d_network, _, d_theta, _) = primals, tangents
    flow, potentials = _flow(*primals)  # recursing makes this rule differentiable in turn
    held, weights = network.unbinding(potentials == 0), response.slope(flow)
    if limits := _limits(network, response, theta, masked, potentials):
        weights = jnp.where(limits.edges, limits.weights, weights)
    return (flow, potentials), network.respond(weights, held, d_theta, d_network.demands)


def _limits(
    network: Network, response: Response, theta: Array, masked: Array | None, potentials: Array
) -> ZeroDemands | None:
    if masked is None:
        return None
    return network.at_zero_demands(jnp.where(masked, -jnp.inf, theta), potentials, response.limit)


@jax.custom_jvp
def _value(target: BregmanTarget, point: Array, potentials: Array, demands: Array) -> Array:
    """The least value. The point's own move adds ⟨potentials, the demands' change⟩ and no more."""
    return target(point)


def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    target, point, potentials, demands = primals
    change = directional(lambda target: target(point), target, tangents[0])
    return _value(*primals), change + directional(Partial(dot, potentials), demands, tangents[3])


_value.defjvp(_value_jvp, symbolic_zeros=True)
