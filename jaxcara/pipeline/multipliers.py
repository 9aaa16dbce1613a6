"""The polish of a nonsmooth problem: the method of multipliers.

With the augmented Lagrangian φ for the multipliers c and the penalty σ, each round is

    x ← argmin φ,  by the smooth polish
    c ← y(x),  and σ grows

On a linear program this ends at a vertex after finitely many rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, jitter, noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, epsilon, select
from jaxcara.iteration.augmented_lagrangian import AugmentedLagrangian
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.saddle import Bracket, Saddle
from jaxcara.pipeline.polish import Answer, minimise_from
from jaxcara.primitives.reductions import dot, largest, square

_MAX_ROUNDS = 24  # σ can cross all of float64's digits in fewer.
_GROWTH = 8  # The factor on σ after each round.
# An error of the image moves the dual point by σ times as much. These are shares of its size.
_FIRST_SHIFT = 1 / 64  # This sets the first σ, from the gap of the rough answer.
_MAX_DUAL_ERROR = 2.0**-7  # This sets the last, from the rounding of the image.


class PrimalDualAnswer(NamedTuple):
    """An answer to a nonsmooth problem.

    Attributes:
        bracket: The point, the dual point, and the values that they prove.
        active: The point as a convex combination, if one is kept.
        is_exact: Whether they are optimal for data that differs from the given only by rounding.
    """

    bracket: Bracket
    active: ActiveSet | None
    is_exact: Array

    @classmethod
    def rough(cls, bracket: Bracket, active: ActiveSet | None = None) -> "PrimalDualAnswer":
        return cls(bracket, active, jnp.array(False))

    def needs_polish(self, tolerance: Tolerance | None) -> Array:
        """Whether it is neither exact nor within the tolerance."""
        if tolerance is None:
            return ~self.is_exact
        return ~self.is_exact & ~(self.bracket.gap <= tolerance.allowance(self.bracket.value))


class _Round(NamedTuple):
    best: PrimalDualAnswer
    point: Array
    active: ActiveSet | None
    multipliers: Array
    penalty: Array
    failures: Array  # the rounds in a row whose smooth problem was not solved


def polish_saddle(
    problem: Saddle,
    rough: PrimalDualAnswer,
    start: ActiveSet | None,
    wanted: Array,
    tolerance: Tolerance | None = None,
) -> PrimalDualAnswer:
    """Improves an answer until it is exact, or meets a tolerance, or improves no more.

    Args:
        problem: The problem.
        rough: The answer.
        start: If the answer has atoms, a set to work in. It may have fewer slots, and any point.
        wanted: Whether this batch member is to be polished.
        tolerance: A gap at which to stop early.
    """

    def unfinished(now: _Round) -> Array:
        # After one failed round, new multipliers may still help.
        return wanted & now.best.needs_polish(tolerance) & (now.failures < 2)

    def advance(now: _Round, running: Array) -> _Round:
        smooth = AugmentedLagrangian.of(
            problem, now.multipliers, now.penalty, problem.max_steps // 4
        )
        first = Answer.of(Estimate.of(smooth, now.point, *smooth.evaluate(now.point)), now.active)
        estimate, active = minimise_from(smooth, first, running)
        dual = _predicted_dual(smooth, estimate)
        bracket = problem.examine(estimate.point, dual)

        # The pair satisfies the KKT conditions if the image is shifted by (y − c)/σ. It is exact if
        # that shift is only the image's rounding, and the gap confirms it.
        errors = problem.image_rounding(estimate.point)
        error, size = largest(jnp.where(dual != now.multipliers, errors, 0)), largest(dual)
        has_converged = (
            largest(dual - now.multipliers) <= 4 * now.penalty * error + jitter(dual) * size
        )
        explained = rounding(dual) / epsilon(dual) * dot(jnp.abs(dual), errors)
        is_exact = estimate.is_nearly_optimal & has_converged & jnp.isfinite(bracket.gap)
        is_exact &= bracket.gap <= explained + half_digits(dual) * jnp.abs(bracket.value)

        padded = active and rough.active and active.padded(rough.active.capacity)
        is_better = running & (is_exact | (bracket.gap < now.best.bracket.gap))
        size = jnp.maximum(size, largest(now.multipliers))  # the optimal dual point may be zero
        greatest = divide(_MAX_DUAL_ERROR * size, error, jnp.inf)
        return _Round(
            best=select(is_better, PrimalDualAnswer(bracket, padded, is_exact), now.best),
            point=estimate.point,
            active=active,
            multipliers=dual,
            penalty=jnp.minimum(_GROWTH * now.penalty, jnp.where(greatest > 0, greatest, jnp.inf)),
            failures=jnp.where(estimate.is_settled, 0, now.failures + 1),
        )

    point, _, dual, _ = rough.bracket
    if start is not None:
        point = problem.domain.combine(start.atoms, start.weights)
    error = jnp.maximum(rough.bracket.gap, dot(jnp.abs(dual), problem.image_rounding(point)))
    penalty = divide(_FIRST_SHIFT * square(dual), error, 1)
    first = _Round(rough, point, start, dual, jnp.where(penalty > 0, penalty, 1), jnp.int32(0))
    return repeat(unfinished, advance, first, _MAX_ROUNDS).best


def _predicted_dual(smooth: AugmentedLagrangian, estimate: Estimate) -> Array:
    """y at the end of the last Newton step, free of σ times the rounding of that point."""
    dual, change = jax.jvp(smooth.dual, (estimate.step_start,), (estimate.step,))
    dual += change
    # Projecting again would round the small entries as coarsely as the large ones.
    feasible = smooth.saddle.project_dual(dual)
    errors = jnp.abs(feasible - dual)
    is_harmless = (largest(errors) <= noise(dual) * largest(dual)) & (errors < jnp.abs(feasible))
    return jnp.where(is_harmless, dual, feasible)
