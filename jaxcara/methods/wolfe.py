"""Wolfe's minimum-norm-point algorithm: `Corrective` on a Euclidean distance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet, Noted
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import divide, dot, epsilon, largest, select, square
from jaxcara.core.status import Status, first_status
from jaxcara.methods.common.base import Method, State
from jaxcara.methods.common.corral import Corral, positive
from jaxcara.methods.common.problem import Distance, Probe
from jaxcara.primitives.rows import argmin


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
            look = _Look(
                problem.probe_residual(residual), jnp.zeros_like(start.weights), jnp.array(True)
            )
            reach = jnp.minimum(
                square(residual), square(domain.vertex(look.probe.atom) - look.probe.point)
            )
            corral, atoms = Corral.of(domain, start, reach, None)
        else:
            # The target has moved, so settle on the old atoms before asking for a new one.
            corral, atoms = Corral.of(domain, start, jnp.minimum(square(residual), 1), memory)
            goal = -corral.project(domain.inner(atoms.atoms, corral.members, residual))
            corral, atoms, move = _descend(
                corral, atoms, goal, _size(atoms, corral), jnp.array(True)
            )
            look = _measure(problem, atoms, residual + domain.combine(atoms.atoms, move))
        return _state(problem, atoms, corral, look, jnp.int32(0), square(problem.target))

    def step(self, problem: Distance, state: State, active: Array) -> State:
        if not problem.needs_atoms and problem.is_short_of_atoms(state.active.capacity):
            state = _make_room(problem, state, active)
        atoms, probe, memory = state.active, state.probe, state.memory
        slot = atoms.free_slot()
        wanted = active & (slot < atoms.capacity) & memory.improves
        gram_row = None if problem.gram is None else problem.gram[probe.atom][atoms.atoms]
        atoms = atoms.store(slot, probe.atom, wanted)
        products = jnp.where(atoms.at(slot), -probe.gap, memory.products)
        corral, solved = memory.corral.add(
            problem.domain, atoms.atoms, probe.atom, slot, wanted, gram_row, rider=products
        )
        corral, moved, move = _descend(corral, atoms, -corral.balance(solved), memory.size, active)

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
        accepted = active & (look.probe.value <= probe.value + 64 * epsilon(noise) * noise)
        before = _Look(probe, memory.products, memory.measured)
        weights, look = select(accepted, (moved.weights, look), (atoms.weights, before))
        gained = wanted & corral.members[slot]
        idle = jnp.where(accepted, jnp.where(gained, 0, memory.idle + 1), _PATIENCE)
        return _state(
            problem, atoms.replace(weights=weights), corral, look, idle, memory.target_square
        )

    def finish(self, problem: Distance, state: State) -> State:
        """Refines the weights against the true residual, which the updates have drifted from."""
        domain, atoms, corral = problem.domain, state.active.normalised(), state.memory.corral
        residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
        move = -corral.project(domain.inner(atoms.atoms, corral.members, residual))
        normal = residual + domain.combine(atoms.atoms, move)
        usable = jnp.all(
            (corral.members == atoms.occupied) & (atoms.weights + move > -32 * epsilon(move))
        )
        usable &= square(normal) <= square(residual) * (1 + 8 * epsilon(move))
        weights = jnp.where(usable & atoms.occupied, positive(atoms.weights + move), atoms.weights)
        probe = state.probe._replace(gradient=jnp.where(usable, normal, residual))
        packed = atoms.replace(weights=weights).packed()
        return State(packed, probe, state.status, corral.permuted(atoms.packing_order()))


def _descend(
    corral: Corral, atoms: ActiveSet, goal: Array, size: Array, active: Array
) -> tuple[Corral, ActiveSet, Array]:
    """Wolfe's minor cycles: heads for `weights + goal`, dropping each atom that reaches zero.

    The move is kept apart from the weights, where a small one would be rounded away.
    """
    weights = atoms.weights
    dust = divide(epsilon(size) * size, corral.lengths)  # less moves the point by only rounding
    Carry = tuple[Corral, Array, Array]

    def blocking(carry: Carry) -> Array:
        corral, _, goal = carry
        return active & corral.members & (weights + goal <= dust)

    def drop_first(carry: Carry, wanted: Array) -> Carry:
        corral, move, goal = carry
        fractions = jnp.where(
            blocking(carry), divide(weights + move, jnp.abs(move - goal)), jnp.inf
        )
        slot = argmin(fractions)
        corral, escape = corral.drop(slot, wanted)
        new_move = move + jnp.clip(fractions[slot], 0, 1) * (goal - move)
        new_goal = goal - escape * divide((weights + goal)[slot], escape[slot])
        settled = tuple(jnp.where(corral.members, part, -weights) for part in (new_move, new_goal))
        move, goal = select(wanted, settled, (move, goal))
        return corral, move, goal

    carry = (corral, jnp.zeros_like(goal), jnp.where(active, goal, 0))
    corral, _, move = repeat(lambda carry: jnp.any(blocking(carry)), drop_first, carry, len(goal))
    return corral, atoms.replace(weights=weights + move), move


def _make_room(problem: Distance, state: State, active: Array) -> State:
    """Frees a slot by merging the two lightest atoms, which leaves the point where it is."""

    def merge(carry: tuple[ActiveSet, Corral], wanted: Array) -> tuple[ActiveSet, Corral]:
        atoms, corral = carry
        kept = argmin(atoms.weights)
        freed = argmin(jnp.where(atoms.at(kept), jnp.inf, atoms.weights))
        pair = jnp.where(atoms.at(kept) | atoms.at(freed), atoms.weights, 0)
        atom = Noted(problem.domain.combine(atoms.atoms, pair / jnp.sum(pair)), None)
        weights = atoms.weights - pair + atoms.at(kept) * jnp.sum(pair)
        atoms = atoms.store(kept, atom, wanted).replace(
            weights=jnp.where(wanted, weights, atoms.weights)
        )
        corral = corral.drop(kept, wanted)[0].drop(freed, wanted)[0]
        return atoms, corral.add(problem.domain, atoms.atoms, atom, kept, wanted)[0]

    full = lambda carry: active & jnp.all(carry[0].occupied)
    atoms, corral = repeat(full, merge, (state.active, state.memory.corral), 1)
    products = jnp.where(corral.members, state.memory.products, 0)
    return state._replace(
        active=atoms, memory=state.memory._replace(corral=corral, products=products)
    )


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


def _size(atoms: ActiveSet, corral: Corral) -> Array:
    return dot(atoms.weights, corral.lengths)


def _state(
    problem: Distance,
    atoms: ActiveSet,
    corral: Corral,
    look: _Look,
    idle: Array,
    target_square: Array,
) -> State:
    size, distance = _size(atoms, corral), jnp.sqrt(2 * look.probe.value)
    rounding = epsilon(size) * size
    improves = look.probe.gap > 2 * largest(look.products) + rounding * distance
    blocked = (
        improves
        & (atoms.free_slot() == atoms.capacity)
        & (problem.needs_atoms and problem.is_short_of_atoms(atoms.capacity))
    )
    clean = look.measured & (largest(look.products) <= 4 * rounding * distance)
    stalled = (distance <= rounding / 2) | (clean & ~improves) | (idle >= _PATIENCE)
    status = first_status((stalled, Status.STALLED), (blocked, Status.MAX_ATOMS))
    memory = _Memory(corral, look.products, look.measured, size, improves, idle, target_square)
    return State(atoms, look.probe, status, memory)
