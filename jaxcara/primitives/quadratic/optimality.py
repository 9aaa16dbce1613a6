"""How well a point and its multipliers meet the KKT conditions, and the duality gap that follows.

Let g be the gradient of a convex f at x, and r = g + Kᵀy. For any feasible z,

    f(x) − f(z)  ≤  ⟨g, x − z⟩  ≤  Σ |yᵢ|·slackᵢ + ⟨r, x − z⟩.

Each condition is judged by the size of its own terms, so variables may have any mix of units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import jitter, rounding
from jaxcara.core.numerics import epsilon
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.program import Pair
from jaxcara.primitives.reductions import dot, largest


class Residuals(NamedTuple):
    """The errors in the KKT conditions, and the sizes of the terms that each one is a sum of.

    Attributes:
        stationarity: r.
        dual_terms: The size of its terms.
        below: low − Kx.
        above: high − Kx.
        primal_terms: |K||x|.
        multipliers: y.
        size: The size of x, or the size that it was expected to reach if that is more.
    """

    stationarity: Array
    dual_terms: Array
    below: Array
    above: Array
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
        return cls(stationarity, terms, *constraints.room(x), absolute.times(jnp.abs(x)), y, size)

    @property
    def violations(self) -> Array:
        return jnp.maximum(jnp.maximum(self.below, -self.above), 0)

    @property
    def slacks(self) -> Array:
        """The distance to each side that has a multiplier."""
        y = self.multipliers
        return jnp.abs(jnp.where(y > 0, self.above, jnp.where(y < 0, self.below, 0)))

    @property
    def primal_tolerance(self) -> Array:
        return rounding(self.size) * self.primal_terms + leakage(self.size) * self.size

    @property
    def dual_tolerance(self) -> Array:
        terms = self.dual_terms
        return rounding(terms) * terms + leakage(terms) * largest(terms)

    @property
    def is_feasible(self) -> Array:
        return jnp.all(self.violations <= self.primal_tolerance)

    @property
    def is_optimal(self) -> Array:
        """Whether rounding explains every error."""
        is_met = jnp.all(jnp.maximum(self.violations, self.slacks) <= self.primal_tolerance)
        return is_met & jnp.all(jnp.abs(self.stationarity) <= self.dual_tolerance)

    @property
    def complementarity(self) -> Array:
        """Σ |yᵢ|·slackᵢ, less the rounding of the slacks."""
        slacks = beyond(self.slacks, jitter(self.size) * self.primal_terms)
        return dot(jnp.abs(self.multipliers), slacks)


def leakage(like: Array) -> float:
    """The share of the largest entry's size that rounding passes on to entries that should be zero.

    A condition whose own terms are all zero needs this to be met at all. The kernel does not refine
    its doubles, which sets the share in float64.
    """
    return max(epsilon(like) / 128, 2.0**-36)


def beyond(errors: Array, allowed: Array) -> Array:
    """The size of the part of each error that exceeds what is allowed."""
    return jnp.maximum(jnp.abs(errors) - allowed, 0)
