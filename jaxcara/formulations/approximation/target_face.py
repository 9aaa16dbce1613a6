"""Keeps the atoms of an approximation on the face where its target is zero.

If a target x lies in the domain, so do all vertices that combine into it on that face, and for any
direction g one of them has ⟨g, v − x⟩ ≤ 0. That is all that a method's guarantee asks of an oracle.
So the oracle keeps to the face until its answer there proves that the target is outside.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import most_digits
from jaxcara.core.batching import when
from jaxcara.core.numerics import dual_exponent
from jaxcara.domains.base import Domain
from jaxcara.primitives.reductions import dot, norm


class TargetFace(NamedTuple):
    """The face on which the target's zeros are zero.

    Attributes:
        masked: Those coordinates, or none if they do not mark a face.
        margin: The distance from that face within which the target counts as lying on it.
    """

    masked: Array
    margin: Array

    @classmethod
    def of(cls, domain: Domain, zeros: Array, target: Array, goal: Any) -> "TargetFace":
        """The face of a `target`, which is given in a frame's coordinates like the `goal`."""
        is_face = when(
            jnp.any(zeros), lambda: Structure.of(domain).can_avoid(zeros, target), jnp.array(False)
        )
        margin = jnp.maximum(most_digits(target) * (1 + norm(target)) / 2, goal / 2)
        return cls(zeros & is_face, jnp.where(is_face, margin, 0))

    def costs(self, direction: Array) -> Array:
        """The direction, with a cost of +inf on the zeros."""
        return jnp.where(self.masked, jnp.inf, direction)

    def best_atom(self, view: Domain, direction: Array, target: Array, p: float) -> Any:
        """The best atom of the face, or of the whole domain if the target is off the face."""
        atom = view.best_atom(self.costs(direction))
        height = dot(direction, view.vertex(atom).astype(target.dtype) - target)
        is_off = (self.margin > 0) & (height > self.margin * norm(direction, dual_exponent(p)))
        return when(is_off, lambda: view.best_atom(direction), atom)
