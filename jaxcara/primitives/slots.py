"""The search of an active set for an atom."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet, Noted
from jaxcara.primitives.native import dispatch, kernel


@jax.jit
def find_slot(active: ActiveSet, atom: Any) -> Array:
    """`active.slot_for(atom)`. XLA compares every entry, but the kernel stops at a difference."""
    if isinstance(atom, Noted):
        active, atom = active.replace(atoms=active.atoms.atom), atom.atom
    simple = isinstance(atom, Array) and atom.dtype == active.atoms.dtype
    if not (simple and atom.dtype in (jnp.float32, jnp.float64, jnp.int32)):
        return active.slot_for(atom)

    def native(active: ActiveSet, atom: Array) -> Array:
        find = kernel("find_slot", jax.ShapeDtypeStruct((), jnp.int32))
        return find(active.atoms.reshape(active.capacity, -1), active.occupied, atom.ravel())

    return dispatch(native, ActiveSet.slot_for, active, atom, splits_rows=True)
