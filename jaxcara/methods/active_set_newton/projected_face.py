"""Faces that a projection reveals. They need no atoms, so they suit any size, and may be curved.

The face is that of project(x − η·g), for the gradient g that the last iteration predicted. That
projection frees the constraints whose multipliers have the wrong sign, and holds the others. But it
rounds every coordinate like the largest, so on badly scaled data it may not find the optimal face.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces
from jaxcara.core.accuracy import half_digits, rounding
from jaxcara.core.numerics import divide, mixed_signs, select
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.newton_system import face_of
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import metric, shifted
from jaxcara.methods.active_set_newton.working_face import MAX_PRODUCTS, Direction, WorkingFace
from jaxcara.primitives.reductions import dot, largest, norm


class ProjectedFace(WorkingFace):
    """A point, with the gradient that shows its face.

    Attributes:
        x: The point, whose entries are the variables.
        gradient: The predicted gradient.
        gap: Its Frank-Wolfe gap.
        extent: The max norm of the way from the point to the oracle's vertex.
    """

    x: Array
    gradient: Array
    gap: Array
    extent: Array

    patience = 2  # A projection changes the whole face at once, so waiting gains little.

    @classmethod
    def of(cls, estimate: Estimate) -> "ProjectedFace":
        point, gap = estimate.point, jnp.abs(estimate.predicted_gap)
        return cls(point, estimate.predicted_gradient, gap, extent=largest(point))

    @property
    def variables(self) -> Array:
        return self.x

    def enlarged(
        self, problem: Problem, estimate: Estimate, wanted: Array, is_solved: Array
    ) -> tuple[Self, Array]:
        displacement = self.x - problem.domain.vertex(estimate.atom).astype(self.x.dtype)
        new = self.of(estimate).replace(x=self.x, extent=largest(displacement))
        return select(wanted, new, self), jnp.array(False)

    def newton_direction(
        self, problem: Problem, gradient: Array, wanted: Array, is_inexact: Array
    ) -> Direction:
        face = face_of(problem.domain, problem.frame, self.x, problem.entropic).replace(
            gap=self.gap
        )
        system = face.at(self.x, self.gradient, problem.hessian(self.x))
        shift, rhs = jnp.zeros_like(gradient), -gradient
        if face.is_curved:  # x may lie a little off that face, so the step first shifts it there
            displacement = system.projected - self.x
            shift = displacement - system.jacobian(displacement)
            rhs = system.rhs_for(shift) + displacement / system.rate + (self.gradient - gradient)
        solved = system.solve(rhs, wanted=wanted, max_steps=MAX_PRODUCTS)

        is_ray = face.flat and solved.descends_along_ray(gradient)
        step = jnp.where(is_ray, solved.ray, shift + solved.solution)
        diameter = divide(2 * jnp.maximum(largest(self.x), self.extent), largest(step), 1)
        length = jnp.where(is_ray, diameter, jnp.minimum(diameter, 1))
        scrambled = mixed_signs(step) * step
        return Direction(step, step, length, jnp.asarray(is_ray), scrambled, solved.steps)

    def along(self, problem: Problem, direction: Direction, length: Array) -> tuple[Array, Array]:
        step = length * direction.vector
        end = shifted(problem, self.x, step / metric(problem, self.x))
        normal = self.x + step - end
        # A path that is curved, by the boundary or by the geometry of KL, may bend a little.
        is_straight = Faces.of(problem.domain).flat & (
            problem.entropic is None or ~problem.entropic
        )
        slack = jnp.where(is_straight, rounding(end), half_digits(end)) * largest(end)
        # The hyperplane through `end` with that normal bounds the domain. The step that crosses it
        # by half the slack ends exactly on the boundary, if that hyperplane is the first one met.
        distance = norm(normal)
        crossing = length - (distance - slack / 2) / dot(normal / distance, direction.vector)
        is_usable = is_straight & (crossing >= 0) & (crossing < length)
        longest = jnp.where(is_usable, crossing, length / 2)
        return end, jnp.where(largest(normal) <= slack, jnp.inf, longest)

    def moved_to(self, variables: Array) -> Self:
        return self.replace(x=variables)
