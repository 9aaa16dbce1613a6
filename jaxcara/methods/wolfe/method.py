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

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.stalling import Progress
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.methods.wolfe.memory import Candidate, Memory
from jaxcara.methods.wolfe.merging import free_slots, merges
from jaxcara.methods.wolfe.pricing import price
from jaxcara.methods.wolfe.safeguards import improves, refined, status_of, undone_if_worse
from jaxcara.primitives.factor import Cycle, Entry
from jaxcara.primitives.native import LONG_CHUNK, SHORT_CHUNK, expects_kernels
from jaxcara.primitives.reductions import dot, largest

_FEW_ATOMS = 32  # A solve this small takes so few steps that a long chunk would waste many.


class Wolfe(Method):
    """The algorithm. It finds a by a Newton step, which also repairs the last step's rounding."""

    def capabilities(self) -> tuple[Record, ...]:
        traits = Traits(independent_atoms=True, manages_capacity=True, is_finite=True)
        return traits, Stepping(examines_start=False, chunk_for=_chunk, before_chunk=_make_room)

    def step(self, problem: Distance, state: State, running: Array) -> State:
        atoms, probe, memory = state.active, state.probe, state.memory

        # In a major cycle the oracle's atom v joins with no weight, and ⟨r, v − x⟩ = −gap.
        slot, enters = memory.candidate.slot, running & memory.cycle.is_over & improves(state)
        entry = memory.candidate.entry(atoms.at(slot) & ~atoms.occupied & enters)
        atoms = atoms.store_at(entry.at, probe.atom, slot)
        products = jnp.where(entry.at, -probe.gap, memory.products)

        # Find a and move towards it. The change is a − w once that arrives, and zero until then.
        pivot = memory.corral.pivot(memory.cycle, atoms.weights, products, entry, running)
        atoms = atoms.replace(weights=pivot.applied_to(atoms.weights))

        # Update r, and ask the oracle for the atom of the next major cycle.
        prices = price(problem, state, atoms, pivot, running)

        atoms, prices, progress = undone_if_worse(problem, state, atoms, prices, pivot.has_arrived)
        memory = Memory(
            corral=pivot.factor,
            cycle=pivot.cycle,
            products=prices.products,
            kkt_error=largest(prices.products),
            candidate=prices.candidate,
            is_measured=None if problem.gram is None else prices.is_measured,
            size=dot(atoms.weights, pivot.factor.lengths),
            progress=progress,
        )
        state = State(atoms, prices.probe, memory=memory)
        return state._replace(status=status_of(problem, state))

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        domain, cycle = problem.domain, Cycle.none(start.weights)
        corral, atoms = Corral.of(domain, start, memory)
        if memory is None:
            residual = domain.vertex(atoms.atom(0)).astype(atoms.weights.dtype) - problem.target
        else:  # The target has moved, so optimise over the old atoms before asking for a new one.
            residual = domain.combine(atoms.atoms, atoms.weights) - problem.target
            products = domain.inner(atoms.atoms, corral.members, residual)
            pivot = corral.pivot(cycle, atoms.weights, products, Entry.none(products), True)
            corral, cycle = pivot.factor, pivot.cycle
            atoms = atoms.replace(weights=atoms.weights + pivot.change)
            residual += domain.combine(atoms.atoms, pivot.change)

        # With nothing to add, the first step only prices this residual.
        zeros, unknown = jnp.zeros_like(atoms.weights), jnp.full((), jnp.inf, residual.dtype)
        point = problem.target + residual
        probe = Probe(point, value=unknown, gradient=residual, atom=atoms.atom(0), gap=unknown)
        memory = Memory(
            corral=corral,
            cycle=cycle,
            products=zeros,
            kkt_error=unknown,
            candidate=Candidate.none(zeros),
            is_measured=None if problem.gram is None else jnp.array(True),
            size=dot(atoms.weights, corral.lengths),
            progress=Progress.start(),
        )
        return State(atoms, probe, memory=memory)

    def finish(self, problem: Distance, state: State) -> State:
        corral = state.memory.corral
        atoms, residual = refined(problem, state.active, corral)
        probe = state.probe._replace(gradient=residual)
        if not problem.needs_atoms:
            return State(atoms, probe, state.status)
        return State(atoms.packed(), probe, state.status, corral.permuted(atoms.packing_order()))


def _chunk(state: State) -> int:
    if expects_kernels():
        return 1
    return SHORT_CHUNK if state.active.capacity <= _FEW_ATOMS else LONG_CHUNK


def _make_room(problem: Distance, state: State, running: Array) -> State:
    return free_slots(state, running, _chunk(state)) if merges(problem, state.active) else state
