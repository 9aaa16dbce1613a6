"""A feasible point at which a function and its gradient are finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import select
from jaxcara.core.status import Status, first_status
from jaxcara.formulations.polyhedral.curvature import Function
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.program import Hessian, Pair, Program
from jaxcara.primitives.quadratic.solve import solve
from jaxcara.primitives.reductions import all_finite, largest

_MAX_ATTEMPTS = 8  # Each margin is an eighth of the last, so the least is 10⁻⁶ of the point's size.


class _Attempt(NamedTuple):
    point: Array
    margin: Array  # for the next attempt
    status: Array


def feasible_start(
    function: Function, constraints: Constraints, guess: Array, wanted: Array
) -> tuple[Array, Array]:
    """The point, and `RUNNING`, or else the reason why there is none.

    It is the projection of the guess. If that is on the boundary, an entropy or a barrier is not
    finite there. So the later attempts move each inequality inwards by a margin.
    """
    identity = Hessian(jnp.ones_like(guess)[None])
    program = Program.of(identity, jnp.zeros_like(guess), guess, constraints)
    widths = constraints.high - constraints.low

    def attempt(last: _Attempt, running: Array) -> _Attempt:
        margins, is_first = jnp.clip(widths / 4, 0, last.margin), last.margin == 0
        inner = constraints._replace(low=constraints.low + margins, high=constraints.high - margins)
        result = solve(program._replace(constraints=inner), Pair.at(guess, inner), running)
        is_found = result.status == Status.SUCCESS
        point = jnp.where(is_found | is_first, result.pair.point, last.point)
        status = first_status(
            (is_first & ~is_found, result.status),
            (~all_finite(jax.value_and_grad(function)(point)), Status.INVALID_INPUT),
        )
        margin = jnp.where(is_first, jnp.maximum(largest(point), program.size), last.margin) / 8
        return select(running, _Attempt(point, margin, status), last)

    first = _Attempt(guess, jnp.zeros_like(program.size), jnp.int32(Status.INVALID_INPUT))
    unfinished = lambda last: wanted & (last.status == Status.INVALID_INPUT)
    last = repeat(unfinished, attempt, first, _MAX_ATTEMPTS)
    return last.point, last.status
