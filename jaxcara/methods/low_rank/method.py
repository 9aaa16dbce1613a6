"""Spectral projected gradient on factors of one width.

    repeat:
        X ← the projection of X − η·∇f(X) within a subspace      (`factors.py`)
        η ← the rate of Barzilai and Borwein                     (`spectral_gradient.py`)
    until the estimated gap meets the goal
    bound the true gap, and go on if that does not meet it

The gap is ⟨G, X⟩ + radius·σ, where σ is the steepest slope of the gradient G towards a vertex: its
greatest singular value, or on a spectraplex minus its least eigenvalue. The estimate takes σ over
the span of the factors alone, so it is too small, and never certifies an answer.

The last few columns are spare: their values are held at zero. They speed up the subspace iteration,
and they show when the rank is too low, since most of the gap then lies in their directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.accuracy import half_digits, most_digits, noise, rounding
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

# The rank is too low if, for so many steps in a row, the gap is so many times that of the columns
# in use. If it can grow no further, the method first makes the most of those.
_CROWDED_STEPS, _CROWDED_RATIO, _LAST_RATIO = 8, 4, 256
_MAX_ROUNDS = 16  # The most bounds on the gap. After each, the estimate must fall twice as far.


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

    def bound_slope(self, at: "Point", wanted: Array) -> tuple[Array, Array]:
        """An upper bound on σ, and a right vector that the span of the factors would gain from."""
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

    def cold_gap(self, x: Factors, rank: int) -> Array:
        """The estimated gap far from the answer, at a point with equal values on x's directions."""
        values = self.geometry.shrunk(jnp.zeros_like(x.values), rank)
        gap = self.estimated_gap(self.evaluate(x._replace(values=values)))
        return jnp.nan_to_num(gap, posinf=0)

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


class Descent(NamedTuple):
    """Where the method ended.

    Attributes:
        x: The matrix.
        value: The objective there.
        gap: A true bound on value − optimum, unless a wider run is to follow.
        terms: The size of the gap's two terms, in proportion to which it is rounded.
        first_gap: The greatest gap that has been estimated.
        stop: Why it ended. That is `MAX_ATOMS` if the rank is too low.
        steps: The number of steps.
        history: Their values and estimated gaps, if they are recorded.
    """

    x: Factors
    value: Array
    gap: Array
    terms: Array
    first_gap: Array
    stop: Array
    steps: Array
    history: History | None

    def is_solved(self, problem: LowRankProblem) -> Array:
        """Whether the gap meets the tolerance, or with none, is as small as rounding lets it be.

        At a minimiser inside the domain, the gradient and the terms are all rounding. Then the gap
        is compared with the first, but only once neither it nor the value falls any further.
        """
        if problem.tolerance is not None:
            return problem.capped(self.gap, self.value) <= problem.tolerance.allowance(self.value)
        share = rounding(self.gap)
        scale = jnp.where(self.stop == Status.STALLED, self.first_gap, 0)
        is_small = self.gap <= half_digits(self.gap) * jnp.minimum(abs(self.value), self.terms)
        return is_small | (self.gap <= share * jnp.maximum(self.terms, scale))


class _State(NamedTuple):
    at: Point
    rate: SpectralRate
    gap: Array  # the estimate
    terms: Array
    first_gap: Array
    is_still: Array  # whether the last move was rounding
    crowded: Array  # the steps in a row for which the rank has been too low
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
        outcome = outcome._replace(state=outcome.state._replace(at=at))
        goes_on = (found.stop == Status.SUCCESS) & ~found.is_solved(problem)
        return _Round(outcome, select(running, found, now.found), now.share / 2, goes_on)

    state = _first_state(problem, start)
    outcome = loop.Outcome(state, jnp.int32(RUNNING), start.steps, start.history)
    first = _Round(outcome, start, jnp.full_like(start.gap, 0.9), wanted)
    return repeat(lambda now: now.goes_on, one_round, first, _MAX_ROUNDS).found


def _examined(
    problem: LowRankProblem, outcome: loop.Outcome, max_rank: int, is_last: bool, max_steps: int
) -> tuple[Descent, Array]:
    """The end of a round with a true bound on its gap, and a direction to add to the factors."""
    state, stop, at = outcome.state, outcome.status, outcome.state.at
    has_steps, is_valid = outcome.steps < max_steps, stop != Status.INVALID_INPUT
    is_wanted = is_valid & (is_last | (stop != Status.MAX_ATOMS) | ~has_steps)
    unknown = jnp.full_like(at.value, jnp.inf), at.x.right[:, -1]
    slope, direction = when(is_wanted, lambda: problem.bound_slope(at, is_wanted), unknown)
    figures = at.value, problem.gap(at, slope), state.terms, state.first_gap
    found = Descent(at.x, *figures, *outcome[1:])
    is_open = is_valid & ~found.is_solved(problem)
    is_full = at.x.fills(max_rank) & (max_rank < len(at.x.values))
    stop = first_status(
        (is_open & ~has_steps, Status.MAX_STEPS),
        (is_open & is_full & (stop == Status.STALLED), Status.MAX_ATOMS),
        otherwise=stop,
    )
    return found._replace(stop=stop), direction


def _first_state(problem: LowRankProblem, start: Descent) -> _State:
    at = problem.evaluate(start.x)
    rate = SpectralRate.start(_first_rate(problem, at), at.value)
    unknown = jnp.full_like(at.value, jnp.inf)
    counts = jnp.array(False), jnp.int32(0), start.steps, Progress.start(unknown, unknown)
    return _State(at, rate, unknown, start.terms, start.first_gap, *counts)


def _first_rate(problem: LowRankProblem, at: Point) -> Array:
    """A rate that moves the point by about the radius."""
    return divide(problem.geometry.radius, norm(at.product), 1)


def _step(
    problem: LowRankProblem, state: _State, running: Array, max_rank: int, is_last: bool
) -> _State:
    old, rate, geometry = state.at, state.rate.rate, problem.geometry
    transposed_times = lambda basis: -rate * problem.times(old.gradient, basis, transposed=True)
    # Early gradients are mostly sampling noise, and the rank that fitted it would be slow to go.
    next_rank = jnp.minimum(old.x.rank + 1 + old.x.rank // 8, max_rank)
    x, length = geometry.step(old.x, -rate * old.product, transposed_times, next_rank)
    new = problem.evaluate(x)
    curvature = jnp.sum((new.gradient - old.gradient) * (new.image - old.image))
    max_rate = _first_rate(problem, old) / epsilon(rate)
    descends, next_rate = state.rate.after(old.value, new.value, length, curvature, max_rate)
    at = select(running & descends, new, old)

    slope = geometry.steepest_slope(at.x.right, at.product)
    gap, ratio = problem.gap(at, slope), _LAST_RATIO if is_last else _CROWDED_RATIO
    is_crowded = at.x.fills(max_rank) & (gap > ratio * problem.estimated_gap(at, max_rank))
    value = at.value
    after = _State(
        at,
        next_rate,
        gap,
        terms=2 * geometry.radius * jnp.abs(slope),
        first_gap=jnp.maximum(state.first_gap, gap),
        is_still=jnp.sqrt(length) <= rounding(length) * norm(at.x.values),
        crowded=jnp.where(is_crowded, state.crowded + 1, 0),
        steps=state.steps + 1,
        progress=state.progress.after((value, value - noise(value) * abs(value)), (gap, 0.7 * gap)),
    )
    return select(running, after, state._replace(at=at))


def _report(problem: LowRankProblem, state: _State, share: Array) -> loop.Report:
    value, gap, steps = state.at.value, state.gap, state.steps
    if problem.tolerance is None:
        relative = most_digits(gap) * jnp.minimum(abs(value), state.terms)
        is_met = gap <= share * jnp.maximum(relative, rounding(gap) / 4 * state.terms)
        is_met &= state.is_still  # An error in the vectors shows in the gap only as its square.
    else:
        is_met = problem.capped(gap, value) <= share * problem.tolerance.allowance(value)
    # A gap that rounding may already explain is worth a shorter wait.
    is_close = gap <= rounding(gap) * state.first_gap
    patience = jnp.where(is_close, PATIENCE // 2 + steps // 8, 2 * PATIENCE + steps // 4)
    status = first_status(
        (~jnp.isfinite(value + gap), Status.INVALID_INPUT),
        (is_met, Status.SUCCESS),
        (state.crowded >= _CROWDED_STEPS, Status.MAX_ATOMS),
        (state.progress.is_slow(patience), Status.STALLED),
    )
    return loop.Report(value, problem.capped(gap, value), state.at.x.rank, status)
