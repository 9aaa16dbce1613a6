"""Linear constraints in one form, low ≤ Kx ≤ high, where K is some rows above the identity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import (
    apply_times,
    careful_product,
    detach,
    divide,
    matmul,
    power_of_two,
)

_SCALING_PASSES = 6  # Passes of equilibration, which evens out the sizes of the columns.


class Constraints(NamedTuple):
    """The m ≥ 1 rows, and m + n limits on each side: those of the rows, and then the bounds.

    A limit may be infinite, and an equality has equal limits. Each constraint has one multiplier,
    which is positive if its high side binds, and negative if its low side does.
    """

    rows: Array
    low: Array
    high: Array

    @property
    def is_equality(self) -> Array:
        return self.low == self.high

    def split(self, vector: Array) -> list[Array]:
        """The entries that belong to the rows, and those that belong to the bounds."""
        return jnp.split(vector, [len(self.rows)])

    def times(self, x: Array) -> Array:
        """Kx."""
        return jnp.concatenate([matmul(self.rows, x), x])

    def transposed_times(self, y: Array) -> Array:
        """Kᵀy."""
        on_rows, on_bounds = self.split(y)
        return matmul(on_rows, self.rows) + on_bounds

    def absolute(self) -> "Constraints":
        """The same with |K|, whose products give the size of the terms that those of K add up."""
        return self._replace(rows=jnp.abs(self.rows))

    def limit_residuals(self, x: Array) -> tuple[Array, Array]:
        """low − Kx and high − Kx, with compensated sums. A feasible x makes them ≤ 0 and ≥ 0."""
        leading, trailing = careful_product(self.rows, x)
        leading, trailing = jnp.append(leading, x), jnp.append(trailing, jnp.zeros_like(x))
        return self.low - leading - trailing, self.high - leading - trailing

    def limits(self, sides: Array) -> Array:
        """The limit on the side that each sign picks, and zero for a sign of zero."""
        return jnp.where(sides > 0, self.high, jnp.where(sides < 0, self.low, 0))

    def within_bounds(self, x: Array, multipliers: Array) -> Array:
        """x, exactly on the bounds that bind and within the others, so that a zero is a zero."""
        low, high, sides = (self.split(v)[1] for v in (self.low, self.high, multipliers))
        return jnp.where(sides > 0, high, jnp.where(sides < 0, low, jnp.clip(x, low, high)))

    def scaled(self, units: Array) -> tuple["Constraints", Array]:
        """The constraints on x/units, with rows of about unit size, and the factor on each.

        Multiplying their multipliers by those factors gives the multipliers of these constraints.
        """
        rows = self.rows * units[None]
        factors = 1 / jnp.append(power_of_two(jnp.max(jnp.abs(rows), axis=1)), units)
        rows *= self.split(factors)[0][:, None]
        return Constraints(rows, factors * self.low, factors * self.high), factors

    def column_units(self) -> Array:
        """Powers of two that give the columns like sizes, by geometric means of their entries."""
        rows = detach(self.rows)
        # A row with one entry is a bound, and says nothing about scale.
        used = (rows != 0) & (jnp.sum(rows != 0, axis=1, keepdims=True) > 1)
        logs = jnp.log2(jnp.where(used, jnp.abs(rows), 1))
        mean = lambda x, axis: divide(jnp.sum(x, axis, where=used), jnp.sum(used, axis, logs.dtype))
        balance = lambda columns: mean(logs - mean(logs - columns[None], 1)[:, None], 0)
        columns = apply_times(balance, jnp.zeros_like(rows[0]), _SCALING_PASSES)
        return power_of_two(jnp.exp2(0.5 - columns))
