"""What the active-set Newton method needs of the face that it works on."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import Module
from jaxcara.iteration.problem import Problem

FORCING = 0.1  # An inexact Newton step cuts the residual, and then the slope, to this share.
MAX_PRODUCTS = 1000  # The most products with the Hessian in one Newton step.


class Direction(NamedTuple):
    """A Newton step along a face.

    Attributes:
        change: The step, as a change of the face's variables.
        vector: The step d, as a change of the point.
        length: The first multiple of it to try.
        is_ray: Whether the Hessian is singular, and d is a descent direction of zero curvature.
        scrambled: The same for `change` with other signs. Little cancels in its product with H, so
            that shows the size of the terms in each entry of Hd.
        products: The number of products with the Hessian that the step took.
    """

    change: Array
    vector: Array
    length: Array
    is_ray: Array
    scrambled: Array
    products: Array


class WorkingFace(Module):
    """A point, and a face of the domain that holds it. Textbooks list its active constraints."""

    patience: ClassVar[int]
    """It stalls after this many major iterations, plus a quarter of all, with no progress."""

    @property
    def variables(self) -> Array:
        """The array that stands for the point: the weights of some atoms, or the point itself."""
        raise NotImplementedError

    @property
    def size(self) -> Array:
        """The number of atoms that span the face, if it is given by atoms."""
        return jnp.int32(0)

    def point(self, problem: Problem, variables: Array | None = None) -> Array:
        """The point that some variables stand for. By default that is the face's own."""
        return self.variables if variables is None else variables

    def is_full(self, problem: Problem) -> Any:
        """Whether the face may need more atoms than it has slots."""
        return False

    def enlarged(
        self, problem: Problem, estimate: Any, wanted: Array, is_solved: Array
    ) -> tuple[Self, Array]:
        """A face that also holds the estimate's vertex, if `wanted`, and whether an atom entered.

        `is_solved` tells whether the point is the minimiser on the present face.
        """
        raise NotImplementedError

    def newton_direction(
        self, problem: Problem, gradient: Array, wanted: Array, is_inexact: Array
    ) -> Direction:
        """The Newton step for the gradient at the point. It is cheaper if `is_inexact`."""
        raise NotImplementedError

    def along(self, problem: Problem, direction: Direction, length: Array) -> tuple[Array, Array]:
        """The variables after a step, and a bound on the longest step that stays in the face.

        A step that leaves the face is projected back onto the domain, and the bound is shorter.
        """
        raise NotImplementedError

    def moved_to(self, variables: Array) -> Self:
        """The face of a new point, which is smaller if that point is on the boundary."""
        raise NotImplementedError
