"""Writes a point over given atoms, or over a whole domain, by Wolfe's method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Scaling
from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.views import view_of
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Assessment, Distance, Probe
from jaxcara.methods.wolfe import Wolfe
from jaxcara.primitives.reductions import norm

_PIVOTS, _SPARE_PIVOTS = 10, 100  # The step limit: so many per atom (two are usual), and extra.


class _Exact(Distance):
    def judge(self, probe: Probe) -> Assessment:
        return Assessment(probe.value, probe.gap, probe.value == 0)


def decompose(
    view: Domain, frame: Frame, point: Array, capacity: int, wanted: Any = True
) -> ActiveSet:
    """The nearest point of a view to a point in its coordinates, as an active set."""
    size = min(capacity, point.size + 1)
    problem = _Exact(view, frame, _PIVOTS * size + _SPARE_PIVOTS, point)
    start = ActiveSet.of(view.nearest_atom(point), size, point.dtype)
    return iterate(Wolfe(), problem, start, valid=jnp.asarray(wanted)).state.active.padded(capacity)


def nearest_in_hull(
    domain: Domain, active: ActiveSet, point: Array, wanted: Array
) -> tuple[Array, Array]:
    """The weights of the nearest point in the hull of the atoms, and whether it is `point`."""
    slots = jnp.where(active.occupied, jnp.arange(active.capacity), jnp.argmax(active.weights))
    vertices, point = jax.vmap(domain.vertex)(active.atom(slots)), point.ravel()
    hull = ConvexHull(vertices.reshape(active.capacity, -1).astype(point.dtype))
    frame = Scaling.of(hull).frame(point)
    found = decompose(view_of(hull, frame), frame, frame.enter(point), active.capacity, wanted)
    error = norm(hull.combine(found.atoms, found.weights) - point)
    weights = jnp.zeros_like(active.weights).at[slots[found.atoms]].add(found.weights)
    return weights, wanted & (error <= 2 * noise(point) * (norm(point) + frame.unit))
