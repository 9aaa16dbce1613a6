"""Faces that are spanned by atoms. The variables are their weights w, with the constraints w ≥ 0.

With the atoms' vertices as the rows of A, the Newton step is the change δ of weights with

    (A H Aᵀ) δ = −A g + λ·1,    Σδ = 0.

The ratio test is exact, and each weight keeps its own relative precision. So no scaling of the data
slows the method down. But a step can cost one product with H for each atom.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import beyond_all_digits
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import divide, epsilon
from jaxcara.iteration.corral import LONG, Corral, margins, positive
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import interior
from jaxcara.methods.active_set_newton.working_face import (
    FORCING,
    MAX_PRODUCTS,
    Direction,
    WorkingFace,
)
from jaxcara.primitives.conjugate_gradients import conjugate_gradients
from jaxcara.primitives.reductions import argmin, dot, largest, norm, total
from jaxcara.primitives.slots import find_slot

_INEXACT_PRODUCTS = 12  # The most products with H in an inexact, preconditioned Newton step.


class AtomFace(WorkingFace):
    """The hull of the atoms that have weight. An atom enters with a negligible positive weight."""

    active: ActiveSet

    patience = 30  # Atoms enter one at a time, so progress can pause for long.

    @property
    def variables(self) -> Array:
        return self.active.weights

    @property
    def size(self) -> Array:
        return self.active.size

    def point(self, problem: Problem, variables: Array | None = None) -> Array:
        return problem.domain.combine(self.active.atoms, super().point(problem, variables))

    def inner(self, problem: Problem, vector: Array) -> Array:
        """A·vector, with zeros in the free slots."""
        used = self.active.occupied
        return jnp.where(used, problem.domain.inner(self.active.atoms, used, vector), 0)

    def is_full(self, problem: Problem) -> Any:
        return problem.is_short_of_atoms(self.active.capacity) and self.size == self.active.capacity

    def enlarged(
        self, problem: Problem, estimate: Any, wanted: Array, is_solved: Array
    ) -> tuple[Self, Array]:
        active, _, entering = self._stored(estimate.atom, wanted)
        return self._with_weight(active, entering)

    def newton_direction(
        self, problem: Problem, gradient: Array, wanted: Array, is_inexact: Array
    ) -> Direction:
        hessian, slopes = problem.hessian(self.point(problem)), self._slopes(problem, gradient)
        is_inexact &= self._is_factored
        # In exact arithmetic one product for each atom is enough. The rest allow for rounding.
        most = min(2 * len(slopes) + 8, MAX_PRODUCTS)
        solved = conjugate_gradients(
            lambda change: self.inner(problem, hessian(self.point(problem, change))),
            -slopes,
            lambda residual: self._precondition(problem, residual, wanted & is_inexact),
            rtol=jnp.where(is_inexact, FORCING, beyond_all_digits(slopes)),
            max_steps=jnp.where(is_inexact, _INEXACT_PRODUCTS, most),
            wanted=wanted,
        )
        is_ray = solved.descends_along_ray(slopes)
        change = jnp.where(is_ray, solved.ray, solved.last)
        # Where f is almost linear, the step is so long that only its direction means anything.
        size = largest(change)
        is_huge, overflows = ~(size * epsilon(size) < 1), ~jnp.isfinite(size / epsilon(size))
        change = jnp.where(overflows, -slopes, change / jnp.where(is_huge, size, 1))
        change, is_ray = self._balanced(problem, change), is_ray | is_huge
        longest = jnp.min(self._limits(change))
        length = jnp.where(is_ray & (longest < jnp.inf), longest, 1)
        both = jnp.stack([change, jnp.abs(change)])
        vector, scrambled = jax.vmap(lambda change: self.point(problem, change))(both)
        return Direction(change, vector, length, is_ray, scrambled, solved.steps)

    def along(self, problem: Problem, direction: Direction, length: Array) -> tuple[Array, Array]:
        limits = self._limits(direction.change)
        weights = self._added(length * direction.change, limits <= length)
        return weights / total(weights), jnp.min(limits)

    def moved_to(self, variables: Array) -> Self:
        return self.replace(active=self.active.replace(weights=variables))

    @property
    def _is_factored(self) -> Any:
        return False

    def _slopes(self, problem: Problem, gradient: Array) -> Array:
        return self.inner(problem, gradient)

    def _metric(self, problem: Problem) -> Array:
        """The diagonal preconditioner: about 1/curvature for each atom, and zero in a free slot."""
        return self.active.occupied.astype(self.variables.dtype)

    def _precondition(
        self, problem: Problem, residual: Array, is_inexact: Array
    ) -> tuple[Array, Array]:
        # One projection leaves the rounding error of a large mean, which the second removes.
        shares = self._shares(problem)
        residual = jnp.where(shares > 0, residual - dot(shares, residual), 0)
        return residual, self._balanced(problem, shares * residual)

    def _balanced(self, problem: Problem, change: Array) -> Array:
        """The projection of a change of weights onto those with Σδ = 0."""
        shares = self._shares(problem)
        return jnp.where(shares > 0, change - shares * total(change), 0)

    def _shares(self, problem: Problem) -> Array:
        metric = self._metric(problem)
        return metric / total(metric)

    def _limits(self, change: Array) -> Array:
        """The ratio test: for each weight, the length of step at which it reaches zero."""
        return jnp.where(change < 0, divide(self.active.weights, -change), jnp.inf)

    def _added(self, change: Array, leaving: Array) -> Array:
        """The weights plus a change, with exact zeros for the atoms that are leaving."""
        weights = positive(self.active.weights + change)
        return jnp.where(self.active.occupied & ~leaving, weights, 0)

    def _stored(self, atom: Any, wanted: Array) -> tuple[ActiveSet, Array, Array]:
        """The atoms with this one among them, its slot, and a mask of that slot if it was free."""
        slot = find_slot(self.active, atom)
        entering = self.active.at(slot) & ~self.active.occupied & wanted
        return self.active.store_at(entering, atom), slot, entering

    def _with_weight(self, active: ActiveSet, entering: Array) -> tuple[Self, Array]:
        weights = jnp.where(entering, positive(active.weights), active.weights)
        return self.replace(active=active.replace(weights=weights)), jnp.any(entering)


class FactoredFace(AtomFace):
    """The same, with a factorisation of the atoms that keeps them affinely independent.

    The factor inverts A Aᵀ on the changes of weights, so it preconditions the inexact solves. Exact
    ones do without, since it mixes the rounding of large weights into small ones. It is updated for
    one atom at a time, so here a step never passes the boundary.
    """

    corral: Corral

    def enlarged(
        self, problem: Problem, estimate: Any, wanted: Array, is_solved: Array
    ) -> tuple[Self, Array]:
        active, slot, entering = self._stored(estimate.atom, wanted)
        corral, _ = self.corral.add(problem.domain, active, slot, jnp.any(entering))
        # At the face's minimiser, a better vertex cannot depend on the atoms. If the factor says
        # that it does, they differ only in coordinates too small for it, and it enters anyway.
        entering &= corral.members | is_solved
        return self.replace(corral=corral)._with_weight(active, entering)

    def newton_direction(
        self, problem: Problem, gradient: Array, wanted: Array, is_inexact: Array
    ) -> Direction:
        direction = super().newton_direction(problem, gradient, wanted, is_inexact)
        length = jnp.minimum(direction.length, jnp.min(self._limits(direction.change)))
        return direction._replace(length=length)

    def along(self, problem: Problem, direction: Direction, length: Array) -> tuple[Array, Array]:
        limits = self._limits(direction.change)
        leaving = self.active.at(argmin(limits)) & (limits <= length)
        weights = self._added(length * direction.change, leaving)
        return weights / total(weights), jnp.min(limits)

    def moved_to(self, variables: Array) -> Self:
        leaving = self.corral.members & (variables == 0)
        corral = self.corral.drop(argmin(~leaving), jnp.any(leaving))
        return super().moved_to(variables).replace(corral=corral)

    @property
    def _is_factored(self) -> Array:
        return jnp.all(self.corral.members == self.active.occupied)

    @property
    def _mean_length(self) -> Array:
        return dot(self.active.weights, self.corral.lengths)

    def _slopes(self, problem: Problem, gradient: Array) -> Array:
        margin = margins(self.corral.lengths, self._mean_length, norm(gradient))
        return super()._slopes(problem, gradient) - margin

    def _metric(self, problem: Problem) -> Array:
        shortness = jnp.minimum(divide(LONG * self._mean_length, self.corral.lengths, 1), 1)
        return super()._metric(problem) * shortness**2

    def _precondition(
        self, problem: Problem, residual: Array, is_inexact: Array
    ) -> tuple[Array, Array]:
        residual, plain = super()._precondition(problem, residual, is_inexact)
        return residual, jnp.where(is_inexact, self.corral.project(residual, is_inexact), plain)


class SimplexFace(AtomFace):
    """A face of the simplex. There a point is its own weights, and A is the identity.

    For an objective like an entropy, the weights span many orders of magnitude. Then they are
    their own preconditioner, and a step multiplies each by exp(t·δ/w), which never reaches zero.
    """

    def point(self, problem: Problem, variables: Array | None = None) -> Array:
        return self.variables if variables is None else variables

    def inner(self, problem: Problem, vector: Array) -> Array:
        return jnp.where(self.active.occupied, vector, 0)

    def is_full(self, problem: Problem) -> Any:
        return False

    def enlarged(
        self, problem: Problem, estimate: Any, wanted: Array, is_solved: Array
    ) -> tuple[Self, Array]:
        is_at_vertex = problem.domain.vertex(estimate.atom) > 0
        return self._with_weight(self.active, is_at_vertex & ~self.active.occupied & wanted)

    def along(self, problem: Problem, direction: Direction, length: Array) -> tuple[Array, Array]:
        if problem.entropic is None:
            return super().along(problem, direction, length)
        weights, change = interior(self.variables), length * direction.change
        # No weight grows past e, so that the exponential cannot overflow.
        grown = interior(weights * jnp.exp(jnp.minimum(change / weights, 1 - jnp.log(weights))))
        limits = jnp.where(problem.entropic, jnp.inf, self._limits(direction.change))
        weights = jnp.where(problem.entropic, grown, self._added(change, limits <= length))
        return weights / total(weights), jnp.min(limits)

    def _metric(self, problem: Problem) -> Array:
        ones = super()._metric(problem)
        if problem.entropic is None:
            return ones
        return jnp.where(problem.entropic, self.variables, ones)
