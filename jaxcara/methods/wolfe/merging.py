"""Lets Wolfe's method go on in a full active set, when only its point is wanted.

Two atoms u and v of weights α and β become the one atom (α·u + β·v)/(α + β). That is no vertex, but
it is a point of the domain, which is all that the method needs.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet, Noted
from jaxcara.core.batching import repeat
from jaxcara.iteration.problem import Distance
from jaxcara.iteration.protocol import State
from jaxcara.primitives.native import LONG_CHUNK
from jaxcara.primitives.reductions import argmin


def merges(problem: Distance, atoms: ActiveSet) -> bool:
    """Whether atoms may be merged, and could need to be."""
    return not problem.needs_atoms and problem.is_short_of_atoms(atoms.capacity)


def free_slots(state: State, running: Array, chunk: int) -> State:
    """Frees slots for a chunk of steps by merging light atoms, which does not move the point.

    New atoms are light. If slots were freed one at a time, they would be merged before they grew.
    So it frees enough for a long chunk, or in a small set about one slot in that many.
    """
    capacity, memory = state.active.capacity, state.memory
    count = min(LONG_CHUNK, 1 + capacity // LONG_CHUNK)
    running &= memory.cycle.is_over & ~memory.prices.entry.is_retry
    running &= state.active.size > capacity - min(chunk, count)
    crowded = lambda state: running & (state.active.size > capacity - count)

    def merge(state: State, wanted: Array) -> State:
        atoms, memory, entry = state.active, state.memory, state.memory.prices.entry
        weights = jnp.where(atoms.occupied & (entry.change == 0), atoms.weights, jnp.inf)
        freed = argmin(weights)
        kept = argmin(jnp.where(atoms.at(freed), jnp.inf, weights))
        into, out = atoms.at(kept) & wanted, atoms.at(freed) & wanted
        total = atoms.weights[kept] + atoms.weights[freed]
        share = atoms.weights[freed] / total
        blend = lambda x: x[kept] + share * (x[freed] - x[kept])
        merged = lambda x, new: jnp.where(into, new, jnp.where(out, 0, x))

        atom = Noted(blend(atoms.atoms.atom), None)
        atoms = atoms.store(kept, atom, wanted).replace(weights=merged(atoms.weights, total))
        slot = argmin(atoms.weights)  # The entry moves to what is now the first free slot.
        change = jnp.minimum(entry.change, 0) + atoms.at(slot).astype(entry.change.dtype)
        change = jnp.where(wanted, change, entry.change)
        overlaps = merged(entry.products, blend(entry.products))
        entry = entry._replace(change=change, products=overlaps)
        products = merged(memory.prices.products, blend(memory.prices.products))
        prices = memory.prices._replace(products=products, slot=slot, entry=entry)
        corral = memory.corral.merge(kept, freed, share, wanted)
        return state._replace(active=atoms, memory=memory._replace(corral=corral, prices=prices))

    return repeat(crowded, merge, state, count)
