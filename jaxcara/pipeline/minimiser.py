"""The derivative of a minimiser on its face, by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.implicit import directional
from jaxcara.core.varying import hiding
from jaxcara.pipeline.newton_system import Face, regular
from jaxcara.primitives.reductions import dot


@jax.custom_jvp
def minimiser(point: Array, objective: Any, face: Face) -> tuple[Array, Array]:
    """Returns a known minimiser and its value, as functions of the objective and the domain.

    A change of the domain carries the point along by some drift d. That, and the change of the
    objective, alter the gradient by Hd + ∇df. Newton's equation on the face gives the move that
    cancels it.

    Args:
        point: The minimiser. It must carry no derivative.
        objective: A callable pytree.
        face: The face that holds the point.
    """
    return point, objective(point)


def _minimiser_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, objective, face), (_, d_objective, d_face) = primals, tangents
    point, value = minimiser(*primals)  # recursing makes this rule differentiable in turn
    gradient, hessian = jax.linearize(jax.grad(objective), point)
    hessian, kept = regular(hiding(hessian, point), point)
    system = face.at(point, gradient, hessian)

    land = lambda project: project(system.landing, *system.anchor)
    drift = directional(land, face.project, d_face.project)
    d_gradient = directional(lambda f: jax.grad(f)(point), objective, d_objective)
    d_point = drift + system.response(system.force_of(drift) - jnp.where(kept, d_gradient, 0))
    # The gradient is normal to the face, so the value's derivative needs no linear solve.
    d_value = directional(lambda f: f(point), objective, d_objective) + dot(gradient, drift)
    return (point, value), (d_point, d_value)


minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)
