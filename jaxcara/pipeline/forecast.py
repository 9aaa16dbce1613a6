"""What a Newton step on a face says about the minimiser.

Rounding x changes its gradient by about ε‖H‖‖x‖. On badly scaled data that hides which face is
optimal, and keeps the gap far above the error. But if d is the Newton step, then

    g + Hd

is the gradient at x + d, a point that is never rounded. Its Frank-Wolfe gap is down to the
rounding of g itself if the face is right, and otherwise names the vertex to add.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, most_digits, noise, rounding
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.primitives.reductions import dot, largest


class Forecast(NamedTuple):
    """The end of a Newton step, examined.

    Attributes:
        start: Where the step starts.
        step: The step d.
        gradient: The gradient at its end.
        atom: The oracle's answer to it.
        gap: Its Frank-Wolfe gap.
        terms: The size of the products that the gap sums, Σ|gᵢ|(|xᵢ| + |vᵢ|).
        blur: The rounding that the product Hd adds to the gap.
        decrement: −⟨g, d⟩, which is twice the decrease that the step promises.
        near: Whether the step is so short that all this can be trusted.
    """

    start: Array
    step: Array
    gradient: Array
    atom: Any
    gap: Array
    terms: Array
    blur: Array
    decrement: Array
    near: Array

    @classmethod
    def of(cls, problem: Problem, probe: Probe) -> "Forecast":
        """The forecast of no step at all."""
        terms = product_terms(problem, probe.point, probe.gradient, probe.atom)
        zero = jnp.zeros_like(terms)
        return cls(
            probe.point,
            jnp.zeros_like(probe.point),
            probe.gradient,
            probe.atom,
            probe.gap,
            terms,
            zero,
            zero,
            jnp.array(True),
        )

    @classmethod
    def after(
        cls, problem: Problem, here: Any, step: Array, end: Array, stiffness: Array
    ) -> "Forecast":
        """The forecast of a step from the point, value and gradient `here`.

        Args:
            problem: The problem.
            here: Where the step starts.
            step: The step.
            end: A point of the domain that is `here.point + step` but for rounding.
            stiffness: About how large the terms of Hd can be, in a product with a vertex.
        """
        # The step was solved with the Hessian at its start. Taking the one at its end turns any
        # failure of the quadratic model into gap.
        gradient = here.gradient + problem.hessian(end)(step)
        atom = problem.best_atom(gradient)
        way = here.point - problem.domain.vertex(atom).astype(step.dtype) + step
        terms = product_terms(
            problem, here.point, jnp.maximum(abs(here.gradient), abs(gradient)), atom
        )
        decrement = jnp.abs(dot(here.gradient, step))
        near = decrement <= most_digits(step) * jnp.abs(here.value)
        near |= largest(step) <= half_digits(step) * largest(here.point)  # for a value near zero
        blur = noise(step) * stiffness
        return cls(
            here.point, step, gradient, atom, dot(gradient, way), terms, blur, decrement, near
        )

    @property
    def is_exact(self) -> Array:
        """Whether no vertex is better by more than the usual rounding, so that work can stop."""
        return self.near & (self.gap <= noise(self.gap) * self.terms + self.blur)

    @property
    def is_rounding(self) -> Array:
        """Whether rounding can explain the whole gap."""
        return self.near & (self.gap <= rounding(self.gap) * self.terms + self.blur)

    @property
    def is_final(self) -> Array:
        """Whether the gap is rounding, and not just the blur of a step that is still long."""
        short = largest(self.step) <= rounding(self.gap) * largest(self.start)
        return self.is_rounding & (short | (self.blur <= rounding(self.gap) * self.terms))

    @property
    def excess(self) -> Array:
        """A bound on how far the start of the step is above the optimum."""
        return jnp.where(self.near, jnp.maximum(self.gap, 0) + self.decrement + self.blur, jnp.inf)


def product_terms(problem: Problem, point: Array, gradient: Array, atom: Any) -> Array:
    """Σ|gᵢ|(|xᵢ| + |vᵢ|), in proportion to which a gap is rounded."""
    sizes = jnp.abs(point) + jnp.abs(problem.domain.vertex(atom).astype(point.dtype))
    return dot(jnp.where(sizes == 0, 0, jnp.abs(gradient)), sizes)
