"""The families of feasible sets: those within a budget or a count, and those of a matroid."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import Module, static
from jaxcara.core.numerics import divide, epsilon, power_of_two, two_sum
from jaxcara.primitives.reductions import dot, running_total, total
from jaxcara.primitives.sort import argsort, ranks, top_indices
from jaxcara.submodular import SetFunction


class Constraint(Module):
    """The feasible sets. Each has at most `max_size` elements, and its subsets are feasible too."""

    max_size: int = static()

    def empty(self) -> Any:
        """The state of the empty set."""
        raise NotImplementedError

    def added(self, state: Any, element: Array) -> Any:
        raise NotImplementedError

    def fits(self, state: Any) -> Array:
        """For each element outside the set, whether it can be added."""
        raise NotImplementedError

    def priorities(self, gains: Array) -> Array:
        """What the greedy algorithm picks the greatest of."""
        return gains

    def best_sum(self, weights: Array) -> Array:
        """At least the greatest sum of some nonnegative weights over a feasible set."""
        raise NotImplementedError

    def is_valid(self) -> Array:
        raise NotImplementedError

    def is_inconsistent(self, weights: Array) -> Array | bool:
        """Whether it is seen to lack the structure on which `best_sum` relies."""
        return False


class Budget(Constraint):
    """The sets whose costs sum to at most a budget.

    The state is the remaining budget and a signed correction, as in compensated summation. The
    correction holds the rounding errors of the subtractions so far, and those of the costs.

    Attributes:
        costs: The costs, rounded to floats.
        budget: The budget, rounded to a float.
        cost_remainders: Each whole cost minus its float. It may be negative.
        budget_remainder: The same for the budget.
    """

    costs: Array
    budget: Array
    cost_remainders: Array
    budget_remainder: Array

    def empty(self) -> tuple[Array, Array]:
        return self.budget, _representation_error(self.budget) + self.budget_remainder

    def added(self, state: tuple[Array, Array], element: Array) -> tuple[Array, Array]:
        left, correction = state
        left, error = two_sum(left, -self.costs[element])  # An infinite budget gives NaN.
        return left, correction + jnp.nan_to_num(error) + self._discounts()[element]

    def fits(self, state: tuple[Array, Array]) -> Array:
        left, correction = state
        return self.costs - left <= correction + self._discounts()

    def priorities(self, gains: Array) -> Array:
        """Gains per cost, in units that keep them finite. A cost of zero counts as a tiny one."""
        costs = _rescaled(self._affordable_costs()).astype(gains.dtype)
        return _rescaled(gains) / jnp.maximum(costs, jnp.finfo(gains.dtype).tiny)

    def best_sum(self, weights: Array) -> Array:
        """Dantzig's bound: take elements by weight per cost, and then a part of the next."""
        weights, costs = jnp.where(self.fits(self.empty()), weights, 0), self._affordable_costs()
        order = argsort(-self.priorities(weights))
        costs = costs[order]
        spent = jnp.pad(running_total(costs), (1, 0))[:-1]
        shares = jnp.clip(divide(self.budget - spent, costs, 1), 0, 1)
        return dot(weights[order], shares.astype(weights.dtype))

    def is_valid(self) -> Array:
        return jnp.all(self.costs >= 0) & (self.budget >= 0)

    def _discounts(self) -> Array:
        """How much less than its float each cost may be."""
        return _representation_error(self.costs) - self.cost_remainders

    def _affordable_costs(self) -> Array:
        """The costs, with zero for an element that never fits, whose cost may be infinite."""
        return jnp.where(self.fits(self.empty()), self.costs, 0)


def _representation_error(x: Array) -> Array:
    """Zero for a whole number, and else εx. Allowing for it lets ten costs of 0.1 fit in 1."""
    return jnp.where(x == jnp.round(x), 0, epsilon(x) * x)


def _rescaled(x: Array) -> Array:
    """x times the power of two that takes its greatest entry to between one and two."""
    return x * (1 / power_of_two(jnp.max(x)))


class Count(Constraint):
    """The sets of at most `max_size` elements, among n. The state is the set's size."""

    n: int = static()

    def empty(self) -> Array:
        return jnp.int32(0)

    def added(self, state: Array, element: Array) -> Array:
        return state + 1

    def fits(self, state: Array) -> Array:
        return jnp.broadcast_to(state < self.max_size, (self.n,))

    def best_sum(self, weights: Array) -> Array:
        return total(weights[top_indices(weights, self.max_size)])

    def is_valid(self) -> Array:
        return jnp.array(True)


class MatroidConstraint(Constraint):
    """The independent sets of a matroid. An element fits if it raises the rank."""

    rank: SetFunction

    def empty(self) -> Any:
        return self.rank._marginals(self.max_size).empty

    def added(self, state: Any, element: Array) -> Any:
        return self.rank._marginals(self.max_size).added(state, element)

    def fits(self, state: Any) -> Array:
        return self.rank._marginals(self.max_size).all_gains(state, self.rank.size) > 0

    def best_sum(self, weights: Array) -> Array:
        return dot(weights, self.rank.greedy(-weights))  # `greedy` gives the cheapest basis.

    def is_valid(self) -> Array:
        return self.rank.is_valid()

    def is_inconsistent(self, weights: Array) -> Array | bool:
        """A matroid's maximal sets all have one size. This builds two, in opposite orders."""
        if self.rank._marginals(self.max_size).is_known_submodular:
            return False
        order = ranks(weights).astype(weights.dtype)
        return total(self.rank.greedy(order)) != total(self.rank.greedy(-order))
