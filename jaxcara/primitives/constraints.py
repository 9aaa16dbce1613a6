"""Linear constraints in one form, low ≤ rows·x ≤ high, and a choice of some that bind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import detach, matmul, power_of_two


class Binding(NamedTuple):
    """Constraints in slots. Each is a row's index, with 1 for its high side and −1 for its low one.

    A free slot has the sign zero.
    """

    indices: Array
    signs: Array

    @classmethod
    def none(cls, like: Array) -> "Binding":
        return cls(jnp.zeros(like.shape, jnp.int32), jnp.zeros_like(like))

    def put(self, slot: Array, index: Array, sign: Array) -> "Binding":
        """Fills the slot at which a mask is set, if there is one."""
        return Binding(jnp.where(slot, index, self.indices), jnp.where(slot, sign, self.signs))

    def marks(self, count: int) -> Array:
        """Which of so many rows bind."""
        return jnp.any(
            (self.indices[None] == jnp.arange(count)[:, None]) & (self.signs != 0)[None], 1
        )


class Constraints(NamedTuple):
    """low ≤ rows·x ≤ high. A side may be infinite, and an equality has equal sides."""

    rows: Array
    low: Array
    high: Array

    def normalised(self) -> "Constraints":
        """The same constraints, with the largest entry of each row near one."""
        units = power_of_two(jnp.max(jnp.abs(self.rows), axis=1))
        return Constraints(self.rows / units[:, None], self.low / units, self.high / units)

    def normals(self, binding: Binding) -> Array:
        """The outward normal of each slot, as a row. It is zero in a free slot."""
        return binding.signs[:, None] * self.rows[binding.indices]

    def limits(self, binding: Binding) -> Array:
        """What each normal's product with x may reach."""
        sides = jnp.where(binding.signs > 0, self.high[binding.indices], -self.low[binding.indices])
        return jnp.where(binding.signs == 0, 0, sides)

    def excess(self, x: Array) -> tuple[Array, Array]:
        """How far x is beyond each row's nearer side, and the sign of that side."""
        values = matmul(self.rows, x)
        above, below = values - self.high, self.low - values
        return jnp.maximum(above, below), jnp.where(above >= below, 1, -1).astype(x.dtype)

    def terms(self, sizes: Array) -> Array:
        """The size of what each row's product sums, for an x of these sizes."""
        return matmul(jnp.abs(detach(self.rows)), sizes)
