"""`minimize` on a large nuclear ball or spectraplex, where the objective reads a dense matrix.

The answer is sought at low rank first. Exact projections take over if its rank is too high for that
to pay, or if the objective is not finite at low rank, as a barrier is not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.capabilities import Frame, Structure
from jaxcara.core.accuracy import rounding
from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.module import Module
from jaxcara.core.nonfinite import finite, zero_tangent_if
from jaxcara.core.numerics import detach, divide, matmul, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.formulations.low_rank.derivative import WHOLE_SPACE, Optimum, local_model, optimum_of
from jaxcara.formulations.low_rank.levels import (
    Level,
    before_levels,
    levels_for,
    run_levels,
    zero_factors,
)
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods.low_rank.factors import Factors, Geometry
from jaxcara.methods.low_rank.method import NEEDS_RANK, Descent, LowRankProblem, Point
from jaxcara.methods.spectral_gradient import SpectralGradient
from jaxcara.pipeline.certify import Validity
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.driver import Options, stage, without_derivative_if
from jaxcara.pipeline.start import Start, as_start
from jaxcara.primitives.reductions import all_finite, total
from jaxcara.primitives.spectra import leading_pair, least_eigenvector, symmetric

_MIN_SIZE_PER_RANK = 4  # At a higher rank, a step costs about what an exact projection does.
_MAX_RANK = 756  # Each further level would add seconds of compilation.


class _Dense(LowRankProblem):
    """The image is the matrix itself."""

    function: Objective

    @classmethod
    def of(cls, objective: Objective, domain: Domain, tolerance: Any, like: Array) -> "_Dense":
        radius, is_symmetric, _ = Structure.of(domain).spectrum  # type: ignore[misc]
        return cls(Geometry(jnp.asarray(radius, like.dtype), is_symmetric), tolerance, objective)

    def image(self, left: Array, right: Array) -> Array:
        return matmul(left, right.T)

    def objective(self, image: Array) -> Array:
        return self.function.framed(Frame.identity(image), self.symmetrised(image))

    def symmetrised(self, image: Array) -> Array:
        """The matrix without the rounding that keeps it from being symmetric, if it should be."""
        return symmetric(image) if self.geometry.is_symmetric else image

    def times(self, gradient: Array, columns: Array, transposed: bool = False) -> Array:
        return matmul(columns.T, gradient).T if transposed else matmul(gradient, columns)

    def bound_slope(self, at: Point, wanted: Array, steps: Array) -> tuple[Array, Array]:
        if self.geometry.is_symmetric:
            left = right = least_eigenvector(at.gradient, exact=True)
        else:
            left, right = leading_pair(-at.gradient, exact=True)
        return -matmul(left, matmul(at.gradient, right)), right


class _Result(Module):
    """The solution at low rank, and where exact projections start from if it `is_unfinished`."""

    point: Array
    value: Array
    solution: Solution
    is_unfinished: Array
    restart: Start


class _Found(NamedTuple):
    descent: Descent
    tolerance: Tolerance | None


def minimise_at_low_rank(
    by_projections: Callable[..., Solution],
    objective: Objective,
    domain: Domain,
    like: Array,
    tolerance: Tolerance | None,
    init: Any,
    options: Options,
) -> Solution:
    """The minimiser. `by_projections(init=...)` solves the same problem in the general way."""
    start = as_start(init, domain, like, SpectralGradient())
    solve, refine = functools.partial(_stages, options), functools.partial(_refine, options)
    fixed = like, tolerance, start and start.point
    result = solve_differentiably(solve, _model, (objective, domain), *fixed, refine=refine)
    solution = result.solution.replace(point=result.point, value=result.value)
    finish = lambda: select(result.is_unfinished, by_projections(init=result.restart), solution)
    return run_stage(_any(result.is_unfinished), finish, solution).among(None)


_any = stage(any_in_batch)


def _levels(shape: tuple[int, ...]) -> tuple[Level, ...]:
    return levels_for(shape, min(min(shape) // _MIN_SIZE_PER_RANK, _MAX_RANK))


def _stages(
    options: Options, objective: Objective, domain: Domain, like: Array, tolerance: Any, start: Any
) -> tuple[_Result, _Found]:
    problem = _Dense.of(objective, domain, tolerance, like)
    first, validity = _prepare(problem, domain, like, start, options=options)
    last = run_levels(problem, first, _levels(like.shape), options, has_no_fallback=False)
    return _certify(problem, last, validity, start), _Found(last, tolerance)


@stage
def _prepare(
    problem: _Dense, domain: Domain, like: Array, start: Any, *, options: Options
) -> tuple[Descent, Validity]:
    validity = Validity.of(domain, all_finite(start), problem.tolerance, problem.function)
    geometry, levels = problem.geometry, _levels(like.shape)
    x, scales = zero_factors(like.shape, levels[0].width, like), None
    if start is not None:
        x = _factorised(geometry, problem.symmetrised(start), levels[-1].width)
        scales = problem.cold_scales(x.with_width(levels[0].width), levels[0].rank)
    elif geometry.is_symmetric:
        vectors = x.with_full_basis().right
        x = Factors(vectors, geometry.shrunk(x.values, levels[0].rank), vectors)
    x = x.with_width(levels[-1].width)
    return before_levels(x, scales, validity.can_run, options), validity


def _factorised(geometry: Geometry, point: Array, width: int) -> Factors:
    """The projection of a point within a subspace, which is exact if its rank is below `width`."""
    zero = zero_factors(point.shape, width, point).with_full_basis()
    times = lambda basis: matmul(point.T, basis)
    x, _ = geometry.step(zero, matmul(point, zero.right), times, width)
    values = jnp.where(x.values > rounding(point) * x.values[0], x.values, 0)
    return x._replace(values=values * divide(total(x.values), total(values)))


@stage
def _certify(problem: _Dense, last: Descent, validity: Validity, start: Any) -> _Result:
    x, stop = last.x, last.stop
    point = problem.symmetrised(problem.image(x.left * x.values[None], x.right))
    solution = Solution(point, last.value, last.gap, None, None, stop, last.steps, last.history)
    solution = validity.certified(solution, solved=last.is_solved(problem))
    is_unfinished = validity.can_run & _needs_projections(stop)
    has_moved = (stop != Status.INVALID_INPUT) & (last.steps > 0)
    if start is None:  # the centre of the domain
        identity = jnp.eye(len(point), point.shape[1], dtype=point.dtype)
        start = identity / len(point) if problem.geometry.is_symmetric else 0 * identity
    # A start of NaN keeps a member that has finished from taking any more steps.
    start = jnp.where(is_unfinished, jnp.where(has_moved, point, start), jnp.nan)
    restart = Start(start, past=(jnp.where(has_moved, last.steps, 0), last.history))
    return _Result(
        solution.point, solution.value, solution.replace(point=None), is_unfinished, restart
    )


def _needs_projections(stop: Array) -> Array:
    return (stop == NEEDS_RANK) | (stop == Status.INVALID_INPUT)


def _refine(options: Options, objective: Objective, domain: Domain, found: _Found) -> Optimum:
    x, stop = found.descent.x, found.descent.stop
    problem = _Dense.of(objective, domain, found.tolerance, x.values)
    # A member that went on to exact projections gets its derivative from them.
    stop = first_status((_needs_projections(stop), Status.INVALID_INPUT), otherwise=stop)
    levels = _levels((len(x.left), len(x.right)))
    return optimum_of(problem, found.descent._replace(stop=stop), levels, options)


def _model(objective: Objective, domain: Domain, optimum: Optimum) -> dict[str, Array]:
    """The point and value, as smooth functions of the objective and the domain near an answer."""
    objective, domain, optimum = finite((objective, domain, optimum))
    objective, domain = zero_tangent_if(optimum.has_failed, (objective, domain))
    problem, x = _Dense.of(objective, domain, None, optimum.x.values), optimum.x
    read = lambda left, right, image, value: (problem.symmetrised(image), value)
    point, value = local_model(problem, optimum, read)

    def inside() -> tuple[Array, Array]:
        """Inside the ball, a minimiser is free to change its rank, which factors cannot show."""
        matrix = detach(problem.image(x.left * x.values[None], x.right))
        free = minimiser(matrix, Partial(_Dense.objective, problem), WHOLE_SPACE)
        return select(optimum.is_on_boundary, (point, value), free)

    if not problem.geometry.is_symmetric:
        is_inside = any_in_batch(~optimum.is_on_boundary & ~optimum.has_failed)
        point, value = lax.cond(is_inside, inside, lambda: (point, value))
    return without_derivative_if(optimum.has_failed, point=point, value=value)
