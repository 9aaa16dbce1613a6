"""Derivatives of solutions, from their optimality conditions and not from the solver's steps."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxcara.core.linear import Operator, conjugate_gradient
from jaxcara.core.numerics import detach, divide, dot, epsilon, norm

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


@jax.custom_jvp
def saddle_point(
    point: Array, dual: Array, payoff: Any, project: Any, project_dual: Any
) -> tuple[Array, Array, Array]:
    """Returns a known saddle point and its value, as functions of the payoff and the two sets.

    It is a fixed point of one projected step down in x and up in y. That map's Jacobian is not
    symmetric, so the linear system is solved through its normal equations. The arguments are as
    in `minimiser`, except that `project_dual` takes only the point to project.
    """
    return point, dual, payoff(point, dual)


def _saddle_point_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    point, dual, value = saddle_point(*primals)
    functions, d_functions = primals[2:], tangents[2:]
    slope = detach(jax.grad(functions[0])(point, dual))
    # Rates that give each player's step about the size of its own point.
    sizes = [jnp.where(size > 0, size, 1) for size in detach((norm(point), norm(dual)))]
    probe = jnp.cos(jnp.arange(point.size, dtype=point.dtype)).reshape(point.shape)
    bend = jax.jvp(
        lambda x: jax.grad(detach(functions[0]), (0, 1))(x, detach(dual)),
        (detach(point),),
        (probe / norm(probe),),
    )[1]
    scale = jnp.maximum(
        jnp.maximum(norm(bend[0]) * sizes[0], norm(bend[1]) * sizes[1]) * sizes[0],
        norm(slope) * sizes[0] / 16,
    )
    rates = [divide(size**2, scale, 1) for size in sizes]
    flat, unflatten = ravel_pytree((point / sizes[0], dual / sizes[1]))

    def moved(flat: Array, functions: Any) -> tuple[Array, Array]:
        payoff, project, project_dual = functions
        x, y = (part * size for part, size in zip(unflatten(flat), sizes, strict=True))
        down, up = jax.grad(payoff, (0, 1))(x, y)
        return project(x - rates[0] * down, detach(point), slope), project_dual(y + rates[1] * up)

    def residual(flat: Array, functions: Any) -> Array:
        x, y = moved(flat, functions)
        return flat - ravel_pytree((x / sizes[0], y / sizes[1]))[0]

    def least_squares(matvec: Operator, rhs: Array) -> Array:
        transpose = lambda v: jax.linear_transpose(matvec, rhs)(v)[0]
        limits: Any = {"rtol": 32 * epsilon(rhs), "max_steps": min(20 * rhs.size + 20, 10_000)}
        return conjugate_gradient(lambda v: transpose(matvec(v)), transpose(rhs), **limits)

    _, matvec = jax.linearize(lambda flat: residual(flat, functions), flat)
    push = directional(lambda functions: residual(flat, functions), functions, d_functions)
    d_point, d_dual = unflatten(
        lax.custom_linear_solve(matvec, -push, least_squares, least_squares)
    )
    # By the envelope theorem the value needs no linear solve: only the payoff and the set move it.
    landing = detach(point - rates[0] * slope)
    drift = directional(
        lambda project: project(landing, detach(point), slope), functions[1], d_functions[1]
    )
    d_value = directional(lambda payoff: payoff(point, dual), functions[0], d_functions[0])
    d_value += dot(jax.grad(functions[0])(point, dual), drift)
    return (point, dual, value), (d_point * sizes[0], d_dual * sizes[1], d_value)


saddle_point.defjvp(_saddle_point_jvp, symbolic_zeros=True)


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
