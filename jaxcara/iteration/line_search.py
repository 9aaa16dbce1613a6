"""Step sizes along a segment of the domain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import jitter
from jaxcara.core.batching import repeat
from jaxcara.core.checks import as_constant, as_scalar
from jaxcara.core.closure import Closure
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import divide, select
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.primitives.reductions import dot

MOST_HALVINGS = 64  # in backtracking, which is more than a float's mantissa has bits
_RELIEF = 0.9  # of the curvature at each step, as Pedregosa et al. advise
_SECANT_TRIALS = 24  # the most in one search, where two or three are usual
_LEAP = 16  # the factor between trials, while the bracket lacks an end


class Trial(NamedTuple):
    """A step along a segment, and the objective where it lands."""

    length: Array
    point: Array
    value: Array
    gradient: Array


class Segment(NamedTuple):
    """The points `start.point + length · direction`, up to `end` at the length `longest`."""

    start: Trial
    direction: Array
    longest: Array
    end: Array

    @classmethod
    def leaving(cls, probe: Probe, direction: Array, longest: Array, end: Array) -> "Segment":
        start = Trial(jnp.zeros_like(longest), probe.point, probe.value, probe.gradient)
        return cls(start, direction, longest, end)

    def slope(self, trial: Trial) -> Array:
        """The objective's derivative along the segment."""
        # A coordinate that stays still does not count, even if its gradient is infinite.
        return dot(jnp.where(self.direction == 0, 0, trial.gradient), self.direction)

    def attempt(self, problem: Problem, length: Array) -> Trial:
        """Evaluates the objective at a step. Rounding never takes a coordinate past either end."""
        length = jnp.clip(jnp.nan_to_num(length), 0, self.longest)
        start = self.start.point
        low, high = jnp.minimum(start, self.end), jnp.maximum(start, self.end)
        point = jnp.clip(start + length * self.direction, low, high)
        point = jnp.where((length == self.longest) & (length > 0), self.end, point)
        return Trial(length, point, *problem.evaluate(point))


class StepRule(Module):
    """A way to choose the length of a step.

    `curvature` is the rule's estimate of the second derivative per unit of distance. It passes
    from one step to the next, and starts at zero.
    """

    def search(
        self, problem: Problem, segment: Segment, count: Array, curvature: Array, running: Array
    ) -> tuple[Trial, Array]:
        """The step to take after `count` earlier ones, and the new `curvature`."""
        raise NotImplementedError

    def is_valid(self) -> Array:
        return jnp.array(True)


class Schedule(StepRule):
    """Lengths from a function of the step count, which starts at zero."""

    function: Closure

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self.function = Closure(function, jnp.int32(0))

    def search(
        self, problem: Problem, segment: Segment, count: Array, curvature: Array, running: Array
    ) -> tuple[Trial, Array]:
        length = jnp.asarray(self.function(count), curvature.dtype)
        return segment.attempt(problem, length), curvature


class ShortStep(StepRule):
    """Minimises the quadratic upper bound that a known smoothness constant gives.

    Args:
        smoothness: A Lipschitz constant of the gradient, in the Euclidean norm.
    """

    smoothness: Array

    def __init__(self, smoothness: ArrayLike) -> None:
        self.smoothness = as_scalar("smoothness", smoothness, strict=True)

    def is_valid(self) -> Array:
        return (self.smoothness > 0) & jnp.isfinite(self.smoothness)

    def search(
        self, problem: Problem, segment: Segment, count: Array, curvature: Array, running: Array
    ) -> tuple[Trial, Array]:
        curvature = problem.curvature_in_frame(self.smoothness.astype(curvature.dtype))
        return segment.attempt(problem, _model_minimum(segment, curvature)), curvature


class Quadratic(StepRule):
    """The exact step for a quadratic objective, from one product with its Hessian."""

    def search(
        self, problem: Problem, segment: Segment, count: Array, curvature: Array, running: Array
    ) -> tuple[Trial, Array]:
        direction = segment.direction
        bend = dot(direction, problem.hessian(segment.start.point)(direction))
        curvature = divide(bend, dot(direction, direction))
        return segment.attempt(problem, _model_minimum(segment, curvature)), curvature


class Backtracking(StepRule):
    """The short step, with a smoothness estimate that shrinks every step and doubles as needed.

    The test for doubling reads slopes, which stay accurate long after differences of values have
    drowned in rounding.

    Reference:
        Pedregosa, Negiar, Askari and Jaggi, "Linearly Convergent Frank-Wolfe with Backtracking
        Line-Search", Algorithm 2.
    """

    def search(
        self, problem: Problem, segment: Segment, count: Array, curvature: Array, running: Array
    ) -> tuple[Trial, Array]:
        def overshot(now: _Estimate) -> Array:
            return running & (now.trial.length > 0) & ~(segment.slope(now.trial) <= 0)

        def shorten(now: _Estimate, wanted: Array) -> _Estimate:
            length = now.trial.length / 2
            bound = divide(-segment.slope(segment.start), length * _square(segment))
            return select(wanted, _Estimate(segment.attempt(problem, length), curvature=bound), now)

        curvature = _RELIEF * curvature
        first = _Estimate(segment.attempt(problem, _model_minimum(segment, curvature)), curvature)
        return repeat(overshot, shorten, first, MOST_HALVINGS)


class _Estimate(NamedTuple):
    trial: Trial
    curvature: Array  # for which that trial is the short step


class Secant(StepRule):
    """Finds where the slope vanishes by the secant method, safeguarded by bisection.

    On a quadratic it is exact after two evaluations.

    Args:
        accuracy: It stops once the slope has shrunk by this factor.
    """

    accuracy: float = static()

    def __init__(self, accuracy: float = 1e-2) -> None:
        self.accuracy = as_constant("accuracy", accuracy, 0)

    def search(
        self, problem: Problem, segment: Segment, count: Array, curvature: Array, running: Array
    ) -> tuple[Trial, Array]:
        trial = self.from_guess(problem, segment, _model_minimum(segment, curvature), running)
        bend = segment.slope(trial) - segment.slope(segment.start)
        estimate = divide(bend, trial.length * _square(segment))
        return trial, jnp.where((estimate > 0) & jnp.isfinite(estimate), estimate, curvature)

    def from_guess(self, problem: Problem, segment: Segment, guess: Array, running: Array) -> Trial:
        """The search, from a first length."""
        initial = segment.slope(segment.start)

        def refine(search: _Bracket, wanted: Array) -> _Bracket:
            trial = segment.attempt(problem, search.guess)
            slope, length = segment.slope(trial), trial.length
            short = slope <= 0  # false for NaN, so a step that leaves the objective's domain is cut
            low = jnp.where(short, length, search.low)
            high = jnp.where(short, search.high, length)
            noise = jitter(slope) * dot(jnp.abs(trial.gradient), jnp.abs(segment.direction))
            flat = jnp.abs(slope) <= self.accuracy * -initial + jnp.nan_to_num(noise, posinf=0)
            done = flat | (low >= segment.longest) | (high - low <= self.accuracy * low)

            root = length - slope * (length - search.length) / (slope - search.slope)
            # Secant steps crawl towards a steep wall, so from the third on every other one bisects.
            inside = (root > low) & (root < high) & ((search.trials < 2) | (search.trials % 2 == 1))
            split = jnp.where(low > 0, jnp.sqrt(low * high), high / _LEAP)
            guess = jnp.where(inside, root, jnp.where(high < jnp.inf, split, _LEAP * low))
            best = select(short | flat, trial, search.best)
            new = _Bracket(
                best, low, high, length, slope, guess, trials=search.trials + 1, done=done
            )
            return select(wanted, new, search)

        zero = jnp.zeros_like(initial)
        done = ~(running & (initial < 0) & (segment.longest > 0))
        start = _Bracket(
            best=segment.start,
            low=zero,
            high=zero + jnp.inf,
            length=zero,
            slope=initial,
            guess=guess,
            trials=jnp.int32(0),
            done=done,
        )
        return repeat(lambda search: ~search.done, refine, start, _SECANT_TRIALS).best


class _Bracket(NamedTuple):
    best: Trial
    low: Array
    high: Array
    length: Array  # of the latest trial
    slope: Array  # of the latest trial
    guess: Array
    trials: Array
    done: Array


def as_step_rule(step: Any) -> StepRule | None:
    """Reads a step rule, an optax schedule, a constant, or `None` for the default."""
    if step is None or isinstance(step, StepRule):
        return step
    if isinstance(step, type | str):
        raise TypeError(f"`step` must be a rule such as Secant(), or a schedule, but is {step!r}.")
    if callable(step):
        return Schedule(step)
    length = as_scalar("step", step, strict=True)
    return Schedule(lambda count: length)


def _square(segment: Segment) -> Array:
    return dot(segment.direction, segment.direction)


def _model_minimum(segment: Segment, curvature: Array) -> Array:
    """The best step if the objective has this curvature. With none, that is the longest."""
    slope = segment.slope(segment.start)
    length = divide(-slope, jnp.maximum(curvature, 0) * _square(segment), segment.longest)
    return jnp.where(slope < 0, jnp.minimum(length, segment.longest), 0)
