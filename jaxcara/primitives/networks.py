"""Networks: the polytopes {x ≥ 0 : Bx = demands}, where each column of B joins two nodes.

Their projections have one dual variable for each node, its potential. Newton's matrix for the
potentials, B·diag(weights)·Bᵀ, is the Laplacian of a weighted graph.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxcara.core.accuracy import half_digits, noise, rounding
from jaxcara.core.batching import repeat
from jaxcara.core.linear import conjugate_gradient
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import detach, divide, epsilon, matmul, select
from jaxcara.primitives.graphs import distances

_DENSE_NODES = 1024  # the most nodes of a sparse graph whose Laplacian is factorised
_REFINEMENTS = 3
_MOST_SWEEPS = 4000
_SWEEPS = 4  # of Sinkhorn's method, between two checks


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

    def solver(self, weights: Array, ridge: Array, held: Array) -> Callable[[Array], Array]:
        """The inverse of B·diag(weights)·Bᵀ + diag(ridge), with zeros at the `held` nodes."""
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

    def swept(self, flow: Array) -> Array | None:
        """The potentials of one of Sinkhorn's sweeps, if the network has them."""
        return None

    def balanced(self, flow: Array, wanted: Array) -> Array:
        """Potentials p with which flow·exp(Bᵀp) is nearer the demands, if there are cheap ones."""
        return jnp.zeros_like(self.demands)

    def rounded(self, flow: Array) -> Array:
        """A nearby flow that meets the demands, if there is a cheap one. It may ignore masks."""
        return flow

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
        ridge = jnp.where(degrees > 0, noise(weights) * (degrees + epsilon(weights) ** 2), 1)
        roughly = detach(self).solver(detach(weights), ridge, held)

        def solve(times: Callable[[Array], Array], rhs: Array) -> Array:
            refine = lambda nodes, _: (nodes + roughly(rhs - times(nodes)), None)
            return lax.scan(refine, jnp.zeros_like(rhs), length=_REFINEMENTS)[0]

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

    def solver(self, weights: Array, ridge: Array, held: Array) -> Callable[[Array], Array]:
        """Eliminates the longer side, whose own block is diagonal. That leaves a Laplacian."""
        turn = slice(None, None, 1 if self.shape[0] >= self.shape[1] else -1)
        weights = weights if self.shape[0] >= self.shape[1] else weights.T
        (far_ridge, near_ridge), (far_held, near_held) = (self.sides(x)[turn] for x in (ridge, held))
        degrees = jnp.sum(weights, axis=1) + far_ridge
        inverse = jnp.where(far_held, 0, 1 / degrees)
        shares = inverse[:, None] * weights
        leaks = near_ridge + matmul(jnp.where(far_held, 1, inverse * far_ridge), weights)
        solve_near = _laplacian_solver(matmul(weights.T, shares), leaks, near_held)

        def solve(rhs: Array) -> Array:
            far, near = self.sides(rhs)[turn]
            near = solve_near(near - matmul(far, shares))
            return jnp.concatenate((inverse * far - matmul(shares, near), near)[turn])

        return solve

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

    def swept(self, flow: Array) -> Array | None:
        ones = jnp.ones(self.shape[1], flow.dtype)
        return _logs(*self._sweep(flow, ones)) if self.bounded is None else None

    def balanced(self, flow: Array, wanted: Array) -> Array:
        """Sinkhorn's sweeps, for as long as they cost less than Newton's steps would."""
        if self.bounded is not None:
            return super().balanced(flow, wanted)
        # A Newton step costs as much as about min(n, m)/4 sweeps, and a solve takes several.
        pace = 0.5 ** (_SWEEPS / (2 + min(self.shape) / 16))

        def sweeps(now: _Scaling, running: Array) -> _Scaling:
            columns = now.columns
            for _ in range(_SWEEPS):
                last, (rows, columns) = columns, self._sweep(flow, columns)
            error = jnp.max(jnp.abs(divide(columns, last, 1) - 1))
            return select(running, _Scaling(rows, columns, error, now.error), now)

        going = lambda now: wanted & (now.error > noise(flow) / 2) & (now.error <= pace * now.before)
        infinity = jnp.full((), jnp.inf, flow.dtype)
        start = _Scaling(*self.sides(jnp.ones_like(self.demands)), infinity, infinity)
        return _logs(*repeat(going, sweeps, start, _MOST_SWEEPS // _SWEEPS)[:2])

    def _sweep(self, flow: Array, columns: Array) -> tuple[Array, Array]:
        """Factors that put the row sums right, given the columns' factors, and then the others."""
        row_sums, column_sums = self.sides(self.demands)
        rows = divide(row_sums, matmul(flow, columns), 1)
        return rows, divide(column_sums, matmul(rows, flow), 1)

    def rounded(self, flow: Array) -> Array:
        """Scales down what is too large, and spreads what is then missing (Altschuler et al.)."""
        shrink = lambda flow: self.ends(jnp.minimum(divide(self.demands, self.totals(flow)), 1))
        flow *= shrink(flow)[0]
        flow *= shrink(flow)[1]
        slack = jnp.maximum(self.slack(flow), 0)
        needed = jnp.stack([jnp.sum(side) for side in self.sides(slack * ~self.unbinding(True))])
        rows, columns = (divide(side, jnp.sum(side)) for side in self.ends(slack))
        return flow + jnp.max(needed) * rows * columns


class _Scaling(NamedTuple):
    rows: Array
    columns: Array
    error: Array
    before: Array  # the error at the last check


def _logs(rows: Array, columns: Array) -> Array:
    potentials = jnp.log(jnp.concatenate([rows, columns]))
    return jnp.where(jnp.isfinite(potentials), potentials, 0)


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

    def solver(self, weights: Array, ridge: Array, held: Array) -> Callable[[Array], Array]:
        (tails, heads), n = self.edges.T, len(ridge)
        if n <= _DENSE_NODES:
            half = jnp.zeros((n, n), weights.dtype).at[tails, heads].add(weights)
            return _laplacian_solver(half + half.T, ridge, held)
        degrees = self.degrees(weights) + ridge
        times = lambda x: self.totals(weights * self.spread(x)) + ridge * x
        return lambda rhs: conjugate_gradient(
            times, rhs, rtol=half_digits(rhs), max_steps=n, precondition=lambda r: r / degrees
        )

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


def _laplacian_solver(links: Array, leaks: Array, held: Array) -> Callable[[Array], Array]:
    """The inverse of a graph's Laplacian plus diag(leaks), with zeros at the `held` nodes.

    The diagonal is summed from the links, so that nothing cancels however weak they are.
    """
    diagonal = jnp.eye(len(leaks), dtype=bool)
    degrees = jnp.sum(jnp.where(diagonal, 0, links), axis=1) * (1 + noise(links)) + leaks
    apart = held[:, None] | held[None]
    factor = cho_factor(jnp.where(diagonal, degrees[None], jnp.where(apart, 0, -links)), lower=True)
    return lambda rhs: cho_solve(factor, jnp.where(held, 0, rhs))
