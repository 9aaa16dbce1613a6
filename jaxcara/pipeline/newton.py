"""Newton's method on the face that a projection reveals. It needs no atoms, so it suits any size.

d ← the Newton step on the face of x
x ← project(x + d), if that is better
otherwise, near the optimum: go along d to the face's edge or the least value, and on from there
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits, most_digits, rounding
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import divide, epsilon, select
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.iteration.projecting import metric, shifted
from jaxcara.pipeline.faces import face_of
from jaxcara.pipeline.forecast import Forecast
from jaxcara.pipeline.polished import Polished
from jaxcara.primitives.conjugate_gradients import Solved
from jaxcara.primitives.reductions import dot, largest, norm

_STEPS = 24  # the most. On the right face a few are enough, and otherwise pivoting takes over
_PRODUCTS = 1000  # with the Hessian, in one step
_HALVINGS = 20  # in the search for an edge


class _Walk(NamedTuple):
    now: Polished
    best: Polished
    forecast: Forecast  # of the last step, even if its gap is too large to trust
    goes_on: Array


def newton_on_face(problem: Problem, rough: Polished, wanted: Array) -> Polished:
    """Takes steps for as long as they improve the answer, or shrink its face."""

    def step(walk: _Walk, running: Array) -> _Walk:
        here = problem.probe(walk.now.point)
        solved, stiffness = _newton_step(problem, here, walk.forecast, running)
        end = shifted(problem, here.point, solved.solution / metric(problem, here.point))
        stays = largest(here.point + solved.solution - end) <= half_digits(end) * largest(end)
        forecast = Forecast.after(problem, here, solved.solution, end, stiffness)
        forecast = forecast._replace(near=forecast.near & stays)
        new = Polished.foreseen(problem, end, None, forecast, here.value - forecast.excess)

        falls = new.value < here.value - most_digits(end) * jnp.abs(here.value)
        closes = forecast.near & (forecast.is_rounding | (new.gap < walk.now.gap))
        if not problem.domain.has_flat_faces:  # a better gradient shows the curvature better
            closes |= jnp.abs(forecast.gap) < jnp.abs(walk.forecast.gap) / 2
        taken = running & (falls | closes) & jnp.isfinite(new.value + new.gap)
        now = select(taken, new, walk.now)
        better = (now.value < walk.best.value) | (now.gap < walk.best.gap)
        best = select(taken & (better | now.forecast.is_rounding), now, walk.best)
        goes_on = taken & ~forecast.is_final
        forecast = forecast._replace(atom=None)
        if not problem.domain.has_flat_faces:
            return _Walk(now, best, forecast, goes_on)

        is_ray = solved.falls_along_ray(here.gradient)
        blocked = running & ~falls & (is_ray | ~stays) & best.is_settled
        blocked &= problem.entropic is None or ~problem.entropic
        way = jnp.where(is_ray, solved.ray, solved.solution)
        edge = lambda: Polished.of(problem, problem.probe(_edge(problem, here.point, way)), None)
        return _Walk(when(blocked, edge, now), best, forecast, goes_on | blocked)

    start = _Walk(rough, rough, rough.forecast, wanted)
    return repeat(lambda walk: walk.goes_on, step, start, _STEPS).best


def _newton_step(
    problem: Problem, here: Probe, last: Forecast, wanted: Array
) -> tuple[Solved, Array]:
    """The step d, and about how large the terms of Hd can be in a product with a vertex."""
    face = face_of(problem.domain, problem.frame, here.point, problem.entropic)
    face, gradient = face.replace(gap=here.gap), here.gradient
    if face.is_round:  # the forecast is free of the point's rounding, so it allows a longer step
        clearer = jnp.abs(last.gap) < here.gap
        gradient, gap = select(clearer, (last.gradient, jnp.abs(last.gap)), (gradient, here.gap))
        face = face.replace(gap=gap)
    system = face.at(here.point, gradient, problem.hessian(here.point))
    drift, force = jnp.zeros_like(gradient), -here.gradient
    if face.is_round:  # the point may lie a little off that face, so the step first drifts onto it
        moved = system.landed - here.point
        drift = moved - system.jacobian(moved)
        force = system.force_of(drift) + moved / system.rate + (gradient - here.gradient)

    way = here.point - problem.domain.vertex(here.atom).astype(here.point.dtype)
    negligible = epsilon(way) * divide(last.terms, norm(way, 1))
    solved = system.move(force, atol=negligible, wanted=wanted, max_steps=_PRODUCTS)
    step = drift + solved.solution
    return solved._replace(solution=step), solved.stiffest * largest(step) * largest(way)


def _edge(problem: Problem, point: Array, way: Array) -> Array:
    """Where the ray from a point leaves its face or starts to climb, by bisection."""
    size = largest(point)
    way = divide(2 * size * way, largest(way))

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        inside, outside = bracket
        middle = (inside + outside) / 2
        end = shifted(problem, point, middle * way)
        beyond = largest(end - point - middle * way) > rounding(point) * size
        beyond |= ~(dot(problem.evaluate(end)[1], way) < 0)
        return select(beyond, (inside, middle), (middle, outside)), None

    (_, outside), _ = lax.scan(halve, (0 * size, 0 * size + 1), length=_HALVINGS)
    return shifted(problem, point, outside * way)
