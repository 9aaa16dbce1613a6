"""What a projection aims at: a point y, or its mirror image θ = φ'(y)."""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach
from jaxcara.divergences import Divergence


class BregmanTarget(Module):
    """The objective D(x, y), or if it is `mirrored`, Σφ(x) − ⟨θ, x⟩.

    The two differ by a constant that depends on y alone, and that can overflow where θ does not.
    """

    divergence: Divergence
    given: Array
    mirrored: bool = static()

    @property
    def theta(self) -> Array:
        """θ. It is +∞ for an entry of +∞, which is invalid even if φ' has a finite limit there."""
        if self.mirrored or self.divergence.is_euclidean:
            return self.given
        return jnp.where(self.given == jnp.inf, jnp.inf, self.divergence.mirror(self.given))

    @property
    def masked(self) -> Array:
        return detach(self).theta == -jnp.inf

    def made_valid(self) -> "BregmanTarget":
        """The same, with bad entries replaced so that they cannot reach a batch's gradients."""
        return self.replace(given=jnp.where(detach(self).theta < jnp.inf, self.given, 0.5))

    def __call__(self, point: Array) -> Array:
        """The objective. Masked coordinates count for nothing."""
        absent = ~jnp.isfinite(detach(self).theta)
        x, given = jnp.where(absent, 0.5, point), jnp.where(absent, 0.5, self.given)
        if not self.mirrored:
            return jnp.sum(self.divergence.terms(x, given))
        inside = x + detach(self.divergence.interior(x) - x)
        return jnp.sum(jnp.where(absent, 0, self.divergence.potential(inside) - given * x))
