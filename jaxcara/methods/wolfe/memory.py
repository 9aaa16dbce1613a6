"""What Wolfe's method carries from one pivot to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.iteration.corral import Corral
from jaxcara.iteration.problem import Distance
from jaxcara.primitives.factor import Cycle, Entry
from jaxcara.primitives.reductions import square


class Memory(NamedTuple):
    """With w the state's weights and v its vertices, x = Σ wᵢ·vᵢ and the residual r = x − target.

    The state's weights and probe stay as they are until the minor cycles are over.

    Attributes:
        corral: A factorisation of the affine hull of the atoms.
        cycle: How far the minor cycles have moved from w.
        products: ⟨r, vᵢ − x⟩ for each atom. All are zero at the nearest point of the affine hull.
        entry: The oracle's atom, or none if it improves on the corral by no more than rounding.
        is_measured: Whether the probe's gradient is r. If not, its value and gap come from the Gram
            matrix. It is `None` if there is no such matrix.
        size: Σ wᵢ·‖vᵢ‖, which sets the size of rounding errors in x.
        idle: The major cycles in a row that gained no atom.
    """

    corral: Corral
    cycle: Cycle
    products: Array
    entry: Entry
    is_measured: Array | None
    size: Array
    idle: Array

    def scale(self, problem: Distance) -> Array:
        """The size of the terms that the residual is made of."""
        return jnp.maximum(self.size, jnp.sqrt(square(problem.target)))
