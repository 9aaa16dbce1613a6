"""Spectral projected gradient on factors of one width.

    repeat:
        X ← the projection of X − η·∇f(X) within a subspace      (`factors.py`)
        η ← the rate of Barzilai and Borwein                     (`spectral_gradient.py`)
    until the estimated gap meets the goal
    bound the true gap, and go on if that does not meet it

The gap is ⟨G, X⟩ + radius·σ. Here σ, which the code calls the slope, is the greatest singular value
of the gradient G, or on a spectraplex minus its least eigenvalue. The estimate takes σ over
the span of the factors alone, so it is too small, and never certifies an answer.

The last few columns are spare: their values are held at zero. They speed up the subspace iteration,
and they show when the rank is too low, since most of the gap then lies in their directions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.accuracy import few_digits, half_digits, most_digits, noise, rounding
from jaxcara.core.batching import repeat, when
from jaxcara.core.module import Module
from jaxcara.core.numerics import divide, epsilon, select
from jaxcara.core.solution import History
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.iteration.iterate import PATIENCE
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods.low_rank.factors import Factors, Geometry
from jaxcara.methods.spectral_gradient import SpectralRate
from jaxcara.primitives.reductions import dot, norm

NEEDS_RANK = Status.MAX_ATOMS
"""The status of a solve that a run with a high enough limit on the rank should go on with."""

# The limit on the rank binds if, for so many steps in a row, the gap over all columns is so many
# times the gap over those within the limit. At the last limit, the second gap must fall further.
_BINDING_STEPS, _GAP_RATIO, _LAST_GAP_RATIO = 8, 4, 256
_RANK_PER_NEW_COLUMN = 8  # A step raises the rank by at most one, and one more for every so many.
_GAP_PROGRESS = 0.7  # A gap that falls to this share of its last record counts as progress.
# The estimate is too small, so it must first reach this share of the goal. The share is halved
# after each bound on the gap that misses the goal, and there are at most so many bounds.
_FIRST_SHARE, _MAX_ROUNDS = 0.9, 16


class LowRankProblem(Module):
    """A smooth convex function of a matrix, which reads it through a linear map: its image.

    A gradient has the shape of an image, and stands for the matrix G.
    """

    geometry: Geometry
    tolerance: Tolerance | None

    def image(self, left: Array, right: Array) -> Array:
        """That of left·rightᵀ."""
        raise NotImplementedError

    def objective(self, image: Array) -> Array:
        raise NotImplementedError

    def times(self, gradient: Array, columns: Array, transposed: bool = False) -> Array:
        """The product of G, or of its transpose, with a matrix."""
        raise NotImplementedError

    def bound_slope(self, at: "Point", wanted: Array, steps: Array) -> tuple[Array, Array]:
        """An upper bound on σ, and a right vector that the span of the factors would gain from.

        The number of `steps` so far can serve as a seed, since it differs between any two calls.
        """
        raise NotImplementedError

    def gap(self, at: "Point", slope: Array) -> Array:
        """The gap at a point, if σ is `slope`."""
        alignment = dot(at.x.left * at.x.values[None], at.product)  # ⟨G, X⟩
        return jnp.maximum(alignment + self.geometry.radius * slope, 0)

    def capped(self, gap: Array, value: Array) -> Array:
        """A gap, lowered by whatever else is known about the optimum."""
        return gap

    def estimated_gap(self, at: "Point", width: int | None = None) -> Array:
        """The gap with σ taken over the span of the first so many columns, or of all."""
        right, product = at.x.right[:, :width], at.product[:, :width]
        return self.gap(at, self.geometry.steepest_slope(right, product))

    def cold_scales(self, x: Factors, rank: int) -> "Scales":
        """Those of a cold start: zero, or on a spectraplex, equal values on V."""
        at = self.evaluate(x._replace(values=self.geometry.shrunk(jnp.zeros_like(x.values), rank)))
        figures = abs(at.value), self.estimated_gap(at)
        return Scales(*(jnp.nan_to_num(figure, posinf=0) for figure in figures))

    def evaluate(self, x: Factors) -> "Point":
        image = self.image(x.left * x.values[None], x.right)
        value, gradient = jax.value_and_grad(self.objective)(image)
        return Point(x, image, value, gradient, self.times(gradient, x.right))


class Point(NamedTuple):
    """A matrix and its image, the objective's value and gradient there, and G·V."""

    x: Factors
    image: Array
    value: Array
    gradient: Array
    product: Array


class Scales(NamedTuple):
    """The greatest size of the value so far, and the greatest estimated gap."""

    value: Array
    gap: Array

    def after(self, value: Array, gap: Any) -> "Scales":
        return Scales(jnp.maximum(self.value, abs(value)), jnp.maximum(self.gap, gap))

    def may_be_rounding(self, value: Array, gap: Array) -> Array:
        """Whether the rounding of the point could explain a gap that falls no further.

        That rounding changes the gradient by about ε of its first size. But a badly scaled problem
        stalls at such a gap too, far from its optimum. So the gap must also be small beside the
        value, unless that has itself fallen to rounding, as it does when the data are fitted
        exactly.
        """
        share = rounding(gap)
        is_fitted = abs(value) <= (share / 2) ** 2 * self.value
        return (gap <= share * self.gap) & (is_fitted | (gap <= few_digits(gap) * abs(value)))


class Descent(NamedTuple):
    """Where the method ended.

    Attributes:
        x: The matrix.
        value: The objective there.
        gap: A true bound on value − optimum, unless a wider run is to follow.
        terms: The size of the gap's two terms, in proportion to which it is rounded.
        scales: The sizes of the value and the gap far from the answer.
        stop: Why it ended. That is `NEEDS_RANK` if the rank is too low.
        steps: The number of steps.
        history: Their values and estimated gaps, if they are recorded.
    """

    x: Factors
    value: Array
    gap: Array
    terms: Array
    scales: Scales
    stop: Array
    steps: Array
    history: History | None

    def is_solved(self, problem: LowRankProblem) -> Array:
        """Whether the gap meets the tolerance, or with none, is as small as rounding lets it be."""
        gap, value, terms = self.gap, self.value, self.terms
        if problem.tolerance is not None:
            return problem.capped(gap, value) <= problem.tolerance.allowance(value)
        is_small = gap <= half_digits(gap) * jnp.minimum(abs(value), terms)
        is_at_floor = (self.stop == Status.STALLED) & self.scales.may_be_rounding(value, gap)
        return is_small | (gap <= rounding(gap) * terms) | is_at_floor


class _State(NamedTuple):
    at: Point
    rate: SpectralRate
    gap: Array  # the estimate
    terms: Array
    scales: Scales
    is_stationary: Array  # whether the last move that was tried is no more than rounding
    binding: Array  # the steps in a row in which the limit on the rank has been binding
    steps: Array
    progress: Progress


class _Round(NamedTuple):
    outcome: loop.Outcome[_State]
    found: Descent
    share: Array  # of the goal, which the estimate must reach
    goes_on: Array


def descend(
    problem: LowRankProblem,
    start: Descent,
    *,
    max_rank: int,
    is_last: bool,
    wanted: Array,
    max_steps: int,
    progress: bool,
) -> Descent:
    """Goes on from `start`, whose factors have the width to use and a rank of at most `max_rank`.

    Unless this `is_last`, a run whose rank is too low ends with no bound on its gap.
    """

    def one_round(now: _Round, running: Array) -> _Round:
        outcome = loop.run(
            lambda state, running: _step(problem, state, running, max_rank, is_last),
            lambda state: _report(problem, state, now.share),
            now.outcome.state,
            valid=running,
            max_steps=max_steps,
            chunk=1,
            examined=False,
            past=(now.outcome.steps, now.outcome.history),
            history=start.history is not None,
            progress=progress,
        )
        found, direction = _examined(problem, outcome, max_rank, is_last, max_steps)
        at = outcome.state.at._replace(x=found.x.with_direction(direction))
        at = at._replace(product=problem.times(at.gradient, at.x.right))
        # A run that stalled may have missed that direction, if its estimate was far too small.
        has_missed = (found.stop == Status.STALLED) & (found.gap > _GAP_RATIO * outcome.state.gap)
        goes_on = ((found.stop == Status.SUCCESS) | has_missed) & ~found.is_solved(problem)
        outcome = outcome._replace(state=outcome.state._replace(at=at, progress=state.progress))
        return _Round(outcome, select(running, found, now.found), now.share / 2, goes_on)

    state = _first_state(problem, start)
    outcome = loop.Outcome(state, jnp.int32(RUNNING), start.steps, start.history)
    first = _Round(outcome, start, jnp.full_like(start.gap, _FIRST_SHARE), wanted)
    return repeat(lambda now: now.goes_on, one_round, first, _MAX_ROUNDS).found


def _examined(
    problem: LowRankProblem, outcome: loop.Outcome, max_rank: int, is_last: bool, max_steps: int
) -> tuple[Descent, Array]:
    """The end of a round with a true bound on its gap, and a direction to add to the factors."""
    state, stop, at = outcome.state, outcome.status, outcome.state.at
    has_steps, is_valid = outcome.steps < max_steps, stop != Status.INVALID_INPUT
    is_wanted = is_valid & (is_last | (stop != NEEDS_RANK) | ~has_steps)
    unknown = jnp.full_like(at.value, jnp.inf), at.x.right[:, -1]
    slope, direction = when(
        is_wanted, lambda: problem.bound_slope(at, is_wanted, outcome.steps), unknown
    )
    figures = at.value, problem.gap(at, slope), state.terms, state.scales
    found = Descent(at.x, *figures, *outcome[1:])
    is_open = is_valid & ~found.is_solved(problem)
    is_at_limit = at.x.has_rank(max_rank) & (max_rank < len(at.x.values))
    stop = first_status(
        (is_open & ~has_steps, Status.MAX_STEPS),
        (is_open & is_at_limit & (stop == Status.STALLED), NEEDS_RANK),
        otherwise=stop,
    )
    return found._replace(stop=stop), direction


def _first_state(problem: LowRankProblem, start: Descent) -> _State:
    at = problem.evaluate(start.x)
    rate = SpectralRate.start(_first_rate(problem, at), at.value)
    unknown = jnp.full_like(at.value, jnp.inf)
    counts = jnp.array(False), jnp.int32(0), start.steps, Progress.start(unknown, unknown)
    return _State(at, rate, unknown, start.terms, start.scales.after(at.value, 0), *counts)


def _first_rate(problem: LowRankProblem, at: Point) -> Array:
    """A rate that moves the point by about the radius."""
    return divide(problem.geometry.radius, norm(at.product), 1)


def _step(
    problem: LowRankProblem, state: _State, running: Array, max_rank: int, is_last: bool
) -> _State:
    old, rate, geometry = state.at, state.rate.rate, problem.geometry
    transposed_times = lambda basis: -rate * problem.times(old.gradient, basis, transposed=True)
    # Early gradients are mostly sampling noise, and the rank that fitted it would be slow to go.
    next_rank = jnp.minimum(old.x.rank + 1 + old.x.rank // _RANK_PER_NEW_COLUMN, max_rank)
    x, squared_move = geometry.step(old.x, -rate * old.product, transposed_times, next_rank)
    new = problem.evaluate(x)
    curvature = jnp.sum((new.gradient - old.gradient) * (new.image - old.image))
    max_rate = _first_rate(problem, old) / epsilon(rate)
    change = old.value, new.value, squared_move, curvature
    descends, next_rate = state.rate.after(*change, max_rate, exactness=0.5)
    at = select(running & descends, new, old)

    slope = geometry.steepest_slope(at.x.right, at.product)
    gap, ratio = problem.gap(at, slope), _LAST_GAP_RATIO if is_last else _GAP_RATIO
    binds = at.x.has_rank(max_rank) & (gap > ratio * problem.estimated_gap(at, max_rank))
    value = at.value
    after = _State(
        at,
        next_rate,
        gap,
        terms=2 * geometry.radius * jnp.abs(slope),
        scales=state.scales.after(value, gap),
        is_stationary=jnp.sqrt(squared_move) <= rounding(gap) * norm(at.x.values),
        binding=jnp.where(binds, state.binding + 1, 0),
        steps=state.steps + 1,
        progress=state.progress.after(
            (value, value - noise(value) * abs(value)), (gap, _GAP_PROGRESS * gap)
        ),
    )
    return select(running, after, state._replace(at=at))


def _report(problem: LowRankProblem, state: _State, share: Array) -> loop.Report:
    value, gap = state.at.value, state.gap
    if problem.tolerance is None:
        relative = most_digits(gap) * jnp.minimum(abs(value), state.terms)
        is_met = gap <= share * jnp.maximum(relative, rounding(gap) / 4 * state.terms)
        # An error in the vectors shows in the gap only as its square.
        is_met &= state.is_stationary
    else:
        is_met = problem.capped(gap, value) <= share * problem.tolerance.allowance(value)
    status = first_status(
        (~jnp.isfinite(value + gap), Status.INVALID_INPUT),
        (is_met, Status.SUCCESS),
        (state.binding >= _BINDING_STEPS, NEEDS_RANK),
        (state.progress.is_slow(_patience(state)), Status.STALLED),
    )
    return loop.Report(value, problem.capped(gap, value), state.at.x.rank, status)


def _patience(state: _State) -> Array:
    """How many steps without progress to allow. That is fewer if rounding may explain the gap."""
    is_close = state.scales.may_be_rounding(state.at.value, state.gap)
    return jnp.where(is_close, PATIENCE // 2 + state.steps // 8, 2 * PATIENCE + state.steps // 4)
