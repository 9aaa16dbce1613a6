"""The derivative of a minimiser of low rank, in the factors of Burer and Monteiro.

With L = U·√s and R = V·√s, the minimiser is X = LRᵀ, and its nuclear norm is (‖L‖² + ‖R‖²)/2. The
matrices of its rank near it on the boundary are products of nearby factors, scaled to that norm. So
the factors minimise a smooth function with no constraint, and the usual Newton equation gives their
derivative. It has (m + n)·rank unknowns.

Rotating both factors leaves X alone, and on the boundary so does scaling them. Those directions are
left out of the equation, since at an inexact minimiser they have nearly no curvature, and yet are
coupled to the others.

The factors grow as the root of a small radius r, so at r = 0 they have no derivative. But X has
one. To first order it is r·uvᵀ, where uvᵀ is the unit ball's best vertex for the gradient at zero.

Reference:
    Burer and Monteiro, "A Nonlinear Programming Algorithm for Solving Semidefinite Programs via
    Low-Rank Factorization".
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.core.accuracy import half_digits, most_digits
from jaxcara.core.batching import any_in_batch, max_in_batch, run_stage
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
from jaxcara.primitives.lanczos import leading_eigenpair
from jaxcara.primitives.reductions import largest, norm


class Optimum(Module):
    """A minimiser, with the ranks that its derivative is compiled for.

    Attributes:
        x: Its factors.
        is_on_boundary: Whether its values sum to the radius.
        has_failed: Whether it has no derivative.
        vertex: The columns u and v above if the radius is zero, and otherwise zeros.
        choice: The index of the first of `ranks` that is enough for the whole batch.
        ranks: Those ranks.
    """

    x: Factors
    is_on_boundary: Array
    has_failed: Array
    vertex: tuple[Array, Array]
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
    ranks = tuple(level.rank for level in levels)
    optimum, has_zero_radius = _optimum(problem.geometry, found, ranks=ranks)
    if not problem.geometry.is_symmetric:
        find_vertex = functools.partial(_vertex_at_zero, problem, optimum)
        optimum = optimum.replace(vertex=run_stage(has_zero_radius, find_vertex, optimum.vertex))
    if is_concrete(optimum.choice):  # Outside `jit`, only the rank that is needed is compiled.
        return optimum.replace(ranks=(optimum.ranks[optimum.choice],))
    return optimum


@stage
def _reopened(found: Descent) -> Descent:
    stop = first_status((has_ended(found.stop), NEEDS_RANK), otherwise=found.stop)
    return found._replace(stop=stop, steps=jnp.zeros_like(found.steps), history=None)


@stage
def _optimum(geometry: Geometry, found: Descent, *, ranks: tuple[int, ...]) -> Any:
    """The optimum without its `vertex`, and whether any member of the batch needs that."""
    x, has_failed = found.x, found.stop == Status.INVALID_INPUT
    choice = jnp.sum(max_in_batch(jnp.where(has_failed, 0, x.rank)) > jnp.array(ranks, jnp.int32))
    is_on_boundary = geometry.is_on_boundary(x.values, half_digits(x.values))
    vertex = jnp.zeros_like(x.left[:, :1]), jnp.zeros_like(x.right[:, :1])
    optimum = Optimum(x, is_on_boundary, has_failed, vertex, choice, ranks)
    return optimum, any_in_batch(geometry.radius == 0)


@stage
def _vertex_at_zero(problem: LowRankProblem, optimum: Optimum) -> tuple[Array, Array]:
    """The leading singular vectors of −G at the zero matrix. The right one is that of GᵀG too."""
    zeros, wanted = optimum.vertex, (problem.geometry.radius == 0) & ~optimum.has_failed
    gradient = jax.grad(problem.objective)(problem.image(*zeros))
    times = functools.partial(problem.times, gradient / power_of_two(largest(gradient)))
    gram_times = lambda vector: times(times(vector[:, None]), transposed=True)[:, 0]
    right = leading_eigenpair(gram_times, zeros[1][:, 0], wanted=wanted).vector[:, None]
    left = -times(right)
    return select(wanted, (divide(left, norm(left)), right), zeros)


def local_model(problem: LowRankProblem, optimum: Optimum, read: Callable[..., Any]) -> Any:
    """`read(L, R, image, value)`, as a smooth function of the problem.

    The shapes of its result must not depend on the width of L and R.
    """
    radius = problem.geometry.radius

    def with_rank(rank: int) -> Any:
        x = optimum.x.with_width(rank)
        factors = x.right if problem.geometry.is_symmetric else jnp.vstack([x.left, x.right])
        split = Partial(_split, problem.geometry, optimum.is_on_boundary, x.left[:, :0])
        objective = Partial(lambda p, split, w: p.objective(p.image(*split(w))), problem, split)
        factors = detach(factors * jnp.sqrt(x.values)[None])
        solver = Partial(_solve, Partial(_horizontal_part, factors, optimum.is_on_boundary))
        factors, value = minimiser(factors, objective, WHOLE_SPACE.replace(solver=solver))
        left, right = split(factors)
        image = problem.image(left, right) + radius * problem.image(*optimum.vertex)
        return read(left, right, image, jnp.where(radius == 0, problem.objective(image), value))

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
