"""How a minimiser moves on its face. Everything here is traced only under differentiation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.implicit import minimiser
from jaxcara.core.numerics import detach, epsilon, map_floats, norm
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.views import track, view_of
from jaxcara.methods.common.corral import Corral


def finite(tree: Any) -> Any:
    """Zeros the NaNs and infinities of an invalid batch member.

    Its answer is NaN anyway. Left in, they would reach the gradients of arrays that it shares
    with its neighbours, even through a cotangent of zero.
    """
    return map_floats(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def on_atoms(
    view: Domain, objective: Any, active: ActiveSet, free: Array, corral: Corral | None = None
) -> tuple[Array, Array, Array]:
    """The weights, point and value of the minimiser over the affine hull of the `free` atoms."""
    atoms = track(view, active.atoms)
    precondition = Partial(Corral.project, corral) if isinstance(corral, Corral) else None
    of_weights = Partial(_of_weights, objective, view, atoms)
    weights, value = minimiser(active.weights, of_weights, Partial(level, free), precondition)
    return weights, view.combine(atoms, weights), value


def on_face(
    domain: Domain, frame: Frame, objective: Any, active: ActiveSet, point: Array, scale: Array
) -> tuple[Array, Array]:
    """The point and value of the minimiser over the domain, in the frame's coordinates.

    The active atoms may span less than the optimal face, so the domain is asked for that face.
    `scale` is the objective's variation over the domain, which sets the tolerance for ties.
    """
    if domain.has_faces:
        return minimiser(point, objective, Partial(project_in_frame, domain, frame), None)
    view, gradient = view_of(domain, frame), jax.grad(detach(objective))(point)
    slack = 32 * epsilon(point) * (scale + norm(gradient) * (1 + norm(point)))
    return on_atoms(view, objective, *detach(view).face_atoms(active, gradient, slack))[1:]


def _of_weights(objective: Any, view: Domain, atoms: Any, weights: Array) -> Array:
    return objective(view.combine(atoms, weights))


def level(free: Array, y: Array, weights: Array, gradient: Array) -> Array:
    """Projects onto the weights that sum to one and are zero outside `free`."""
    change = y - weights
    return weights + jnp.where(free, change - jnp.mean(change, where=free), 0)


def project_in_frame(
    domain: Domain, frame: Frame, y: Array, point: Array, gradient: Array
) -> Array:
    """`Domain.project_locally`, in a frame's coordinates."""
    return frame.enter(domain.project_locally(frame.leave(y), frame.leave(point), gradient))
