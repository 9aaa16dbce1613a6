"""A convex quadratic program: minimise ⟨g, x − c⟩ + ½(x − c)ᵀH(x − c), with low ≤ Kx ≤ high.

A point x and multipliers y solve it if they meet the KKT conditions:

    stationarity        g + H(x − c) + Kᵀy = 0
    feasibility         low ≤ Kx ≤ high
    complementarity     yᵢ > 0 only where (Kx)ᵢ = highᵢ,  and yᵢ < 0 only where (Kx)ᵢ = lowᵢ

    solve.py         solves it, by a kernel on a CPU and otherwise by `multipliers.py`
    semismooth.py    takes one Newton step of that method
    optimality.py    measures how well the conditions hold
    rays.py          proves that there is no solution
    face.py          solves the linear system that is left once the binding constraints are known
    derivative.py    differentiates a solution
    polyhedra.py     uses all this for a projection and an oracle
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import divide, epsilon, matmul
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.reductions import largest, norm

_LEAST_WEIGHT = 2.0**-7  # No primal weight is below about this share of their root mean square.


class Hessian(NamedTuple):
    """A symmetric positive semidefinite matrix. If `entries` has one row, that is its diagonal."""

    entries: Array

    @property
    def is_diagonal(self) -> bool:
        return len(self.entries) == 1

    @property
    def diagonal(self) -> Array:
        stride = 1 if self.is_diagonal else len(self.entries) + 1
        return lax.slice_in_dim(self.entries.ravel(), 0, None, stride)  # This needs no gather.

    def dense(self) -> Array:
        return jnp.diag(self.diagonal) if self.is_diagonal else self.entries

    def times(self, x: Array) -> Array:
        return self.diagonal * x if self.is_diagonal else matmul(self.entries, x)

    def terms(self, x: Array) -> Array:
        """|H||x|."""
        return Hessian(jnp.abs(self.entries)).times(jnp.abs(x))

    def rounding(self) -> Array:
        """A diagonal D with −D ⪯ E ⪯ D for any error |E| ≤ ε|H|, by Gershgorin's theorem."""
        roots = jnp.sqrt(jnp.abs(self.diagonal))
        return epsilon(roots) * roots * self.terms(divide(1, roots))


class Program(NamedTuple):
    """The program.

    Attributes:
        hessian: H, without the damping, so that a batch can share it.
        gradient: g.
        centre: c.
        damping: A vector to add to the diagonal of H.
        constraints: K and the limits. The entries of K should be at most about one.
        size: A size that x is expected to reach. Errors far below it do not count.
    """

    hessian: Hessian
    gradient: Array
    centre: Array
    damping: Array
    constraints: Constraints
    size: Array

    @classmethod
    def of(
        cls, hessian: Hessian, gradient: Array, centre: Array, constraints: Constraints
    ) -> "Program":
        """The program without damping. Its size errs low, which only tightens the tolerances."""
        low, high = constraints.low, constraints.high
        sides = jnp.abs(jnp.concatenate([low, high]))
        smallest_limit = jnp.min(jnp.where(sides > 0, sides, jnp.inf))
        unconstrained = largest(divide(gradient, hessian.diagonal, jnp.inf))
        size = jnp.minimum(smallest_limit, jnp.where(unconstrained > 0, unconstrained, jnp.inf))
        # x is at least as large as any limit that the origin breaks.
        forced = jnp.maximum(jnp.max(jnp.maximum(low, -high)), largest(centre))
        size = jnp.where(
            size < jnp.inf, jnp.maximum(size, forced), jnp.where(forced > 0, forced, 1)
        )
        return cls(hessian, gradient, centre, jnp.zeros_like(gradient), constraints, size)

    @property
    def has_no_objective(self) -> Array:
        """Whether every feasible point is a solution, with multipliers of zero."""
        return largest(self.gradient) + largest(self.hessian.entries) + largest(self.damping) == 0

    def hessian_times(self, x: Array) -> Array:
        return self.hessian.times(x) + self.damping * x

    def gradient_at(self, x: Array) -> Array:
        return self.gradient + self.hessian_times(x - self.centre)

    def primal_weights(self, x: Array, y: Array) -> Array:
        """For each variable, the terms of its stationarity condition, over the typical entry of x.

        That has the units of a curvature, and stands in for one where H has little.
        """
        on_rows = jnp.abs(self.constraints.split(y)[0])
        terms = jnp.abs(self.gradient_at(x)) + matmul(on_rows, jnp.abs(self.constraints.rows))
        floor = _LEAST_WEIGHT * norm(terms)
        weights = (len(x) ** 0.5 * terms + floor) / jnp.maximum(norm(x), self.size)
        return jnp.where(floor > 0, weights, (self.hessian.diagonal <= 0).astype(weights.dtype))


class Pair(NamedTuple):
    """A point x and its multipliers y, or a change of both."""

    point: Array
    multipliers: Array

    @classmethod
    def at(cls, point: Array, constraints: Constraints) -> "Pair":
        """A point at which no constraint binds."""
        return cls(point, jnp.zeros_like(constraints.low))


class Result(NamedTuple):
    """How a solve ended.

    Attributes:
        pair: The answer. If the program is unbounded, its point is some feasible one.
        ray: A direction along which the objective then falls without end, and otherwise zero.
        status: `SUCCESS`, which is yet to be certified, `STALLED`, `INFEASIBLE` or `UNBOUNDED`.
    """

    pair: Pair
    ray: Array
    status: Array
