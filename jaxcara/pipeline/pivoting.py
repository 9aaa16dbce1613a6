"""An active-set Newton method on the weights of atoms, which no scaling of the data slows down.

    δ ← the Newton step for the weights w of the members, with Σδ = 0
    move along δ, to the least value or until a weight is zero
    if one is:   drop that atom
    otherwise:   add the oracle's atom for the forecast gradient, unless it is no better

This is `Corrective` with exact linear algebra. A step costs about one product with the Hessian for
each member, which is why it comes second, and only for an answer that is not settled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import most_digits, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, select
from jaxcara.domains.base import Domain
from jaxcara.iteration.line_search import Secant, Segment, Trial
from jaxcara.iteration.problem import Problem
from jaxcara.pipeline.forecast import Forecast
from jaxcara.pipeline.newton_system import finest
from jaxcara.primitives.conjugate_gradients import Solved, conjugate_directions
from jaxcara.primitives.reductions import dot, largest

_PATIENCE = 30  # steps with no gain in value, gap or atoms, beyond a quarter of all steps
_GAIN = 0.9  # of the least gap so far. A smaller fall may be rounding
_LAST_STEPS = 10  # for reaching the optimum of the last face, once no more atoms may enter
_PRODUCTS = 10  # with the Hessian, for each step that the method was allowed
_DENSE_ATOMS, _DENSE_NUMBERS = 512, 2**18  # the most that a point with no atoms is given
_LOW_RANK_BONUS = 16  # times as many numbers, where few atoms are sure to span the answer
_FEWEST_ATOMS, _FEWEST_STEPS = 8, 1000  # that are granted, whatever the size and `max_steps`
_NO_LIMIT = 2**30  # which int32 can still count to


class Pivoted(NamedTuple):
    """Where the method stands.

    Attributes:
        active: The atoms and their weights.
        members: The slots that may take weight: the occupied ones, and an atom that just entered.
        forecast: That of the last step.
        bound: The lower bound that the forecast proves.
        work: The number of products with the Hessian so far.
    """

    active: ActiveSet
    members: Array
    forecast: Forecast
    bound: Array
    work: Array


class _Progress(NamedTuple):
    value: Array  # the least so far, as is the gap
    gap: Array
    size: Array  # the most atoms so far
    steps: Array
    deadline: Array  # the step from which no atom enters
    done: Array


class _Run(NamedTuple):
    pivoted: Pivoted
    progress: _Progress


def pivot(
    problem: Problem,
    active: ActiveSet,
    forecast: Forecast,
    suffices: Callable[[Array, Forecast], Array],
    wanted: Array,
) -> Pivoted:
    """Minimises from an active set, until the answer is exact or nothing more is gained.

    Args:
        problem: The problem.
        active: Where to start.
        forecast: Any forecast, which comes back if the result is not `wanted`.
        suffices: Tells from a value and its forecast whether to stop early.
        wanted: Whether this batch member needs the result.
    """
    budget = min(_PRODUCTS * max(problem.max_steps, _FEWEST_STEPS), _NO_LIMIT)

    def step(run: _Run, running: Array) -> _Run:
        now, past = run
        new, value = _newton_step(problem, now, running)
        forecast, steps = new.forecast, past.steps + 1
        gap = jnp.where(forecast.near, forecast.gap, jnp.inf)
        lower = value < past.value - most_digits(value) * jnp.abs(value)
        # While the atoms do not yet span the face, the value can fall by less than its rounding.
        gains = lower | (gap < _GAIN * past.gap) | (new.active.size > past.size)
        deadline = jnp.where(gains, steps + _PATIENCE + steps // 4, past.deadline)
        deadline = jnp.where(new.work > budget, jnp.minimum(steps, past.deadline), deadline)
        closing = steps >= deadline

        done = forecast.is_exact | suffices(value, forecast) | ~jnp.isfinite(value)
        done |= closing & forecast.near | (steps >= deadline + _LAST_STEPS)
        dropped = jnp.any(now.members & ~new.members)
        enters = running & ~(done | closing | dropped) & (forecast.gap > 0)
        slot = new.active.slot_for(forecast.atom)
        enters &= jnp.any(new.active.at(slot) & ~new.members)
        atoms = new.active.store(slot, forecast.atom, enters).atoms
        new = new._replace(members=new.members | (new.active.at(slot) & enters))
        progress = _Progress(
            value=jnp.where(lower, value, past.value),
            gap=jnp.fmin(gap, past.gap),
            size=jnp.maximum(new.active.size, past.size),
            steps=steps,
            deadline=deadline,
            done=done,
        )
        new, progress = select(running, _Run(new, progress), run)
        return _Run(new._replace(active=new.active.replace(atoms=atoms)), progress)

    infinity, zero = jnp.full_like(forecast.gap, jnp.inf), jnp.int32(0)
    start = Pivoted(active, active.occupied, forecast, bound=-infinity, work=zero)
    progress = _Progress(
        value=infinity,
        gap=infinity,
        size=active.size,
        steps=zero,
        deadline=zero + _PATIENCE,
        done=~wanted,
    )
    return repeat(lambda run: ~run.progress.done, step, _Run(start, progress), _NO_LIMIT).pivoted


def _newton_step(problem: Problem, now: Pivoted, wanted: Array) -> tuple[Pivoted, Array]:
    """Moves the weights, and drops an atom that runs out. Also returns the value at the start."""
    domain, atoms, weights = problem.domain, now.active.atoms, now.active.weights
    point = domain.combine(atoms, weights)
    here = Trial(jnp.zeros((), point.dtype), point, *problem.evaluate(point))
    change, is_ray, solved = _direction(problem, now, here, wanted)

    limits = jnp.where(now.members & (change < 0), divide(weights, -change), jnp.inf)
    slot = jnp.argmin(limits)
    bounded = limits[slot] < jnp.inf
    longest = jnp.where(bounded, limits[slot], 1)
    moved = lambda length: jnp.where(
        now.active.at(slot) & bounded & (length == longest),
        0,
        jnp.maximum(weights + length * change, 0),
    )
    direction = domain.combine(atoms, change)
    segment = Segment(here, direction, longest, domain.combine(atoms, moved(longest)))
    full = segment.attempt(problem, jnp.where(is_ray, longest, 1))
    # Slopes that promise so little are mostly rounding, and Newton's own length is the best guess.
    slight = -full.length * segment.slope(here) <= noise(point) * jnp.abs(here.value)
    slight &= segment.slope(full) <= noise(point) * dot(
        abs(here.gradient), abs(direction)
    ) + 4 * abs(segment.slope(here))
    slight = slight & jnp.isfinite(full.value) | (longest == 0)
    searched = Secant().from_guess(problem, segment, full.length, wanted & ~slight)
    length = jnp.where(slight, full.length, searched.length)

    stiffness = solved.stiffest * largest(change)
    forecast = Forecast.after(problem, here, full.length * direction, full.point, stiffness)
    forecast = forecast._replace(near=forecast.near & ~is_ray & (longest >= 1))
    active = now.active.replace(weights=moved(length)).normalised()
    work = now.work + solved.steps + 4
    return Pivoted(
        active, active.occupied, forecast, here.value - forecast.excess, work
    ), here.value


def _direction(
    problem: Problem, now: Pivoted, here: Trial, wanted: Array
) -> tuple[Array, Array, Solved]:
    """Newton's change of the weights, or else a ray of descent that has no curvature."""
    domain, atoms, members = problem.domain, now.active.atoms, now.members
    hessian = problem.hessian(here.point)
    against = lambda vector: jnp.where(members, domain.inner(atoms, members, vector), 0)
    centre = lambda products: jnp.where(members, products - jnp.mean(products, where=members), 0)
    products = against(here.gradient)
    solved = conjugate_directions(
        lambda change: against(hessian(domain.combine(atoms, change))),
        -products,
        lambda residual: (centre(residual), centre(centre(residual))),
        rtol=finest(products),
        wanted=wanted,
        max_steps=2 * len(members) + 8,
    )
    is_ray = solved.falls_along_ray(products)
    return centre(jnp.where(is_ray, solved.ray, solved.last)), is_ray, solved


class Vertices(Domain):
    """A domain whose atoms are written out as points, so that any point can serve as one."""

    domain: Domain

    def best_atom(self, direction: Array) -> Array:
        return self.domain.vertex(self.domain.best_atom(direction)).astype(direction.dtype)

    def starting_at(self, point: Array, rank: int) -> ActiveSet:
        """An active set of the point itself, which leaves unless it is on the optimal face."""
        budget = _DENSE_NUMBERS * (_LOW_RANK_BONUS if rank < point.size else 1)
        affordable = max(min(_DENSE_ATOMS, budget // max(point.size, 1)), _FEWEST_ATOMS)
        return ActiveSet.of(point, min(rank + 2, affordable), point.dtype)
