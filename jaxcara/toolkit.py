"""Tools that carry the structure of one projection onto a base polytope to the next.

They are T1 to T6, and Theorem 4, of Moondra, Mortagy and Gupta, "Reusing Combinatorial
Structure". `jc.methods.AdaptiveAwayStep` combines them.

A chain of tight sets is held as `levels`: for each element, the number of elements in earlier
links. Its sets are `levels <= t`, for every t.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import as_floats, as_shaped
from jaxcara.core.numerics import epsilon
from jaxcara.core.solution import Solution
from jaxcara.domains.oracle import with_point
from jaxcara.methods.wolfe.decompose import nearest_in_hull
from jaxcara.primitives.reductions import norm
from jaxcara.primitives.sort import argsort
from jaxcara.solvers.project import project
from jaxcara.submodular import SetFunction
from jaxcara.submodular.chains import (
    as_levels,
    greedy_on_face,
    infer_from_iterate,
    infer_from_projection,
    onto_affine_hull,
    round_integer,
    split_at_jumps,
    tight_sets,
)

__all__ = [
    "greedy_on_face",
    "infer_from_iterate",
    "infer_from_projection",
    "relax",
    "reuse_active_set",
    "round_integer",
    "same_face",
    "split_at_jumps",
    "tight_sets",
]


def reuse_active_set(domain: Any, solution: Solution, y: Array) -> tuple[Array, Array]:
    """T3: the projection of y onto the hull of a solution's atoms, and its gap in the domain.

    A gap of zero shows that those atoms serve for y as well. `jc.project` with `init=solution`
    starts from this point.
    """
    domain, y = with_point(domain, "y", y)
    if solution.weights is None:
        raise ValueError("`solution` has no atoms. Project with `method=jc.methods.Corrective()`.")
    active = ActiveSet(solution.atoms, solution.weights)
    point = domain.combine(active.atoms, nearest_in_hull(domain, active, y, jnp.array(True))[0])
    return point, jnp.sum((point - y) * (point - domain.vertex(domain.best_atom(point - y))))


def relax(f: SetFunction, y: Array, levels: Array, vertices: Array) -> tuple[Array, Array]:
    """T5: the point nearest to y where the chain is tight, and whether `vertices` enclose it.

    If they do, and the chain is tight at the projection of y, this point is that projection.
    """
    domain, y = with_point(f, "y", y)
    levels, vertices = as_levels(levels, len(y)), as_floats("vertices", vertices, ndim=2)
    if len(vertices) == 0 or vertices.shape[1] != len(y):
        raise ValueError(f"`vertices` must be rows of length {len(y)}, but is {vertices.shape}.")
    point = onto_affine_hull(y, domain.best_atom(levels.astype(y.dtype)), levels)
    active = ActiveSet(vertices.astype(y.dtype), jnp.ones(len(vertices), y.dtype)).normalised()
    return point, nearest_in_hull(domain, active, point, jnp.array(True))[1]


def same_face(f: SetFunction, x: Array, levels: Array, new_y: Array) -> tuple[Array, Array]:
    """Theorem 4: whether `new_y` projects onto the face of x, whose chain is `levels`.

    The part of the move along the face must keep x inside it, and the rest must keep the
    residual in the face's normal cone. Returns the moved x, which is then the projection, and
    the result. Deciding the first condition takes a projection of its own.
    """
    domain, new_y = with_point(f, "new_y", new_y)
    levels = as_levels(levels, len(new_y))
    point = onto_affine_hull(new_y, as_shaped("x", x, new_y.shape), levels)
    rounding = 32 * epsilon(point) * (norm(point) + norm(new_y))
    in_cone = jnp.all(jnp.diff((point - new_y)[argsort(levels)]) >= -rounding)
    return point, in_cone & (norm(project(domain, point).point - point) <= rounding)
