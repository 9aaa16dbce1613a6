"""The derivative of a minimiser of low rank, in the factors of Burer and Monteiro.

With L = U·√s and R = V·√s, the minimiser is X = LRᵀ, and its nuclear norm is (‖L‖² + ‖R‖²)/2. The
matrices of its rank near it on the boundary are products of nearby factors, scaled to that norm. So
the factors minimise a smooth function with no constraint, and the usual Newton equation gives their
derivative. It has (m + n)·rank unknowns.

Rotating both factors leaves X alone, and on the boundary so does scaling them. Those directions are
left out of the equation, since at an inexact minimiser they have nearly no curvature, and yet are
coupled to the others.

Reference:
    Burer and Monteiro, "A Nonlinear Programming Algorithm for Solving Semidefinite Programs via
    Low-Rank Factorization".
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.core.accuracy import half_digits, most_digits
from jaxcara.core.batching import max_in_batch
from jaxcara.core.checks import is_concrete
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, divide, matmul, mixed_signs, power_of_two, select
from jaxcara.core.status import Status, first_status, has_ended
from jaxcara.formulations.low_rank.levels import Level, run_levels
from jaxcara.iteration.newton_system import Face
from jaxcara.methods.low_rank.factors import Factors, Geometry
from jaxcara.methods.low_rank.method import NEEDS_RANK, Descent, LowRankProblem
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.driver import Options, stage
from jaxcara.primitives.conjugate_gradients import Operator, conjugate_gradients
from jaxcara.primitives.reductions import largest


class Optimum(Module):
    """A minimiser, with the ranks that its derivative is compiled for.

    Attributes:
        x: Its factors.
        is_on_boundary: Whether its values sum to the radius.
        has_failed: Whether it has no derivative.
        choice: The index of the first of `ranks` that is enough for the whole batch.
        ranks: Those ranks.
    """

    x: Factors
    is_on_boundary: Array
    has_failed: Array
    choice: Array
    ranks: tuple[int, ...] = static()


def optimum_of(
    problem: LowRankProblem, found: Descent, levels: tuple[Level, ...], options: Options
) -> Optimum:
    """An answer that only met a tolerance need not have the optimal rank, so the solve goes on.

    If that rank is beyond the last level, this is the best matrix that the level allows.
    """
    if problem.tolerance is not None:
        options = options._replace(history=False, progress=False)
        problem, found = problem.replace(tolerance=None), _reopened(found)
        found = run_levels(problem, found, levels, options, has_no_fallback=True)
    optimum = _optimum(problem.geometry, found, ranks=tuple(level.rank for level in levels))
    if is_concrete(optimum.choice):  # Outside `jit`, only the rank that is needed is compiled.
        return optimum.replace(ranks=(optimum.ranks[optimum.choice],))
    return optimum


@stage
def _reopened(found: Descent) -> Descent:
    stop = first_status((has_ended(found.stop), NEEDS_RANK), otherwise=found.stop)
    return found._replace(stop=stop, steps=jnp.zeros_like(found.steps), history=None)


@stage
def _optimum(geometry: Geometry, found: Descent, *, ranks: tuple[int, ...]) -> Optimum:
    x, has_failed = found.x, found.stop == Status.INVALID_INPUT
    choice = jnp.sum(max_in_batch(jnp.where(has_failed, 0, x.rank)) > jnp.array(ranks, jnp.int32))
    is_on_boundary = geometry.is_on_boundary(x.values, half_digits(x.values))
    return Optimum(x, is_on_boundary, has_failed, choice, ranks)


def local_model(problem: LowRankProblem, optimum: Optimum, read: Callable[..., Any]) -> Any:
    """`read(L, R, value)`, as a smooth function of the problem. It must not depend on the width."""

    def with_rank(rank: int) -> Any:
        x = optimum.x.with_width(rank)
        factors = x.right if problem.geometry.is_symmetric else jnp.vstack([x.left, x.right])
        split = Partial(_split, problem.geometry, optimum.is_on_boundary, x.left[:, :0])
        objective = Partial(lambda p, split, w: p.objective(p.image(*split(w))), problem, split)
        factors = detach(factors * jnp.sqrt(x.values)[None])
        solver = Partial(_solve, Partial(_horizontal_part, factors, optimum.is_on_boundary))
        factors, value = minimiser(factors, objective, WHOLE_SPACE.replace(solver=solver))
        return read(*split(factors), value)

    return lax.switch(optimum.choice, [functools.partial(with_rank, r) for r in optimum.ranks])


WHOLE_SPACE = Face(Partial(lambda y, *_: y), flat=True)
"""The face of a minimiser that no constraint holds."""


def _split(
    geometry: Geometry, is_on_boundary: Array, rows: Array, factors: Array
) -> tuple[Array, Array]:
    """L and R, which has as many rows as `rows`, from one array that stacks them."""
    pair = (factors, factors) if geometry.is_symmetric else tuple(jnp.split(factors, [len(rows)]))
    return select(is_on_boundary, geometry.rescaled(*pair), pair)


def _horizontal_part(factors: Array, is_on_boundary: Array, change: Array) -> Array:
    """A change of the factors W, less its part along WΩ for skew Ω, and along W on the boundary.

    The columns of W are orthogonal, which gives Ω entry by entry. A column of zeros stays zero.
    """
    sizes = jnp.sum(factors**2, axis=0)
    change = jnp.where(sizes[None] > 0, change, 0)
    overlaps = matmul(factors.T, change)
    rotation = divide(overlaps - overlaps.T, sizes[:, None] + sizes[None])
    growth = jnp.where(is_on_boundary, divide(jnp.trace(overlaps), jnp.sum(sizes)), 0)
    return change - matmul(factors, rotation) - growth * factors


def _solve(horizontal_part: Operator, hessian: Operator, rhs: Array) -> Array:
    """Conjugate gradients, with a diagonal preconditioner that one random product estimates.

    A column's curvature grows with its singular value, and a row's with how much the objective
    reads it.
    """
    probe = hessian(horizontal_part(mixed_signs(rhs)))
    squares = (probe / power_of_two(largest(probe))) ** 2
    rows, columns = jnp.mean(squares, axis=1), jnp.mean(squares, axis=0)
    weights = divide(1, jnp.sqrt((rows + jnp.mean(rows))[:, None] * columns[None]), 1)

    def precondition(residual: Array) -> tuple[Array, Array]:
        along = horizontal_part(residual)
        return along, horizontal_part(weights * along)

    return conjugate_gradients(hessian, rhs, precondition, rtol=most_digits(rhs)).solution
