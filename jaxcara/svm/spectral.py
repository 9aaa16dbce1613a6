"""Projected gradient steps on ½ wᵀQw over two reduced hulls, with no loop or branch inside a step.

    d ← clip(rate · (t − gradient), −w, caps − w),  for the thresholds t that keep each class's sum
    w ← w + d, or as much of d as is best if that would raise the value too far
    rate ← dᵀd / dᵀQd and dᵀQd / ‖Qd‖², by turns

A step is one product with Q. Thresholds are tried side by side, on a geometric grid around
the last ones. Interpolating the moves of two neighbouring grid points keeps the sums exactly, and
comes nearer to the projection the less the thresholds change.

Reference:
    Dai and Fletcher, "New Algorithms for Singly Linearly Constrained Quadratic Programs Subject to
    Lower and Upper Bounds". Zhang and Hager, "A Nonmonotone Line Search Technique and Its
    Application to Unconstrained Optimization".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import divide, epsilon, matmul
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.primitives.reductions import dot, largest, square
from jaxcara.primitives.search import least

_DUPLICATE = 2.0**-10  # Examples are near-duplicates if ‖a − b‖² ≤ this · (‖a‖² + ‖b‖²).
_GRID = 24  # The number of trial thresholds on each side of the last one.
_SLACK_DECAY = 0.9  # A step may give back this share of the past decrease in the value.


class StepState(NamedTuple):
    """What one step passes on to the next."""

    thresholds: Array
    rate: Array
    slack: Array  # how far the value may rise

    @classmethod
    def first(cls, domain: ReducedHulls, weights: Array, gradient: Array) -> "StepState":
        """A rate that moves weights about as far as they are from zero."""
        means = divide(domain.class_sums(weights * gradient), domain.class_sums(weights))
        rate = divide(largest(weights), largest(gradient - domain.spread(means)), 1)
        return cls(means, rate, jnp.zeros_like(rate))


class Swept(NamedTuple):
    weights: Array
    gradient: Array
    state: StepState


def sweep(
    hessian: Callable[[Array], Array],
    domain: ReducedHulls,
    weights: Array,
    gradient: Array,
    state: StepState,
    steps: int,
) -> Swept:
    """The weights, gradient and step state after some steps. `hessian` is the product with Q."""
    span = 4 * largest(jnp.where(domain.caps > 0, gradient - domain.spread(state.thresholds), 0))
    max_rate = divide(largest(weights), epsilon(span) * span, state.rate)

    def step(now: Swept, is_long: Array) -> tuple[Swept, None]:
        weights, gradient, (thresholds, rate, slack) = now
        costs = gradient - domain.spread(thresholds)
        direction, shifts = _direction(domain, weights, costs, rate, span)
        change = hessian(direction)

        slope, curvature = dot(costs, direction), dot(direction, change)
        whole = slope + curvature / 2 <= slack
        length = jnp.where(whole, 1, jnp.clip(divide(-slope, curvature), 0, 1))
        slack = _SLACK_DECAY * (slack - length * (slope + length * curvature / 2))

        long = square(direction) / curvature
        short = jnp.fmin(curvature / _centred_square(domain, change, direction != 0), long)
        rate = jnp.where(curvature > 0, jnp.where(is_long, long, short), 4 * rate)
        state = StepState(thresholds + shifts, jnp.minimum(rate, max_rate), slack)
        weights = jnp.clip(weights + length * direction, 0, domain.caps)
        return Swept(weights, gradient + length * change, state), None

    return lax.scan(step, Swept(weights, gradient, state), jnp.arange(steps) % 2 == 1)[0]


def exchange_duplicates(
    matrix: Array, domain: ReducedHulls, weights: Array, gradient: Array
) -> tuple[Array, Array]:
    """The weights and gradient after exact steps between examples that are nearly the same.

    The value hardly changes that way, so gradient steps leave their weight shared. Yet the optimum
    gives it to one, which decides the support and the derivatives. `matrix` is the kernel's.
    """
    index, diagonal = jnp.arange(len(weights), dtype=jnp.int32), jnp.abs(jnp.diagonal(matrix))

    def pair_step(i: Any, j: Any, product: Array) -> tuple[Array, Array]:
        """How much weight example i should take from j, and whether they are near-duplicates."""
        sizes = diagonal[i] + diagonal[j]
        curvature = jnp.maximum(sizes - 2 * product, epsilon(sizes) * sizes)
        limit = lambda to, of: jnp.minimum(domain.caps[to] - weights[to], weights[of])
        amount = jnp.clip(divide(gradient[j] - gradient[i], curvature), -limit(j, i), limit(i, j))
        is_close = curvature <= _DUPLICATE * sizes
        return amount, is_close & (domain.positive[i] == domain.positive[j])

    amounts, close = pair_step((None, slice(None)), (slice(None), None), matrix.T)
    tags = jnp.broadcast_to(index[:, None], matrix.shape)
    _, partner = least(jnp.where(close, -jnp.abs(amounts), 0), tags, (0, -1))
    first, second = jnp.minimum(index, partner), jnp.maximum(index, partner)
    amount, _ = pair_step(first, second, matrix[first, second])
    is_mutual = (partner >= 0) & (partner[partner] == index)
    direction = jnp.where(is_mutual, jnp.where(index == first, amount, -amount), 0)

    change = domain.signs * matmul(matrix, domain.signs * direction)
    slope, curvature = dot(direction, gradient - gradient[partner]) / 2, dot(direction, change)
    length = jnp.where(slope + curvature / 2 <= 0, 1, jnp.clip(divide(-slope, curvature), 0, 1))
    return jnp.clip(weights + length * direction, 0, domain.caps), gradient + length * change


def _direction(
    domain: ReducedHulls, weights: Array, costs: Array, rate: Array, span: Array
) -> tuple[Array, Array]:
    """The move d, and the change of each threshold. `costs` are measured from the last ones."""
    move = lambda shift: jnp.clip(rate * (shift - costs), -weights, domain.caps - weights)

    def grid_shift(index: Array) -> Array:
        # They grow from the rounding of `span` to `span`. The last two empty or fill everything.
        power = (jnp.abs(index) - _GRID).astype(costs.dtype)
        shift = span * jnp.exp2(power * jnp.finfo(costs.dtype).nmant / (_GRID - 1))
        shift = jnp.where(power < 0, shift, jnp.finfo(costs.dtype).max)
        return jnp.sign(index).astype(costs.dtype) * shift

    grid = jnp.arange(-_GRID, _GRID + 1)
    in_class = domain.positive[None, None] == jnp.array([False, True])[:, None, None]
    sums = jnp.sum(jnp.where(in_class, jax.vmap(move)(grid_shift(grid))[None], 0), axis=2)

    above = jnp.clip(jnp.sum(sums <= 0, axis=1) - _GRID, 1 - _GRID, _GRID)
    under = jnp.max(sums, axis=1, where=sums <= 0, initial=-jnp.inf)
    over = jnp.min(sums, axis=1, where=sums > 0, initial=jnp.inf)
    share = jnp.where(jnp.isinf(over), 1, under / (under - over))
    low, high = grid_shift(above - 1), grid_shift(above)
    blend = lambda low, high, share: low + share * (high - low)
    direction = blend(move(domain.spread(low)), move(domain.spread(high)), domain.spread(share))
    return direction, blend(jnp.clip(low, -span, span), jnp.clip(high, -span, span), share)


def _centred_square(domain: ReducedHulls, x: Array, among: Array) -> Array:
    """The squared norm of some entries, less the part that a shift of each class explains."""
    x = jnp.where(among, x, 0)
    explained = divide(domain.class_sums(x) ** 2, domain.class_sums(among.astype(x.dtype)))
    return jnp.maximum(square(x) - explained[0] - explained[1], 0)
