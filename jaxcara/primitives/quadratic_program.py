"""The nearest point to y with low ≤ rows·x ≤ high, by Goldfarb and Idnani's dual method.

The binding normals N are independent, and x = y − Nᵀλ is the nearest point that meets them. Take a
violated constraint with normal a, and split it as a = Nᵀr + z with Nz = 0. Each step is

    x ← x − t·z,   λ ← λ − t·r,   and a's own multiplier gains t

for the greatest t before either a is met, and then binds, or some λⱼ is zero, and then that one is
let go. If z = 0 and no λⱼ falls, no point is feasible. Equalities bind first, and for good.

The rows of Q = WN are orthonormal. Binding adds a row to both, and letting go is a reflection.

Reference:
    Goldfarb and Idnani, "A Numerically Stable Dual Method for Solving Strictly Convex Quadratic
    Programs".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import jitter, noise, rounding
from jaxcara.core.batching import repeat
from jaxcara.core.implicit import directional
from jaxcara.core.numerics import detach, divide, epsilon, matmul, select
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.primitives.constraints import Binding, Constraints
from jaxcara.primitives.native import LONG_CHUNK, dispatch, kernel
from jaxcara.primitives.reductions import dot, largest, norm, square


class Nearest(NamedTuple):
    """Where the method stands.

    Attributes:
        basis: Q. With k constraints binding, it is zero below its first k rows.
        factor: W, with a column for each slot.
        status: `SUCCESS` or `INFEASIBLE`, or `RUNNING` if the steps ran out.
    """

    point: Array
    multipliers: Array
    binding: Binding
    basis: Array
    factor: Array
    status: Array


class _Entering(NamedTuple):
    row: Array
    sign: Array  # It is zero if no constraint is entering.
    multiplier: Array


class _Search(NamedTuple):
    now: Nearest
    entering: _Entering
    implied: Array  # The rows that are known to follow from the binding ones.


def nearest_point(constraints: Constraints, y: Array) -> Nearest:
    """Solves for `normalised` constraints. The point and its multipliers are differentiable."""

    def native(constraints: Constraints, y: Array) -> Nearest:
        blanks, structure = jax.tree.flatten(_start(y))
        return jax.tree.unflatten(structure, kernel("nearest_point", blanks)(*constraints, y))

    found = dispatch(native, _xla, *detach((constraints, y)))
    point, multipliers = _solution(detach(found), constraints, y)
    return detach(found)._replace(point=point, multipliers=multipliers)


def duality_gap(constraints: Constraints, y: Array, found: Nearest) -> Array:
    """½‖x − y + Nᵀλ‖² + ⟨λ, h − Nx⟩, less its rounding. It is infinite if x is not feasible."""
    point, multipliers, binding = found[:3]
    is_fixed = (constraints.low == constraints.high)[binding.indices]
    signed = binding.signs * jnp.where(is_fixed, multipliers, jnp.maximum(multipliers, 0))
    prices = jnp.zeros_like(constraints.low).at[binding.indices].add(signed)
    beyond = lambda errors, terms: jnp.maximum(jnp.abs(errors) - jitter(y) * terms, 0)

    pulls = matmul(prices, constraints.rows), matmul(abs(prices), abs(constraints.rows))
    excess, terms = constraints.excess(point)[0], constraints.terms(jnp.abs(point))
    slack = (
        constraints.limits(binding)
        - binding.signs * matmul(constraints.rows, point)[binding.indices]
    )
    gap = square(beyond(point - y + pulls[0], pulls[1])) / 2
    gap += dot(jnp.abs(signed), beyond(slack, terms[binding.indices]))

    # An entry is as uncertain as the binding constraints that set it.
    spread = matmul(jnp.abs(matmul(found.basis.T, found.factor)), terms[binding.indices])
    margins = terms + constraints.terms(spread / 16 + rounding(y) * largest(y))
    is_feasible = jnp.all(excess <= rounding(y) * margins) & (found.status == Status.SUCCESS)
    return jnp.where(is_feasible, gap, jnp.inf)


def _start(y: Array) -> Nearest:
    blank = jnp.zeros(2 * y.shape, y.dtype)
    return Nearest(y, jnp.zeros_like(y), Binding.none(y), blank, blank, jnp.int32(RUNNING))


def _xla(constraints: Constraints, y: Array) -> Nearest:
    def steps(search: _Search, running: Array) -> _Search:
        one = lambda search, _: (_step(constraints, search), None)
        return lax.scan(one, search, length=LONG_CHUNK)[0]

    zero = jnp.zeros((), y.dtype)
    start = _Search(_start(y), _Entering(jnp.int32(0), zero, zero), constraints.low > jnp.inf)
    limit = 16 + 2 * len(constraints.rows)
    return repeat(lambda search: search.now.status == RUNNING, steps, start, limit).now


def _step(constraints: Constraints, search: _Search) -> _Search:
    now, is_fixed = search.now, constraints.low == constraints.high
    limits, slots = constraints.limits(now.binding), jnp.arange(len(now.point))
    # This takes out the rounding that earlier steps left across the binding constraints.
    drift = now.binding.signs * matmul(constraints.rows, now.point)[now.binding.indices] - limits
    point = now.point - matmul(matmul(now.factor, drift), now.basis)
    entering, is_done = _most_violated(constraints, search, point)

    normal = entering.sign * constraints.rows[entering.row]
    limit = constraints.limits(Binding(entering.row, entering.sign))
    orthogonal, shares = _split(now, normal)
    is_dependent = norm(orthogonal) <= jitter(orthogonal) * (norm(normal) + norm(shares))
    # Where the normal depends on the others, its excess follows from their limits alone.
    excess = jnp.where(is_dependent, dot(shares, limits), dot(normal, point)) - limit
    falls = (shares > noise(shares) * norm(shares)) & ~is_fixed[now.binding.indices]
    ratios = jnp.where(falls, divide(jnp.maximum(now.multipliers, 0), shares), jnp.inf)
    full = jnp.where(is_dependent, jnp.inf, divide(excess, square(orthogonal)))
    length, leaving = jnp.minimum(full, jnp.min(ratios)), jnp.argmin(ratios)

    # An excess that would prove the set empty must be above all that rounding can explain.
    margin = jnp.where(length < jnp.inf, epsilon(excess) / 4, rounding(excess))
    margin *= norm(shares) * norm(limits) + abs(limit)
    is_implied = is_dependent & (jnp.where(is_fixed[entering.row], abs(excess), excess) <= margin)
    is_implied &= entering.multiplier == 0
    status = first_status(
        (now.status != RUNNING, now.status),
        (is_done, Status.SUCCESS),
        (~is_implied & ~(length < jnp.inf), Status.INFEASIBLE),
    )
    moves = (status == RUNNING) & ~is_implied
    binds, length = moves & (length == full), jnp.where(moves, length, 0)
    taken = binds & (slots == jnp.argmax(now.binding.signs == 0))
    freed = moves & ~binds & (slots == leaving)

    entering = entering._replace(multiplier=entering.multiplier + length)
    multipliers = jnp.where(taken, entering.multiplier, now.multipliers - length * shares)
    new = Nearest(
        jnp.where(now.status == RUNNING, point - length * ~is_dependent * orthogonal, now.point),
        jnp.where(freed, 0, multipliers),
        now.binding.put(taken | freed, entering.row, entering.sign * binds),
        *_updated(now, orthogonal, shares, taken, freed),
        status,
    )
    implied = search.implied & ~jnp.any(freed)
    implied |= is_implied & (jnp.arange(len(implied)) == entering.row)
    return _Search(new, entering._replace(sign=entering.sign * jnp.any(freed)), implied)


def _most_violated(
    constraints: Constraints, search: _Search, point: Array
) -> tuple[_Entering, Array]:
    """The entering constraint, or else the most violated one, and whether there is neither."""
    excess, signs = constraints.excess(point)
    excess -= epsilon(point) * constraints.terms(jnp.abs(point))
    excess = jnp.where(constraints.low == constraints.high, jnp.inf, excess)
    excess = jnp.where(search.implied | search.now.binding.marks(len(excess)), 0, excess)
    index, is_under_way = jnp.argmax(excess).astype(jnp.int32), search.entering.sign != 0
    new = _Entering(index, signs[index], jnp.zeros_like(signs[index]))
    return select(is_under_way, search.entering, new), ~is_under_way & ~(excess[index] > 0)


def _split(now: Nearest, normal: Array) -> tuple[Array, Array]:
    """The z and r of a normal. Gram and Schmidt's pass runs twice, to keep z orthogonal."""
    first = matmul(now.basis, normal)
    orthogonal = normal - matmul(first, now.basis)
    second = matmul(now.basis, orthogonal)
    return orthogonal - matmul(second, now.basis), matmul(first + second, now.factor)


def _updated(
    now: Nearest, orthogonal: Array, shares: Array, taken: Array, freed: Array
) -> tuple[Array, Array]:
    """Q and W after one slot is taken or freed, or neither. Both updates have rank one."""
    rows, rank = jnp.arange(len(orthogonal)), jnp.sum(now.binding.signs != 0)
    both = jnp.concatenate([now.basis, now.factor], axis=1)
    new_row = divide(jnp.concatenate([orthogonal, taken - shares]), norm(orthogonal))

    # Householder's reflection of the freed slot's column onto the last row.
    column, last = (
        jnp.sum(now.factor, axis=1, where=freed[None]),
        jnp.any(freed) & (rows == rank - 1),
    )
    mirror = column + jnp.where(dot(column, last) < 0, -1, 1) * norm(column) * last
    mirror = divide(mirror, norm(mirror))

    appended = (rows == rank).astype(orthogonal.dtype), new_row
    both += jnp.outer(*select(jnp.any(taken), appended, (-2 * mirror, matmul(mirror, both))))
    basis, factor = jnp.split(jnp.where(last[:, None], 0, both), 2, axis=1)
    return basis, jnp.where(freed[None], 0, factor)


@jax.custom_jvp
def _solution(found: Nearest, constraints: Constraints, y: Array) -> tuple[Array, Array]:
    """Returns the known x and λ, which solve x + Nᵀλ = y and Nx = h."""
    return found.point, found.multipliers


def _solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    found, constraints, _ = primals
    point, multipliers = _solution(*primals)  # recursing makes this rule differentiable in turn
    normals = constraints.normals(found.binding)

    def conditions(normals: Array, pair: Array) -> Array:
        return jnp.stack([pair[0] + matmul(pair[1], normals), matmul(normals, pair[0])])

    def solve(_: Any, rhs: Array) -> Array:
        across = matmul(found.basis, rhs[0]) - matmul(found.factor, rhs[1])
        return jnp.stack([rhs[0] - matmul(across, found.basis), matmul(across, found.factor)])

    def kkt_residual(given: tuple[Constraints, Array]) -> Array:
        (constraints, y), binding = given, found.binding
        wanted = jnp.stack([y, constraints.limits(binding)])
        return wanted - conditions(constraints.normals(binding), jnp.stack([point, multipliers]))

    rhs = directional(kkt_residual, primals[1:], tangents[1:])
    change = lax.custom_linear_solve(
        lambda pair: conditions(normals, pair), rhs, solve, symmetric=True
    )
    return (point, multipliers), tuple(change)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)
