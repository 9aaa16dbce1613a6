"""The geometric median."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.capabilities import Scaling
from jaxcara.core.accuracy import rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, when
from jaxcara.core.blocks import map_blocks
from jaxcara.core.checks import cast, working_dtype
from jaxcara.core.implicit import with_derivative
from jaxcara.core.memory import require_memory
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.nonfinite import detach_if, finite
from jaxcara.core.numerics import detach, divide, matmul, power_of_two, select
from jaxcara.core.solution import Solution
from jaxcara.domains.base import Frame
from jaxcara.domains.hull import ConvexHull
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.newton_system import Face
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.methods.wolfe.decompose import decompose
from jaxcara.objectives import Distances
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.driver import Options, stage
from jaxcara.primitives.reductions import argmin, largest, norm, total
from jaxcara.primitives.rows import combine_rows
from jaxcara.problems.weiszfeld import MeanDistance, Weiszfeld
from jaxcara.solvers.nonsmooth import minimize_nonsmooth

_RTOL = 1e-6  # The default. After a looser tolerance, a derivative solves again with this one.
_SAMPLE = 2048  # The mean of this many rows is off by about 2% of their spread.
_GROUPS = 8  # A working set of the coreset has this many candidate rows for each slot.


@on_any_mesh
def geometric_median(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike = _RTOL,
    max_steps: int = 10_000,
    coreset: bool = True,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """The point with the least weighted mean distance to the rows of `points`.

    Args:
        points: The points.
        weights: A nonnegative weight for each. They are scaled to sum to one.
        method: By default Weiszfeld's iteration, with the nearest data point treated exactly so
            that it lands on a median that is one. `ConditionalSubgradient()` is the paper's.
        tol: Stop once gap ≤ tol + rtol·value.
        rtol: See `tol`.
        max_steps: The most steps.
        coreset: Whether to write the median over at most d + 1 rows, in `atoms` and `weights`.
        history: Whether to record the value and gap of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        `point` and `value` are differentiable in the points and the weights. A median that is a
        data point moves with that point.

    Example:
        >>> jc.problems.geometric_median([[0, 0], [1, 0], [0, 1]], [5, 1, 1]).point
        Array([0., 0.], dtype=float32)
    """
    objective = Distances(points, weights)
    hull = ConvexHull(objective.points)
    objective = cast(objective, working_dtype(objective))
    if method is None:
        tolerance = Tolerance.of(tol, rtol, objective.weights)
        options = Options.read(max_steps, history, progress)
        is_tight = tol is None and isinstance(rtol, float) and rtol <= _RTOL
        flags = {"coreset": bool(coreset), "may_be_rough": not is_tight}
        solution = _median(objective, tolerance, options=options, **flags)
        return solution.among(len(objective.points))
    objective = objective.replace(weights=_normalised(objective.weights))
    solution = minimize_nonsmooth(
        objective,
        hull,
        method=method,
        tol=tol,
        rtol=rtol,
        max_steps=max_steps,
        history=history,
        progress=progress,
    )
    # The hull never constrains the median, so the derivative must not hold it on a face of that.
    model = functools.partial(_refined_model, max_steps)
    answer = detach((solution.point, solution.value))
    point, value = with_derivative(answer, model, objective.points, objective.weights, answer[0])
    return solution.replace(point=point, value=value)


def _normalised(weights: Array) -> Array:
    is_valid = jnp.all((weights >= 0) & (weights < jnp.inf)) & jnp.any(weights > 0)
    weights = detach_if(~is_valid, weights)
    weights /= power_of_two(largest(weights))  # their sum could overflow
    return jnp.where(weights < 0, jnp.nan, weights) / total(weights)


@stage
def _median(
    objective: Distances,
    tolerance: Tolerance,
    *,
    options: Options,
    coreset: bool,
    may_be_rough: bool,
) -> Solution:
    points, weights = objective.points, _normalised(objective.weights)
    solution, row = _solve(detach(points), detach(weights), detach(tolerance), options)
    if coreset:
        active = _coreset(detach(points), solution.point, row, ~jnp.isnan(solution.value))
        solution = solution.replace(atoms=active.atoms, weights=active.weights)
    model = functools.partial(_refined_model, options.max_steps) if may_be_rough else _model
    answer = solution.point, solution.value
    point, value = with_derivative(answer, model, points, weights, solution.point)
    return solution.replace(point=point, value=value).voided()


def _solve(
    points: Array, weights: Array, tolerance: Tolerance, options: Options
) -> tuple[Solution, Array]:
    """The median, and a row near it."""
    # A sample gives the start and the scale, which saves a pass over all the points.
    stride = max(1, len(points) // _SAMPLE)
    rows = jnp.append(argmin(-weights), jnp.arange(0, len(points), stride, dtype=jnp.int32))
    sample = points[rows] - points[rows[:1]]
    start = points[rows[:1]][0] + combine_rows(sample, None, weights[rows] / total(weights[rows]))
    frame = Frame(jnp.zeros_like(start), power_of_two(largest(sample)))
    problem = MeanDistance(ConvexHull(points), frame, options.max_steps, weights, tolerance)
    valid = tolerance.is_valid()
    state, stop, steps, log = iterate(Weiszfeld(), problem, start, valid=valid, **options.reporting)
    value, gap, solved = problem.judge(state.probe)
    status = certify(value, gap, valid=valid, solved=solved, stop=stop)
    return Solution(state.probe.point, value, gap, None, None, status, steps, log), state.probe.row


class _Round(NamedTuple):
    active: ActiveSet
    candidates: Array
    error: Array
    goes_on: Array


def _coreset(points: Array, median: Array, nearest: Array, valid: Array) -> ActiveSet:
    """The median lies deep in the hull, so a few rows nearly always enclose it.

    If they do not, those in use stay, and the rows that lie furthest beyond them replace the rest.
    """
    n, capacity = len(points), min(len(points), median.size + 1)
    size = 2 * capacity**2 * points.dtype.itemsize
    require_memory(size, f"A coreset of {capacity:,} points", "Pass `coreset=False`.")

    def over(rows: Array, wanted: Array) -> tuple[ActiveSet, Array, Array]:
        hull = ConvexHull(rows)
        frame = Scaling.of(hull).frame(median)
        active = decompose(
            Scaling.of(hull).in_frame(frame), frame, frame.enter(median), capacity, wanted
        )
        residual = hull.combine(active.atoms, active.weights) - median
        is_enclosed = norm(residual) <= rounding(median) / 2 * (norm(median) + frame.unit)
        return active, residual, is_enclosed

    if n <= 2 * _GROUPS * capacity:
        return over(points, valid)[0]
    groups = _GROUPS * capacity

    def furthest(residual: Array) -> Array:
        """In each of some groups of rows, the one that points most against the residual."""
        direction = residual / power_of_two(largest(residual))
        scores = map_blocks(lambda rows: matmul(rows - median[None], direction), points, 2**14)
        scores = jnp.pad(scores, (0, -n % groups), constant_values=jnp.inf).reshape(-1, groups)
        return groups * lax.argmin(scores, 0, jnp.int32) + jnp.arange(groups, dtype=jnp.int32)

    def one_round(now: _Round, wanted: Array) -> _Round:
        indices = jnp.append(now.active.atoms, now.candidates)
        active, residual, enclosed = over(points[indices], wanted)
        active = active.replace(atoms=jnp.where(active.occupied, indices[active.atoms], 0))
        gains = norm(residual) < now.error
        goes_on = wanted & gains & ~enclosed
        candidates = when(goes_on, lambda: furthest(residual), now.candidates)
        new = _Round(active, candidates, norm(residual), goes_on)
        return select(wanted & gains, new, now._replace(goes_on=goes_on))

    spread = jnp.arange(groups, dtype=jnp.int32) * (n // groups)
    unknown = jnp.full((), jnp.inf, points.dtype)
    start = _Round(ActiveSet.of(nearest, capacity, points.dtype), spread, unknown, valid)
    return repeat(lambda now: now.goes_on, one_round, start, 10 * capacity + 100).active


def _refined_model(max_steps: int, points: Array, weights: Array, _rough: Array) -> Any:
    """A rough answer need not show whether the median is a data point, so this solves again."""
    tolerance, options = Tolerance.of(None, _RTOL, weights), Options(max_steps, False, False)
    exact, _row = _solve(detach(points), detach(weights), tolerance, options)
    return _model(points, weights, exact.point)


def _model(points: Array, weights: Array, median: Array) -> tuple[Array, Array]:
    points, weights, median = finite((points, weights, median))
    held = jnp.where(jnp.all(detach(points) == median[None], axis=1), detach(weights), 0)
    place = Partial(_place, jnp.any(held > 0), matmul(divide(held, jnp.sum(held)), points))
    return minimiser(median, Partial(_mean_distance, points, weights), Face(place, flat=True))


def _mean_distance(points: Array, weights: Array, x: Array) -> Array:
    """Unlike in `Distances`, a weight is outside its norm, and so has a derivative at zero."""
    return jnp.sum(weights * jax.vmap(norm)(x[None] - points))


def _place(pinned: Array, anchor: Array, y: Array, point: Array, gradient: Array) -> Array:
    return jnp.where(pinned, anchor, y)
