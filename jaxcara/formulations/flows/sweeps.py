"""A first attempt at a projection onto the matrices with given sums, by sweeps alone.

The constraints are Bx = b, where Bx lists the row sums and then the column sums. Their multipliers
p are called potentials. A sweep improves those of the rows, and then those of the columns. If the
scores have a small range, a few dozen sweeps converge, at less cost than one Newton step on a CPU.

Newton's method stores a potential as the sum of two floats. Here it is one float, so a large one
would round the flow. So each row's best score is taken off that row, which leaves the `levels`. The
answer is accepted only if the potentials of the columns then stay small.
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
_MAX_SWEEPS_PER_HALVING = 12  # If the Euclidean error halves more slowly, Newton's method wins.


def sweeps_may_pay(network: Network) -> bool:
    """Whether to make the attempt. A GPU would spend more on launches than the sweeps save."""
    has_only_equalities = isinstance(network, Bipartite) and network.bounded is None
    return has_only_equalities and min(network.shape) >= _MIN_SIDE and expects_kernels()  # type: ignore[attr-defined]


@jax.jit
def solve_by_sweeps(
    domain: Domain, target: BregmanTarget, tolerance: Tolerance | None
) -> tuple[Solution, Array]:
    """The solution, and whether any batch member needs Newton's method because it failed here."""
    domain, target = opaque((domain, target))
    unscaled = network_of(domain, target.given, target.divergence)
    units = Units.of(unscaled, target.divergence)
    network = units.scaled(unscaled)
    tops = jnp.max(target.theta, axis=1)
    levels = (target.theta - tops[:, None]) * (1 / units.level)
    flow, potentials = (_euclidean if target.divergence.is_euclidean else _kl)(network, levels)

    # The flow minimises the Lagrangian at p, so its duality gap is ⟨p, Bx − b⟩. That may have
    # either sign, since the flow is feasible only up to rounding.
    residual, point = network.slack(flow), units.flow * flow
    value, gap = target(point), units.value * jnp.abs(dot(potentials, residual))
    is_met = jnp.abs(residual) <= rounding(flow) / 2 * jnp.maximum(network.sizes, 1)
    rows, columns = network.sides(potentials)
    # A sum of zero has no unique potential, so it is left to Newton's method.
    solved = jnp.all(is_met & (network.sizes > 0)) & jnp.all(jnp.abs(columns) <= _MAX_POTENTIAL)
    valid = domain.is_valid() & ~domain.is_empty()
    if tolerance is not None:
        solved &= tolerance.is_valid() & (gap <= tolerance.allowance(value))
    status = certify(gap, valid=valid, solved=solved)

    memory = jnp.concatenate([units.level * rows + units.offset - tops, units.level * columns])
    steps = jnp.int32(1)  # All the sweeps together count as one.
    solution = FlowSolution(point, value, gap, None, None, status, steps, memory=memory)
    return solution, any_in_batch(~solution.success)


def _euclidean(network: Bipartite, levels: Array) -> tuple[Array, Array]:
    """The flow max(levels + Bᵀp, 0), and the potentials p."""
    potentials = euclidean_sweeps(levels, network.demands, _MAX_SWEEPS_PER_HALVING)
    rows, columns = network.ends(potentials)
    return Clipped().pruned(jnp.maximum(levels + rows + columns, 0)), potentials


def _kl(network: Bipartite, levels: Array) -> tuple[Array, Array]:
    """The flow exp(levels + Bᵀp), and the potentials p."""
    matrix = jnp.exp(levels)
    factors = sinkhorn(matrix, network.demands, network.max_sweeps_per_halving())
    rows, columns = network.ends(factors)
    return rows * matrix * columns, jnp.log(factors)
