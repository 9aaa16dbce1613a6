"""The transport problem, by the simplex method.

Give every row and column a slack, so that the constraints are Bx + s = sums with x, s ≥ 0, and
start from s = sums. A basis is a spanning forest, and its inverse M has only 0, 1 and −1 for
entries, so updating M rounds nothing. A pivot is

    prices ← costs[basis]·M,  and the variable of least cost − price enters
    change ← M·(its column),  and the first basic variable that this empties leaves
    M ← M − (change − e)·M[leaving],  where e marks the one that leaves

Each cost is a pair that is compared in order: a penalty, then the caller's cost. The penalty first
drives out any slack that is not allowed, and then any masked entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import jitter
from jaxcara.core.batching import UNLIMITED, repeat
from jaxcara.core.memory import require_memory_each
from jaxcara.core.numerics import apply_times, detach, matmul, power_of_two
from jaxcara.primitives.native import SHORT_CHUNK
from jaxcara.primitives.reductions import largest


class _Basis(NamedTuple):
    """Variables are numbered with the entries first, and then the slacks."""

    variables: Array
    inverse: Array
    amounts: Array
    perturbations: Array  # of the amounts, for a generic change of the sums. They prevent cycling
    improved: Array


def transport(costs: Array, sums: Array, bounded: Array) -> Array:
    """A vertex of least cost, which is differentiable in the sums.

    Args:
        costs: An n × m matrix. Entries of +inf get as little as they can.
        sums: Those of the rows, then those of the columns.
        bounded: A mask of the sums that are only upper bounds.
    """
    (n, m), costs, finite = costs.shape, detach(costs), jnp.isfinite(costs)
    what = f"The simplex method on {n:,} x {m:,} costs"
    size = 2 * sums.dtype.itemsize * (n + m) ** 2
    require_memory_each(size, what, "Use `jc.project`, and do not read its atoms.", (costs, sums))
    scaled = jnp.where(finite, costs, 0)
    scaled /= power_of_two(largest(scaled))
    of_slacks = jnp.where(bounded, 0, 2).astype(costs.dtype)
    penalties = jnp.concatenate([jnp.where(finite, 0, jnp.sign(costs)).ravel(), of_slacks])
    pairs = jnp.stack([penalties, jnp.pad(scaled.ravel(), (0, n + m))]).astype(sums.dtype)

    nodes = jnp.arange(n + m, dtype=jnp.int32)
    generic = 2 + jnp.cos(nodes.astype(sums.dtype) ** 2)
    identity = jnp.eye(n + m, dtype=sums.dtype)
    start = _Basis(n * m + nodes, identity, detach(sums), generic, jnp.array(True))
    pivots = lambda basis, _: apply_times(lambda now: _pivot(pairs, n, now), basis, SHORT_CHUNK)
    limit = min(n * m + 16 * (n + m), UNLIMITED)
    basis = repeat(lambda basis: basis.improved, pivots, start, limit)

    amounts = matmul(basis.inverse, sums)
    errors = jitter(sums) * matmul(jnp.abs(basis.inverse), detach(sums)) / 4
    amounts -= detach(jnp.where(amounts > errors, 0, amounts))
    return jnp.zeros(n * m, sums.dtype).at[basis.variables].set(amounts, mode="drop").reshape(n, m)


def _pivot(costs: Array, n: int, basis: _Basis) -> _Basis:
    nodes = jnp.arange(len(basis.amounts), dtype=jnp.int32)
    m = len(nodes) - n
    paid = lambda prices: jnp.concatenate([(prices[:n, None] + prices[None, n:]).ravel(), prices])
    penalty_prices, prices = matmul(costs[:, basis.variables], basis.inverse)
    penalties, reduced = costs[0] - paid(penalty_prices), costs[1] - paid(prices)
    errors = jitter(costs) * paid(matmul(abs(costs[1, basis.variables]), abs(basis.inverse)))
    gains = jnp.where(penalties < 0, reduced - 8 * len(nodes), reduced + errors)
    entering = jnp.argmin(jnp.where(penalties > 0, 0, gains)).astype(jnp.int32)
    improves = (penalties[entering] <= 0) & (gains[entering] < 0)

    is_slack = entering >= n * m
    ends = jnp.where(is_slack, nodes == entering - n * m, nodes == entering // m)
    ends |= ~is_slack & (nodes == n + entering % m)
    change = jnp.where(improves, jnp.sum(basis.inverse, axis=1, where=ends[None]), 0)
    limits = jnp.where(change > 0, basis.amounts, jnp.inf)
    ties = (change > 0) & (limits == limits.min())
    leaving = jnp.argmin(jnp.where(ties, basis.perturbations, jnp.inf)).astype(jnp.int32)
    leaves = improves & (nodes == leaving)

    change -= leaves.astype(change.dtype)
    return _Basis(
        variables=jnp.where(leaves, entering, basis.variables),
        inverse=basis.inverse - jnp.outer(change, basis.inverse[leaving]),
        amounts=basis.amounts - change * basis.amounts[leaving],
        perturbations=basis.perturbations - change * basis.perturbations[leaving],
        improved=improves,
    )
