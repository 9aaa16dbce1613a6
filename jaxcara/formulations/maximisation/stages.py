"""The compiled body of `maximize_submodular`: the greedy set, its status and its derivative."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.implicit import with_derivative
from jaxcara.core.nonfinite import finite, zero_tangent_if
from jaxcara.core.numerics import detach, epsilon, mask_at, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.formulations.maximisation.constraints import Budget, Constraint
from jaxcara.formulations.maximisation.greedy import (
    GreedyState,
    are_usable,
    breaks_submodularity,
    lazy_greedy,
)
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import stage
from jaxcara.primitives.reductions import argmin, total
from jaxcara.submodular import SetFunction
from jaxcara.submodular.base import greatest_cap
from jaxcara.submodular.marginals import Marginals


class GreedySolution(Solution):
    """A set from `jc.maximize_submodular`. Here `value + gap` is an upper bound on the optimum.

    Attributes:
        picks: The elements in the order that they were added, padded with −1. `steps` counts them.
        gains: What each added to the value, padded with zeros.
    """

    picks: Any = None
    gains: Any = None

    def _require_weights(self) -> Array:
        raise ValueError("This solution is one set, so it has no weights. Read `point` or `picks`.")


@stage
def maximise(f: SetFunction, constraint: Constraint, *, dtype: Any) -> GreedySolution:
    """The greedy set, with its certificate."""
    detached, constraint = detach(f), detach(constraint)
    marginals, n = detached._marginals(max(constraint.max_size, 1)), f.size
    singleton_gains = marginals.all_gains(marginals.empty, n).astype(dtype)
    least_gains = jnp.broadcast_to(jnp.asarray(marginals.least(), dtype), (n,))
    # A set that holds an element with no finite lower bound on its gain gives no bound.
    least_gains = jnp.where(jnp.isfinite(least_gains), least_gains, -jnp.inf)
    # Infinite weights are clipped so that `is_valid` accepts them. One of −∞ rules an element out,
    # and `are_usable` rejects one of +∞.
    valid = detached.capped(greatest_cap(singleton_gains)).is_valid() & constraint.is_valid()
    last = lazy_greedy(marginals, constraint, singleton_gains, least_gains, valid)
    valid &= are_usable(last.gains.values)
    empty_value = marginals.value(marginals.empty).astype(dtype)
    inconsistent = constraint.is_inconsistent(singleton_gains)
    if not marginals.is_known_submodular:
        inconsistent |= breaks_submodularity(last, singleton_gains, least_gains, empty_value)
    if isinstance(constraint, Budget):
        affordable = jnp.where(constraint.fits(constraint.empty()), singleton_gains, 0)
        last = _or_best_element(last, marginals, affordable)

    value = marginals.value(last.state).astype(dtype)
    gap = jnp.maximum(last.bound - total(last.pick_gains), 0)
    if not marginals.is_known_submodular:
        # A gain may be a difference of rounded values. Allow one error for each element that a
        # feasible set can hold.
        error = epsilon(value) * jnp.maximum(abs(empty_value), abs(value))
        gap += error * constraint.best_sum(jnp.ones_like(singleton_gains))
    status = certify(value, gap, valid=valid, solved=True, inconsistent=inconsistent)
    is_invalid = status == Status.INVALID_INPUT
    model = functools.partial(_value_at, max_size=len(last.picks), dtype=dtype)
    value = with_derivative(value, model, f, last.state, is_invalid)
    return GreedySolution(
        point=last.mask & ~is_invalid,
        value=value,
        gap=gap,
        atoms=None,
        weights=None,
        status=status,
        steps=jnp.where(is_invalid, 0, last.size),
        picks=jnp.where(is_invalid, -1, last.picks[: constraint.max_size]),
        gains=jnp.where(is_invalid, jnp.nan, last.pick_gains[: constraint.max_size]),
    ).voided()


def _or_best_element(last: GreedyState, f: Marginals, singleton_gains: Array) -> GreedyState:
    """The best single element in place of the greedy set, if it is worth more.

    Cheap elements can use up the budget for a valuable one, so the guarantee needs this.
    """
    element, is_first = argmin(-singleton_gains), mask_at(0, len(last.picks))
    alone = last._replace(
        mask=mask_at(element, len(singleton_gains)),
        state=f.added(f.empty, element),
        picks=jnp.where(is_first, element, -1),
        pick_gains=jnp.where(is_first, singleton_gains[element], 0),
        size=jnp.int32(1),
    )
    return select(singleton_gains[element] > total(last.pick_gains), alone, last)


def _value_at(f: SetFunction, state: Any, is_invalid: Array, *, max_size: int, dtype: Any) -> Array:
    """The value of a fixed set, as a function of the arrays of f, or zero for an invalid input."""
    marginals = zero_tangent_if(is_invalid, finite(f))._marginals(max_size)
    return jnp.where(is_invalid, 0, marginals.value(finite(detach(state))).astype(dtype))
