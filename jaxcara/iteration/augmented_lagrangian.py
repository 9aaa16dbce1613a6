"""The augmented Lagrangian of a saddle problem, which is a smooth function of the point.

For multipliers c and a penalty σ > 0,

    φ(x) = max over y ∈ Y of ⟨y, image(x)⟩ − ‖y − c‖²/2σ + smooth(x)
    y(x) = project(c + σ·image(x)),  which attains that maximum

The method of multipliers minimises φ, and then sets c ← y(x). The polish runs it, the derivative
differentiates it, and `ConditionalSubgradient` solves its subproblems with it.

Reference:
    Rockafellar, "Augmented Lagrangians and Applications of the Proximal Point Algorithm in Convex
    Programming".
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import detach
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.saddle import Saddle
from jaxcara.primitives.reductions import dot, square


class AugmentedLagrangian(Problem):
    """φ.

    Attributes:
        saddle: The nonsmooth problem.
        multipliers: c.
        penalty: σ.
        correction: What is added to y(x), to cancel its rounding error at a known solution.
    """

    saddle: Saddle
    multipliers: Array
    penalty: Array
    correction: Array | None = None

    @classmethod
    def of(
        cls, saddle: Saddle, multipliers: Array, penalty: Array, max_steps: int = 0
    ) -> "AugmentedLagrangian":
        return cls(saddle.domain, saddle.frame, max_steps, saddle, multipliers, penalty)

    def dual(self, point: Array) -> Array:
        """y(x)."""
        return self._dual_for(self.saddle.image(point))

    def __call__(self, point: Array) -> Array:
        """φ(x). Its derivative leaves out the change of y(x), by the envelope theorem."""
        image = self.saddle.image(point)
        dual = self._dual_for(image)
        proximal = detach(square(dual - self.multipliers) / (2 * self.penalty))
        return _envelope(dual, image) - proximal + self.saddle.smooth(point)

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.__call__)(point)

    def _dual_for(self, image: Array) -> Array:
        dual = self.saddle.project_dual(self.multipliers + self.penalty * image)
        return dual if self.correction is None else dual + self.correction


@jax.custom_jvp
def _envelope(dual: Array, image: Array) -> Array:
    return dot(dual, image)


_envelope.defjvps(None, lambda d_image, _, dual, image: jnp.sum(dual * d_image))
