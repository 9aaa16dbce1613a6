"""The polish of a nonsmooth problem: the method of multipliers.

Tying the dual player to a centre c makes the objective smooth:

    φ(x) = max over y ∈ Y of ⟨y, image(x)⟩ − ‖y − c‖²/2σ + smooth(x)
    y(x) = project(c + σ·image(x)), which attains it

Each round minimises φ by the smooth polish, moves c to y(x), and raises σ. On a linear program
this ends at a vertex after finitely many rounds.

Reference:
    Rockafellar, "Augmented Lagrangians and Applications of the Proximal Point Algorithm in Convex
    Programming".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, jitter, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, epsilon, mixed_signs, select
from jaxcara.domains.gaps import descent
from jaxcara.iteration.problem import Problem, Tolerance
from jaxcara.iteration.saddle import Bracket, Saddle
from jaxcara.pipeline.forecast import Forecast
from jaxcara.pipeline.polish import polish
from jaxcara.pipeline.polished import Polished
from jaxcara.primitives.reductions import dot, largest, square

_ROUNDS = 24  # the most. σ can cross all of float64's digits in fewer
_GROWTH = 8  # of σ in each round
_DUAL_NOISE = 2.0**-7  # σ stops growing where the image's rounding moves y by this share
_FIRST_SHIFT = 1 / 64  # of its size: how far the image's error moves y in the first round
_EXPLAINED = 64  # roundings of the image: the most gap that an exact answer may show


class Equilibrium(NamedTuple):
    """An answer to a nonsmooth problem.

    Attributes:
        bracket: The point, the dual point, and the values that they prove.
        active: The point as a convex combination, if one is kept.
        exact: Whether they are optimal for data that differs from the given only by rounding.
    """

    bracket: Bracket
    active: ActiveSet | None
    exact: Array

    def is_settled(self, problem: Saddle) -> Array:
        """What SUCCESS means when no tolerance is given.

        If the polish fell short, the gap must be small beside what either player could lose by
        its worst reply. No constant that is added to the objective changes that.
        """
        point, _, dual, _ = self.bracket
        image, slope = problem.image(point), problem.slope(point, dual)
        primal = descent(problem.domain, point, -slope, problem.domain.best_atom(-slope))
        dual_loss = problem.objective.outer(image) + problem.objective.outer(-image)
        small = self.bracket.gap <= half_digits(point) * jnp.minimum(primal, dual_loss)
        floor = 2 * problem.objective.outer(image_rounding(problem, point))
        fits = (dual_loss <= 2 * floor) & (self.bracket.gap <= floor)  # the image is all rounding
        return self.exact | small | fits


class _Smoothed(Problem):
    """φ."""

    saddle: Saddle
    centre: Array
    stiffness: Array

    def reply(self, point: Array) -> Array:
        return self.saddle.anywhere(self.centre + self.stiffness * self.saddle.image(point))

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        dual = self.reply(point)
        tie = square(dual - self.centre) / (2 * self.stiffness)
        value = dot(dual, self.saddle.image(point)) - tie + self.saddle.smooth(point)
        return value, self.saddle.slope(point, dual)

    def foreseen_reply(self, forecast: Forecast) -> Array:
        """The reply at the end of a Newton step, free of σ times the rounding of that point."""
        dual, change = jax.jvp(self.reply, (forecast.start,), (forecast.step,))
        dual += change
        # Projecting again would round the small entries as coarsely as the large ones.
        feasible = self.saddle.anywhere(dual)
        errors = jnp.abs(feasible - dual)
        harmless = (largest(errors) <= noise(dual) * largest(dual)) & (errors < jnp.abs(feasible))
        return jnp.where(harmless, dual, feasible)


class _Round(NamedTuple):
    best: Equilibrium
    point: Array
    active: ActiveSet | None
    centre: Array
    stiffness: Array
    failures: Array  # rounds in a row whose smooth problem was not solved


def polish_saddle(
    problem: Saddle,
    rough: Equilibrium,
    start: ActiveSet | None,
    wanted: Array,
    tolerance: Tolerance | None = None,
) -> Equilibrium:
    """Improves an answer until it is exact, or meets a tolerance, or improves no more.

    Args:
        problem: The problem.
        rough: The answer.
        start: If the answer has atoms, a set to work in. It may have fewer slots, and any point.
        wanted: Whether this batch member is to be polished.
        tolerance: A gap at which to stop early.
    """

    def unfinished(now: _Round) -> Array:
        bracket = now.best.bracket
        enough = tolerance is not None and bracket.gap <= tolerance.allowance(bracket.value)
        return wanted & ~(now.best.exact | enough) & (now.failures < 2)

    def advance(now: _Round, running: Array) -> _Round:
        steps = problem.max_steps // 4
        smoothed = _Smoothed(
            problem.domain, problem.frame, steps, problem, now.centre, now.stiffness
        )
        start = Polished.of(smoothed, smoothed.probe(now.point), now.active)
        found = polish(smoothed, start, running, thorough=running)
        dual = smoothed.foreseen_reply(found.forecast)
        bracket = problem.examine(found.point, dual)

        # The pair is optimal if the image is shifted by (y − c)/σ. That may be only its rounding.
        errors = image_rounding(problem, found.point)
        in_play = (dual != now.centre) & (errors > 0)
        error = largest(jnp.where(in_play, errors, 0))
        blur = 4 * now.stiffness * error + jitter(dual) * largest(dual)
        still = largest(dual - now.centre) <= blur
        exact = found.forecast.is_rounding & still & jnp.isfinite(bracket.gap)
        explained = _EXPLAINED * dot(jnp.abs(dual), errors)
        exact &= bracket.gap <= explained + half_digits(dual) * jnp.abs(bracket.value)

        active = found.active and rough.active and found.active.padded(rough.active.capacity)
        best = select(
            exact | (bracket.gap < now.best.bracket.gap),
            Equilibrium(bracket, active, exact),
            now.best,
        )
        stiffest = divide(_DUAL_NOISE * largest(dual), error, jnp.inf)
        stiffness = jnp.minimum(_GROWTH * now.stiffness, jnp.where(stiffest > 0, stiffest, jnp.inf))
        failures = jnp.where(found.is_settled, 0, now.failures + 1)
        return select(
            running, _Round(best, found.point, found.active, dual, stiffness, failures), now
        )

    point, _, dual, _ = rough.bracket
    if start is not None:
        point = problem.domain.combine(start.atoms, start.weights)
    scale = jnp.maximum(rough.bracket.gap, dot(jnp.abs(dual), image_rounding(problem, point)))
    stiffness = divide(_FIRST_SHIFT * square(dual), scale, 1)
    stiffness = jnp.where(stiffness > 0, stiffness, 1)
    first = _Round(rough, point, start, dual, stiffness, failures=jnp.int32(0))
    return repeat(unfinished, advance, first, _ROUNDS).best


def image_rounding(problem: Saddle, point: Array) -> Array:
    """About the rounding error of each entry of the image Ax + b, which is ε(|A||x| + |b|).

    A is known only by its products, so this tries |x| with two patterns of signs.
    """
    point = problem.frame.leave(point)
    probes = jnp.stack([0 * point, jnp.abs(point), mixed_signs(point) * point])
    offset, plain, mixed = jax.vmap(problem.objective.image)(probes)
    return epsilon(point) * (
        jnp.abs(offset) + jnp.maximum(jnp.abs(plain - offset), 2 * jnp.abs(mixed - offset))
    )
