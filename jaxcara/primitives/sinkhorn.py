"""Sinkhorn's method: scale the rows of a matrix to given sums, then its columns, and repeat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, matmul, select
from jaxcara.primitives.native import SHORT_CHUNK, dispatch, kernel

_MOST_CHECKS = 1000  # Each follows `SHORT_CHUNK` sweeps. kernels/sinkhorn.cc repeats both numbers.


class _Scaling(NamedTuple):
    factors: Array
    change: Array  # The greatest relative change of a column's factor in the last sweep.
    before: Array  # The same at the previous check.


def sinkhorn(matrix: Array, sums: Array, halving: float) -> Array:
    """The factors of the rows, then those of the columns, for sums that are in the same order.

    It stops at rounding, or once the error takes more than `halving` sweeps to halve.
    """
    goal, rate = jnp.array([noise(matrix) / 2, 0.5 ** (SHORT_CHUNK / halving)], matrix.dtype)
    return dispatch(kernel("sinkhorn", sums), _xla, matrix, sums, goal, rate)


def _sweep(matrix: Array, sums: Array, factors: Array) -> Array:
    """The factors after one more sweep."""
    n = len(matrix)
    rows = divide(sums[:n], matmul(matrix, factors[n:]), 1)
    return jnp.concatenate([rows, divide(sums[n:], matmul(rows, matrix), 1)])


def _xla(matrix: Array, sums: Array, goal: Array, rate: Array) -> Array:
    def sweeps(now: _Scaling, running: Array) -> _Scaling:
        factors = now.factors
        for _ in range(SHORT_CHUNK):
            last, factors = factors, _sweep(matrix, sums, factors)
        change = jnp.max(jnp.abs(divide(factors, last, 1) - 1)[len(matrix) :])
        return select(running, _Scaling(factors, change, now.change), now)

    going = lambda now: (now.change > goal) & (now.change <= rate * now.before)
    infinity = jnp.full_like(goal, jnp.inf)
    start = _Scaling(jnp.ones_like(sums), infinity, infinity)
    return repeat(going, sweeps, start, _MOST_CHECKS).factors
