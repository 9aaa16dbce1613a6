"""Newton's equation on the face of a domain that holds a minimiser.

A minimiser is a fixed point, x = project(x − ηM∇f(x)), for every η > 0, where M is the inverse
metric of the projection. The projection's Jacobian J there describes the face. On a polytope, J
projects onto the face's directions. On a curved boundary, its eigenvalues below one give the
curvature. With the Hessian H, the linearised KKT conditions for a step u in J's range are

    (H + (J⁺ − I)/η) u = b + a normal of the face.

For the polish, b is minus the gradient. For a derivative, it is minus the gradient's change.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.capabilities import Faces, Projection
from jaxcara.core.accuracy import beyond_all_digits, noise
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, divide, epsilon
from jaxcara.divergences import KL, Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.iteration.projecting import interior
from jaxcara.primitives.conjugate_gradients import LinearSolution, Operator, conjugate_gradients
from jaxcara.primitives.reductions import norm

LONGEST_STEP = 16  # A step this many times the point's size still leaves most of its digits.


class Face(Module):
    """A way to find the face at a point.

    Attributes:
        project: A callable pytree that maps `(y, point, gradient)` to the projection of y. It
            need only be right near a step from `point` against `gradient`.
        flat: Whether the face is known to be flat.
        gradient: The gradient at the exact minimiser, if that is better known than the point's.
        gap: The Frank-Wolfe gap of that gradient, which bounds its part along the face.
        metric: The diagonal of M, for a flat face. By default it is the identity.
        precondition: A callable pytree that roughly inverts H on a flat face, if one is known.
        is_curved: Whether `project` is the exact projection onto a set with a curved boundary.
        turns: Whether the domain's arrays can tilt a flat face, and not just shift it.
        solver: A callable pytree that maps H and b to the solution u on a flat face, for
            derivatives. With it, `project` need only show how the domain's arrays shift the face.
    """

    project: Any
    flat: bool = static()
    gradient: Array | None = None
    gap: Array | float = jnp.inf
    metric: Array | None = None
    precondition: Any = None
    is_curved: bool = static(default=False)
    turns: bool = static(default=False)
    solver: Any = None

    def at(self, point: Array, gradient: Array, hessian: Operator) -> "NewtonSystem":
        """The equation at a point, where the objective has this gradient and Hessian."""
        if self.gradient is not None:
            gradient = detach(self.gradient) + (gradient - detach(gradient))
        return NewtonSystem(self, point, gradient, hessian)


def face_of(domain: Domain, frame: Frame, point: Array, entropic: Array | None = None) -> Face:
    """The face of a domain that can project locally, in a frame's coordinates."""
    metric = None
    if entropic is not None:
        metric = jnp.where(entropic, interior(frame.leave(point)), 1)
    flat, project = Faces.of(domain).flat, Partial(_project, domain, frame, entropic)
    is_curved = not flat and Projection.of(domain, Euclidean())
    return Face(project, flat, metric=metric, is_curved=is_curved, turns=Faces.of(domain).turning)


def _project(
    domain: Domain, frame: Frame, entropic: Any, y: Array, point: Array, gradient: Array
) -> Array:
    y, point = frame.leave(y), frame.leave(point)
    project_locally = Faces.of(domain).project_locally
    assert project_locally is not None
    nearest = project_locally(y, point, gradient)
    if entropic is not None:
        # To first order, the mirror image of y is log x + (y − x)/x.
        x = jnp.where(entropic, interior(point), 1)
        nearest = jnp.where(
            entropic,
            Projection.unchecked(domain).project(jnp.log(x) + (y - point) / x, KL()),
            nearest,
        )
    return frame.enter(nearest)


class NewtonSystem:
    """Newton's equation on a face. It holds closures, so it lives within one trace.

    Attributes:
        rate: η.
        gradient_step: x − ηMg.
        projected: Its projection.
        jacobian: The product with J.
    """

    def __init__(self, face: Face, point: Array, gradient: Array, hessian: Operator) -> None:
        self.face, self.hessian = face, hessian
        self.metric = 1 if face.metric is None else detach(face.metric)
        scaled = lambda direction: self.metric * hessian(direction)
        self.rate = detach(_rate(scaled, point, self.metric * gradient, face))
        self.gradient_step = point - self.rate * self.metric * gradient
        self.anchor = detach((point, gradient))
        self.projected, self.jacobian = jax.linearize(
            lambda y: face.project(y, *self.anchor), self.gradient_step
        )

    def solve(self, rhs: Array, **limits: Any) -> LinearSolution:
        """The solution u. The `limits` are those of `conjugate_gradients`."""
        if self.face.flat:
            return self._solve_flat(self.hessian, rhs, **limits)
        found = conjugate_gradients(self._curved, self.jacobian(rhs), rtol=noise(rhs), **limits)
        return found._replace(solution=self.jacobian(found.solution))

    def solve_linearly(self, rhs: Array) -> Array:
        """The solution u as a linear function of b, which JAX can transpose."""
        if self.face.flat:
            solve = lambda matvec, rhs: self._solve_flat(matvec, rhs).solution
            return lax.custom_linear_solve(
                self.hessian, rhs, detach(self.face.solver) or solve, symmetric=True
            )
        solve = lambda matvec, rhs: conjugate_gradients(matvec, rhs, rtol=noise(rhs)).solution
        rhs = self.jacobian(rhs)
        return self.jacobian(lax.custom_linear_solve(self._curved, rhs, solve, symmetric=True))

    def rhs_for(self, shift: Array) -> Array:
        """The b that arises when the projection of the gradient step moves by `shift`."""
        if self.face.flat and not self.face.turns:
            return -self.hessian(shift)
        return shift / self.rate - self.hessian(shift)  # the shift may have a part along the face

    def _curved(self, s: Array) -> Array:
        """Putting u = Js clears the pseudo-inverse: (JHJ + (J − J²)/η) s = Jb."""
        u = self.jacobian(s)
        return self.jacobian(self.hessian(u) + (s - u) / self.rate)

    def _solve_flat(self, hessian: Operator, rhs: Array, **limits: Any) -> LinearSolution:
        """Here J only projects the residual. As a factor of H, it would round small curvatures."""

        def precondition(residual: Array) -> tuple[Array, Array]:
            along = self.jacobian(self.metric * residual)
            return along / self.metric, (detach(self.face.precondition) or self.jacobian)(along)

        return conjugate_gradients(
            hessian, rhs, precondition, rtol=beyond_all_digits(rhs), **limits
        )


def _rate(hessian: Operator, point: Array, slope: Array, face: Face) -> Array:
    """An η for which the projection of x − η·slope shows the face.

    A long step lifts small multipliers above the rounding of x. But the slope's part along the
    face, which is about gap/‖x‖, must not carry the point to another face. A step of 1/‖H‖ never
    does. A curved set has few corners to be carried past, and shows its curvature only in a long
    step, so there the point may move further.
    """
    curvature, size = curvature_of(hessian, point), norm(point)
    allowed_move = epsilon(point) ** (1 / 3 if face.is_curved else 3 / 4)
    by_gap = divide(jnp.maximum(face.gap, 0), allowed_move * size**2, jnp.inf)
    by_length = divide(norm(slope), LONGEST_STEP * size)
    return divide(1, jnp.maximum(jnp.minimum(curvature, by_gap), by_length), 1)


def curvature_of(hessian: Operator, like: Array) -> Array:
    """About ‖H‖, by two steps of the power method."""
    probe = hessian(jnp.cos(jnp.arange(like.size, dtype=like.dtype)).reshape(like.shape))
    return norm(hessian(divide(probe, norm(probe))))
