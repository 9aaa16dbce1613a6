"""Networks: the polytopes {x ≥ 0 : Bx = demands}, where each column of B joins two nodes.

Their projections have one dual variable for each node, its potential. Newton's matrix for the
potentials, B·diag(weights)·Bᵀ, is the Laplacian of a weighted graph. An edge's level is its score
plus its entry of Bᵀ·potentials, which is minus its reduced cost.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits, noise, rounding
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import apply_times, detach, divide, epsilon
from jaxcara.primitives.conjugate_gradients import conjugate_gradients
from jaxcara.primitives.graphs import distances
from jaxcara.primitives.laplacians import solve_bipartite, solve_laplacian
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.sinkhorn import sinkhorn
from jaxcara.primitives.sort import ranks

_DENSE_NODES = 1024  # The most nodes of a sparse graph whose Laplacian is factorised.
_REFINEMENTS = 3  # Rounds of iterative refinement, each a rough solve on the last residual.

Meet = Callable[[Array, Array], Array]
"""Maps the levels of a node's edges, and its demand, to the rise with which they meet it."""


Limit = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Maps the levels of a node's edges, their rounding error and a tiny demand to the node's
potential, and to the weights with which `Network.respond` shares out a change of the demand."""


class ZeroDemands(NamedTuple):
    """The limits of the potentials and the edges' weights, as some demands fall to zero.

    A node with no demand has no flow, so its potential is not unique and its row of the Laplacian
    is zero. The same holds within rounding for a demand that is too small for a solver to resolve.

    Attributes:
        edges: A mask of the edges of those nodes.
        weights: The weights of those edges.
        potentials: Those of all nodes, with the limits in place of those nodes' own.
    """

    edges: Array
    weights: Array
    potentials: Array


def euclidean_limit(levels: Array, error: Array, demand: Array) -> tuple[Array, Array]:
    """The Euclidean `Limit`. Any tiny demand goes wholly to the edge of the highest level."""
    best = jnp.max(levels)
    is_best = (levels > -jnp.inf) & (levels >= best - error)
    # Equal tiny weights split the demand among tied edges, but let no flow pass through the node.
    weight = jnp.where(jnp.sum(is_best) == 1, 1, epsilon(best) ** 2)
    return -best, jnp.where(is_best, weight, 0).astype(best.dtype)


class Network(Module):
    """What a projection needs to know about B.

    Attributes:
        demands: The right-hand side.
        sizes: The most flow that can pass each node, beside which its error is judged.
        bounded: A mask of the nodes whose demand is only an upper bound, if there are any.
    """

    demands: Array
    sizes: Array
    bounded: Array | None

    def ends(self, potentials: Array) -> tuple[Array, Array]:
        """Two terms for each edge, whose sum is Bᵀ·potentials."""
        raise NotImplementedError

    def totals(self, flow: Array) -> Array:
        """B·flow."""
        raise NotImplementedError

    def degrees(self, weights: Array) -> Array:
        """The total weight of each node's edges."""
        return self.totals(weights)

    def greatest(self, values: Array) -> Array:
        """The greatest value of each node's edges. Only the Euclidean projection needs it."""
        raise NotImplementedError

    def solve(self, weights: Array, ridge: Array, held: Array, rhs: Array) -> Array:
        """Solves (B·diag(weights)·Bᵀ + diag(ridge))·x = rhs, with zeros at the `held` nodes."""
        raise NotImplementedError

    def usable(self) -> Array:
        """A mask of the edges, less any that are known to carry no flow."""
        raise NotImplementedError

    def levelled(self, scores: Array) -> tuple[Array, Array]:
        """Potentials that bring the best scores to zero and none above, and the scores then."""
        raise NotImplementedError

    def absorbing(self, offset: Array) -> Array:
        """Potentials that add `offset` to every edge, or else zeros."""
        return jnp.zeros_like(self.demands)

    def swept(self, meet: Meet, levels: Array, limits: Array) -> Array | None:
        """Potentials within `limits` that meet each demand in turn, if that is cheap."""
        return None

    def balanced(self, flow: Array) -> Array | None:
        """Potentials p with which flow·exp(Bᵀp) is nearer the demands, if there are cheap ones."""
        return None

    def rounded(self, flow: Array) -> Array:
        """A nearby flow that meets the demands, if there is a cheap one. It may ignore masks."""
        return flow

    def at_zero_demands(self, scores: Array, potentials: Array, limit: Limit) -> ZeroDemands | None:
        """The weights and potentials that give one-sided derivatives, if a demand can be zero."""
        return None

    def is_blocked(self, usable: Array, potentials: Array) -> Array:
        """Whether the order of some potentials proves that no flow keeps to the `usable` edges."""
        return jnp.array(False)

    def spread(self, potentials: Array) -> Array:
        """Bᵀ·potentials."""
        return jnp.add(*self.ends(potentials))

    def slack(self, flow: Array) -> Array:
        """demands − B·flow."""
        return self.demands - self.totals(flow)

    def needy(self) -> Array:
        """The nodes whose demand cannot be met without flow."""
        return (jnp.abs(self.demands) > rounding(self.demands)) & ~self.unbinding(True)

    def unbinding(self, loose: Array | bool) -> Array:
        """Those of the `loose` nodes whose demand is only a bound."""
        return jnp.zeros(self.sizes.shape, bool) if self.bounded is None else self.bounded & loose

    def respond(self, weights: Array, held: Array, push: Array, need: Array) -> tuple[Array, Array]:
        """The flow f = weights·(push + Bᵀp) with Bf = need, and the potentials p.

        Nodes that are `held` have no need and no potential. Both results are linear in `push` and
        `need`, and JAX can transpose them.
        """
        free = lambda nodes: jnp.where(held, 0, nodes)
        times = lambda nodes: free(self.totals(weights * self.spread(free(nodes))))
        # The ridge stands in for the grounding of each component, and refinement takes it out.
        degrees = detach(self.degrees(weights))
        least = epsilon(weights) ** 3 * jnp.max(degrees)
        ridge = jnp.where(degrees > 0, noise(weights) * (degrees + least), 1)
        roughly = functools.partial(detach(self).solve, detach(weights), ridge, held)

        def solve(times: Callable[[Array], Array], rhs: Array) -> Array:
            refine = lambda nodes: nodes + roughly(rhs - times(nodes))
            return apply_times(refine, jnp.zeros_like(rhs), _REFINEMENTS)

        rhs = free(need - self.totals(weights * push))
        potentials = lax.custom_linear_solve(times, rhs, solve, symmetric=True)
        return weights * (push + self.spread(potentials)), potentials


class Bipartite(Network):
    """The matrices with given row and column sums. The nodes are the rows, then the columns."""

    shape: tuple[int, int] = static()

    def sides(self, nodes: Array) -> tuple[Array, Array]:
        return nodes[: self.shape[0]], nodes[self.shape[0] :]

    def ends(self, potentials: Array) -> tuple[Array, Array]:
        rows, columns = self.sides(potentials)
        return rows[:, None], columns[None]

    def totals(self, flow: Array) -> Array:
        return jnp.concatenate([jnp.sum(flow, axis=1), jnp.sum(flow, axis=0)])

    def greatest(self, values: Array) -> Array:
        return jnp.concatenate([jnp.max(values, axis=1), jnp.max(values, axis=0)])

    def solve(self, weights: Array, ridge: Array, held: Array, rhs: Array) -> Array:
        return solve_bipartite(weights, ridge, held, rhs)

    def usable(self) -> Array:
        return jnp.logical_and(*self.ends(self.sizes > 0))

    def levelled(self, scores: Array) -> tuple[Array, Array]:
        row_tops, column_tops = self.sides(jnp.where(self.unbinding(True), 0, jnp.inf))
        lift = lambda best, top: jnp.minimum(jnp.where(best > -jnp.inf, -best, 0), top)
        rows = lift(jnp.max(scores, axis=1), row_tops)
        columns = lift(jnp.max(scores + rows[:, None], axis=0), column_tops)
        return jnp.concatenate([rows, columns]), scores + rows[:, None] + columns[None]

    def absorbing(self, offset: Array) -> Array:
        rows = jnp.arange(len(self.demands)) < self.shape[0]
        return jnp.where(rows & (self.bounded is None), offset, 0)

    def swept(self, meet: Meet, levels: Array, limits: Array) -> Array:
        def side(axis: int, levels: Array) -> Array:
            rises = jax.vmap(meet, (axis, 0))(levels, self.sides(self.demands)[axis])
            return jnp.minimum(jnp.where(jnp.isfinite(rises), rises, 0), self.sides(limits)[axis])

        rows = side(0, levels)
        return jnp.concatenate([rows, side(1, levels + rows[:, None])])

    def balanced(self, flow: Array) -> Array | None:
        """Sinkhorn's sweeps, for as long as they cost less than Newton's steps would."""
        if self.bounded is not None:
            return None
        potentials = jnp.log(sinkhorn(flow, self.demands, self.max_sweeps_per_halving()))
        return jnp.where(jnp.isfinite(potentials), potentials, 0)

    def max_sweeps_per_halving(self) -> float:
        """The most sweeps in which the error must halve, for twenty halvings to cost no more than
        a few of Newton's steps. A GPU's sweep is mostly launches."""
        return 16 + min(self.shape) / 16 if expects_kernels() else 2 + min(self.shape) / 64

    def is_blocked(self, usable: Array, potentials: Array) -> Array:
        """By Hall's theorem, some nodes of one side then need more than their neighbours can take.

        The potentials of such nodes rise without bound, so this tries the sets of highest ones.
        """
        limits = self.sides(self.demands)
        needs = self.sides(jnp.where(self.unbinding(True), 0, self.demands))

        def falls_short(side: int) -> Array:
            rank = ranks(-self.sides(potentials)[side])
            first = jnp.min(
                jnp.where(usable, jnp.expand_dims(rank, 1 - side), len(rank)), axis=side
            )
            zeros = jnp.zeros_like(needs[side])
            taken = jnp.cumsum(zeros.at[first].add(limits[1 - side], mode="drop"))
            return jnp.any(
                jnp.cumsum(zeros.at[rank].set(needs[side])) > (1 + half_digits(taken)) * taken
            )

        return falls_short(0) | falls_short(1)

    def nearly_empty(self) -> Array:
        """A mask of the nodes whose flow is within the rounding of a typical node's."""
        return self.sizes <= rounding(self.sizes) * jnp.mean(self.sizes)

    def at_zero_demands(self, scores: Array, potentials: Array, limit: Limit) -> ZeroDemands:
        """A node that is `nearly_empty` takes its flow from the nodes that are not."""
        nodes, least = self.nearly_empty(), epsilon(scores) ** 2 * jnp.mean(self.sizes)
        # Raise a zero demand so that its logarithm is finite, and keep its derivative.
        demands = self.demands + detach(jnp.maximum(least - self.demands, 0))
        error = noise(scores) * jnp.max(jnp.where(nodes, 0, jnp.abs(potentials)))
        partners = self.ends(jnp.where(nodes, -jnp.inf, potentials))
        (rows, of_rows), (columns, of_columns) = (
            jax.vmap(limit, (axis, None, 0), (0, axis))(scores + partners[1 - axis], error, own)
            for axis, own in enumerate(self.sides(demands))
        )
        found = jnp.concatenate([rows, columns])
        # A bound that the flow would not reach, or a node with no usable edge, changes nothing.
        binds = nodes & jnp.isfinite(found) & ~self.unbinding(found >= 0)
        is_row, is_column = self.ends(binds)
        weights = jnp.where(is_row, of_rows, of_columns)
        potentials = jnp.where(binds, found, jnp.where(nodes, 0, potentials))
        return ZeroDemands(is_row | is_column, weights, potentials)

    def rounded(self, flow: Array) -> Array:
        """Scales down what is too large, and spreads what is then missing (Altschuler et al.)."""
        for side, demands in enumerate(self.sides(self.demands)):
            factors = jnp.minimum(divide(demands, jnp.sum(flow, axis=1 - side)), 1)
            flow *= jnp.expand_dims(factors, 1 - side)
        slack = jnp.maximum(self.slack(flow), 0)
        is_row, is_equality = jnp.arange(len(slack)) < self.shape[0], ~self.unbinding(True)
        groups = jnp.stack([is_row, ~is_row, is_row & is_equality, ~is_row & is_equality])
        row_total, column_total, *needed = jnp.sum(jnp.where(groups, slack[None], 0), axis=1)
        rows, columns = self.ends(slack)
        return flow + divide(jnp.maximum(*needed), row_total * column_total) * rows * columns


class Routes(Network):
    """The unit flows on the `allowed` edges of an acyclic graph. B·flow is inflow less outflow."""

    edges: Array
    allowed: Array
    source: Array
    sink: Array

    def ends(self, potentials: Array) -> tuple[Array, Array]:
        return -potentials[self.edges[:, 0]], potentials[self.edges[:, 1]]

    def totals(self, flow: Array) -> Array:
        return jnp.zeros_like(self.sizes).at[self.edges].add(jnp.stack([-flow, flow], axis=1))

    def degrees(self, weights: Array) -> Array:
        return jnp.zeros_like(self.sizes).at[self.edges].add(jnp.stack([weights, weights], axis=1))

    def solve(self, weights: Array, ridge: Array, held: Array, rhs: Array) -> Array:
        (tails, heads), n = self.edges.T, len(ridge)
        if n <= _DENSE_NODES:
            half = jnp.zeros((n, n), weights.dtype).at[tails, heads].add(weights)
            return solve_laplacian(half + half.T, ridge, held, rhs)
        degrees = self.degrees(weights) + ridge
        times = lambda x: self.totals(weights * self.spread(x)) + ridge * x
        limits: dict[str, Any] = {"rtol": half_digits(rhs), "max_steps": n, "depth": 1}
        return conjugate_gradients(times, rhs, lambda r: (r, r / degrees), **limits).solution

    def usable(self) -> Array:
        return self.allowed

    def levelled(self, scores: Array) -> tuple[Array, Array]:
        start = jnp.full_like(self.sizes, jnp.inf)
        ahead, _ = distances(self.edges, -scores, start.at[self.source].set(0))
        behind, _ = distances(self.edges[:, ::-1], -scores, start.at[self.sink].set(0))
        # Splitting a node's detour between both sides leaves little flow through it either way.
        on_way = jnp.isfinite(ahead + behind)
        potentials = jnp.where(on_way, (ahead - behind) / 2, 0)
        reached = on_way[self.edges[:, 0]] & on_way[self.edges[:, 1]]
        return potentials, jnp.where(reached, scores + self.spread(potentials), -jnp.inf)
