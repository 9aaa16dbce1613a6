"""The step that the Frank-Wolfe variants share: pick a segment, and search along it."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.accuracy import few_digits, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, select
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.domains.gaps import descent
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.line_search import (
    Quadratic,
    Schedule,
    Secant,
    Segment,
    StepRule,
    Trial,
    as_step_rule,
)
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.primitives.reductions import argmin, dot, norm, total
from jaxcara.primitives.slots import find_slot

# The steps without progress before a stall. These methods zigzag, so their gap often rises.
ZIGZAG_PATIENCE = 200


class Move(NamedTuple):
    """A direction, how far it can be followed, and the weights at its end."""

    direction: Array
    longest: Array
    weights: Array


class Options(NamedTuple):
    """The moves that are open at a point, and how steeply each atom descends.

    Attributes:
        new: The slot of the oracle's atom.
        gains: ⟨gradient, point − vertex⟩ for each occupied slot, and zero for the others.
    """

    domain: Domain
    active: ActiveSet
    probe: Probe
    new: Array
    gains: Array

    @property
    def new_gain(self) -> Array:
        return descent(self.domain, self.probe.point, self.probe.gradient, self.probe.atom)

    @property
    def best(self) -> Array:
        """The occupied slot that descends most."""
        return _best_slot(self.active, self.gains)

    @property
    def worst(self) -> Array:
        """The occupied slot that descends least."""
        return _best_slot(self.active, -self.gains)

    def towards(self, slot: Array) -> Move:
        """Shifts weight from all atoms to one."""
        weights = self.active.at(slot).astype(self.gains.dtype)
        return Move(self._vertex(slot) - self.probe.point, jnp.ones((), weights.dtype), weights)

    def away_from(self, slot: Array) -> Move:
        """Shifts weight from one atom to all the others."""
        others = jnp.where(self.active.at(slot), 0, self.active.weights)
        rest = total(others)  # more accurate than one minus the atom's weight
        longest = divide(self.active.weights[slot], rest)
        return Move(self.probe.point - self._vertex(slot), longest, divide(others, rest))

    def between(self, source: Array, sink: Array) -> Move:
        """Shifts weight from one atom to another."""
        amount = self.active.weights[source]
        weights = jnp.where(self.active.at(source), 0, self.active.weights)
        weights += jnp.where(self.active.at(sink), amount, 0)
        return Move(self._vertex(sink) - self._vertex(source), amount, weights)

    def _vertex(self, slot: Array) -> Array:
        return self.domain.vertex(self.active.atom(slot))


class _Memory(NamedTuple):
    steps: Array
    curvature: Array
    gains: Array


class ConditionalGradient(Method):
    """A Frank-Wolfe variant. A subclass only chooses the move."""

    rule: StepRule | None
    lazy: bool = static()

    compares_atoms: ClassVar[bool] = True
    """Whether `choose` compares the atoms that are already held."""

    def __init__(self, step: Any = None, *, lazy: bool = False) -> None:
        self.rule = as_step_rule(step)
        self.lazy = bool(lazy)

    def capabilities(self) -> tuple[Record, ...]:
        patience = None if isinstance(self.rule, Schedule) else ZIGZAG_PATIENCE
        return Traits(manages_capacity=True), Stepping(patience=patience)

    def choose(self, options: Options) -> Move:
        raise NotImplementedError

    def specialise(self, problem: Problem) -> Method:
        return self.replace(rule=self.rule or (Quadratic() if problem.is_euclidean else Secant()))

    def is_valid(self) -> Array:
        return jnp.array(True) if self.rule is None else self.rule.is_valid()

    def init(self, problem: Problem, start: ActiveSet, memory: Any) -> State:
        probe = problem.probe(problem.domain.combine(start.atoms, start.weights))
        gains = self._gains(problem, start, probe.gradient)
        memory = _Memory(steps=jnp.int32(0), curvature=jnp.zeros_like(probe.gap), gains=gains)
        return State(start, probe, memory=memory)

    def step(self, problem: Problem, state: State, running: Array) -> State:
        assert self.rule is not None
        (atoms, probe, _, memory), slot = self._with_free_slot(problem, state, running)
        fits = running & (slot < atoms.capacity)
        atoms = atoms.store(slot, probe.atom, fits)

        move = self.choose(Options(problem.domain, atoms, probe, slot, memory.gains))
        if self.compares_atoms:
            end = problem.domain.combine(atoms.atoms, move.weights)
        else:
            end = problem.domain.vertex(probe.atom)
        start = Trial(jnp.zeros_like(move.longest), probe.point, probe.value, probe.gradient)
        segment = Segment(problem, start, move.direction, move.longest, end)
        trial, curvature = self.rule.search(segment, memory.steps, memory.curvature, fits)

        # At the end of the segment the weights are exactly the move's, so a drop step drops.
        fraction = divide(trial.length, move.longest)
        weights = atoms.weights + fraction * (move.weights - atoms.weights)
        moved = atoms.replace(
            weights=jnp.where(trial.length == move.longest, move.weights, weights)
        )
        gains = self._gains(problem, moved, trial.gradient)
        call_oracle = lambda: problem.probe(trial.point, (trial.value, trial.gradient))
        if self.lazy:
            held, suffices = self._lazy_probe(moved, trial, gains, probe)
            new = when(fits & ~suffices, call_oracle, held)
        else:
            new = call_oracle()

        status = first_status((~fits, Status.MAX_ATOMS))
        weights, new = select(fits, (moved.weights, new), (atoms.weights, probe))
        memory = _Memory(memory.steps + 1, curvature, gains)
        return State(atoms.replace(weights=weights), new, status, memory)

    def finish(self, problem: Problem, state: State) -> State:
        if self.lazy:
            probe = state.probe
            state = state._replace(probe=problem.probe(probe.point, (probe.value, probe.gradient)))
        return super().finish(problem, state)

    def _with_free_slot(
        self, problem: Problem, state: State, running: Array
    ) -> tuple[State, Array]:
        """The state and a slot for the oracle's atom. A full set first drops dependent atoms."""
        atoms, probe, memory = state.active, state.probe, state.memory
        slot = find_slot(atoms, probe.atom)
        if not (problem.can_outgrow(atoms.capacity) and atoms.capacity < problem.max_steps):
            return state, slot
        full = running & (slot == atoms.capacity)

        def compress() -> tuple[Array, Probe, Array, Array]:
            fresh = self.init(problem, _compress(problem, atoms, full).normalised(), None)
            slot = find_slot(fresh.active, fresh.probe.atom)
            return fresh.active.weights, fresh.probe, fresh.memory.gains, slot

        unchanged = (atoms.weights, probe, memory.gains, slot)
        weights, probe, gains, slot = when(full, compress, unchanged)
        memory = memory._replace(gains=gains)
        return State(atoms.replace(weights=weights), probe, memory=memory), slot

    def _gains(self, problem: Problem, atoms: ActiveSet, gradient: Array) -> Array:
        if not (self.compares_atoms or self.lazy):
            return jnp.zeros_like(atoms.weights)
        products = problem.domain.inner(atoms.atoms, atoms.occupied, gradient)
        products = jnp.where(atoms.occupied, products, 0)
        level = dot(atoms.weights, products) / total(atoms.weights)
        return jnp.where(atoms.occupied, level - products, 0)

    def _lazy_probe(
        self, atoms: ActiveSet, at: Trial, gains: Array, last: Probe
    ) -> tuple[Probe, Array]:
        """A probe with the best atom held, and whether the active set offers half of the last gap.

        That gap, plus any rise in the value, still bounds the error.
        """
        local_gap = jnp.max(gains) - (jnp.min(gains) if self.compares_atoms else 0)
        gap = last.gap + jnp.maximum(at.value - last.value, 0)
        held = Probe(at.point, at.value, at.gradient, atoms.atom(_best_slot(atoms, gains)), gap)
        return held, local_gap >= gap / 2


def _best_slot(active: ActiveSet, gains: Array) -> Array:
    return argmin(jnp.where(active.occupied, -gains, jnp.inf))


def _compress(problem: Problem, atoms: ActiveSet, wanted: Array) -> ActiveSet:
    """The same point over fewer atoms, if that is possible."""
    domain = problem.domain
    corral, fewer = Corral.of(domain, atoms, warm=True, wanted=wanted)
    shift = norm(domain.combine(atoms.atoms, fewer.weights - atoms.weights))
    # With more atoms than any point needs, some are surely dependent, and a shift is only rounding.
    short = problem.is_short_of_atoms(atoms.capacity - 1)
    allowed = rounding(shift) if short else few_digits(shift)
    same = shift <= allowed * dot(fewer.weights, corral.lengths)
    return atoms.replace(weights=jnp.where(same, fewer.weights, atoms.weights))
