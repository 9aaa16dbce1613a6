"""The stages of `maximize_submodular`."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach, epsilon, mask_at, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.formulations.maximisation.constraints import Budget, Constraint
from jaxcara.formulations.maximisation.greedy import (
    Greedy,
    are_usable,
    breaks_submodularity,
    lazy_greedy,
)
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.differentiate import finite, held_if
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
    fixed, constraint = detach(f), detach(constraint)
    marginals, n = fixed._marginals(max(constraint.max_size, 1)), f.size
    first = marginals.all_gains(marginals.empty, n).astype(dtype)
    least = jnp.broadcast_to(jnp.asarray(marginals.least(), dtype), (n,))
    # A set that holds an element with no finite `least` gives no bound.
    least = jnp.where(jnp.isfinite(least), least, -jnp.inf)
    # Infinite weights pass this check. One of −∞ rules an element out, and +∞ shows in the gains.
    valid = fixed.capped(greatest_cap(first)).is_valid() & constraint.is_valid()
    last = lazy_greedy(marginals, constraint, first, least, valid)
    valid &= are_usable(last.gains.values)
    empty_value = marginals.value(marginals.empty).astype(dtype)
    inconsistent = constraint.is_inconsistent(first)
    if not marginals.is_trusted:
        inconsistent |= breaks_submodularity(last, first, least, empty_value)
    if isinstance(constraint, Budget):
        last = _or_best_element(
            last, marginals, jnp.where(constraint.fits(constraint.empty()), first, 0)
        )

    value = marginals.value(last.state).astype(dtype)
    gap = jnp.maximum(last.bound - total(last.pick_gains), 0)
    if not marginals.is_trusted:  # Each gain in the bound may be a difference of rounded values.
        error = epsilon(value) * jnp.maximum(abs(empty_value), abs(value))
        gap += error * constraint.best_sum(jnp.ones_like(first))
    status = certify(value, gap, valid=valid, solved=True, inconsistent=inconsistent)
    is_void = status == Status.INVALID_INPUT
    model = functools.partial(_value_at, max_size=len(last.picks), dtype=dtype)
    value = with_derivative(value, model, f, last.state, is_void)
    return GreedySolution(
        point=last.mask & ~is_void,
        value=value,
        gap=gap,
        atoms=None,
        weights=None,
        status=status,
        steps=jnp.where(is_void, 0, last.size),
        picks=jnp.where(is_void, -1, last.picks[: constraint.max_size]),
        gains=jnp.where(is_void, jnp.nan, last.pick_gains[: constraint.max_size]),
    ).voided()


def _or_best_element(last: Greedy, f: Marginals, first: Array) -> Greedy:
    """Cheap elements can use up the budget of a valuable one. Then this takes that one alone."""
    element, is_first = argmin(-first), mask_at(0, len(last.picks))
    alone = last._replace(
        mask=mask_at(element, len(first)),
        state=f.added(f.empty, element),
        picks=jnp.where(is_first, element, -1),
        pick_gains=jnp.where(is_first, first[element], 0),
        size=jnp.int32(1),
    )
    return select(first[element] > total(last.pick_gains), alone, last)


def _value_at(f: SetFunction, state: Any, is_void: Array, *, max_size: int, dtype: Any) -> Array:
    """The value of a fixed set, as a function of the arrays of f. A void member gives zero."""
    marginals = held_if(is_void, finite(f))._marginals(max_size)
    return jnp.where(is_void, 0, marginals.value(finite(detach(state))).astype(dtype))
