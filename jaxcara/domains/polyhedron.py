"""Sets given by linear constraints."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Projection, Record
from jaxcara.core.checks import as_per_item, as_shaped, cast, working_dtype
from jaxcara.core.numerics import detach, matmul
from jaxcara.core.operators import as_matrix, dense
from jaxcara.core.status import Status
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.primitives.constraints import Constraints
from jaxcara.primitives.linear_program import Vertex, linear_program
from jaxcara.primitives.quadratic_program import duality_gap, nearest_point
from jaxcara.primitives.reductions import all_finite


class Polyhedron(Domain):
    """The vectors x with Ax ≤ b, Cx = d and lower ≤ x ≤ upper. An atom is the vertex.

    The oracle and the Euclidean projection are exact, and derivatives reach all the arrays. Rows
    may be redundant, zero or degenerate. Solvers report `INFEASIBLE` if no x meets them.

    The set may be unbounded. A projection does not mind. A solver that needs a vertex in a
    direction that has none reports `UNBOUNDED`.

    Args:
        A: A dense or sparse matrix. It is stored dense, and may have no rows.
        b: A limit for each row, which may be `inf`.
        equalities: The pair `(C, d)`.
        lower: A bound for each variable, or one for all. It may be infinite, as it is by default.
        upper: The same.

    Example:
        >>> budget = jc.domains.Polyhedron([[1, 1, 0]], 0.5, equalities=([[1, 1, 1]], 1), lower=0)
        >>> jc.project(budget, jnp.array([1.0, 0.75, 0.0])).point
        Array([0.375, 0.125, 0.5  ], dtype=float32)
    """

    A: Array
    b: Array
    C: Array
    d: Array
    lower: Array
    upper: Array

    has_trusted_oracle = True
    takes_infinities = True

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        equalities: tuple[Any, ArrayLike] | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self.A = dense(as_matrix("A", A))
        self.b, n = as_per_item("b", b, len(self.A), "row of `A`"), self.A.shape[1]
        if n == 0:
            raise ValueError("`A` must have a column for each variable, but has none.")
        if equalities is None:
            equalities = (self.A[:0], 0.0)
        if not isinstance(equalities, tuple | list) or len(equalities) != 2:
            raise TypeError("`equalities` must be a pair (C, d), which stands for Cx = d.")
        self.C = dense(as_matrix("equalities[0]", equalities[0]))
        self.d = as_per_item("equalities[1]", equalities[1], len(self.C), "row of `equalities[0]`")
        if self.C.shape[1] != n:
            raise ValueError(f"`equalities[0]` has {self.C.shape[1]} columns, but `A` has {n}.")
        self.lower = as_per_item("lower", -jnp.inf if lower is None else lower, n, "variable")
        self.upper = as_per_item("upper", jnp.inf if upper is None else upper, n, "variable")

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.A.shape[-1:]

    def is_valid(self) -> Array:
        limits = jnp.concatenate([self.b, self.upper, -self.lower])
        return all_finite((self.A, self.C, self.d)) & jnp.all(limits > -jnp.inf)

    def is_empty(self) -> Array:
        return (_feasibility_program(detach(self)).status == Status.INFEASIBLE) | jnp.any(
            self.lower > self.upper
        )

    def is_bounded(self) -> Array:
        return _feasibility_program(detach(self)).is_enclosed

    def oracle(self, direction: Array) -> Array:
        """A vertex. If there is none the entries are infinite, and if the set is empty, NaN."""
        return _vertex(self, as_shaped("direction", direction, self.point_shape))

    def capabilities(self) -> tuple[Record, ...]:
        with_gap = lambda theta, divergence: _projection(self, theta)
        projection = Projection(self._exact_projection, with_gap=with_gap, is_formula=False)
        return projection, Faces(flat=True, turning=True)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        point, gap = Projection.unchecked(self).with_gap(theta, divergence)
        return jnp.where(gap < jnp.inf, point, jnp.nan)

    def constraints(self) -> Constraints:
        """All the constraints. If an array is invalid they are blank, so that no NaN spreads."""
        rows = jnp.concatenate([self.A, self.C, jnp.eye(self.A.shape[1], dtype=self.A.dtype)])
        low = jnp.concatenate([jnp.full_like(self.b, -jnp.inf), self.d, self.lower])
        high, valid = jnp.concatenate([self.b, self.d, self.upper]), detach(self).is_valid()
        blanks = (0, -jnp.inf, jnp.inf)
        return Constraints(*map(jnp.where, [valid] * 3, (rows, low, high), blanks))

    def _clipped(self, point: Array) -> Array:
        """The point within its bounds, which only rounding can have taken it out of."""
        inside = jnp.fmin(jnp.fmax(detach(point), detach(self.lower)), detach(self.upper))
        return inside + (point - detach(point))


@jax.jit
def _feasibility_program(domain: Polyhedron) -> Vertex:
    """One program that tells whether the set is empty, and whether it is bounded.

    Along any ray of the set, a positive sum of the outward normals falls or all of them stay level.
    """
    rows, low, high = constraints = cast(domain, working_dtype(domain)).constraints().normalised()
    weights = 2 + jnp.cos(jnp.arange(len(rows), dtype=rows.dtype) ** 2)
    return linear_program(
        constraints, matmul(weights * (high < jnp.inf) - weights * (low > -jnp.inf), rows)
    )


@jax.jit
def _vertex(domain: Polyhedron, direction: Array) -> Array:
    domain, direction = cast((domain, direction), working_dtype(domain, direction))
    point, status, _ = linear_program(domain.constraints(), direction)
    far = jnp.where(direction == 0, 0, jnp.where(direction < 0, jnp.inf, -jnp.inf))
    point = jnp.where(status == Status.UNBOUNDED, far, domain._clipped(point))
    solved = (status == Status.SUCCESS) | (status == Status.UNBOUNDED)
    return jnp.where(solved & all_finite(direction), point, jnp.nan)


@jax.jit
def _projection(domain: Polyhedron, theta: Array) -> tuple[Array, Array]:
    """The nearest point and its gap, which is infinite if the point is not feasible."""
    domain, masked = cast(domain, theta.dtype), theta == -jnp.inf
    pinned = domain.replace(
        lower=jnp.where(masked, jnp.maximum(domain.lower, 0), domain.lower),
        upper=jnp.where(masked, jnp.minimum(domain.upper, 0), domain.upper),
    )
    constraints, y = pinned.constraints().normalised(), jnp.where(jnp.isfinite(theta), theta, 0)
    moving = nearest_point(constraints, y)
    found, constraints, y, pinned = detach((moving, constraints, y, pinned))

    # A bound that binds is met exactly, so that a zero is a zero. The bounds are the last rows.
    binding, first = found.binding, len(constraints.rows) - len(y)
    is_bound = (binding.signs != 0) & (binding.indices >= first)
    variables = jnp.where(is_bound, binding.indices - first, len(y))
    point = found.point.at[variables].set(binding.signs * constraints.limits(binding), mode="drop")
    point = pinned._clipped(point)

    gap = duality_gap(constraints, y, found._replace(point=point))
    mask_is_infeasible = masked & (
        (found.status == Status.INFEASIBLE) | (pinned.lower > pinned.upper)
    )
    return jnp.where(mask_is_infeasible, 1, point) + (moving.point - found.point), gap
