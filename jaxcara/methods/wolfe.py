"""Wolfe's minimum-norm-point algorithm: `Corrective` on a Euclidean distance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet, Noted
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import epsilon, select
from jaxcara.core.status import Status, first_status
from jaxcara.methods.common.base import Method, State
from jaxcara.methods.common.corral import Corral, positive
from jaxcara.methods.common.problem import Distance, Probe
from jaxcara.primitives.reductions import argmin, dot, largest, square


class _Look(NamedTuple):
    """What is known about the residual, point − target."""

    probe: Probe
    products: Array  # of the residual with each atom's vertex, less its product with the point
    measured: Array  # whether the probe holds the residual itself, or only Gram estimates


class _Memory(NamedTuple):
    corral: Corral
    products: Array
    measured: Array
    size: Array  # the mean length of the atoms, which sets the size of rounding errors
    improves: Array  # whether the oracle's atom beats the corral's by more than rounding
    idle: Array  # steps in a row that gained no atom
    target_square: Array


_PATIENCE = 2  # one idle step cleans the residual, and the second shows that it was clean


class Wolfe(Method):
    """Adds the oracle's atom, then moves to the nearest point of the atoms' hull.

    The move is a Newton step from the residual's current products with the atoms, so each step
    also repairs the rounding error of the one before.

    Reference:
        Wolfe, "Finding the Nearest Point in a Polytope".
    """

    chunk = 1
    is_finite = True

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        domain = problem.domain
        residual = domain.combine(start.atoms, start.weights) - problem.target
        if memory is None:
            probe = problem.probe_residual(residual)
            look = _Look(probe, jnp.zeros_like(start.weights), jnp.array(True))
            reach = jnp.minimum(square(residual), square(domain.vertex(probe.atom) - probe.point))
            corral, atoms = Corral.of(domain, start, reach, None)
        else:
            # The target has moved, so settle on the old atoms before asking for a new one.
            corral, atoms = Corral.of(domain, start, jnp.minimum(square(residual), 1), memory)
            products = domain.inner(atoms.atoms, corral.members, residual)
            corral, move = corral.descend(atoms.weights, products, jnp.array(True))
            atoms = atoms.replace(weights=atoms.weights + move)
            look = _measure(problem, atoms, residual + domain.combine(atoms.atoms, move))
        return _state(problem, atoms, corral, look, jnp.int32(0), square(problem.target))

    def step(self, problem: Distance, state: State, active: Array) -> State:
        if not problem.needs_atoms and problem.is_short_of_atoms(state.active.capacity):
            state = _make_room(problem, state, active)
        atoms, probe, memory = state.active, state.probe, state.memory
        slot = argmin(atoms.weights)  # the first free one, if there is any
        wanted = active & ~atoms.occupied[slot] & memory.improves
        gram_row = None if problem.gram is None else problem.gram[probe.atom][atoms.atoms]
        atoms = atoms.store(slot, probe.atom, wanted)
        corral = memory.corral
        corral, _ = corral.add(problem.domain, atoms.atoms, probe.atom, slot, wanted, gram_row)
        products = jnp.where(atoms.at(slot), -probe.gap, memory.products)
        corral, move = corral.descend(atoms.weights, products, active)
        moved = atoms.replace(weights=atoms.weights + move)

        def measure() -> _Look:
            # Updating the residual keeps it normal to the face, however short it gets. Computing
            # it afresh would leave an error of the size of the vertices' own rounding.
            base = jnp.where(memory.measured, probe.gradient, -problem.target)
            change = jnp.where(memory.measured, move, moved.weights)
            return _measure(problem, moved, base + problem.domain.combine(moved.atoms, change))

        scale = jnp.maximum(memory.size**2, memory.target_square)
        if problem.gram is None:
            look = measure()
        else:
            look, trusted = _estimate(problem, moved, probe, memory, epsilon(scale) * scale)
            look = when(active & ~trusted, measure, look)

        # Only a factor ruined by rounding makes the distance grow. Then keep the last point.
        noise = jnp.where(look.measured & memory.measured, jnp.sqrt(probe.value * scale), scale)
        accepted = active & (look.probe.value <= probe.value + accuracy.rounding(noise) * noise)
        before = _Look(probe, memory.products, memory.measured)
        weights, look = select(accepted, (moved.weights, look), (atoms.weights, before))
        gained = wanted & corral.members[slot]
        idle = jnp.where(accepted, jnp.where(gained, 0, memory.idle + 1), _PATIENCE)
        atoms = atoms.replace(weights=weights)
        return _state(problem, atoms, corral, look, idle, memory.target_square)

    def finish(self, problem: Distance, state: State) -> State:
        """Refines the weights against the true residual, which the updates have drifted from."""
        domain, atoms, corral = problem.domain, state.active.normalised(), state.memory.corral
        residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
        move = -corral.project(domain.inner(atoms.atoms, corral.members, residual))
        normal = residual + domain.combine(atoms.atoms, move)
        feasible = atoms.weights + move > -32 * epsilon(move)
        usable = jnp.all(feasible & (corral.members == atoms.occupied))
        usable &= square(normal) <= square(residual) * (1 + accuracy.noise(move))
        weights = jnp.where(usable & atoms.occupied, positive(atoms.weights + move), atoms.weights)
        probe = state.probe._replace(gradient=jnp.where(usable, normal, residual))
        atoms = atoms.replace(weights=weights)
        if not problem.needs_atoms:
            return State(atoms, probe, state.status)
        return State(atoms.packed(), probe, state.status, corral.permuted(atoms.packing_order()))


def _make_room(problem: Distance, state: State, active: Array) -> State:
    """Frees a slot by merging the two lightest atoms, which leaves the point where it is."""

    def merge(carry: tuple[ActiveSet, Corral], wanted: Array) -> tuple[ActiveSet, Corral]:
        atoms, corral = carry
        kept = argmin(atoms.weights)
        freed = argmin(jnp.where(atoms.at(kept), jnp.inf, atoms.weights))
        pair = jnp.where(atoms.at(kept) | atoms.at(freed), atoms.weights, 0)
        atom = Noted(problem.domain.combine(atoms.atoms, pair / jnp.sum(pair)), None)
        weights = atoms.weights - pair + atoms.at(kept) * jnp.sum(pair)
        weights = jnp.where(wanted, weights, atoms.weights)
        atoms = atoms.store(kept, atom, wanted).replace(weights=weights)
        corral = corral.drop(kept, wanted).drop(freed, wanted)
        return atoms, corral.add(problem.domain, atoms.atoms, atom, kept, wanted)[0]

    full = lambda carry: active & carry[0].occupied[argmin(carry[0].weights)]
    atoms, corral = repeat(full, merge, (state.active, state.memory.corral), 1)
    products = jnp.where(corral.members, state.memory.products, 0)
    memory = state.memory._replace(corral=corral, products=products)
    return state._replace(active=atoms, memory=memory)


def _measure(problem: Distance, atoms: ActiveSet, residual: Array) -> _Look:
    products = problem.domain.inner(atoms.atoms, atoms.occupied, residual)
    products = jnp.where(atoms.occupied, products - dot(atoms.weights, products), 0)
    return _Look(problem.probe_residual(residual), products, jnp.array(True))


def _estimate(
    problem: Distance, atoms: ActiveSet, last: Probe, memory: _Memory, noise: Array
) -> tuple[_Look, Array]:
    """Looks through the Gram matrix alone, and tells whether that is accurate enough."""
    assert problem.target_scores is not None
    scores = problem.scores(atoms.atoms, atoms.weights)
    products = scores[atoms.atoms]
    level, atom = dot(atoms.weights, products), argmin(scores)
    along_target = dot(atoms.weights, problem.target_scores[atoms.atoms]) - memory.target_square
    probe = last._replace(value=(level - along_target) / 2, atom=atom, gap=level - scores[atom])
    at_best = probe._replace(value=probe.value - 4 * noise, gap=probe.gap - 4 * noise)
    trusted = (jnp.minimum(probe.value, probe.gap) > 32 * noise) & ~problem.judge(at_best).solved
    return _Look(probe, jnp.where(atoms.occupied, products - level, 0), jnp.array(False)), trusted


def _state(
    problem: Distance,
    atoms: ActiveSet,
    corral: Corral,
    look: _Look,
    idle: Array,
    target_square: Array,
) -> State:
    size, distance = dot(atoms.weights, corral.lengths), jnp.sqrt(2 * look.probe.value)
    rounding = epsilon(size) * size
    drift = largest(look.products)  # they would all be zero, but for rounding
    improves = look.probe.gap > 2 * drift + rounding * distance
    can_fill = problem.needs_atoms and problem.is_short_of_atoms(atoms.capacity)
    blocked = improves & can_fill & atoms.occupied[argmin(atoms.weights)]
    clean = look.measured & (drift <= 4 * rounding * distance)
    stalled = (distance <= rounding / 2) | (clean & ~improves) | (idle >= _PATIENCE)
    status = first_status((stalled, Status.STALLED), (blocked, Status.MAX_ATOMS))
    memory = _Memory(corral, look.products, look.measured, size, improves, idle, target_square)
    return State(atoms, look.probe, status, memory)
