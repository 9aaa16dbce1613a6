"""What keeps Wolfe's method finite in floating point, where ‖r‖ need not fall."""

import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import epsilon, select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.iteration.corral import Corral, positive
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.iteration.protocol import State
from jaxcara.methods.wolfe.merging import merges
from jaxcara.methods.wolfe.pricing import Prices
from jaxcara.primitives.factor import Pivot
from jaxcara.primitives.reductions import square, total

_PATIENCE = 1  # One idle major cycle may just refine the residual. A second one is a stall.


def undone_if_worse(
    problem: Distance, before: State, moved: ActiveSet, new: Probe, prices: Prices, pivot: Pivot
) -> tuple[ActiveSet, Probe, Progress]:
    """Keeps a step unless ½‖r‖² grew by more than rounding. Also counts the idle major cycles.

    Only a factor that rounding has ruined can make it grow, so the method then stalls.
    """
    old, scale = before.probe, before.memory.scale(problem)
    # The error of ½‖r‖² is about ε·scale·‖r‖ if r was measured, and ε·scale² if it was estimated.
    both_measured = problem.gram is None or prices.is_measured & before.memory.prices.is_measured
    error = (
        accuracy.rounding(scale) * scale * jnp.where(both_measured, before.memory.distance, scale)
    )
    is_kept = new.value <= old.value + error

    slot = before.memory.prices.slot
    was_free = before.active.weights[slot] == 0
    counts = pivot.has_arrived & (old.value < jnp.inf)  # The first step only prices the start.
    if merges(problem, moved):  # A full set is then only waiting for the next merge.
        counts &= was_free
    progress = before.memory.progress.after(
        gained=is_kept & was_free & (moved.weights[slot] > 0),
        counts=jnp.where(is_kept, jnp.int32(counts), _PATIENCE + 1),
    )

    weights, value = select(is_kept, (moved.weights, new.value), (before.active.weights, old.value))
    probe = new._replace(value=value, gap=jnp.where(is_kept, new.gap, 2 * value))
    return moved.replace(weights=weights), probe, progress


def improves(state: State) -> Array:
    """Whether the gap of the oracle's atom is more than the error in the products explains."""
    probe, memory = state.probe, state.memory
    rounding_error = epsilon(memory.size) * memory.size * memory.distance
    return probe.gap > 2 * memory.kkt_error + rounding_error


def status_of(problem: Distance, state: State) -> Array:
    """The method stalls if r is rounding error, or is normal to the corral and no atom improves."""
    memory, distance = state.memory, state.memory.distance
    is_normal = memory.kkt_error <= accuracy.jitter(distance) * memory.size * distance
    if memory.prices.is_measured is not None:
        is_normal &= memory.prices.is_measured
    stalled = (distance <= epsilon(distance) * memory.size / 2) | (is_normal & ~improves(state))
    can_fill = problem.needs_atoms and problem.is_short_of_atoms(state.active.capacity)
    is_full = can_fill and improves(state) & (state.active.weights[memory.prices.slot] > 0)
    return cycle_status(memory.cycle.is_over, stalled | memory.progress.is_slow(_PATIENCE), is_full)


def cycle_status(is_over: Array, stalled: Array, is_full: Array | bool) -> Array:
    """The status after a pivot. The method stops only between two major cycles."""
    return first_status((~is_over, RUNNING), (stalled, Status.STALLED), (is_full, Status.MAX_ATOMS))


def refined(
    problem: Distance, atoms: ActiveSet, corral: Corral, margins: Array
) -> tuple[ActiveSet, Array]:
    """The atoms and r after a Newton step on the true residual, which the updates drift from."""
    domain = problem.domain
    residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
    error = corral.project(domain.inner(atoms.atoms, corral.members, residual) - margins)
    normal = residual - domain.combine(atoms.atoms, error)

    feasible = atoms.weights - error > -accuracy.rounding(error) / 2
    faults = total(~feasible | (corral.members != atoms.occupied))
    usable = (faults == 0) & (square(normal) <= square(residual) * (1 + accuracy.noise(error)))
    weights = jnp.where(usable & atoms.occupied, positive(atoms.weights - error), atoms.weights)
    return atoms.replace(weights=weights), jnp.where(usable, normal, residual)
