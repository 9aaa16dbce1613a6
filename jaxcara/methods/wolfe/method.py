"""Wolfe's minimum-norm-point algorithm, which is `Corrective` on a Euclidean distance.

The corral is an affinely independent set of atoms with weights w ≥ 0, whose point is x. Let a be
the weights of the point of their affine hull that is nearest to the target. Each step is one pivot:

    if a > 0:   w ← a, and add the oracle's atom for r = x − target        (major cycle)
    otherwise:  move towards a until a weight is zero, and drop that atom  (minor cycle)

In exact arithmetic ‖r‖ falls in every major cycle, so no corral comes twice and the method ends.

A step has no loop and no branch, so a GPU takes several before it waits for the host, and the
members of a batch do not wait for each other. The CPU kernel takes all minor cycles in one step.

Reference:
    Wolfe, "Finding the Nearest Point in a Polytope".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.stalling import Progress
from jaxcara.iteration.corral import Corral, margins
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.methods.wolfe.merging import free_slots, merges
from jaxcara.methods.wolfe.pricing import Prices, price
from jaxcara.methods.wolfe.safeguards import improves, refined, status_of, undone_if_worse
from jaxcara.primitives.factor import Cycle
from jaxcara.primitives.native import LONG_CHUNK, SHORT_CHUNK, expects_kernels
from jaxcara.primitives.reductions import dot, largest, norm

_FEW_ATOMS = 32  # A solve this small takes so few steps that a long chunk would waste many.


class _Memory(NamedTuple):
    """With w the state's weights and v its vertices, x = Σ wᵢ·vᵢ and the residual r = x − target.

    The state's weights and probe stay as they are until the minor cycles are over.
    """

    corral: Corral
    cycle: Cycle  # how far the minor cycles have moved from w
    prices: Prices
    kkt_error: Array  # the largest of `prices.products` in size
    size: Array  # Σ wᵢ·‖vᵢ‖, which sets the size of rounding errors in x
    distance: Array  # ‖r‖
    progress: Progress  # counts the major cycles in a row that gained no atom

    def scale(self, problem: Distance) -> Array:
        """The size of the terms that the residual is made of."""
        return jnp.maximum(self.size, norm(problem.target))


class Wolfe(Method):
    """The algorithm. It finds a by a Newton step, which also repairs the last step's rounding."""

    def capabilities(self) -> tuple[Record, ...]:
        traits = Traits(independent_atoms=True, manages_capacity=True, is_finite=True)
        return traits, Stepping(examines_start=False, chunk_for=_chunk, before_chunk=_make_room)

    def step(self, problem: Distance, state: State, running: Array) -> State:
        atoms, probe, memory = state.active, state.probe, state.memory

        # In a major cycle the oracle's atom v joins with no weight, and ⟨r, v − x⟩ = −gap.
        prices, enters = memory.prices, running & memory.cycle.is_over & improves(state)
        entry = prices.entry._replace(at=atoms.at(prices.slot) & ~atoms.occupied & enters)
        atom, gap = prices.mean or (probe.atom, probe.gap)
        atoms = atoms.store_at(entry.at, atom, prices.slot)
        margin = margins(entry.length, memory.size, memory.distance)
        products = jnp.where(entry.at, -gap - margin, prices.products)

        # Find a and move towards it. The change is a − w once that arrives, and zero until then.
        pivot = memory.corral.pivot(memory.cycle, atoms.weights, products, entry, running)
        atoms = atoms.replace(weights=pivot.applied_to(atoms.weights))

        # Update r, and ask the oracle for the atom of the next major cycle.
        probe, prices = price(problem, state, atoms, pivot, running)

        atoms, probe, progress = undone_if_worse(problem, state, atoms, probe, prices, pivot)
        size, distance = dot(atoms.weights, pivot.factor.lengths), jnp.sqrt(2 * probe.value)

        # Subtract each atom's margin from its product, and count a remainder below it as zero.
        margin = margins(pivot.factor.lengths, size, distance)
        products = jnp.where(abs(prices.products - margin) < margin, 0, prices.products - margin)
        prices, kkt_error = prices._replace(products=products), largest(products)
        memory = _Memory(pivot.factor, pivot.cycle, prices, kkt_error, size, distance, progress)
        state = State(atoms, probe, memory=memory)
        return state._replace(status=status_of(problem, state))

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        domain = problem.domain
        corral, atoms = self._factorised(problem, start, memory)
        prices = Prices.none(problem, atoms)
        if memory is None:
            residual = domain.vertex(atoms.atom(0)).astype(atoms.weights.dtype) - problem.target
        else:  # These weights need not be optimal, so the first step moves them.
            residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
            products = domain.inner(atoms.atoms, atoms.occupied, residual)
            prices = prices._replace(products=products)

        # That step has no atom to add, since the gap is not known until it has priced the residual.
        point, unknown = problem.target + residual, jnp.full((), jnp.inf, residual.dtype)
        probe = Probe(point, value=unknown, gradient=residual, atom=atoms.atom(0), gap=unknown)
        # It reads the size only to judge prices from a Gram matrix, and never reads the distance.
        cycle, unread = Cycle.none(atoms.weights), jnp.zeros_like(unknown)
        size = unread if problem.gram is None else dot(atoms.weights, corral.lengths)
        memory = _Memory(corral, cycle, prices, unknown, size, unread, Progress.start())
        return State(atoms, probe, memory=memory)

    def _factorised(
        self, problem: Distance, start: ActiveSet, memory: Any
    ) -> tuple[Corral, ActiveSet]:
        return Corral.of(problem.domain, start, memory)

    def finish(self, problem: Distance, state: State) -> State:
        corral = state.memory.corral
        margin = margins(corral.lengths, state.memory.size, state.memory.distance)
        atoms, residual = refined(problem, state.active, corral, margin)
        probe = state.probe._replace(gradient=residual)
        if not problem.needs_atoms:
            return State(atoms, probe, state.status)
        return State(atoms.packed(), probe, state.status, corral.permuted(atoms.packing_order()))


class WolfeAfterCrash(Wolfe):
    """The same from the atoms and factor of `crash`, after which one step is usually enough."""

    def capabilities(self) -> tuple[Record, ...]:
        return Stepping(chunk=1, examines_start=False), *super().capabilities()

    def _factorised(
        self, problem: Distance, start: ActiveSet, memory: Any
    ) -> tuple[Corral, ActiveSet]:
        return memory, start


def _chunk(state: State) -> int:
    if expects_kernels():
        return 1
    return SHORT_CHUNK if state.active.capacity <= _FEW_ATOMS else LONG_CHUNK


def _make_room(problem: Distance, state: State, running: Array) -> State:
    return free_slots(state, running, _chunk(state)) if merges(problem, state.active) else state
