"""The geometric median."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.checks import as_scalar, as_size, cast, working_dtype
from jaxcara.core.implicit import minimiser, with_derivative
from jaxcara.core.numerics import (
    detach,
    divide,
    epsilon,
    largest,
    matmul,
    norm,
    opaque,
    power_of_two,
    select,
)
from jaxcara.core.solution import Solution
from jaxcara.core.status import final_status
from jaxcara.domains.base import Frame
from jaxcara.domains.hull import ConvexHull
from jaxcara.methods.common.base import Method, State, iterate
from jaxcara.methods.common.decompose import decompose
from jaxcara.methods.common.problem import Probe, Problem, Verdict
from jaxcara.objectives import Distances
from jaxcara.primitives.distances import Pull, pull
from jaxcara.primitives.rows import argmin
from jaxcara.solvers.derivative import finite
from jaxcara.solvers.nonsmooth import minimize_nonsmooth


def geometric_median(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    method: Method | None = None,
    rtol: ArrayLike = 1e-6,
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
        rtol: The relative gap to reach.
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
    objective, rtol = cast((objective, as_scalar("rtol", rtol)), working_dtype(objective))
    if method is not None:
        objective = objective.replace(weights=_normalised(objective.weights))
        return minimize_nonsmooth(
            objective,
            hull,
            method=method,
            rtol=rtol,
            max_steps=max_steps,
            history=history,
            progress=progress,
        )
    return _median(
        objective.points,
        objective.weights,
        rtol,
        as_size("max_steps", max_steps),
        bool(coreset),
        bool(history),
        bool(progress),
    )


def _normalised(weights: Array) -> Array:
    return jnp.where(weights < 0, jnp.nan, weights) / jnp.sum(weights)


class _Position(NamedTuple):
    """The point `points[index] + offset`, and the pull on it."""

    row: Array
    offset: Array
    pull: Pull


class _Median(Problem):
    domain: ConvexHull
    weights: Array
    rtol: Array

    def judge(self, probe: Probe) -> Verdict:
        return Verdict(probe.value, probe.gap, probe.gap <= self.rtol * probe.value)

    def state(self, row: Array, offset: Array) -> State:
        anchor = self.domain.vertex(row)
        forces, reach = (
            pull(self.domain.points, self.weights, anchor, offset, self.frame.unit),
            norm(offset),
        )
        value = self.frame.unit * forces.total + forces.held * reach
        # At the anchor, its weight can cancel that much force in any direction.
        at_anchor = jnp.maximum(norm(forces.force) - forces.held, 0)
        slope = jnp.where(
            reach > 0, norm(forces.held * divide(offset, reach) - forces.force), at_anchor
        )
        # The median is in the hull, and by the triangle inequality within twice the value.
        gap = slope * jnp.minimum(self.frame.unit * jnp.max(forces.distances), 2 * value)
        return State(
            None,
            Probe(anchor + offset, value, offset, row, gap),
            memory=_Position(row, offset, forces),
        )


class _Weiszfeld(Method):
    """Bounds each distance by a quadratic, except the anchor's, and minimises the sum exactly."""

    keeps_atoms = False
    chunk = 1
    patience = 8

    def init(self, problem: _Median, start: Array, memory: Any) -> State:
        row = argmin(-problem.weights)
        return problem.state(row, start - problem.domain.vertex(row))

    def step(self, problem: _Median, state: State, active: Array) -> State:
        row, offset, forces = state.memory
        forces = forces._replace(firmness=forces.firmness / problem.frame.unit)
        aim = offset + divide(forces.force, forces.firmness)
        offset = aim * jnp.maximum(
            1 - divide(divide(forces.held, forces.firmness, jnp.inf), norm(aim), 1), 0
        )
        # Anchor at the nearest point, which may be the median. The distances are a step old.
        other = argmin(jnp.where(problem.weights > 0, forces.distances, jnp.inf))
        from_other = offset + (problem.domain.vertex(row) - problem.domain.vertex(other))
        position = select(norm(from_other) < norm(offset), (other, from_other), (row, offset))
        return select(active, problem.state(*position), state)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _median(
    points: Array,
    weights: Array,
    rtol: Array,
    max_steps: int,
    coreset: bool,
    history: bool,
    progress: bool,
) -> Solution:
    points, weights = opaque((points, weights))
    weights = _normalised(weights)
    plain, shares = detach((points, weights))
    solution, row = _solve(plain, shares, detach(rtol), max_steps, history, progress)
    if coreset:
        active = _coreset(plain, solution.point, row, ~jnp.isnan(solution.value))
        solution = solution.replace(atoms=active.atoms, weights=active.weights)
    point, value = with_derivative(
        (solution.point, solution.value), _model, points, weights, solution.point
    )
    return solution.replace(point=point, value=value).voided(jnp.array(False))


def _solve(
    points: Array, weights: Array, rtol: Array, max_steps: int, history: bool, progress: bool
) -> tuple[Solution, Array]:
    # A sample gives the start and the scale, which saves a pass over all the points.
    rows = jnp.append(argmin(-weights), _spread_out(len(points), 2048))
    sample = points[rows] - points[rows[:1]]
    start = points[rows[:1]][0] + matmul(weights[rows] / jnp.sum(weights[rows]), sample)
    frame = Frame(jnp.zeros_like(start), power_of_two(largest(sample)))
    problem = _Median(ConvexHull(points), frame, max_steps, weights, rtol)
    state, stop, steps, log = iterate(
        _Weiszfeld(), problem, start, valid=rtol >= 0, history=history, progress=progress
    )
    value, gap, solved = problem.judge(state.probe)
    status = final_status((rtol >= 0) & jnp.isfinite(value + gap), solved, stop)
    return Solution(state.probe.point, value, gap, None, None, status, steps, log), state.probe.atom


def _spread_out(n: int, count: int) -> Array:
    return jnp.arange(0, n, max(1, n // count), dtype=jnp.int32)


def _coreset(points: Array, median: Array, nearest: Array, valid: Array) -> ActiveSet:
    """The median lies deep in the hull, so a few rows nearly always enclose it. If not, all do."""
    capacity = min(len(points), median.size + 1)

    def over(rows: Array, wanted: Array) -> tuple[ActiveSet, Array]:
        hull = ConvexHull(rows)
        frame = hull.frame(median)
        active = decompose(hull.in_frame(frame), frame, frame.enter(median), capacity, wanted)
        error = norm(hull.combine(active.atoms, active.weights) - median)
        return active, error <= 32 * epsilon(median) * (norm(median) + frame.unit)

    if len(points) <= 16 * capacity:
        return over(points, valid)[0]
    indices = jnp.append(nearest, _spread_out(len(points), 8 * capacity))
    active, enclosed = over(points[indices], valid)
    active = active.replace(atoms=jnp.where(active.occupied, indices[active.atoms], 0))
    return when(valid & ~enclosed, lambda: over(points, valid & ~enclosed)[0], active)


def _model(points: Array, weights: Array, median: Array) -> tuple[Array, Array]:
    points, weights, median = finite((points, weights, median))
    held = jnp.where(jnp.all(detach(points) == median[None], axis=1), detach(weights), 0)
    place = Partial(_place, jnp.any(held > 0), matmul(divide(held, jnp.sum(held)), points))
    point, _ = minimiser(median, Distances(points, weights), place, None)
    return point, Distances(points, weights)(jnp.where(jnp.any(held > 0), point, median))


def _place(pinned: Array, anchor: Array, y: Array, point: Array, gradient: Array) -> Array:
    return jnp.where(pinned, anchor, y)
