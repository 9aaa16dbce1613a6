"""How well a point and its multipliers meet the KKT conditions, and the duality gap that follows.

Let g be the gradient of a convex f at x, and r = g + Kᵀy. For any feasible z,

    f(x) − f(z)  ≤  ⟨g, x − z⟩  ≤  Σ |yᵢ|·slackᵢ + ⟨r, x − z⟩.

The `terms` of a sum are the sum of its summands' absolute values, which scales its rounding error.
Each condition is judged by its own terms, so variables may differ in size by up to about 10⁸.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import rounding
from jaxcara.core.numerics import epsilon
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.program import Pair
from jaxcara.primitives.reductions import dot, largest


class Residuals(NamedTuple):
    """The errors in the KKT conditions, and the sizes of the terms that each one is a sum of.

    Attributes:
        stationarity: r.
        dual_terms: The size of its terms.
        low_minus_kx: It is positive where x is below a limit.
        high_minus_kx: It is negative where x is above a limit.
        primal_terms: |K||x|.
        multipliers: y.
        size: The size of x, or the size that it was expected to reach if that is more.
    """

    stationarity: Array
    dual_terms: Array
    low_minus_kx: Array
    high_minus_kx: Array
    primal_terms: Array
    multipliers: Array
    size: Array

    @classmethod
    def of(
        cls, constraints: Constraints, pair: Pair, stationarity: Array, terms: Array, size: Array
    ) -> "Residuals":
        """Here `terms` is the size of the terms of g, and `size` is the program's."""
        (x, y), absolute = pair, constraints.absolute()
        terms += absolute.transposed_times(jnp.abs(y))
        size = jnp.maximum(largest(x), size)
        return cls(
            stationarity,
            terms,
            *constraints.limit_residuals(x),
            absolute.times(jnp.abs(x)),
            y,
            size,
        )

    @property
    def violations(self) -> Array:
        return jnp.maximum(jnp.maximum(self.low_minus_kx, -self.high_minus_kx), 0)

    @property
    def slacks(self) -> Array:
        """The distance to each side that has a multiplier."""
        y = self.multipliers
        return jnp.abs(jnp.where(y > 0, self.high_minus_kx, jnp.where(y < 0, self.low_minus_kx, 0)))

    @property
    def primal_tolerance(self) -> Array:
        return rounding(self.size) * self.primal_terms + _floor(self.size)

    @property
    def dual_tolerance(self) -> Array:
        terms = self.dual_terms
        return rounding(terms) * terms + _floor(largest(terms))

    @property
    def is_feasible(self) -> Array:
        return jnp.all(self.violations <= self.primal_tolerance)

    @property
    def is_optimal(self) -> Array:
        """Whether rounding explains every error."""
        is_met = jnp.all(jnp.maximum(self.violations, self.slacks) <= self.primal_tolerance)
        return is_met & jnp.all(jnp.abs(self.stationarity) <= self.dual_tolerance)

    def complementarity(self, allowed: Array) -> Array:
        """Σ yᵢ·(limitᵢ − (Kx)ᵢ), less an `allowed` rounding error of the objective's value.

        A slack that is only rounding still counts, as nearly dependent rows have huge prices.
        """
        y = self.multipliers
        sides = jnp.where(y > 0, self.high_minus_kx, jnp.where(y < 0, self.low_minus_kx, 0))
        return jnp.maximum(dot(y, sides) - allowed, 0)


def _floor(terms: Array) -> Array:
    """The error that any condition is allowed, given the largest terms among them all.

    A condition whose own terms should all be zero needs this to be met at all. The CPU kernel does
    not refine in extended precision, which sets the share in float64.
    The second term allows for underflow.
    """
    return max(epsilon(terms) / 128, 2.0**-36) * terms + jnp.finfo(terms.dtype).tiny / epsilon(
        terms
    )


def beyond(errors: Array, allowed: Array) -> Array:
    """The size of the part of each error that exceeds what is allowed."""
    return jnp.maximum(jnp.abs(errors) - allowed, 0)
