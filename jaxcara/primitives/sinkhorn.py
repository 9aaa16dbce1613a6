"""Sweeps over the rows and then the columns of a matrix, towards given sums.

A sweep of Sinkhorn's method scales each row, and then each column, to its exact sum. A Euclidean
sweep shifts them instead, and counts negative entries as zero. It takes one Newton step on each
shift. Its error is absolute, so the sums should be about one.

Both stop at an error of 4ε, or early if the error is slow to halve. So the caller must check the
sums. The sums and the results hold a number for each row, and then one for each column.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, matmul, select
from jaxcara.primitives.native import LONG_CHUNK, SHORT_CHUNK, dispatch, kernel

# kernels/sinkhorn.cc repeats these numbers.
_MOST_CHECKS = 1000  # Each follows a chunk of sweeps.
# This is the best factor 2/(1 + √(1 − ρ)) of over-relaxation for ρ = 0.77, which is the rate of
# plain Euclidean sweeps on Gaussian scores. The first chunk is plain, and solves the easiest cases.
_OVER_RELAXATION = 1.35


def sinkhorn(matrix: Array, sums: Array, max_sweeps_per_halving: float) -> Array:
    """Factors u and v, with which the matrix uᵢ·matrixᵢⱼ·vⱼ has the given sums."""
    limits = _stopping_thresholds(matrix, SHORT_CHUNK / max_sweeps_per_halving)
    return dispatch(kernel("sinkhorn", sums), _scale, matrix, sums, *limits)


def euclidean_sweeps(matrix: Array, sums: Array, max_sweeps_per_halving: float) -> Array:
    """Shifts u and v, with which the matrix max(matrixᵢⱼ + uᵢ + vⱼ, 0) has the given sums."""
    limits = _stopping_thresholds(matrix, LONG_CHUNK / max_sweeps_per_halving)
    return dispatch(kernel("euclidean_sweeps", sums), _shift, matrix, sums, *limits)


def _stopping_thresholds(like: Array, halvings_per_check: float) -> Array:
    """The error at which to stop, and the greatest ratio of the errors at two checks."""
    return jnp.array([noise(like) / 2, 0.5**halvings_per_check], like.dtype)


def _scale(matrix: Array, sums: Array, goal: Array, max_ratio: Array) -> Array:
    n = len(matrix)

    def sweep(factors: Array, is_first_chunk: Array) -> tuple[Array, Array]:
        """The error is the greatest relative change of a column's factor."""
        rows = divide(sums[:n], matmul(matrix, factors[n:]), 1)
        columns = divide(sums[n:], matmul(rows, matrix), 1)
        error = jnp.max(jnp.abs(divide(columns, factors[n:], 1) - 1))
        return jnp.concatenate([rows, columns]), error

    return _until_slow(sweep, jnp.ones_like(sums), SHORT_CHUNK, goal, max_ratio)


def _shift(matrix: Array, sums: Array, goal: Array, max_ratio: Array) -> Array:
    n = len(matrix)

    def newton(rows: Array, columns: Array, axis: int, wanted: Array) -> tuple[Array, Array]:
        """Each sum is convex in its own shift, with a slope that counts its positive entries."""
        entries = matrix + rows[:, None] + columns[None]
        residual = wanted - jnp.sum(jnp.maximum(entries, 0), axis)
        return residual / jnp.maximum(jnp.sum(entries > 0, axis, matrix.dtype), 1), residual

    def sweep(shifts: Array, is_first_chunk: Array) -> tuple[Array, Array]:
        """The error is the root mean square of the columns' residuals."""
        length, columns = jnp.where(is_first_chunk, 1, _OVER_RELAXATION), shifts[n:]
        rows = shifts[:n] + length * newton(shifts[:n], columns, 1, sums[:n])[0]
        step, residual = newton(rows, columns, 0, sums[n:])
        return jnp.concatenate([rows, columns + length * step]), jnp.sqrt(jnp.mean(residual**2))

    # The rows start with the shifts that would be right if no entry were set to zero.
    add_up = functools.partial(jnp.sum, axis=1, where=matrix > -jnp.inf)
    rows = (sums[:n] - add_up(matrix)) / add_up(jnp.ones_like(matrix))
    return _until_slow(sweep, jnp.zeros_like(sums).at[:n].set(rows), LONG_CHUNK, goal, max_ratio)


class _Progress(NamedTuple):
    result: Array
    error: Array
    before: Array  # The error at the previous check.


def _until_slow(
    sweep: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    chunk: int,
    goal: Array,
    max_ratio: Array,
) -> Array:
    def sweeps(now: _Progress, running: Array) -> _Progress:
        step = lambda last, _: (sweep(last[0], now.error == jnp.inf), None)
        (result, error), _ = lax.scan(step, (now.result, now.error), length=chunk, unroll=True)
        return select(running, _Progress(result, error, now.error), now)

    going = lambda now: (now.error > goal) & (now.error <= max_ratio * now.before)
    infinity = jnp.full_like(goal, jnp.inf)
    return repeat(going, sweeps, _Progress(start, infinity, infinity), _MOST_CHECKS).result
