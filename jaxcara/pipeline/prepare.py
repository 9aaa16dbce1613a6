"""Prepare: the stage that removes what cannot change the answer, and finds the right geometry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Scaling
from jaxcara.core.numerics import power_of_two
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.views import view_of
from jaxcara.iteration.problem import Problem
from jaxcara.primitives.reductions import all_finite, dot, norm

# Between these two shares of the way from a vertex to the centre, the curvature of an entropy grows
# 256 times, and that of x^1.5 only 16 times.
_NEAR, _NEARER, _MIN_GROWTH = 2.0**-12, 2.0**-20, 32


def view_for(domain: Domain, frame: Frame, has_atoms: bool) -> Domain:
    """The domain as a method sees it. One that keeps no atoms sees the domain itself."""
    notes = not Faces.of(domain).project_locally
    return view_of(domain, frame, notes) if has_atoms else domain


def nearer_target(domain: Domain, target: Array, masked: Array | None) -> Array:
    """A target with the same projection, less any large part that is normal to the domain.

    Such a part, like a constant added to all scores, would set the size of every rounding error.
    """
    if masked is None:
        filled = target
    else:  # a masked entry cannot matter, and should not hide an offset
        filled = jnp.where(masked, jnp.nan_to_num(jnp.mean(target, where=~masked)), target)
    reduced = Scaling.of(domain).without_normal(filled)
    return jnp.where(norm(reduced) < norm(filled) / 4, reduced, target)


def is_entropic(problem: Problem, centre: Array) -> Array:
    """Whether the curvature grows without bound towards a vertex, as an entropy's does.

    Such an objective has a minimiser whose entries span many orders of magnitude. No Euclidean
    step suits them all, but a step in the geometry of KL does.
    """
    vertex = problem.domain.vertex(problem.domain.best_atom(centre)).astype(centre.dtype)
    way = centre - vertex
    curvature = lambda share: dot(way, problem.hessian(vertex + share * way)(way))
    near, nearer = jax.vmap(curvature)(jnp.array([_NEAR, _NEARER], centre.dtype))
    # A steep smooth term can hide that growth. It cannot hide an infinite slope at the vertex.
    return (near > 0) & ((nearer > _MIN_GROWTH * near) | ~all_finite(problem.evaluate(vertex)[1]))


class Columns(NamedTuple):
    """Coordinates in which every column of a table spans about one."""

    origin: Array
    units: Array

    @classmethod
    def of(cls, rows: Array) -> "Columns":
        low, high = jnp.min(rows, axis=0), jnp.max(rows, axis=0)
        origin = jnp.clip(0, low, high)
        return cls(origin, power_of_two(jnp.maximum(high - origin, origin - low)))

    def enter(self, rows: Array) -> Array:
        origin, units = (jnp.broadcast_to(part, rows.shape) for part in self)
        return (rows - origin) / units
