"""A first attempt at a projection onto the matrices with given sums, by sweeps alone.

A sweep meets the sums of the rows, and then those of the columns. On mild scores a few dozen of
them reach rounding, and together they cost a CPU less than one step of Newton's method.

A potential is one float here, so its rounding is that of the flow. The attempt counts only if the
potentials stay small, once each row's best score has been taken off that row.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import rounding
from jaxcara.core.batching import any_in_batch
from jaxcara.core.numerics import opaque
from jaxcara.core.solution import Solution
from jaxcara.domains.base import Domain
from jaxcara.formulations.flows.network import Units, network_of
from jaxcara.formulations.flows.solution import FlowSolution
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods.dual_newton.conjugates import Clipped
from jaxcara.pipeline.certify import certify
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.networks import Bipartite, Network
from jaxcara.primitives.reductions import dot
from jaxcara.primitives.sinkhorn import euclidean_sweeps, sinkhorn

_MIN_SIDE = 16  # With fewer rows or columns, Newton's steps are as cheap, and sweeps often slow.
_MAX_POTENTIAL = 4  # The greatest size of a column's potential.
_EUCLIDEAN_HALVING = 12  # If the error takes more sweeps to halve, Newton's method is faster.


def sweeps_may_pay(network: Network) -> bool:
    """Whether to make the attempt. A GPU would spend more on launches than the sweeps save."""
    is_balanced = isinstance(network, Bipartite) and network.bounded is None
    return is_balanced and min(network.shape) >= _MIN_SIDE and expects_kernels()  # type: ignore[attr-defined]


@jax.jit
def solve_by_sweeps(
    domain: Domain, target: BregmanTarget, tolerance: Tolerance | None
) -> tuple[Solution, Array]:
    """The solution, and whether any batch member failed. Only SUCCESS means anything here."""
    domain, target = opaque((domain, target))
    unscaled = network_of(domain, target.given, target.divergence)
    units = Units.of(unscaled, target.divergence)
    network = units.scaled(unscaled)
    tops = jnp.max(target.theta, axis=1)
    levels = (target.theta - tops[:, None]) * (1 / units.level)
    flow, potentials = (_euclidean if target.divergence.is_euclidean else _kl)(network, levels)

    # The flow minimises the Lagrangian at these potentials, so its gap is ⟨p, b − Bx⟩.
    residual, point = network.slack(flow), units.flow * flow
    value, gap = target(point), units.value * jnp.abs(dot(potentials, residual))
    is_met = jnp.abs(residual) <= rounding(flow) / 2 * jnp.maximum(network.sizes, 1)
    rows, columns = network.sides(potentials)
    solved = jnp.all(is_met & (network.sizes > 0)) & jnp.all(jnp.abs(columns) <= _MAX_POTENTIAL)
    valid = domain.is_valid() & ~domain.is_empty()
    if tolerance is not None:
        solved &= tolerance.is_valid() & (gap <= tolerance.allowance(value))
    status = certify(gap, valid=valid, solved=solved)

    memory = jnp.concatenate([units.level * rows + units.offset - tops, units.level * columns])
    solution = FlowSolution(point, value, gap, None, None, status, jnp.int32(1), None, memory)
    return solution, any_in_batch(~solution.success)


def _euclidean(network: Bipartite, levels: Array) -> tuple[Array, Array]:
    """The flow max(levels + Bᵀp, 0), and the potentials p."""
    potentials = euclidean_sweeps(levels, network.demands, _EUCLIDEAN_HALVING)
    rows, columns = network.ends(potentials)
    return Clipped().pruned(jnp.maximum(levels + rows + columns, 0)), potentials


def _kl(network: Bipartite, levels: Array) -> tuple[Array, Array]:
    """The flow exp(levels + Bᵀp), and the potentials p."""
    matrix = jnp.exp(levels)
    factors = sinkhorn(matrix, network.demands, network.sinkhorn_halving())
    rows, columns = network.ends(factors)
    return rows * matrix * columns, jnp.log(factors)
