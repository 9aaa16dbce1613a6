"""Derivatives of solutions, from their optimality conditions and not from the solver's steps."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcara.core.face import Face, regular
from jaxcara.core.numerics import detach, dot
from jaxcara.core.varying import hiding

T = TypeVar("T")


def with_derivative(values: T, model: Callable[..., T], *inputs: Any) -> T:
    """Returns `values`, with the derivative of `model(*inputs)`.

    The model is traced only under differentiation, so a plain solve pays nothing for it. It must
    not close over traced arrays.
    """
    return _with_derivative(model, detach(values), jax.tree.map(jnp.asarray, inputs))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(model: Callable[..., T], values: T, inputs: tuple[Any, ...]) -> T:
    return values


def _model_jvp(model: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    values, inputs = primals
    change = directional(lambda inputs: model(*inputs), inputs, tangents[1])
    return _with_derivative(model, values, inputs), change


_with_derivative.defjvp(_model_jvp, symbolic_zeros=True)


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


def directional(function: Callable[[Any], T], tree: Any, tangent: Any) -> T:
    """A directional derivative that spends nothing on the leaves that do not move."""
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangent)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def restricted(*values: Array) -> T:
        filled = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, filled.values()))

    return jax.jvp(restricted, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
