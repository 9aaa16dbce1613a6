"""The face of a domain that holds a minimiser, and Newton's equation on it.

A minimiser is a fixed point, x = project(x − ηM∇f(x)), for every η > 0, where M is the inverse
metric of the projection. The projection's Jacobian J at that point describes the face. On a
polytope it projects onto the face's directions. On a curved boundary its eigenvalues below one
give the curvature. With the Hessian H, a force b moves the minimiser by the u in J's range with

    (H + (J⁺ − I)/η) u = b + a normal of the face.

The polish solves this for the gradient, and a derivative solves it for the gradient's change.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import noise
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, divide, epsilon
from jaxcara.primitives.conjugate_gradients import Solved, conjugate_directions
from jaxcara.primitives.linear import Operator
from jaxcara.primitives.reductions import norm

REACH = 16  # a step this many times the point's size still leaves most of the point's digits


class Face(Module):
    """A way to find the face at a point.

    Attributes:
        project: A callable pytree that maps `(y, point, gradient)` to the projection of y. It
            need only be right near a step from `point` against `gradient`.
        flat: Whether the face is known to be flat, and unless it `turns`, fixed in direction.
        gradient: The gradient at the exact minimiser, if that is better known than the point's.
        gap: The Frank-Wolfe gap of that gradient, which bounds its part along the face.
        metric: The diagonal of M, for a flat face. By default it is the identity.
        precondition: A callable pytree that roughly inverts H on a flat face, if one is known.
        is_round: Whether `project` is the exact projection onto a set with a curved boundary.
    """

    project: Any
    flat: bool = static()
    gradient: Array | None = None
    gap: Array | float = jnp.inf
    metric: Array | None = None
    precondition: Any = None
    is_round: bool = static(default=False)
    turns: bool = static(default=False)

    def at(self, point: Array, gradient: Array, hessian: Operator) -> "NewtonSystem":
        """The equation at a point, where the objective has this gradient and Hessian."""
        if self.gradient is not None:
            gradient = detach(self.gradient) + (gradient - detach(gradient))
        return NewtonSystem(self, point, gradient, hessian)


class NewtonSystem:
    """Newton's equation on a face. It holds closures, so it lives within one trace."""

    def __init__(self, face: Face, point: Array, gradient: Array, hessian: Operator) -> None:
        self.face, self.hessian = face, hessian
        self.metric = 1 if face.metric is None else detach(face.metric)
        curve = lambda direction: self.metric * hessian(direction)
        self.rate = detach(step_size(curve, point, self.metric * gradient, face))
        self.landing = point - self.rate * self.metric * gradient
        self.anchor = detach((point, gradient))
        self.landed, self.jacobian = jax.linearize(
            lambda y: face.project(y, *self.anchor), self.landing
        )

    def move(self, force: Array, **limits: Any) -> Solved:
        """The solution u. The `limits` are those of `conjugate_directions`."""
        if self.face.flat:
            return self._solve_flat(self.hessian, force, **limits)
        found = conjugate_directions(
            self._curved, self.jacobian(force), rtol=noise(force), **limits
        )
        return found._replace(solution=self.jacobian(found.solution))

    def force_of(self, drift: Array) -> Array:
        """The force that arises when the projection of the landing point shifts by `drift`."""
        if self.face.flat and not self.face.turns:
            return -self.hessian(drift)
        return drift / self.rate - self.hessian(drift)  # the drift may have a part along the face

    def response(self, force: Array) -> Array:
        """The solution u as a linear function of the force, which JAX can transpose."""
        if self.face.flat:
            solve = lambda matvec, rhs: self._solve_flat(matvec, rhs).solution
            return lax.custom_linear_solve(self.hessian, force, solve, symmetric=True)
        solve = lambda matvec, rhs: conjugate_directions(matvec, rhs, rtol=noise(rhs)).solution
        rhs = self.jacobian(force)
        return self.jacobian(lax.custom_linear_solve(self._curved, rhs, solve, symmetric=True))

    def _curved(self, s: Array) -> Array:
        """Putting u = Js clears the pseudo-inverse: (JHJ + (J − J²)/η) s = Jb."""
        u = self.jacobian(s)
        return self.jacobian(self.hessian(u) + (s - u) / self.rate)

    def _solve_flat(self, hessian: Operator, force: Array, **limits: Any) -> Solved:
        """Here J only supplies directions. Its rounding in H would swamp a small curvature."""

        def steer(residual: Array) -> tuple[Array, Array]:
            along = self.jacobian(self.metric * residual)
            return along / self.metric, (detach(self.face.precondition) or self.jacobian)(along)

        return conjugate_directions(hessian, force, steer, rtol=finest(force), **limits)


def finest(like: Array) -> float:
    """How far a residual must fall to show the directions of least curvature.

    They can hold as little as ε of it at the start, and still be most of the solution.
    """
    return epsilon(like) ** 1.5


def step_size(curve: Operator, point: Array, slope: Array, face: Face) -> Array:
    """An η for which x − η·slope shows the face.

    A long step lifts small multipliers above the rounding of x. But the slope's part along the
    face, which is about gap/‖x‖, must not carry the point away. A step of 1/‖H‖ never does.
    A round set has few corners to be carried past, and its curvature shows only in a long step.
    """
    curvature, size = curvature_of(curve, point), norm(point)
    allowed = epsilon(point) ** (1 / 3 if face.is_round else 3 / 4)
    drift = divide(jnp.maximum(face.gap, 0), allowed * size**2, jnp.inf)
    return divide(
        1, jnp.maximum(jnp.minimum(curvature, drift), divide(norm(slope), REACH * size)), 1
    )


def curvature_of(hessian: Operator, like: Array) -> Array:
    """About ‖H‖, by two steps of the power method."""
    probe = hessian(jnp.cos(jnp.arange(like.size, dtype=like.dtype)).reshape(like.shape))
    return norm(hessian(divide(probe, norm(probe))))


def regular(hessian: Operator, like: Array) -> tuple[Operator, Array]:
    """The Hessian without the coordinates where it is infinite, and a mask of the others.

    An objective like x^1.5 has infinite curvature at a bound, where the face holds x still.
    """
    kept = jnp.isfinite(hessian(jnp.ones_like(like)))
    return lambda v: jnp.where(kept, hessian(jnp.where(kept, v, 0)), 0), kept
