"""Nonnegative matrices with given row and column sums."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcara.capabilities import Faces, Frame, Record, Scaling, Structure
from jaxcara.core.accuracy import rounding
from jaxcara.core.checks import as_floats, as_shaped, as_size, coarseness_of
from jaxcara.core.module import static
from jaxcara.core.numerics import detach, divide, has_floats, power_of_two, widest_float
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.primitives.assignment import assignment
from jaxcara.primitives.networks import Bipartite, euclidean_limit
from jaxcara.primitives.transport import transport

_BOUNDED = {None: (0, 0), "rows": (1, 0), "columns": (0, 1), "both": (1, 1)}
# The oracle keeps (n + m)² numbers. Projections avoid it if that is over 16 for each entry of a
# plan, plus so many.
_ORACLE_MEMORY, _SMALL_ORACLE = 16, 2**16


class Marginals(Domain):
    """What these domains share. A subclass supplies its oracle and its `bipartite` network."""

    has_trusted_oracle = True

    def bipartite(self, like: Array) -> Bipartite:
        raise NotImplementedError

    def capabilities(self) -> tuple[Record, ...]:
        network = lambda like, divergence: self.bipartite(like)
        return Faces(self._face_projection, flat=True), Structure(network, takes_masks=True)

    def _remove_normal(self, y: Array) -> Array:
        network = self.bipartite(y)
        if network.bounded is not None:
            return y
        rows, columns = network.sides(network.demands)
        y -= jnp.mean(y, axis=1, keepdims=True)
        y -= jnp.mean(y, axis=0, keepdims=True)
        return y + (rows[:, None] - jnp.mean(rows)) / len(columns) + columns[None] / len(rows)

    def _face_projection(self, y: Array, point: Array, gradient: Array) -> Array:
        # Along a face, mass circulates between rows and columns through the positive entries.
        network, support = self.bipartite(y), (point > 0).astype(y.dtype)
        held = network.unbinding(network.slack(point) > rounding(y) * network.sizes)
        if has_floats(self):  # The sums may have zeros. New mass enters at the least reduced cost.
            empty = network.nearly_empty()
            support = jnp.where(jnp.logical_or(*network.ends(empty)), 0, support)
            _, potentials = network.respond(support, held, -gradient, jnp.zeros_like(network.sizes))
            limits = detach(network.at_zero_demands(-gradient, potentials, euclidean_limit))
            support = jnp.where(limits.edges, limits.weights, support)
            held = jnp.where(empty, network.unbinding(limits.potentials == 0), held)
        return point + network.respond(support, held, y - point, network.slack(point))[0]


class Transport(Marginals):
    """The nonnegative matrices with these row sums and column sums. An atom is the vertex.

    The two totals must agree to about five digits, or to the rounding of a half-precision type that
    they come in. The column sums are rescaled to make up the rest. Otherwise solvers report
    `INFEASIBLE`. `Birkhoff(n)` is the case where all sums are one.

    Args:
        row_sums: A nonnegative number for each row. Derivatives reach both vectors, and at a zero
            they are one-sided.
        column_sums: One for each column.
        at_most: `"rows"`, `"columns"` or `"both"`, to make those sums upper bounds.

    Example:
        >>> plans = jc.domains.Transport([0.5, 0.5], [0.25, 0.25, 0.5])
        >>> plans.oracle(jnp.array([[0.0, 1.0, 4.0], [4.0, 1.0, 0.0]]))
        Array([[0.25, 0.25, 0.  ],
               [0.  , 0.  , 0.5 ]], dtype=float32)
    """

    row_sums: Array
    column_sums: Array
    at_most: str | None = static()
    coarseness: float = static(default=0.0)  # the precision of sums that came in a narrow type

    def __init__(
        self, row_sums: ArrayLike, column_sums: ArrayLike, *, at_most: str | None = None
    ) -> None:
        self.row_sums = as_floats("row_sums", row_sums, ndim=1)
        self.column_sums = as_floats("column_sums", column_sums, ndim=1)
        if 0 in self.point_shape:
            raise ValueError("`row_sums` and `column_sums` must each have at least one entry.")
        if not isinstance(at_most, str | None) or at_most not in _BOUNDED:
            raise ValueError(f'`at_most` must be "rows", "columns" or "both", but is {at_most!r}.')
        self.at_most, self.coarseness = at_most, coarseness_of(row_sums, column_sums)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.row_sums.shape[-1], self.column_sums.shape[-1])

    def is_valid(self) -> Array:
        sums = jnp.concatenate([self.row_sums, self.column_sums])
        return jnp.all(sums >= 0) & jnp.isfinite(jnp.sum(sums))

    def is_empty(self) -> Array:
        totals = jnp.stack([jnp.sum(self.row_sums), jnp.sum(self.column_sums)])
        # The sums may have been rounded to float32, whatever their type is now.
        exceeds = totals > (1 + rounding(jnp.float32(0)) + 2 * self.coarseness) * totals[::-1]
        return jnp.any(exceeds & (jnp.array(_BOUNDED[self.at_most]) == 0))

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        network = self.bipartite(direction)
        return transport(direction, network.demands, network.unbinding(True))

    def bipartite(self, like: Array) -> Bipartite:
        dtype, (n, m) = widest_float(like, self.row_sums, self.column_sums), self.point_shape
        rows, columns = self.row_sums.astype(dtype), self.column_sums.astype(dtype)
        ratio = divide(jnp.sum(rows), jnp.sum(columns), 1)
        if self.at_most is None:
            columns *= ratio
        elif self.at_most == "columns":
            columns *= jnp.where(ratio > 1, ratio, 1)
        elif self.at_most == "rows":
            rows *= jnp.where(ratio < 1, divide(1, ratio), 1)
        sums = jnp.concatenate([rows, columns])
        sizes = detach(jnp.minimum(sums, jnp.minimum(jnp.sum(rows), jnp.sum(columns))))
        bounded = jnp.where(jnp.arange(n + m) < n, *_BOUNDED[self.at_most]) == 1
        return Bipartite(sums, sizes, None if self.at_most is None else bounded, (n, m))

    def capabilities(self) -> tuple[Record, ...]:
        inherited, frame = super().capabilities(), self._largest_entry_frame
        n, m = self.point_shape
        is_slow = (n + m) ** 2 > _ORACLE_MEMORY * n * m + _SMALL_ORACLE
        return (
            Scaling(frame, without_normal=self._remove_normal, fixed_sum=self.at_most != "both"),
            Structure.among(inherited).replace(
                standard_form=self.at_most is None, has_slow_oracle=is_slow
            ),
            *inherited,
        )

    def _largest_entry_frame(self, like: Array) -> Frame:
        most = jnp.minimum(jnp.max(self.row_sums), jnp.max(self.column_sums))
        return Frame(jnp.zeros_like(like), power_of_two(most.astype(like.dtype)))

    def best_atom(self, direction: Array) -> Array:
        # Sums that differ only by rounding can force that difference through a masked entry.
        vertex = self.oracle(direction).astype(direction.dtype)
        is_rounding = vertex <= rounding(vertex) * Scaling.of(self).frame(vertex).unit
        return jnp.where((direction == jnp.inf) & is_rounding, 0, vertex)


class PartialMatchings(CompactDomain, Marginals):
    """The nonnegative n × m matrices whose rows and columns each sum to at most one.

    An atom is a matching: the column of each row, or −1 if the row has none. To match every row,
    use `Transport(jnp.ones(n), jnp.ones(m), at_most="columns")`.

    Example:
        >>> jc.domains.PartialMatchings(2, 3).best_atom(jnp.array([[1.0, 2, 3], [-1, -5, 0]]))
        Array([-1,  1], dtype=int32)
    """

    n: int = static()
    m: int = static()
    dtype: DTypeLike = static()

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m, self.dtype = as_size("n", n), as_size("m", m), float

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.n, self.m)

    def best_atom(self, direction: Array) -> Array:
        # In an assignment, a pair that would not lower the cost stands for no pair.
        costs = jnp.fmin(direction, 0)
        if self.n <= self.m:
            columns = assignment(costs)
        else:
            of_rows = jnp.full(self.n, -1, jnp.int32)
            columns = of_rows.at[assignment(costs.T)].set(jnp.arange(self.m, dtype=jnp.int32))
        return jnp.where(costs[jnp.arange(self.n), columns] < 0, columns, -1)

    def vertex(self, atom: Array) -> Array:
        return jax.nn.one_hot(atom, self.m, dtype=self.dtype)

    def combine(self, atoms: Array, weights: Array) -> Array:
        blank, rows = jnp.zeros(self.point_shape, weights.dtype), jnp.arange(self.n)[None]
        return blank.at[rows, atoms].add(jnp.where(atoms < 0, 0, weights[:, None]))

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return jnp.sum(direction[jnp.arange(self.n)[None], atoms], axis=1, where=atoms >= 0)

    def bipartite(self, like: Array) -> Bipartite:
        ones = jnp.ones(self.n + self.m, like.dtype)
        return Bipartite(ones, ones, ones > 0, (self.n, self.m))

    def capabilities(self) -> tuple[Record, ...]:
        in_frame = lambda frame: self.replace(dtype=frame.unit.dtype)
        return Scaling(Frame.identity, in_frame, self._remove_normal), *super().capabilities()
