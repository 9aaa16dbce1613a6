"""What keeps Wolfe's method finite in floating point, where ‖r‖ need not fall."""

import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import epsilon, select
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.iteration.corral import Corral, positive
from jaxcara.iteration.problem import Distance
from jaxcara.iteration.protocol import State
from jaxcara.methods.wolfe.merging import merges
from jaxcara.methods.wolfe.pricing import Prices
from jaxcara.primitives.reductions import largest, square

_PATIENCE = 2  # one idle cycle cleans the residual, and the second shows that it was clean
_CLEAN = 4  # roundings of a product, within which the residual counts as normal to the corral


def undone_if_worse(
    problem: Distance, before: State, moved: ActiveSet, prices: Prices, has_arrived: Array
) -> tuple[ActiveSet, Prices, Array]:
    """Keeps a step unless ½‖r‖² grew by more than rounding. Also counts the idle major cycles.

    Only a factor that rounding has ruined can make it grow, so the method then stalls.
    """
    old, new, scale = before.probe, prices.probe, before.memory.scale(problem)
    # The error of ½‖r‖² is about ε·scale·‖r‖ if r was measured, and ε·scale² if it was estimated.
    both_measured = problem.gram is None or prices.is_measured & before.memory.is_measured
    noise = accuracy.rounding(scale) * scale * jnp.where(both_measured, jnp.sqrt(old.value), scale)
    holds = new.value <= old.value + noise

    gained = jnp.any(moved.occupied & ~before.active.occupied)
    if merges(problem, moved):  # then a full set is only waiting for room
        has_arrived &= ~jnp.all(before.active.occupied)
    idle = jnp.where(holds, jnp.where(gained, 0, before.memory.idle + has_arrived), _PATIENCE)

    weights, value = select(holds, (moved.weights, new.value), (before.active.weights, old.value))
    probe = new._replace(value=value, gap=jnp.where(holds, new.gap, 2 * value))
    return moved.replace(weights=weights), prices._replace(probe=probe), idle


def verdict(problem: Distance, state: State) -> State:
    """Admits the oracle's atom only if its gap is clear of rounding, and stalls if none is."""
    probe, memory = state.probe, state.memory
    distance, rounding = jnp.sqrt(2 * probe.value), epsilon(memory.size) * memory.size
    drift = largest(memory.products)
    improves = probe.gap > 2 * drift + rounding * distance
    is_clean = drift <= _CLEAN * rounding * distance
    if memory.is_measured is not None:
        is_clean &= memory.is_measured

    stalled = (distance <= rounding / 2) | (is_clean & ~improves) | (memory.idle >= _PATIENCE)
    can_fill = problem.needs_atoms and problem.is_short_of_atoms(state.active.capacity)
    is_full = can_fill and improves & ~jnp.any(memory.entry.at)
    status = first_status(
        (~memory.cycle.is_over, RUNNING), (stalled, Status.STALLED), (is_full, Status.MAX_ATOMS)
    )
    entry = memory.entry._replace(at=memory.entry.at & improves & memory.cycle.is_over)
    return state._replace(status=status, memory=memory._replace(entry=entry))


def refined(problem: Distance, atoms: ActiveSet, corral: Corral) -> tuple[ActiveSet, Array]:
    """The atoms and r after a Newton step on the true residual, which the updates drift from."""
    domain = problem.domain
    residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
    change = -corral.project(domain.inner(atoms.atoms, corral.members, residual))
    normal = residual + domain.combine(atoms.atoms, change)

    feasible = atoms.weights + change > -accuracy.rounding(change) / 2
    usable = jnp.all(feasible & (corral.members == atoms.occupied))
    usable &= square(normal) <= square(residual) * (1 + accuracy.noise(change))
    weights = jnp.where(usable & atoms.occupied, positive(atoms.weights + change), atoms.weights)
    return atoms.replace(weights=weights), jnp.where(usable, normal, residual)
