"""Wolfe's minimum-norm-point algorithm, which is `Corrective` on a Euclidean distance.

The corral is an affinely independent set of atoms with weights w ≥ 0. Let a be the weights of the
point of their affine hull that is nearest to the target. Each step is one pivot:

    if a > 0:   w ← a, and add the oracle's atom for the residual          (major cycle)
    otherwise:  move towards a until a weight is zero, and drop that atom  (minor cycle)

A step has no loop and no branch, so a GPU takes several before it waits for the host, and the
members of a batch do not wait for each other. The CPU kernel takes all minor cycles in one step.

Reference:
    Wolfe, "Finding the Nearest Point in a Polytope".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet, Noted
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import epsilon, select
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.methods.common.base import Method, State
from jaxcara.methods.common.corral import Corral, positive
from jaxcara.methods.common.pricing import Prices, estimate, measure
from jaxcara.methods.common.problem import Distance, Probe
from jaxcara.primitives.factor import Cycle, Entry
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import argmin, dot, largest, square

_PATIENCE = 2  # one idle cycle cleans the residual, and the second shows that it was clean
_ROOM = 8  # slots that are freed at a time
_FEW_ATOMS = 32  # a solve this small is over in so few steps that a long chunk would waste many


class _Memory(NamedTuple):
    """The atoms and the probe of a state stay as they are until the minor cycles are over."""

    corral: Corral
    cycle: Cycle
    products: Array
    entry: Entry  # empty unless the oracle's atom beats the corral's by more than rounding
    is_measured: Array | None  # or None if there is no Gram matrix, and so it always is
    size: Array  # the mean length of the atoms, which sets the size of rounding errors
    idle: Array  # major cycles in a row that gained no atom


class Wolfe(Method):
    """The algorithm. It finds a by a Newton step, which also repairs the last step's rounding."""

    is_finite = True
    independent_atoms = True
    examines_start = False
    minds_room = True

    def chunk_for(self, state: State) -> int:
        return 1 if expects_kernels() else 4 if state.active.capacity <= _FEW_ATOMS else 8

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        domain, cycle = problem.domain, Cycle.none(start.weights)
        corral, atoms = Corral.of(domain, start, memory)
        if memory is None:
            residual = domain.vertex(atoms.atom(0)).astype(atoms.weights.dtype) - problem.target
        else:  # the target has moved, so settle on the old atoms before asking for a new one
            residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
            products = domain.inner(atoms.atoms, corral.members, residual)
            none = Entry.none(products)
            corral, cycle, move, _ = corral.pivot(cycle, atoms.weights, products, none, True)
            atoms = atoms.replace(weights=atoms.weights + move)
            residual += domain.combine(atoms.atoms, move)
        # With nothing to add, the first step only prices this residual.
        zeros, unknown = jnp.zeros_like(atoms.weights), jnp.full((), jnp.inf, residual.dtype)
        probe = Probe(problem.target + residual, unknown, residual, atoms.atom(0), unknown)
        measured, size = None if problem.gram is None else jnp.array(True), corral.lengths[0]
        memory = _Memory(corral, cycle, zeros, Entry.none(zeros), measured, size, jnp.int32(-1))
        return State(atoms, probe, memory=memory)

    def step(self, problem: Distance, state: State, active: Array) -> State:
        atoms, probe, memory = state.active, state.probe, state.memory
        entry = memory.entry._replace(at=memory.entry.at & active)
        atoms = atoms.store_at(entry.at, probe.atom)
        products = jnp.where(entry.at, -probe.gap, memory.products)

        corral, cycle, change, retries = memory.corral.pivot(
            memory.cycle, atoms.weights, products, entry, active
        )
        moved = atoms.replace(weights=atoms.weights + jnp.where(retries, 0, change))
        prices = _price(problem, state, moved, change, retries, active)

        atoms, prices, idle = _guard(problem, state, moved, prices, cycle.is_over & ~retries)
        return _state(problem, atoms, corral, cycle, prices, idle)

    def before_chunk(self, problem: Distance, state: State, active: Array) -> State:
        if not _merges(problem, state.active):
            return state
        return _make_room(problem, state, active, self.chunk_for(state))

    def finish(self, problem: Distance, state: State) -> State:
        """Refines the weights against the true residual, which the updates have drifted from."""
        domain, atoms, corral = problem.domain, state.active, state.memory.corral
        residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
        move = -corral.project(domain.inner(atoms.atoms, corral.members, residual))
        normal = residual + domain.combine(atoms.atoms, move)
        feasible = atoms.weights + move > -accuracy.rounding(move) / 2
        usable = jnp.all(feasible & (corral.members == atoms.occupied))
        usable &= square(normal) <= square(residual) * (1 + accuracy.noise(move))
        weights = jnp.where(usable & atoms.occupied, positive(atoms.weights + move), atoms.weights)
        probe = state.probe._replace(gradient=jnp.where(usable, normal, residual))
        atoms = atoms.replace(weights=weights)
        if not problem.needs_atoms:
            return State(atoms, probe, state.status)
        return State(atoms.packed(), probe, state.status, corral.permuted(atoms.packing_order()))


def _price(
    problem: Distance, state: State, moved: ActiveSet, change: Array, retries: Array, active: Array
) -> Prices:
    """The prices after a change of weights. If an entry `retries`, the change is its rest."""
    was_measured = problem.gram is None or state.memory.is_measured

    def measured() -> Prices:
        # Updating the residual keeps it normal to the face, however short it gets. Computing it
        # afresh would leave an error of the size of the vertices' own rounding.
        old = jnp.where(was_measured, state.probe.gradient, -problem.target)
        move = problem.domain.combine(moved.atoms, jnp.where(was_measured, change, moved.weights))
        again = retries & was_measured
        return measure(problem, moved, old + jnp.where(again, 0, move), (again, change, move))

    if problem.gram is None:
        return measured()
    prices, trusted = estimate(problem, moved, state.probe, _scale(problem, state))
    return when(active & (retries | ~trusted), measured, prices)


# Safeguards against rounding, and against a lack of room.


def _guard(
    problem: Distance, state: State, moved: ActiveSet, prices: Prices, arrived: Array
) -> tuple[ActiveSet, Prices, Array]:
    """Counts idle cycles, and undoes a step that grew the distance because of a ruined factor."""
    old, new, memory, scale = state.probe, prices.probe, state.memory, _scale(problem, state)
    both_measured = problem.gram is None or prices.is_measured & memory.is_measured
    noise = accuracy.rounding(scale) * scale * jnp.where(both_measured, jnp.sqrt(old.value), scale)
    holds = new.value <= old.value + noise
    gained = jnp.any(moved.occupied & ~state.active.occupied)
    if _merges(problem, moved):  # then a full set is only waiting for room
        arrived &= ~jnp.all(state.active.occupied)
    idle = jnp.where(holds, jnp.where(gained, 0, memory.idle + arrived), _PATIENCE)
    weights, value = select(holds, (moved.weights, new.value), (state.active.weights, old.value))
    probe = new._replace(value=value, gap=jnp.where(holds, new.gap, 2 * value))
    return moved.replace(weights=weights), prices._replace(probe=probe), idle


def _state(
    problem: Distance, atoms: ActiveSet, corral: Corral, cycle: Cycle, prices: Prices, idle: Any
) -> State:
    """Decides whether the oracle's atom is worth adding, and whether the method can go on."""
    probe, products, entry, is_measured = prices
    size, distance = dot(atoms.weights, corral.lengths), jnp.sqrt(2 * probe.value)
    rounding = epsilon(size) * size
    drift = largest(products)  # they would all be zero, but for rounding
    improves = probe.gap > 2 * drift + rounding * distance
    clean = is_measured & (drift <= 4 * rounding * distance)
    stalled = (distance <= rounding / 2) | (clean & ~improves) | (idle >= _PATIENCE)
    can_fill = problem.needs_atoms and problem.is_short_of_atoms(atoms.capacity)
    full = can_fill and improves & ~jnp.any(entry.at)
    status = first_status(
        (~cycle.is_over, RUNNING), (stalled, Status.STALLED), (full, Status.MAX_ATOMS)
    )
    entry = entry._replace(at=entry.at & improves & cycle.is_over)
    remembered = None if problem.gram is None else is_measured
    memory = _Memory(corral, cycle, products, entry, remembered, size, jnp.int32(idle))
    return State(atoms, probe, status, memory)


def _scale(problem: Distance, state: State) -> Array:
    """The size of the terms that the residual is made of."""
    return jnp.maximum(state.memory.size, jnp.sqrt(square(problem.target)))


def _merges(problem: Distance, atoms: ActiveSet) -> bool:
    return not problem.needs_atoms and problem.is_short_of_atoms(atoms.capacity)


def _make_room(problem: Distance, state: State, active: Array, chunk: int) -> State:
    """Frees slots for a chunk of steps by merging light atoms, which does not move the point.

    New atoms are light. If slots were freed one at a time, they would be merged before they grew.
    """
    capacity, memory = state.active.capacity, state.memory
    room = min(_ROOM, 1 + capacity // 8)
    active &= memory.cycle.is_over & ~memory.entry.is_rest
    active &= state.active.size > capacity - min(chunk, room)
    crowded = lambda state: active & (state.active.size > capacity - room)

    def merge(state: State, wanted: Array) -> State:
        atoms, memory, entry = state.active, state.memory, state.memory.entry
        lightness = jnp.where(atoms.occupied & (entry.change == 0), atoms.weights, jnp.inf)
        freed = argmin(lightness)
        kept = argmin(jnp.where(atoms.at(freed), jnp.inf, lightness))
        into, out = atoms.at(kept) & wanted, atoms.at(freed) & wanted
        total = atoms.weights[kept] + atoms.weights[freed]
        share = atoms.weights[freed] / total
        blend = lambda x: x[kept] + share * (x[freed] - x[kept])
        merged = lambda x, new: jnp.where(into, new, jnp.where(out, 0, x))

        atom = Noted(blend(atoms.atoms.atom), None)
        had_room = jnp.any(~atoms.occupied)  # if not, the entry takes the slot that is freed
        entry = entry._replace(
            at=entry.at | out & ~had_room & (state.probe.gap > 2 * largest(memory.products)),
            change=entry.change + (out & ~had_room),
            products=merged(entry.products, blend(entry.products)),
        )
        memory = memory._replace(
            corral=memory.corral.merge(kept, freed, share, wanted),
            products=merged(memory.products, blend(memory.products)),
            entry=entry,
        )
        atoms = atoms.store(kept, atom, wanted).replace(weights=merged(atoms.weights, total))
        return state._replace(active=atoms, memory=memory)

    return repeat(crowded, merge, state, room)
