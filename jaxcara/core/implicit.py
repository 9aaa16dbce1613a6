"""Derivatives of solutions, from their optimality conditions and not from the solver's steps."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcara.core.linear import Operator, conjugate_gradient
from jaxcara.core.numerics import detach, divide, dot, epsilon, norm

T = TypeVar("T")


def with_derivative(values: T, model: Callable[..., T], *inputs: Any) -> T:
    """Returns `values`, with the derivative of `model(*inputs)`.

    The model is traced only under differentiation, so a plain solve pays nothing for it. It must
    not close over traced arrays.
    """
    return _with_derivative(model, detach(values), inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(model: Callable[..., T], values: T, inputs: tuple[Any, ...]) -> T:
    return values


def _model_jvp(model: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    values, inputs = primals
    change = directional(lambda inputs: model(*inputs), inputs, tangents[1])
    return _with_derivative(model, values, inputs), change


_with_derivative.defjvp(_model_jvp, symbolic_zeros=True)


@jax.custom_jvp
def minimiser(point: Array, objective: Any, project: Any, precondition: Any) -> tuple[Array, Array]:
    """Returns a known minimiser and its value, as functions of the objective and the domain.

    A minimiser is a fixed point, x = project(x − η∇f(x)), for every η > 0. Let J be the Jacobian
    of the projection, H the Hessian of f, and b the change in the right-hand side at a fixed x.
    Then (I − J + ηJH) dx = b. Putting dx = b + Js makes that symmetric:

        (J − J² + ηJHJ) s = J(b − ηHb).

    On a polytope J projects onto the optimal face, and J − J² vanishes. On a curved domain that
    term is the curvature.

    Args:
        point: The minimiser. It must carry no derivative.
        objective: A callable pytree, f.
        project: A callable pytree that maps `(y, point, gradient)` to the projection of y. It
            need only be right for y near `point − η·gradient`.
        precondition: `None`, or a callable pytree that roughly inverts JHJ.
    """
    return point, objective(point)


def _minimiser_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, objective, project, precondition = primals
    _, d_objective, d_project, _ = tangents
    point, value = minimiser(*primals)  # recursing makes this rule differentiable in turn
    gradient, raw_hessian = jax.linearize(jax.grad(objective), point)

    # An objective like x^1.5 has infinite curvature at a bound, where the face holds x still.
    regular = jnp.isfinite(raw_hessian(jnp.ones_like(point)))
    hessian = lambda v: jnp.where(regular, raw_hessian(jnp.where(regular, v, 0)), 0)
    d_gradient = directional(lambda f: jax.grad(f)(point), objective, d_objective)

    rate = lax.stop_gradient(_step_size(hessian, point, gradient))
    moved, anchor = point - rate * gradient, detach((point, gradient))
    _, jacobian = jax.linearize(lambda y: project(y, *anchor), moved)
    drift = directional(lambda project: project(moved, *anchor), project, d_project)

    def matvec(s: Array) -> Array:
        along = jacobian(s)
        return jacobian(s - along + rate * hessian(along))

    def solve(matvec: Operator, rhs: Array) -> Array:
        smooth = detach(precondition) or (lambda residual: residual)
        limits: Any = {"rtol": 32 * epsilon(rhs), "max_steps": min(10 * rhs.size + 20, 10_000)}
        return conjugate_gradient(matvec, rhs, precondition=smooth, **limits)

    b = drift - rate * jacobian(jnp.where(regular, d_gradient, 0))
    s = lax.custom_linear_solve(matvec, jacobian(b - rate * hessian(b)), solve, symmetric=True)
    # The gradient is normal to the face, so the value's derivative needs no linear solve.
    d_value = directional(lambda f: f(point), objective, d_objective) + dot(gradient, drift)
    return (point, value), (b + jacobian(s), d_value)


minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)


def _step_size(hessian: Operator, point: Array, gradient: Array) -> Array:
    """About 1/‖H‖, but never so long that the point is lost to rounding in x − η∇f."""
    probe = hessian(jnp.cos(jnp.arange(point.size, dtype=point.dtype)).reshape(point.shape))
    curvature = norm(hessian(divide(probe, norm(probe))))
    return divide(1, jnp.maximum(curvature, divide(norm(gradient), 16 * norm(point))), 1)


def directional(function: Callable[[Any], T], tree: Any, tangent: Any) -> T:
    """A directional derivative that spends nothing on the leaves that do not move."""
    leaves, structure = jax.tree.flatten(tree)
    changes = jax.tree.leaves(tangent)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def restricted(*values: Array) -> T:
        filled = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, filled.values()))

    return jax.jvp(restricted, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
