"""The derivative of a minimiser on its face, by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.implicit import directional
from jaxcara.core.numerics import at_full_precision
from jaxcara.core.varying import hiding
from jaxcara.iteration.newton_system import Face


@jax.custom_jvp
def minimiser(point: Array, objective: Any, face: Face) -> tuple[Array, Array]:
    """Returns a known minimiser and its value, as functions of the objective and the domain.

    A change of the domain shifts the point by some s. That, and the change df of the objective,
    alter the gradient by Hs + ∇df. Newton's equation on the face gives the move that restores the
    KKT conditions.

    Args:
        point: The minimiser. It must carry no derivative.
        objective: A callable pytree.
        face: The face that holds the point.
    """
    return point, objective(point)


@at_full_precision
def _minimiser_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, objective, face), (_, d_objective, d_face) = primals, tangents
    point, value = minimiser(*primals)  # recursing makes this rule differentiable in turn
    gradient, hessian = jax.linearize(jax.grad(objective), point)
    # An objective like x^1.5 has infinite curvature at a bound, where the face holds x still.
    hessian = hiding(hessian, point)
    curvatures = hessian(jnp.ones_like(point))
    kept = jnp.isfinite(curvatures)
    # A term like (0·x)^1 has no curvature, which JAX computes as NaN. That coordinate may move.
    moves = kept | jnp.isnan(curvatures) & (point != 0)
    system = face.at(point, gradient, lambda v: jnp.where(kept, hessian(jnp.where(kept, v, 0)), 0))

    project = lambda project: project(system.gradient_step, *system.anchor)
    shift = directional(project, face.project, d_face.project)
    d_gradient = directional(lambda f: jax.grad(f)(point), objective, d_objective)
    d_point = shift + system.solve_linearly(system.rhs_for(shift) - jnp.where(moves, d_gradient, 0))
    # The gradient is normal to the face, so the value's derivative needs no linear solve.
    d_value = directional(lambda f: f(point), objective, d_objective) + jnp.sum(gradient * shift)
    return (point, value), (d_point, d_value)


minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)
