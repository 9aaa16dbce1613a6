"""Minoux's lazy greedy algorithm, which refreshes many gains at a time.

    repeat:
        while the element of greatest priority has a stale gain:  refresh some high stale gains
        add that element to S, unless its gain is not positive

A gain is stale if it was found at a smaller set. By submodularity it can only have fallen since. So
a fresh gain that leads all the stale ones is the greatest, and the pick is the plain greedy's.

Each S also bounds the optimum. With gⱼ the gain of j at S, and lⱼ its least gain at any set, every
T has

    f(T) ≤ f(S) + Σ{gⱼ : j ∈ T − S} − Σ{lⱼ : j ∈ S − T}.

The right side is linear in T, so the constraint's `best_sum` bounds it. Stale gains may stand in
for g, and if f is monotone, zero may stand in for l.

Reference:
    Minoux, "Accelerated Greedy Algorithms for Maximizing Submodular Set Functions". Nemhauser and
    Wolsey, "Maximizing Submodular Set Functions: Formulations and Analysis of Algorithms".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, rounding
from jaxcara.core.batching import UNLIMITED, repeat, when
from jaxcara.core.numerics import select
from jaxcara.formulations.maximisation.constraints import Constraint
from jaxcara.primitives.reductions import argmin, best_of_groups, total
from jaxcara.submodular.marginals import Marginals

# A refresh splits the elements into groups of about this size, and takes the best stale gain of
# each. That is cheaper than sorting. The number of groups stays between the two limits.
_GROUP_SIZE, _MIN_REFRESHED, _MAX_REFRESHED = 64, 64, 256
_INELIGIBLE = -1  # The priority of an element that does not fit, or whose gain is not positive.
# All gains are refreshed if the stale priorities that reach the best fresh one are more than this
# share of the elements, and too many for one refresh.
_MAX_STALE_SHARE = 0.25


class Gains(NamedTuple):
    """The latest gain of each element, which of them are fresh, and the most that any has risen."""

    values: Array
    is_fresh: Array
    rise: Array


class GreedyState(NamedTuple):
    """The set S, and what is known at it.

    Attributes:
        mask: Its members.
        state: The function's state for it.
        constraint_state: The constraint's state for it.
        picks: Its members in the order that they were added, padded with −1.
        pick_gains: Their gains when they were, padded with zeros.
        size: Their number.
        gains: The gains of the elements outside it.
        bound: The smallest bound on f(T) − f(∅) that has been found.
        goes_on: Whether another element may be added.
    """

    mask: Array
    state: Any
    constraint_state: Any
    picks: Array
    pick_gains: Array
    size: Array
    gains: Gains
    bound: Array
    goes_on: Array


def lazy_greedy(
    f: Marginals, constraint: Constraint, singleton_gains: Array, least_gains: Array, valid: Array
) -> GreedyState:
    """Runs from the empty set, at which the gains are `singleton_gains`. `least_gains` is l."""

    def bound_at(now: GreedyState, gains: Array) -> Array:
        weights = jnp.maximum(jnp.where(now.mask, least_gains, gains), 0)
        constant = total(now.pick_gains) - total(jnp.where(now.mask, least_gains, 0))
        return constant + constraint.best_sum(weights)

    def step(now: GreedyState, running: Array) -> GreedyState:
        can_be_added = ~now.mask & constraint.fits(now.constraint_state)
        priorities = lambda gains: jnp.where(
            can_be_added & (gains > 0), constraint.priorities(gains), _INELIGIBLE
        )
        gains = _with_fresh_leader(f, now.state, now.gains, priorities, ~now.mask, running)
        element = argmin(-priorities(gains.values))
        is_added = running & (priorities(gains.values)[element] >= 0)
        is_added &= now.size < len(now.picks)
        slot = jnp.where(is_added, now.size, len(now.picks))
        grown = f.added(now.state, element), constraint.added(now.constraint_state, element)
        state, constraint_state = select(is_added, grown, (now.state, now.constraint_state))
        return GreedyState(
            mask=now.mask.at[element].max(is_added),
            state=state,
            constraint_state=constraint_state,
            picks=now.picks.at[slot].set(element, mode="drop"),
            pick_gains=now.pick_gains.at[slot].set(gains.values[element], mode="drop"),
            size=now.size + jnp.int32(is_added),
            gains=gains._replace(is_fresh=gains.is_fresh & ~is_added),
            bound=jnp.fmin(now.bound, bound_at(now, gains.values)),
            goes_on=is_added & are_usable(gains.values),
        )

    n, slots = len(singleton_gains), max(constraint.max_size, 1)
    zero = jnp.zeros((), singleton_gains.dtype)
    start = GreedyState(
        mask=jnp.zeros(n, bool),
        state=f.empty,
        constraint_state=constraint.empty(),
        picks=jnp.full(slots, -1, jnp.int32),
        pick_gains=jnp.zeros(slots, singleton_gains.dtype),
        size=jnp.int32(0),
        gains=Gains(singleton_gains, jnp.ones(n, bool), zero),
        bound=zero + jnp.inf,
        goes_on=valid & are_usable(singleton_gains),
    )
    # The last round adds nothing, but finds the bound at the final set.
    return repeat(lambda now: now.goes_on, step, start, slots + 1)


def _with_fresh_leader(
    f: Marginals, state: Any, gains: Gains, priorities: Any, is_outside: Array, running: Array
) -> Gains:
    """Refreshes until the leader, the element of greatest priority, is fresh or ineligible."""
    n = len(gains.values)
    count = min(max(n // _GROUP_SIZE, _MIN_REFRESHED), _MAX_REFRESHED, n)

    def is_leader_stale(gains: Gains) -> Array:
        ranked = priorities(gains.values)
        leader = argmin(-ranked)
        return running & (ranked[leader] >= 0) & ~gains.is_fresh[leader]

    def refresh(gains: Gains, wanted: Array) -> Gains:
        ranked = priorities(gains.values)
        stale = jnp.where(gains.is_fresh, _INELIGIBLE, ranked)
        best = jnp.max(jnp.where(gains.is_fresh, ranked, _INELIGIBLE))
        num_ahead = total((stale >= jnp.maximum(best, 0)).astype(ranked.dtype))
        needs_all = wanted & jnp.any(gains.is_fresh)
        needs_all &= num_ahead > max(_MAX_STALE_SHARE * n, count)

        elements = best_of_groups(-stale, count)
        found = f.gains(state, elements).astype(ranked.dtype)
        some = gains.values.at[elements].set(found), gains.is_fresh.at[elements].set(True)
        every = lambda: (f.all_gains(state, n).astype(ranked.dtype), jnp.ones(n, bool))
        values, is_fresh = when(needs_all, every, some)
        values = jnp.where(is_outside, values, gains.values)
        rise = gains.rise
        if not f.is_known_submodular:
            rise = jnp.fmax(rise, _rise(gains.values, values))
        return select(wanted, Gains(values, is_fresh, rise), gains)

    return repeat(is_leader_stale, refresh, gains, UNLIMITED)  # Each round refreshes the leader.


def are_usable(gains: Array) -> Array:
    """Whether no gain is NaN or +∞. A gain of −∞ only keeps its element from being picked."""
    return jnp.all(gains < jnp.inf)


def breaks_submodularity(
    last: GreedyState, singleton_gains: Array, least_gains: Array, empty_value: Array
) -> Array:
    """Whether a gain has risen, or is below its lower bound, by more than rounding.

    The tolerance is 64ε(|f(∅)| + the sum of the picks' gains) + √ε·(the greatest gain).
    """
    rise = jnp.fmax(last.gains.rise, _rise(last.gains.values, least_gains))
    value_scale = abs(empty_value) + total(last.pick_gains)
    gain_scale = jnp.max(singleton_gains, initial=0)
    return rise > rounding(rise) * value_scale + half_digits(rise) * gain_scale


def _rise(old: Array, new: Array) -> Array:
    """The most that any gain exceeds its old value, beyond its own rounding."""
    return jnp.nanmax(new - old - half_digits(new) * jnp.abs(new))
