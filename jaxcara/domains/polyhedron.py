"""Sets given by linear constraints."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Projection, Record, Structure
from jaxcara.core.checks import as_per_item, as_shaped, cast, working_dtype
from jaxcara.core.numerics import detach
from jaxcara.core.operators import as_matrix, dense
from jaxcara.core.status import Status
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.domains.base import Domain
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.polyhedra import Nearest, best_vertex, is_empty, nearest_point
from jaxcara.primitives.reductions import all_finite

_STORED_DENSE = "A `Polyhedron` is stored dense. For a large sparse program, use a sparse solver."
MAX_CONVERTED = 1024  # The most variables for which another domain is written as a polyhedron.


class Multipliers(NamedTuple):
    """The `dual` of a solution on a `Polyhedron`: the price of each constraint.

    At the answer, ∇f + Aᵀ·inequalities + Cᵀ·equalities − lower + upper = 0. So raising an entry of
    b, d or `upper` by a small δ lowers the least value by δ times its multiplier, and raising an
    entry of `lower` raises it. A constraint that does not bind has a multiplier of zero.

    Attributes:
        inequalities: One for each row of Ax ≤ b. None is negative.
        equalities: One for each row of Cx = d, of either sign.
        lower: One for each lower bound. None is negative.
        upper: One for each upper bound. None is negative.
    """

    inequalities: Array
    equalities: Array
    lower: Array
    upper: Array


class Polyhedron(Domain):
    """The vectors x with Ax ≤ b, Cx = d and lower ≤ x ≤ upper. An atom is the vertex.

    The oracle and the Euclidean projection are exact, and derivatives reach all the arrays. Rows
    may be redundant, zero or degenerate. Solvers report `INFEASIBLE` if they can prove that no x
    meets them. By default, `jc.minimize` and `jc.project` also give the `Multipliers`.

    The set may be unbounded, and those two defaults do not mind. Any other solver or method needs
    vertices, and reports `UNBOUNDED` if it meets a direction that has none.

    Args:
        A: A dense or sparse matrix. It is stored dense, and may have no rows.
        b: A limit for each row, which may be `inf`.
        equalities: The pair `(C, d)`.
        lower: A bound for each variable, or one for all. It may be infinite, as it is by default.
        upper: The same.

    Example:
        >>> budget = jc.domains.Polyhedron([[1, 1, 0]], 0.5, equalities=([[1, 1, 1]], 1), lower=0)
        >>> solution = jc.project(budget, jnp.array([1.0, 0.75, 0.0]))
        >>> print(solution.point.round(4), solution.dual.inequalities.round(4))
        [0.375 0.125 0.5  ] [1.125]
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
        self.A = dense(as_matrix("A", A), _STORED_DENSE)
        self.b, n = as_per_item("b", b, len(self.A), "row of `A`"), self.A.shape[1]
        if n == 0:
            raise ValueError("`A` must have a column for each variable, but has none.")
        if equalities is None:
            equalities = (self.A[:0], 0.0)
        if not isinstance(equalities, tuple | list) or len(equalities) != 2:
            raise TypeError("`equalities` must be a pair (C, d), which stands for Cx = d.")
        self.C = dense(as_matrix("equalities[0]", equalities[0]), _STORED_DENSE)
        self.d = as_per_item("equalities[1]", equalities[1], len(self.C), "row of `equalities[0]`")
        if self.C.shape[1] != n:
            raise ValueError(f"`equalities[0]` has {self.C.shape[1]} columns, but `A` has {n}.")
        self.lower = as_per_item("lower", -jnp.inf if lower is None else lower, n, "variable")
        self.upper = as_per_item("upper", jnp.inf if upper is None else upper, n, "variable")

    @classmethod
    def of_bounds(cls, like: Array, lower: ArrayLike, upper: ArrayLike, **more: Any) -> Self | None:
        """The set of flattened points like this one, with no inequality rows, if it is small."""
        if not 0 < like.size <= MAX_CONVERTED:
            return None
        flat = lambda bound: jnp.broadcast_to(jnp.asarray(bound, like.dtype), like.shape).ravel()
        no_rows = jnp.zeros((0, like.size), like.dtype)
        return cast(cls(no_rows, 0, lower=flat(lower), upper=flat(upper), **more), like.dtype)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.A.shape[-1:]

    def is_valid(self) -> Array:
        limits = jnp.concatenate([self.b, self.upper, -self.lower])
        return all_finite((self.A, self.C, self.d)) & jnp.all(limits > -jnp.inf)

    def is_empty(self) -> Array:
        return _is_empty(detach(self))

    def is_bounded(self) -> Array:
        """A generic direction is orthogonal to no ray, so it or its negative would find one."""
        generic = jnp.cos(jnp.arange(self.A.shape[-1], dtype=working_dtype(self)) ** 2)
        status = lambda direction: _vertex(detach(self), direction)[1]
        return jnp.all(jax.lax.map(status, jnp.stack([generic, -generic])) != Status.UNBOUNDED)

    def oracle(self, direction: Array) -> Array:
        """A vertex, or NaN if the set is empty.

        If none is found the entries are infinite. Along a ray, those with a cost of zero are zero.
        """
        return _vertex(self, as_shaped("direction", direction, self.point_shape))[0]

    def capabilities(self) -> tuple[Record, ...]:
        projection = Projection(self._exact_projection, with_gap=self._with_gap, is_formula=False)
        faces = Faces(flat=True, turning=True)  # A change of A or C tilts them.
        return projection, faces, Structure(polyhedron=self._if_unchanged, needs_newton=True)

    def constraints(self) -> Constraints:
        """All the constraints. If an array is invalid they are blank, so that no NaN spreads."""
        spare = int(len(self.A) + len(self.C) == 0)  # There must be a row, so add a blank one.
        rows = jnp.pad(jnp.concatenate([self.A, self.C]), ((spare, 0), (0, 0)))
        b = jnp.pad(self.b, (spare, 0), constant_values=jnp.inf)
        low = jnp.concatenate([jnp.full_like(b, -jnp.inf), self.d, self.lower])
        high, valid = jnp.concatenate([b, self.d, self.upper]), detach(self).is_valid()
        blanks = (0, -jnp.inf, jnp.inf)
        return Constraints(*map(jnp.where, [valid] * 3, (rows, low, high), blanks))

    def named(self, multipliers: Array) -> Multipliers:
        """The multipliers of `constraints()`, as a user reads them."""
        m, n = len(self.A), len(self.lower)
        on_rows, on_bounds = multipliers[: m + len(self.C)], multipliers[-n:]
        positive = lambda y: jnp.where(y > 0, y, 0)
        return Multipliers(
            positive(on_rows[:m]), on_rows[m:], positive(-on_bounds), positive(on_bounds)
        )

    def joined(self, dual: Any) -> Array | None:
        """The inverse of `named`, or `None` for anything that is not multipliers of this shape."""
        shapes = [limits.shape for limits in (self.b, self.d, self.lower, self.upper)]
        if not isinstance(dual, Multipliers) or list(map(jnp.shape, dual)) != shapes:
            return None
        joined = jnp.concatenate([dual.inequalities, dual.equalities, dual.upper - dual.lower])
        return jnp.pad(joined, (int(len(self.A) + len(self.C) == 0), 0)).astype(self.A.dtype)

    @jax.jit
    def nearest(self, theta: Array, multipliers: Array | None = None) -> Nearest:
        """The Euclidean projection. An entry of −inf is a mask, and holds its variable at zero."""
        domain, masked = cast(self, theta.dtype), theta == -jnp.inf
        pinned = domain.replace(
            lower=jnp.where(masked, jnp.maximum(domain.lower, 0), domain.lower),
            upper=jnp.where(masked, jnp.minimum(domain.upper, 0), domain.upper),
        )
        y = jnp.where(jnp.isfinite(theta), theta, 0)
        return nearest_point(pinned.constraints(), y, multipliers)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        point, gap = Projection.unchecked(self).with_gap(theta, divergence)
        return jnp.where(gap < jnp.inf, point, jnp.nan)

    def _with_gap(self, theta: Array, divergence: Divergence) -> tuple[Array, Array]:
        found = self.nearest(theta)
        # A mask that cannot be respected shows as an entry that is not zero.
        return jnp.where((theta == -jnp.inf) & found.is_empty, 1, found.pair.point), found.gap

    def _if_unchanged(self, like: Array) -> "Polyhedron | None":
        """A subclass with an oracle or a projection of its own may be some other set."""
        own = Projection.of(self, Euclidean())
        is_same = own and (own.project, own.with_gap) == (self._exact_projection, self._with_gap)
        return self if is_same and type(self).oracle is Polyhedron.oracle else None


@jax.jit
def _is_empty(domain: Polyhedron) -> Array:
    return is_empty(cast(domain, working_dtype(domain)).constraints())


@jax.jit
def _vertex(domain: Polyhedron, direction: Array) -> tuple[Array, Array]:
    domain, direction = cast((domain, direction), working_dtype(domain, direction))
    is_valid = all_finite(direction) & detach(domain).is_valid()
    point, status = best_vertex(domain.constraints(), jnp.where(is_valid, direction, 0))
    is_moved = (direction != 0) | (status != Status.UNBOUNDED)
    far = jnp.where(is_moved, jnp.where(direction < 0, jnp.inf, -jnp.inf), 0)
    point = jnp.where(status == Status.SUCCESS, point, far)
    return jnp.where(is_valid & (status != Status.INFEASIBLE), point, jnp.nan), status
