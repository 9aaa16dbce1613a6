"""What Wolfe's method carries from one pivot to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.stalling import Progress
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.problem import Distance
from jaxcara.primitives.factor import Cycle, Entry
from jaxcara.primitives.reductions import norm


class Candidate(NamedTuple):
    """The oracle's atom, ready to enter the corral. The other fields are those of an `Entry`.

    Attributes:
        slot: The first slot of least weight. The atom can enter only if that slot is free.
    """

    slot: Array
    change: Array
    products: Array
    square: Array
    length: Array
    is_retry: Array

    @classmethod
    def none(cls, like: Array) -> "Candidate":
        return cls(jnp.int32(0), *Entry.none(like)[1:])

    def entry(self, at: Array) -> Entry:
        return Entry(at, *self[1:])


class Memory(NamedTuple):
    """With w the state's weights and v its vertices, x = Σ wᵢ·vᵢ and the residual r = x − target.

    The state's weights and probe stay as they are until the minor cycles are over.

    Attributes:
        corral: A factorisation of the affine hull of the atoms.
        cycle: How far the minor cycles have moved from w.
        products: ⟨r, vᵢ − x⟩ for each atom. All are zero at the nearest point of the affine hull.
        kkt_error: The largest of those products in size.
        candidate: The oracle's atom.
        is_measured: Whether the probe's gradient is r. If not, its value and gap come from the Gram
            matrix. It is `None` if there is no such matrix.
        size: Σ wᵢ·‖vᵢ‖, which sets the size of rounding errors in x.
        progress: Counts the major cycles in a row that gained no atom.
    """

    corral: Corral
    cycle: Cycle
    products: Array
    kkt_error: Array
    candidate: Candidate
    is_measured: Array | None
    size: Array
    progress: Progress

    def scale(self, problem: Distance) -> Array:
        """The size of the terms that the residual is made of."""
        return jnp.maximum(self.size, norm(problem.target))
