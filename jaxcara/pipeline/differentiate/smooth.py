"""The derivative of a smooth problem's minimiser, on a face that a projection or atoms give."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.capabilities import Faces
from jaxcara.core.active_set import ActiveSet, Span
from jaxcara.core.numerics import select
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.views import track, view_of
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.newton_system import Face, face_of
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.differentiate.tangents import may_be_curved, on_curved_face
from jaxcara.pipeline.polish import Answer
from jaxcara.primitives.reductions import total


def differentiate(
    domain: Domain,
    frame: Frame,
    objective: Any,
    answer: Answer,
    span: Span | None,
    entropic: Array | None = None,
    corral: Any = None,
) -> tuple[Array, Array]:
    """The point and value of the minimiser over the domain, as functions of it and the objective.

    Args:
        domain: The domain, in its own coordinates.
        frame: The coordinates of everything else.
        objective: A callable pytree.
        answer: The minimiser.
        span: Atoms that span its face, if the domain needs them.
        entropic: Whether to measure moves in the geometry of KL, if the domain allows that.
        corral: The factor of the answer's atoms, if it is known.
    """
    point, gradient = answer.estimate.point, answer.estimate.predicted_gradient
    if span is None or Faces.of(domain).project_locally:
        gradient = gradient if span is None or span.gradient is None else span.gradient
        face = face_of(domain, frame, point, entropic)
        face = face.replace(gradient=gradient, gap=answer.estimate.predicted_gap)
        return minimiser(point, objective, face)
    view = view_of(domain, frame)
    spanned = on_atoms(view, objective, span.active, span.on_face, span.corral or corral)[1:]
    if not (Faces.of(domain).strictly_convex_parts or may_be_curved(domain, point)):
        return spanned
    assert answer.active is not None
    *curved, is_on_boundary = on_curved_face(
        domain, view, frame, objective, answer.active, gradient
    )
    return select(is_on_boundary, tuple(curved), spanned)


def on_atoms(
    view: Domain, objective: Any, active: ActiveSet, free: Array, corral: Any = None
) -> tuple[Array, Array, Array]:
    """The weights, point and value of the minimiser over the affine hull of the `free` atoms.

    A `corral` whose members are just those atoms speeds up the solve.
    """
    atoms, face = track(view, active.atoms), face_of_weights(free)
    if isinstance(corral, Corral) and len(corral.members) <= len(free):
        fits = jnp.all(jnp.pad(corral.members, (0, len(free) - len(corral.members))) == free)
        face = face.replace(precondition=Partial(_precondition, corral, fits))
    weights, value = minimiser(active.weights, Partial(_of_weights, objective, view, atoms), face)
    return weights, view.combine(atoms, weights), value


def face_of_weights(free: Array) -> Face:
    """The weights that sum to one and are zero outside `free`."""
    return Face(Partial(_onto_weights, free), flat=True)


def _onto_weights(free: Array, y: Array, weights: Array, gradient: Array) -> Array:
    change = jnp.where(free, y - weights, 0)
    return weights + change - jnp.where(free, jnp.sum(change) / total(free).astype(y.dtype), 0)


def _precondition(corral: Corral, fits: Array, products: Array) -> Array:
    size = len(corral.members)
    solved = jnp.pad(corral.project(products[:size]), (0, len(products) - size))
    return jnp.where(fits, solved, products)


def _of_weights(objective: Any, view: Domain, atoms: Any, weights: Array) -> Array:
    return objective(view.combine(atoms, weights))
