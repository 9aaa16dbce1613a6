"""A nonsmooth problem as a saddle-point problem, or a game between the point and a dual point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import static
from jaxcara.core.numerics import epsilon, mixed_signs, select
from jaxcara.domains.gaps import descent
from jaxcara.iteration.problem import Assessment, Problem, Tolerance
from jaxcara.objectives import Objective
from jaxcara.primitives.reductions import dot


class Bracket(NamedTuple):
    """A point with its value, and a dual point with the lower bound that it proves."""

    point: Array
    value: Array
    dual: Array
    bound: Array

    @property
    def gap(self) -> Array:
        return self.value - self.bound

    def with_better_bound(self, other: "Bracket") -> "Bracket":
        theirs = other.dual, other.bound
        dual, bound = select(self.bound > other.bound, (self.dual, self.bound), theirs)
        return self._replace(dual=dual, bound=bound)


class Saddle(Problem):
    """min over x, max over y of ⟨y, image(x)⟩ + smooth(x). Its probes are brackets."""

    objective: Objective
    tolerance: Tolerance | None
    capacity: int = static()

    @property
    def needs_atoms(self) -> bool:
        return self.capacity > 0

    def judge(self, probe: Bracket) -> Assessment:
        assert self.tolerance is not None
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

    def best_response(self, point: Array, dual: Array) -> Any:
        """The oracle's atom for that gradient."""
        return self.domain.best_atom(self.slope(point, dual))

    def subgradient(self, image: Array) -> Array:
        """A subgradient of `outer`, which is a best response of the dual player."""
        return jax.grad(self.objective.outer)(image)

    def project_dual(self, dual: Array) -> Array:
        """The nearest feasible dual point."""
        return self.objective.project_dual(dual, jnp.zeros_like(dual), jnp.inf)

    def image_rounding(self, point: Array) -> Array:
        """About the rounding error of each entry of the image Ax + b, which is ε(|A||x| + |b|).

        A is known only by its products, so this tries |x| with two patterns of signs.
        """
        point = self.frame.leave(point)
        probes = jnp.stack([0 * point, jnp.abs(point), mixed_signs(point) * point])
        offset, plain, mixed = jax.vmap(self.objective.image)(probes)
        products = jnp.maximum(jnp.abs(plain - offset), 2 * jnp.abs(mixed - offset))
        return epsilon(point) * (jnp.abs(offset) + products)

    def bracket(self, point: Array, image: Array, dual: Array, slope: Array) -> Bracket:
        """The bound is the least over the domain of the payoff's tangent, which is below f."""
        drop = descent(self.domain, point, slope, self.domain.best_atom(slope))
        bound = dot(dual, image) + self.smooth(point) - drop
        return Bracket(point, self.value(point, image), dual, bound)

    def examine(
        self, point: Array, dual: Array | None = None, last: Bracket | None = None
    ) -> Bracket:
        """The point's bracket for `dual` or a subgradient, with the `last` bound if better."""
        image = self.image(point)
        dual = self.subgradient(image) if dual is None else dual
        bracket = self.bracket(point, image, dual, self.slope(point, dual))
        return bracket if last is None else bracket.with_better_bound(last)

    def probe(self, point: Array, evaluation: Any = None) -> Any:
        return self.examine(point)


def as_saddle(problem: Problem, method: object) -> Saddle:
    """Checks that a method for nonsmooth problems has been given one."""
    if not isinstance(problem, Saddle):
        raise TypeError(
            f"`method` is {type(method).__name__}, which is for `jc.minimize_nonsmooth`."
        )
    return problem
