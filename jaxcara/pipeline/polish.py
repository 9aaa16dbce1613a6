"""Polish: the stage that takes a rough answer to the optimum on its face, or finds a better face.

Value and gap alone cannot tell a solved problem from one that is too ill-conditioned for the
method. A Newton step can. So this tries three things, each only if the answer is not yet exact:

1. The method's own gap may be down to rounding already.
2. Newton steps on the face that a projection reveals. They need no atoms, so they suit any size.
3. `pivot`, which also changes the face.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, most_digits
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import divide, epsilon, largest, norm, select
from jaxcara.divergences import Euclidean
from jaxcara.methods.common.problem import Probe, Problem, Tolerance
from jaxcara.methods.common.proximal import metric, shifted
from jaxcara.pipeline.faces import face_of
from jaxcara.pipeline.forecast import Forecast
from jaxcara.pipeline.pivoting import Vertices, pivot

_FACE_STEPS = 8  # the most Newton steps on a face
_FACE_PRODUCTS = 1000  # with the Hessian, in each


class Polished(NamedTuple):
    """An answer, with what is known about its accuracy.

    Attributes:
        point: The answer.
        value: The objective there.
        gap: The distance to the best lower bound that is known.
        active: The point as a convex combination, if the method keeps one.
        forecast: The exact minimiser, as far as it is known. It has no atom.
    """

    point: Array
    value: Array
    gap: Array
    active: ActiveSet | None
    forecast: Forecast

    @classmethod
    def of(cls, problem: Problem, probe: Probe, active: ActiveSet | None) -> "Polished":
        """An answer as the method left it."""
        forecast = Forecast.of(problem, probe)._replace(atom=None)
        return cls(probe.point, probe.value, jnp.maximum(probe.gap, 0), active, forecast)

    @property
    def is_settled(self) -> Array:
        """What SUCCESS means when no tolerance is given.

        On a curved boundary or a very large face, the polish may end short of rounding. Then the
        gap must be small beside both the value and the gradient, since adding a constant inflates
        the one and adding a normal of the domain the other.
        """
        scale = jnp.minimum(jnp.abs(self.value), self.forecast.terms)
        return self.forecast.is_rounding | (self.gap <= half_digits(scale) * scale)


def polish(
    problem: Problem,
    rough: Polished,
    wanted: Array,
    tolerance: Tolerance | None = None,
) -> Polished:
    """Improves an answer until it is exact, or meets a tolerance, or improves no more.

    Args:
        problem: A smooth problem.
        rough: The answer.
        wanted: Whether this batch member is to be polished.
        tolerance: A gap at which to stop early. With one, step 2 is left out.
    """
    allowed = lambda value: -1 if tolerance is None else tolerance.allowance(value)
    lacks = lambda now: wanted & ~now.forecast.is_exact & ~(now.gap <= allowed(now.value))
    answer = rough
    if rough.active is None and tolerance is None and problem.domain.can_project(Euclidean()):
        answer = _newton_on_face(problem, rough, lacks(rough))
        wanted &= ~answer.forecast.is_rounding
    suffices = lambda value, forecast: forecast.excess <= allowed(value) / 2
    return when(lacks(answer), lambda: _pivoted(problem, answer, suffices, lacks(answer)), answer)


def _newton_on_face(problem: Problem, rough: Polished, wanted: Array) -> Polished:
    """Projected Newton steps, for as long as they lower the value."""

    def step(carry: tuple[Polished, Array], running: Array) -> tuple[Polished, Array]:
        now, _ = carry
        here = problem.probe(now.point)
        face = face_of(problem.domain, problem.frame, here.point, problem.entropic)
        way = here.point - problem.domain.vertex(here.atom).astype(here.point.dtype)
        negligible = epsilon(way) * divide(now.forecast.terms, norm(way, 1))
        system = face.replace(gap=here.gap).at(
            here.point, here.gradient, problem.hessian(here.point)
        )
        solved = system.move(
            -here.gradient, atol=negligible, wanted=running, max_steps=_FACE_PRODUCTS
        )
        end = shifted(problem, here.point, solved.solution / metric(problem, here.point))

        stiffness = solved.stiffest * largest(solved.solution) * largest(way)
        forecast = Forecast.after(problem, here, solved.solution, end, stiffness)
        stays = largest(here.point + solved.solution - end) <= half_digits(end) * largest(end)
        forecast = forecast._replace(near=forecast.near & stays)
        new = _examined(problem, end, None, forecast, here.value - forecast.excess)
        falls = new.value < here.value - most_digits(end) * jnp.abs(here.value)
        taken = running & (falls | forecast.is_rounding) & jnp.isfinite(new.value + new.gap)
        onward = (falls | forecast.near) & ~forecast.is_rounding
        taken |= running & onward & (new.gap < now.gap)
        return select(taken, new, now), taken & onward

    return repeat(lambda carry: carry[1], step, (rough, wanted), _FACE_STEPS)[0]


def _pivoted(problem: Problem, rough: Polished, suffices: Any, wanted: Array) -> Polished:
    active = rough.active
    if active is None:
        vertices = Vertices(problem.domain)
        problem, active = (
            problem.replace(domain=vertices),
            vertices.starting_at(rough.point, problem.rank),
        )
    start = rough.forecast._replace(atom=active.atom(jnp.int32(0)))
    found = pivot(problem, active, start, suffices, wanted)
    point = problem.domain.combine(found.active.atoms, found.active.weights)
    new = _examined(
        problem, point, rough.active and found.active.packed(), found.forecast, found.bound
    )
    better = (new.gap < rough.gap) | (new.value < rough.value) | new.forecast.is_rounding
    return select(better & jnp.isfinite(new.value + new.gap), new, rough)


def _examined(
    problem: Problem, point: Array, active: Any, forecast: Forecast, bound: Array
) -> Polished:
    """The answer at a point, with its own certificate or the forecast's, whichever is better."""
    plain = Polished.of(problem, problem.probe(point), active)
    gap = jnp.maximum(plain.value - bound, forecast.excess)
    foreseen = plain._replace(gap=jnp.fmin(gap, plain.gap), forecast=forecast._replace(atom=None))
    return select(
        forecast.is_rounding | (forecast.near & (forecast.gap < plain.gap)), foreseen, plain
    )
