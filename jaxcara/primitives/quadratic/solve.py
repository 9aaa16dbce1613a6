"""Solves a program. A CPU runs a dual active-set method in doubles, which is far faster there."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.memory import require_memory, require_memory_each
from jaxcara.core.status import Status, first_status
from jaxcara.primitives.native import dispatch, expects_kernels, kernel
from jaxcara.primitives.quadratic.multipliers import solve_by_multipliers
from jaxcara.primitives.quadratic.program import Pair, Program, Result
from jaxcara.primitives.reductions import all_finite


def solve(program: Program, start: Pair, wanted: Array) -> Result:
    """The result, which has no derivative.

    The constraints that have multipliers in `start` are the first guess at those that bind. A
    member that is not `wanted`, or whose objective is not finite, stalls at once.
    """
    constraints, (point, multipliers) = program.constraints, start
    _require_room(program, start)
    is_crossed = jnp.any(constraints.low > constraints.high)
    is_finite = all_finite((program.hessian, program.gradient, program.centre, point))
    multipliers = jnp.where(
        jnp.isfinite(multipliers * constraints.limits(multipliers)), multipliers, 0
    )
    runs = wanted & is_finite & ~is_crossed
    pair, ray, status = dispatch(
        _native, solve_by_multipliers, program, Pair(point, multipliers), runs
    )
    has_none = (status == Status.UNBOUNDED) | program.has_no_objective
    pair = pair._replace(multipliers=jnp.where(has_none, 0, pair.multipliers))
    status = first_status((is_crossed, Status.INFEASIBLE), otherwise=status)
    return Result(pair._replace(point=constraints.within_bounds(*pair)), ray, status)


def _require_room(program: Program, start: Pair) -> None:
    """Both methods keep a few square matrices. The kernel reuses its own across a batch."""
    m, n = program.constraints.rows.shape
    what = f"A program of {n:,} variables under linear constraints"
    remedy = "Use fewer variables, or a domain with a formula for its projection."
    if expects_kernels():
        require_memory(3 * 8 * n**2, what, remedy)
    else:
        size = 4 * start.point.dtype.itemsize * (n + min(m, n)) ** 2
        require_memory_each(size, what, remedy, (program, start))


def _native(program: Program, start: Pair, wanted: Array) -> Result:
    blanks, structure = jax.tree.flatten(Result(start, start.point, jnp.int32(0)))
    operands = jax.tree.leaves((program, start, wanted))
    return jax.tree.unflatten(structure, kernel("quadratic_program", blanks)(*operands))
