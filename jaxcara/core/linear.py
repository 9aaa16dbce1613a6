"""Conjugate gradients for systems that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, dot, largest, power_of_two, select

Operator = Callable[[Array], Array]


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # the squared residual, in the preconditioner's norm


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
    Carry = tuple[_Iterate, Array, Array]

    def unfinished(carry: Carry) -> Array:
        now, _, least = carry
        return wanted & (now.size > rtol**2 * start.size) & (now.size < least / rtol**2 * 1e2)

    def step(carry: Carry, running: Array) -> Carry:
        now, best, least = carry
        product = matvec(now.direction)
        curvature = dot(now.direction, product)
        length = divide(now.size, curvature)
        residual = now.residual - length * product
        smoothed = precondition(residual)
        size = jnp.where(curvature > 0, dot(residual, smoothed), jnp.nan)
        direction = smoothed + divide(size, now.size) * now.direction
        new = _Iterate(now.solution + length * now.direction, residual, direction, size)
        better = running & (size < least)
        return select(running, new, now), *select(better, (new.solution, size), (best, least))

    carry = (start, start.solution, jnp.full_like(start.size, jnp.inf))
    return unit * repeat(unfinished, step, carry, max_steps)[1]
