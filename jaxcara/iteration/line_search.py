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
from jaxcara.iteration.problem import Problem
from jaxcara.primitives.reductions import dot, square

MAX_HALVINGS = 64  # The bound on backtracking, which is more than a float's mantissa has bits.
MAX_TRIALS = 24  # The bound on a secant search, where two or three trials are usual.
_DECAY = 0.9  # The factor on the estimated curvature at each step, as Pedregosa et al. advise.
_EXPANSION = 16  # The factor between two trials, while a bracket lacks one of its ends.


class Trial(NamedTuple):
    """A step of some length or rate, and the objective at its end."""

    length: Array
    point: Array
    value: Array
    gradient: Array


class Step(NamedTuple):
    """The trial that a rule chose, with the rule's new estimate of the curvature."""

    trial: Trial
    curvature: Array


class Segment(NamedTuple):
    """The points `start.point + length · direction`, up to `end` at the length `longest`."""

    problem: Problem
    start: Trial
    direction: Array
    longest: Array
    end: Array

    def slope(self, trial: Trial) -> Array:
        """The objective's derivative along the segment."""
        return directional_slope(trial.gradient, self.direction)

    def attempt(self, length: Array) -> Trial:
        """Evaluates the objective at a step. Rounding never takes a coordinate past either end."""
        length = jnp.clip(jnp.nan_to_num(length), 0, self.longest)
        start = self.start.point
        low, high = jnp.minimum(start, self.end), jnp.maximum(start, self.end)
        point = jnp.clip(start + length * self.direction, low, high)
        point = jnp.where((length == self.longest) & (length > 0), self.end, point)
        return Trial(length, point, *self.problem.evaluate(point))

    def model_minimum(self, curvature: Array) -> Array:
        """The best length if the objective has this curvature. With none, that is the longest."""
        slope = self.slope(self.start)
        length = divide(-slope, jnp.maximum(curvature, 0) * square(self.direction), self.longest)
        return jnp.where(slope < 0, jnp.minimum(length, self.longest), 0)

    def short_step(self, curvature: Array) -> Step:
        """The step to that minimum."""
        return Step(self.attempt(self.model_minimum(curvature)), curvature)


class StepRule(Module):
    """A way to choose the length of a step.

    `curvature` is the rule's estimate of the second derivative per unit of distance. It passes
    from one step to the next, and starts at zero.
    """

    def search(self, segment: Segment, count: Array, curvature: Array, running: Array) -> Step:
        """The step to take after `count` earlier ones."""
        raise NotImplementedError

    def is_valid(self) -> Array:
        return jnp.array(True)


class Schedule(StepRule):
    """Lengths from a function of the step count, which starts at zero."""

    function: Closure

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self.function = Closure(function, jnp.int32(0))

    def search(self, segment: Segment, count: Array, curvature: Array, running: Array) -> Step:
        length = jnp.asarray(self.function(count), curvature.dtype)
        return Step(segment.attempt(length), curvature)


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

    def search(self, segment: Segment, count: Array, curvature: Array, running: Array) -> Step:
        smoothness = self.smoothness.astype(curvature.dtype)
        return segment.short_step(segment.problem.curvature_in_frame(smoothness))


class Quadratic(StepRule):
    """The exact step for a quadratic objective, from one product with its Hessian."""

    def search(self, segment: Segment, count: Array, curvature: Array, running: Array) -> Step:
        direction = segment.direction
        second = dot(direction, segment.problem.hessian(segment.start.point)(direction))
        return segment.short_step(divide(second, square(direction)))


class Backtracking(StepRule):
    """The short step, with a smoothness estimate that shrinks every step and doubles as needed.

    The test for doubling reads slopes, which stay accurate long after differences of values are
    mostly rounding error.

    Reference:
        Pedregosa, Negiar, Askari and Jaggi, "Linearly Convergent Frank-Wolfe with Backtracking
        Line-Search", Algorithm 2.
    """

    def search(self, segment: Segment, count: Array, curvature: Array, running: Array) -> Step:
        def overshot(now: Step) -> Array:
            return running & (now.trial.length > 0) & ~(segment.slope(now.trial) <= 0)

        def shorten(now: Step, wanted: Array) -> Step:
            length = now.trial.length / 2
            bound = divide(-segment.slope(segment.start), length * square(segment.direction))
            return select(wanted, Step(segment.attempt(length), curvature=bound), now)

        return repeat(overshot, shorten, segment.short_step(_DECAY * curvature), MAX_HALVINGS)


class Secant(StepRule):
    """Finds where the slope vanishes by the secant method, safeguarded by bisection.

    On a quadratic it is exact after two evaluations.

    Args:
        accuracy: It stops once the slope has shrunk by this factor.
    """

    accuracy: float = static()

    def __init__(self, accuracy: float = 1e-2) -> None:
        self.accuracy = as_constant("accuracy", accuracy, 0)

    def search(self, segment: Segment, count: Array, curvature: Array, running: Array) -> Step:
        initial = segment.slope(segment.start)

        def refine(now: _SecantSearch, wanted: Array) -> _SecantSearch:
            trial = segment.attempt(now.bracket.guess)
            slope = segment.slope(trial)
            bracket = now.bracket.after(trial.length, slope)
            error = jitter(slope) * dot(jnp.abs(trial.gradient), jnp.abs(segment.direction))
            is_flat = jnp.abs(slope) <= self.accuracy * -initial + jnp.nan_to_num(error, posinf=0)
            is_done = is_flat | (bracket.low >= segment.longest) | bracket.is_narrow(self.accuracy)
            best = select(wanted & (is_flat | (slope <= 0)), trial, now.best)
            return _SecantSearch(best, bracket, goes_on=~is_done)

        bracket = RootBracket.start(initial, segment.model_minimum(curvature))
        descends = running & (initial < 0) & (segment.longest > 0)
        first = _SecantSearch(segment.start, bracket, goes_on=descends)
        trial = repeat(lambda now: now.goes_on, refine, first, MAX_TRIALS).best
        estimate = divide(segment.slope(trial) - initial, trial.length * square(segment.direction))
        return Step(trial, jnp.where((estimate > 0) & jnp.isfinite(estimate), estimate, curvature))


class RootBracket(NamedTuple):
    """The search for the length at which a slope is zero, by the secant method with bisection.

    Attributes:
        low: The greatest length so far at which the slope is not positive.
        high: The least at which it is positive or NaN, or infinity if there is none yet.
        length: That of the latest trial.
        slope: That of the latest trial.
        guess: The next length to try.
        trials: The number of trials so far.
    """

    low: Array
    high: Array
    length: Array
    slope: Array
    guess: Array
    trials: Array

    @classmethod
    def start(cls, slope: Array, guess: Array) -> "RootBracket":
        """The search from a length of zero, where the slope is known."""
        zero = jnp.zeros_like(slope)
        return cls(zero, zero + jnp.inf, zero, slope, guess, trials=jnp.int32(0))

    def after(self, length: Array, slope: Array) -> "RootBracket":
        """The search after one more trial."""
        low, high = select(slope <= 0, (length, self.high), (self.low, length))
        root = length - slope * (length - self.length) / (slope - self.slope)
        # Secant steps are slow where the slope rises sharply, so later trials bisect by turns.
        is_usable = (root > low) & (root < high) & ((self.trials < 2) | (self.trials % 2 == 1))
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / _EXPANSION)
        guess = jnp.where(is_usable, root, jnp.where(high < jnp.inf, middle, _EXPANSION * low))
        return RootBracket(low, high, length, slope, guess, self.trials + 1)

    def is_narrow(self, accuracy: float) -> Array:
        """Whether the root is known to this relative accuracy."""
        return self.high - self.low <= accuracy * self.low


class _SecantSearch(NamedTuple):
    best: Trial
    bracket: RootBracket
    goes_on: Array


def directional_slope(gradient: Array, direction: Array) -> Array:
    """⟨gradient, direction⟩, in which a coordinate that stays still may have any gradient."""
    return dot(jnp.where(direction == 0, 0, gradient), direction)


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
