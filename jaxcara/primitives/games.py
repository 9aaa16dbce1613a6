"""A matrix game whose columns come one at a time, by the primal simplex method.

    minimise μ over weights w,  with  w ≥ 0,  Σw = 1,  and  μ ≥ Σₖ wₖ·Pₖᵢ for each piece i

With K columns, a basis is K of the inequalities, held tight, and the equality. Let B have their
normals as rows. The last column of B⁻¹ is the vertex (w, μ). Each other column is an edge, which
loosens one inequality and keeps the others tight. The rate of μ along it is that one's multiplier.

    take the edge along which μ falls most steeply.  If μ falls along none, the vertex is optimal
    follow it until another inequality is tight, which takes the place of the loosened one

A column of no weight can be replaced without moving the vertex, so a solve can go on from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import jitter, noise
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import divide, mask_at, matmul, select
from jaxcara.primitives.reductions import argmin, dot, largest
from jaxcara.primitives.rows import combine_rows

_PIVOTS = 8  # The most pivots per column in one solve. One or two are usual.
_MAX_INVERSE_ERROR = 0.25  # Newton's iteration cannot be trusted to remove a greater error in B⁻¹B.


class _Basis(NamedTuple):
    tight: Array  # k for wₖ ≥ 0, or K + i for piece i
    edges: Array  # the columns of B⁻¹, as rows


class _Walk(NamedTuple):
    basis: _Basis
    slacks: Array  # of all the inequalities
    steepest: Array  # the edge to take, or −1


class Game(NamedTuple):
    """A game and a vertex of it.

    Attributes:
        payoffs: P, with a row for each column of the game.
        allowed: The pieces that count.
        sizes: The largest payoff that each piece has had, which sets its rounding.
        basis: The vertex.
    """

    payoffs: Array
    allowed: Array
    sizes: Array
    basis: _Basis

    @classmethod
    def of(cls, payoffs: Array, allowed: Array) -> "Game":
        """The game, at its best single column."""
        sizes = jnp.max(jnp.abs(payoffs), axis=0)
        return cls(payoffs, allowed, sizes, _pure_basis(payoffs, allowed))

    @property
    def value(self) -> Array:
        """μ."""
        return self.basis.edges[-1, -1]

    @property
    def is_basic(self) -> Array:
        """The columns that may have weight."""
        return _is_basic(self.basis)

    def strategies(self) -> tuple[Array, Array, Array]:
        """The weights w, the pieces' multipliers λ, and the greatest payoff that w concedes."""
        tight, edges = self.basis
        weights = jnp.where(self.is_basic, jnp.maximum(edges[-1, :-1], 0), 0)
        spread = jnp.zeros(len(tight) + len(self.allowed), edges.dtype)
        mixture = spread.at[tight].set(jnp.maximum(edges[:-1, -1], 0))[len(tight) :]
        weights, mixture = weights / jnp.sum(weights), mixture / jnp.sum(mixture)
        conceded = combine_rows(self.payoffs, None, weights)
        return weights, mixture, jnp.max(conceded, where=self.allowed, initial=-jnp.inf)

    def solved(self, wanted: Array) -> "Game":
        """The game at an optimal vertex."""
        basis = self._repaired(wanted)
        start = _Walk(basis, self._along(basis, len(basis.tight)), self._steepest(basis))
        unfinished = lambda walk: wanted & (walk.steepest >= 0)
        walk = repeat(unfinished, self._pivot, start, _PIVOTS * len(self.payoffs))
        return self._replace(basis=walk.basis)

    def with_column(self, slot: Array, column: Array, wanted: Array) -> "Game":
        """Replaces a column that is not basic. Only the edge that gives it weight changes."""
        (tight, edges), count = self.basis, len(self.payoffs)
        # Raising wₖ alone disturbs the tight pieces and the sum. The other edges undo that.
        disturbance = jnp.append(jnp.where(tight >= count, -column[tight - count], 0), 1)
        edge = mask_at(slot, count + 1).astype(edges.dtype) - matmul(disturbance, edges)
        at = jnp.append(wanted & (tight == slot), False)
        return self._replace(
            payoffs=self.payoffs.at[jnp.where(wanted, slot, count)].set(column, mode="drop"),
            sizes=jnp.where(wanted, jnp.maximum(self.sizes, jnp.abs(column)), self.sizes),
            basis=_Basis(tight, jnp.where(at[:, None], edge[None], edges)),
        )

    def _pivot(self, walk: _Walk, running: Array) -> _Walk:
        (tight, edges), slacks, leaving = walk
        rates = self._along(walk.basis, leaving)
        entering, blocks = self._ratio_test(walk, rates)

        shares = matmul(edges, self._normals(entering[None])[0])
        at, edge = jnp.arange(len(edges)) == leaving, edges[leaving] / shares[leaving]
        edges = jnp.where(at[:, None], edge[None], edges - jnp.outer(shares, edge))
        basis = _Basis(jnp.where(at[:-1], entering, tight), edges)
        slacks -= rates * (slacks[entering] / rates[entering])
        stopped = walk._replace(steepest=jnp.int32(-1))
        return select(running & blocks, _Walk(basis, slacks, self._steepest(basis)), stopped)

    def _steepest(self, basis: _Basis) -> Array:
        """The edge on which μ falls most for the distance that w moves, or −1 if there is none."""
        (tight, edges), count = basis, len(self.payoffs)
        multipliers, lengths = edges[:-1, -1], jnp.sqrt(jnp.sum(edges[:-1, :-1] ** 2, axis=1))
        size = dot(jnp.where(tight >= count, jnp.abs(multipliers), 0), self.sizes[tight - count])
        slopes = divide(multipliers, lengths)
        best = argmin(slopes)
        return jnp.where(slopes[best] < -jitter(size) * size, best, -1)

    def _along(self, basis: _Basis, row: Array | int) -> Array:
        """The product of each inequality's normal with an edge, or with the vertex."""
        count, edge = len(self.payoffs), basis.edges[row]
        moves = _is_basic(basis) | (jnp.arange(count) == jnp.append(basis.tight, -1)[row])
        weights = jnp.where(moves, edge[:-1], 0)
        return jnp.append(weights, edge[-1] - combine_rows(self.payoffs, None, weights))

    def _normals(self, inequalities: Array) -> Array:
        count = len(self.payoffs)
        negated = -self.payoffs[:, inequalities - count].T
        of_pieces = jnp.pad(negated, [(0, 0), (0, 1)], constant_values=1)
        of_bounds = jax.nn.one_hot(inequalities, count + 1, dtype=negated.dtype)
        return jnp.where(inequalities[:, None] >= count, of_pieces, of_bounds)

    # Safeguards against rounding.

    def _ratio_test(self, walk: _Walk, rates: Array) -> tuple[Array, Array]:
        """The first inequality that an edge makes tight, and whether there is one.

        Of those that tie to within rounding it takes the fastest, as a slow one would ruin B⁻¹.
        This is Harris's rule.
        """
        (tight, edges), count = walk.basis, len(self.payoffs)
        sizes = jnp.append(jnp.ones(count, rates.dtype), self.sizes + jnp.abs(edges[-1, -1]))
        loose = jnp.append(jnp.ones(count, bool), self.allowed).at[tight].set(False)
        closing = loose & (-rates > noise(rates) * sizes * largest(rates[:count]))
        slacks = jnp.maximum(walk.slacks, 0)
        reach = jnp.min(jnp.where(closing, (slacks + jitter(rates) * sizes) / -rates, jnp.inf))
        ties = closing & (slacks <= reach * -rates)
        entering = argmin(jnp.where(ties, divide(rates, sizes, -1), 0))
        return entering, ties[entering]

    def _repaired(self, wanted: Array) -> _Basis:
        """The basis after a step of Newton's iteration for B⁻¹, or a new one if it is ruined."""
        tight, edges = self.basis
        total = (jnp.arange(len(edges)) < len(tight)).astype(edges.dtype)
        normals = jnp.vstack([self._normals(tight), total])
        errors = jnp.eye(len(edges), dtype=edges.dtype) - matmul(normals, edges.T)
        basis = _Basis(tight, edges + jnp.where(wanted, matmul(errors.T, edges), 0))
        is_ruined = wanted & ~(jnp.max(jnp.abs(errors)) < _MAX_INVERSE_ERROR)
        return when(is_ruined, lambda: _pure_basis(self.payoffs, self.allowed), basis)


def _is_basic(basis: _Basis) -> Array:
    return jnp.ones(len(basis.tight), bool).at[basis.tight].set(False, mode="drop")


def _pure_basis(payoffs: Array, allowed: Array) -> _Basis:
    """All weight on the column whose worst piece is least, with that piece tight."""
    count = len(payoffs)
    column = argmin(jnp.max(payoffs, axis=1, where=allowed[None], initial=-jnp.inf))
    piece = argmin(jnp.where(allowed, -payoffs[column], jnp.inf))
    at, units = jnp.arange(count) == column, jnp.eye(count, dtype=payoffs.dtype)
    pure = jnp.column_stack([units, payoffs[:, piece]])  # (w, μ) with all weight on each column
    rise = (jnp.arange(count + 1) == count).astype(payoffs.dtype)  # μ alone, which frees the piece
    edges = jnp.where(at[:, None], rise[None], pure - pure[column][None])
    tight = jnp.where(at, count + piece, jnp.arange(count, dtype=jnp.int32))
    return _Basis(tight, jnp.vstack([edges, pure[column]]))
