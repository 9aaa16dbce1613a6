"""Conjugate gradients for systems that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, power_of_two, select
from jaxcara.primitives.reductions import dot, largest

Operator = Callable[[Array], Array]

_DIVERGED = 1e2  # times 1/rtol²: a rise in the squared residual that no later step will undo


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # the squared residual, in the preconditioner's norm


class _Search(NamedTuple):
    now: _Iterate
    best: Array  # the solution of least residual so far
    least: Array  # its size


def conjugate_gradient(
    matvec: Operator,
    rhs: Array,
    *,
    rtol: float,
    max_steps: int,
    precondition: Operator = lambda residual: residual,
    wanted: Array | bool = True,
) -> Array:
    """Solves a positive semidefinite system, and returns the iterate of least residual.

    Rounding pushes a singular system's right-hand side out of the range, and the iterates then
    diverge. `jax.scipy.sparse.linalg.cg` would return the last of them.
    """
    unit = power_of_two(largest(rhs))
    residual = rhs / unit
    direction = precondition(residual)
    start = _Iterate(jnp.zeros_like(rhs), residual, direction, dot(residual, direction))

    def unfinished(search: _Search) -> Array:
        size = search.now.size
        return wanted & (size > rtol**2 * start.size) & (size < search.least / rtol**2 * _DIVERGED)

    def step(search: _Search, running: Array) -> _Search:
        now, best, least = search
        product = matvec(now.direction)
        curvature = dot(now.direction, product)
        length = divide(now.size, curvature)
        residual = now.residual - length * product
        smoothed = precondition(residual)
        size = jnp.where(curvature > 0, dot(residual, smoothed), jnp.nan)
        direction = smoothed + divide(size, now.size) * now.direction
        new = _Iterate(now.solution + length * now.direction, residual, direction, size)
        best, least = select(running & (size < least), (new.solution, size), (best, least))
        return _Search(now=select(running, new, now), best=best, least=least)

    first = _Search(now=start, best=start.solution, least=jnp.full_like(start.size, jnp.inf))
    return unit * repeat(unfinished, step, first, max_steps).best
