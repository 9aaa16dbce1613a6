"""A nonsmooth problem as a game between the point and a dual point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import static
from jaxcara.core.numerics import dot, select
from jaxcara.domains.base import descent
from jaxcara.methods.common.problem import Probe, Problem, Tolerance, Verdict
from jaxcara.objectives import Objective


class Saddle(Problem):
    """min over x, max over y of ⟨y, image(x)⟩ + smooth(x).

    Its probes hold the best dual point so far in place of a gradient, and its lower bound in place
    of an atom.
    """

    objective: Objective
    tolerance: Tolerance
    capacity: int = static()

    @property
    def needs_atoms(self) -> bool:
        return self.capacity > 0

    def judge(self, probe: Probe) -> Verdict:
        return self.tolerance.judge(probe)

    def image(self, point: Array) -> Array:
        return self.objective.image(self.frame.leave(point))

    def smooth(self, point: Array) -> Array:
        value = self.objective.smooth(self.frame.leave(point))
        return jnp.zeros((), point.dtype) if value is None else value

    def value(self, point: Array, image: Array) -> Array:
        return self.objective.outer(image) + self.smooth(point)

    def slope(self, point: Array, dual: Array) -> Array:
        """The gradient in x of the game's payoff."""
        return jax.grad(lambda x: dot(dual, self.image(x)) + self.smooth(x))(point)

    def subgradient(self, image: Array) -> Array:
        """A best reply of the dual player."""
        return jax.grad(self.objective.outer)(image)

    def anywhere(self, dual: Array) -> Array:
        """The nearest feasible dual point."""
        return self.objective.project_dual(dual, jnp.zeros_like(dual), jnp.inf)

    def lower_bound(self, point: Array, image: Array, dual: Array, slope: Array) -> Array:
        """The least over the domain of the payoff's tangent at `point`, which is below f."""
        drop = descent(self.domain, point, slope, self.domain.best_atom(slope))
        return dot(dual, image) + self.smooth(point) - drop

    def certify(
        self, point: Array, image: Array, dual: Array, slope: Array, last: Probe | None = None
    ) -> Probe:
        """A probe with the better of this dual point's bound and that of the `last` probe."""
        bound = dual, self.lower_bound(point, image, dual, slope)
        if last is not None:
            bound = select(bound[1] > last.atom, bound, (last.gradient, last.atom))
        value = self.value(point, image)
        return Probe(point, value, *bound, value - bound[1])

    def probe(self, point: Array, evaluation: Any = None) -> Probe:
        image = self.image(point)
        dual = self.subgradient(image)
        return self.certify(point, image, dual, self.slope(point, dual))


def as_saddle(problem: Problem, method: object) -> Saddle:
    """Checks that a method for nonsmooth problems has been given one."""
    if not isinstance(problem, Saddle):
        raise TypeError(
            f"`method` is {type(method).__name__}, which is for `jc.minimize_nonsmooth`."
        )
    return problem
