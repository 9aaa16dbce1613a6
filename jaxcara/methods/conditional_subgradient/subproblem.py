"""The subproblem (11) of Ravi, Collins and Singh, and what a solver of it returns."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcara.core.active_set import ActiveSet
from jaxcara.iteration.saddle import Saddle
from jaxcara.primitives.reductions import dot


class Subproblem(NamedTuple):
    """min over s, max over y of ⟨y, image(s) − image(x)⟩ + ⟨∇smooth(x), s − x⟩.

    Here y ranges over the subgradients of the objective's `outer` within ε of image(x). Each stands
    for one d in T(x, ε).

    Attributes:
        saddle: The problem that is being solved.
        point: x.
        image: image(x).
        tilt: ∇smooth(x).
        radius: ε.
        spread: How far the image ranges over the domain, which is the unit of ε.
    """

    saddle: Saddle
    point: Array
    image: Array
    tilt: Array
    radius: Array
    spread: Array

    @classmethod
    def at(cls, saddle: Saddle, point: Array, radius: Array, spread: Array) -> "Subproblem":
        tilt = jax.grad(saddle.smooth)(point)
        return cls(saddle, point, saddle.image(point), tilt, radius=radius, spread=spread)

    def slack(self, dual: Array) -> Array:
        """outer(z) − ⟨y, z⟩ at z = image(x). It is zero if y is a subgradient at z itself.

        The gap that y proves is this, plus the descent that the subproblem offers against y.
        """
        return self.saddle.objective.outer(self.image) - dot(dual, self.image)


class Direction(NamedTuple):
    """An answer to a subproblem.

    Attributes:
        atoms: s, as a convex combination.
        goal: s, as a point.
        dual: A y that is best against s, or nearly so.
        lower: The least value that any s has against that y. No s descends by more than −lower.
        warm: What the solver starts the next subproblem from.
    """

    atoms: ActiveSet
    goal: Array
    dual: Array
    lower: Array
    warm: Any
