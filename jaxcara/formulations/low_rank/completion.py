"""Least squares on some entries of a matrix in a nuclear ball. No step forms the whole matrix."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.module import Module, static
from jaxcara.core.nonfinite import finite, zero_tangent_if
from jaxcara.core.numerics import detach, matmul, power_of_two, select
from jaxcara.core.solution import Solution
from jaxcara.formulations.low_rank.derivative import local_model, optimum_of
from jaxcara.formulations.low_rank.levels import before_levels, levels_for, run_levels, zero_factors
from jaxcara.formulations.low_rank.rough_factors import moved_with
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods.low_rank.factors import Factors, Geometry
from jaxcara.methods.low_rank.method import Descent, LowRankProblem, Point
from jaxcara.pipeline.certify import Validity
from jaxcara.pipeline.driver import Options, stage, without_derivative_if
from jaxcara.primitives.cholesky import in_turn
from jaxcara.primitives.lanczos import leading_eigenpair
from jaxcara.primitives.reductions import all_finite, largest, square
from jaxcara.primitives.sparse import sampled_product, sparse_product
from jaxcara.primitives.spectra import descending_eigenpairs

# Lanczos's bound may exceed its Ritz value by this share of the way to the estimate of σ².
_SLACK = 0.25


class Observations(Module):
    """Some entries of a matrix. One whose position is outside it is padding, with a value of zero.

    Attributes:
        positions: The row and the column of each.
        values: Their values.
        is_valid: Whether no position is repeated.
        shape: The shape of the matrix.
    """

    positions: Array
    values: Array
    is_valid: Array
    shape: tuple[int, int] = static()


class Fit(Module):
    """The factors L and R of the answer LRᵀ, its entries at the positions, and its certificate."""

    left: Array
    right: Array
    point: Array
    value: Array
    solution: Solution


class _Completion(LowRankProblem):
    """The image is the vector of entries at the observed positions. All is measured in a `unit`."""

    observed: Observations
    unit: Array

    @classmethod
    def of(cls, observed: Observations, radius: Array, tolerance: Any) -> "_Completion":
        unit = power_of_two(largest(detach(observed.values)))
        if tolerance is not None:
            tolerance = tolerance._replace(absolute=tolerance.absolute / unit / unit)
        scaled = observed.replace(values=observed.values / unit)
        return cls(Geometry(radius / unit, False), tolerance, scaled, unit)

    def image(self, left: Array, right: Array) -> Array:
        return sampled_product(self.observed.positions, left, right)

    def objective(self, image: Array) -> Array:
        return square(image - self.observed.values) / 2

    def times(self, gradient: Array, columns: Array, transposed: bool = False) -> Array:
        positions, height = self.observed.positions, self.observed.shape[transposed]
        return sparse_product(positions, gradient, columns, height, transposed=transposed)

    def capped(self, gap: Array, value: Array) -> Array:
        return jnp.minimum(gap, value)  # No value is below zero.

    def bound_slope(self, at: Point, wanted: Array, steps: Array) -> tuple[Array, Array]:
        """σ² is the greatest eigenvalue of M = GᵀG.

        Near the optimum, as many eigenvalues as the rank cluster at the top, which would slow
        Lanczos's method. But they belong to the span of V. So that method only bounds M outside
        that span, by some d. With A = VᵀMV, and the QR factorisation (I − VVᵀ)MV = QB,

            σ² ≤ the greatest eigenvalue of [[A, Bᵀ], [B, d·I]].
        """
        right, unit = at.x.right, power_of_two(largest(at.gradient))
        gradient, product = at.gradient / unit, at.product / unit
        outside = lambda columns: columns - matmul(right, matmul(right.T, columns))
        within = matmul(product.T, product)
        residual = outside(self.times(gradient, product, True))
        coupling = in_turn(functools.partial(jnp.linalg.qr, mode="r"), residual)
        estimate = self.geometry.steepest_slope(right, product) ** 2

        def times(vector: Array) -> Array:
            image = self.times(gradient, outside(vector[:, None]))
            return outside(self.times(gradient, image, True))[:, 0]

        slack = lambda value: _SLACK * jnp.abs(estimate - value)
        rest = leading_eigenpair(times, right[:, 0], slack, wanted, draw=steps)
        bound = jnp.fmin(rest.bound, square(gradient))  # The Frobenius norm is a bound too.
        corner = bound * jnp.eye(len(coupling), dtype=bound.dtype)
        blocks = jnp.block([[within, coupling.T], [coupling, corner]])
        greatest = descending_eigenpairs(blocks)[0][0]
        return jnp.where(jnp.isnan(greatest), jnp.inf, unit * jnp.sqrt(greatest)), rest.vector


class _Found(NamedTuple):
    descent: Descent
    problem: _Completion


def complete(
    observed: Observations, radius: Array, tolerance: Any, start: Any, options: Options
) -> Fit:
    """The fit, whose rank is at most `options.capacity`. `start` is `None` or some `Factors`."""
    solve, refine = functools.partial(_stages, options), functools.partial(_refine, options)
    return solve_differentiably(solve, _model, (observed, radius), tolerance, start, refine=refine)


def _stages(
    options: Options, observed: Observations, radius: Array, tolerance: Any, start: Any
) -> tuple[Fit, _Found]:
    problem, first, validity = _prepare(observed, radius, tolerance, start, options=options)
    levels = levels_for(observed.shape, options.capacity)
    last = run_levels(problem, first, levels, options, has_no_fallback=True)
    return _certify(problem, last, validity, rank=options.capacity), _Found(last, problem)


@stage
def _prepare(
    observed: Observations,
    radius: Array,
    tolerance: Tolerance | None,
    start: Factors | None,
    *,
    options: Options,
) -> tuple[_Completion, Descent, Validity]:
    problem = _Completion.of(observed, radius, tolerance)
    is_valid = observed.is_valid & all_finite((observed, radius, start)) & (radius >= 0)
    is_valid &= tolerance is None or tolerance.is_valid()
    levels = levels_for(observed.shape, options.capacity)
    x, scales = zero_factors(observed.shape, levels[-1].width, radius), None
    if start is not None:
        x = start.with_width(levels[-1].width)
        x = x._replace(values=problem.geometry.shrunk(x.values / problem.unit, levels[-1].rank))
        scales = problem.cold_scales(x.with_width(levels[0].width), levels[0].rank)
    validity = Validity(is_valid, jnp.array(False), jnp.array(False))
    return problem, before_levels(x, scales, is_valid, options), validity


@stage
def _certify(problem: _Completion, last: Descent, validity: Validity, *, rank: int) -> Fit:
    unit, x = problem.unit, last.x.with_width(rank)
    roots = jnp.sqrt(x.values)[None]
    left, right = _in_users_units(problem, x.left * roots, x.right * roots)
    value, gap = (f * unit * unit for f in (last.value, problem.capped(last.gap, last.value)))
    history, memory = (
        last.history and last.history.scaled(unit * unit),
        x._replace(values=unit * x.values),
    )
    point = problem.image(left, right)
    solution = Solution(point, value, gap, None, None, last.stop, last.steps, history, memory)
    solution = validity.certified(solution, solved=last.is_solved(problem))
    left, right = select(
        jnp.isnan(solution.value), (left * jnp.nan, right * jnp.nan), (left, right)
    )
    return Fit(left, right, solution.point, solution.value, solution.replace(point=None))


def _in_users_units(problem: _Completion, left: Array, right: Array) -> tuple[Array, Array]:
    """The factors at the data's scale. A row or a column with no observation gets exact zeros."""
    ones, root = jnp.ones_like(problem.observed.values), jnp.sqrt(problem.unit)
    rows = problem.times(ones, jnp.ones_like(right[:, :1]))
    columns = problem.times(ones, jnp.ones_like(left[:, :1]), transposed=True)
    return jnp.where(rows > 0, root * left, 0), jnp.where(columns > 0, root * right, 0)


def _refine(options: Options, observed: Observations, radius: Array, found: _Found) -> Any:
    """The exact minimiser, and the factors that were returned, or `None` without a tolerance."""
    levels, rank = levels_for(observed.shape, options.capacity), options.capacity
    optimum = optimum_of(found.problem, found.descent, levels, options)
    rough = None if found.problem.tolerance is None else found.descent.x.with_width(rank)
    return optimum.replace(x=optimum.x.with_width(rank)), rough


def _model(observed: Observations, radius: Array, refined: Any) -> dict[str, Array]:
    """The factors, entries and value, as smooth functions of the data near an answer."""
    observed, radius, (optimum, rough) = finite((observed, radius, refined))
    problem = _Completion.of(observed, zero_tangent_if(optimum.has_failed, radius), None)

    def read(left: Array, right: Array, image: Array, value: Array) -> tuple[Array, ...]:
        padded = lambda u: jnp.pad(u, ((0, 0), (0, len(optimum.x.values) - u.shape[1])))
        return padded(left), padded(right), image, value

    left, right, image, value = local_model(problem, optimum, read)
    if rough is not None:
        left, right = moved_with(rough, left, right)
    left, right = _in_users_units(problem, left, right)
    point, value = image * problem.unit, value * problem.unit * problem.unit
    return without_derivative_if(
        optimum.has_failed, left=left, right=right, point=point, value=value
    )
