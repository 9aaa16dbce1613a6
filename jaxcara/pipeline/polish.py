"""Polish: the stage that takes a rough answer to the optimum on its face, or finds a better face.

Value and gap alone cannot tell a solved problem from one that is too ill-conditioned for the
method. A Newton step can. So this tries three things, each only if the answer is not yet exact:

1. The method's own gap may be down to rounding already.
2. Newton steps on the face that a projection reveals. They need no atoms, so they suit any size.
3. `pivot`, which also changes the face.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import when
from jaxcara.core.numerics import select
from jaxcara.divergences import Euclidean
from jaxcara.iteration.problem import Problem, Tolerance
from jaxcara.pipeline.newton import newton_on_face
from jaxcara.pipeline.pivoting import Vertices, pivot
from jaxcara.pipeline.polished import Polished


def polish(
    problem: Problem,
    rough: Polished,
    wanted: Array,
    tolerance: Tolerance | None = None,
    thorough: Array | bool = False,
) -> Polished:
    """Improves an answer until it is exact, or meets a tolerance, or improves no more.

    Args:
        problem: A smooth problem.
        rough: The answer.
        wanted: Whether this batch member is to be polished.
        tolerance: A gap at which to stop early. With one, step 2 is left out.
        thorough: Whether to try step 2 in any case. Between near-duplicates the gap
            can be rounding on a face that is too large, which gives the wrong derivative.
    """
    allowed = lambda value: -1 if tolerance is None else tolerance.allowance(value)
    lacks = lambda now: wanted & ~now.forecast.is_exact & ~(now.gap <= allowed(now.value))
    answer = rough
    if rough.active is None and tolerance is None and problem.domain.can_project(Euclidean()):
        answer = newton_on_face(problem, rough, thorough | lacks(rough))
        wanted &= ~answer.forecast.is_rounding
    suffices = lambda value, forecast: forecast.excess <= allowed(value) / 2
    return when(lacks(answer), lambda: _pivoted(problem, answer, suffices, lacks(answer)), answer)


def _pivoted(problem: Problem, rough: Polished, suffices: Any, wanted: Array) -> Polished:
    active = rough.active
    if active is None:
        vertices = Vertices(problem.domain)
        problem = problem.replace(domain=vertices)
        active = vertices.starting_at(rough.point, problem.rank)
    start = rough.forecast._replace(atom=active.atom(jnp.int32(0)))
    found = pivot(problem, active, start, suffices, wanted)
    point = problem.domain.combine(found.active.atoms, found.active.weights)
    new = Polished.foreseen(
        problem, point, rough.active and found.active.packed(), found.forecast, found.bound
    )
    better = (new.gap < rough.gap) | (new.value < rough.value) | new.forecast.is_rounding
    return select(better & jnp.isfinite(new.value + new.gap), new, rough)
