"""The face that holds a minimiser: as a projection, or as atoms that span it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.accuracy import noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import divide, epsilon, matmul, mixed_signs, select
from jaxcara.divergences import KL, Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.iteration.projecting import interior
from jaxcara.pipeline.newton_system import Face, curvature_of
from jaxcara.pipeline.prepare import Columns
from jaxcara.primitives.linear import Operator
from jaxcara.primitives.reductions import norm


def face_of(domain: Domain, frame: Frame, point: Array, entropic: Array | None = None) -> Face:
    """The face of a domain that `has_faces`, in a frame's coordinates."""
    metric = None
    if entropic is not None:
        metric = jnp.where(entropic, interior(frame.leave(point)), 1)
    flat, project = domain.has_flat_faces, Partial(_project, domain, frame, entropic)
    is_round = not flat and domain.can_project(Euclidean())
    return Face(project, flat, metric=metric, is_round=is_round, turns=domain.has_turning_faces)


def _project(
    domain: Domain, frame: Frame, entropic: Any, y: Array, point: Array, gradient: Array
) -> Array:
    y, point = frame.leave(y), frame.leave(point)
    nearest = domain.project_locally(y, point, gradient)
    if entropic is not None:
        # To first order, the mirror image of y is log x + (y − x)/x.
        x = jnp.where(entropic, interior(point), 1)
        nearest = jnp.where(entropic, domain.project(jnp.log(x) + (y - point) / x, KL()), nearest)
    return frame.enter(nearest)


def face_of_weights(free: Array) -> Face:
    """The weights that sum to one and are zero outside `free`."""
    return Face(Partial(_level, free), flat=True)


def _level(free: Array, y: Array, weights: Array, gradient: Array) -> Array:
    change = y - weights
    return weights + jnp.where(free, change - jnp.mean(change, where=free), 0)


def spanning_atoms(
    view: Domain, active: ActiveSet, gradient: Array, hessian: Operator
) -> tuple[ActiveSet, Array]:
    """The same point over atoms that span its whole face, and a mask of those on the face.

    The active atoms can span less: the centre of a square lies on a diagonal.

    Args:
        view: The domain, in a frame's coordinates.
        active: The minimiser.
        gradient: The gradient at the exact minimiser.
        hessian: How that changes with the point.
    """
    point = view.combine(active.atoms, active.weights)
    size, curvature = 1 + norm(point), jnp.nan_to_num(curvature_of(hessian, point), posinf=0)
    slack = rounding(point) * size * (curvature * size + norm(gradient))
    everything, close = view.face_atoms(active, gradient, slack)
    table = view.vertex_table()
    if table is None:
        return everything, close
    # One more vertex would leave the point on the boundary of the larger face, so it takes two.
    held = everything.occupied
    wanted = (jnp.sum(close & ~held) >= 2) & (active.size <= point.size)
    spare = min(len(table), point.size)
    tied = lambda: _independent_ties(table, point, held, close, gradient, hessian, spare, wanted)
    extra = when(wanted, tied, jnp.full(spare, -1, jnp.int32))
    atoms = jnp.concatenate([active.atoms, jnp.maximum(extra, 0)])
    wider = active.padded(len(atoms)).replace(atoms=atoms)
    return wider, jnp.concatenate([active.occupied, extra >= 0])


def _independent_ties(
    table: Array,
    point: Array,
    held: Array,
    close: Array,
    gradient: Array,
    hessian: Operator,
    spare: int,
    wanted: Array,
) -> Array:
    """The rows that tie with the held ones and add to their span, padded with −1."""
    units = Columns.of(table).units  # independence must not depend on the units of a column
    edges = (table - point[None]) / units[None]
    dust = noise(point) * jnp.linalg.norm((abs(table) + abs(point)[None]) / units[None], axis=1)
    rests, _ = _gram_schmidt(edges, held & wanted, dust, spare)

    # A row ties if its product with the gradient is within that product's own rounding. Within
    # the span the gradient is exact. Across it, the rounding of the point counts too.
    across = rests * units[None]
    errors = matmul(abs(table - point[None]), 2 * abs(gradient))
    shakes = jax.vmap(hessian)(
        jnp.stack([jnp.ones_like(point), mixed_signs(point)]) * (abs(point) + units)[None]
    )
    errors += matmul(abs(across), 4 * jnp.nan_to_num(jnp.max(abs(shakes), axis=0), posinf=0))
    ties = close & (matmul(across, gradient) <= epsilon(point) * errors)
    ties &= jnp.linalg.norm(rests, axis=1) > dust
    return _gram_schmidt(rests, ties & wanted & (jnp.sum(ties) >= 2), dust, spare).taken


class _Reduced(NamedTuple):
    rows: Array
    taken: Array


def _gram_schmidt(rows: Array, usable: Array, dust: Array, count: int) -> _Reduced:
    """Removes the span of the usable rows from all rows, longest first, and lists those taken."""
    lengths = lambda rows: jnp.linalg.norm(rows, axis=1)
    offers = lambda rows: jnp.where(usable & (lengths(rows) > dust), lengths(rows), 0)

    def take(now: _Reduced, running: Array) -> _Reduced:
        best = jnp.argmax(offers(now.rows)).astype(jnp.int32)
        unit = jnp.where(running, divide(now.rows[best], norm(now.rows[best])), 0)
        taken = select(running, jnp.roll(now.taken, 1).at[0].set(best), now.taken)
        return _Reduced(rows=now.rows - jnp.outer(matmul(now.rows, unit), unit), taken=taken)

    start = _Reduced(rows=rows, taken=jnp.full(count, -1, jnp.int32))
    return repeat(lambda now: jnp.any(offers(now.rows) > 0), take, start, count)
