"""A crash start for Wolfe's method on a table of vertices: the same pivots, in fewer launches.

A GPU spends most of Wolfe's step on launching the small kernels that keep it accurate. Most pivots
do not need them. So this pivots on an explicit inverse, as the revised simplex method does, and
adds no vertex that is nearly dependent. Wolfe's method then confirms the answer, or goes on.

Let x = Σ aᵢ·vᵢ be the point of the corral's affine hull that is nearest to the target y. With a
multiplier μ for Σ aᵢ = 1, the vector z = (a, μ) solves the KKT system

    Kz = (⟨vᵢ, y⟩, 1)        where K = [[G, 1], [1ᵀ, 0]] and Gᵢⱼ = ⟨vᵢ, vⱼ⟩

The gap of a vertex v is then −⟨v, x − y⟩ − μ. Both kinds of pivot move z along one vector u:

    add v in slot j    b = (⟨vᵢ, v⟩, 1)    u = eⱼ − K⁻¹b    t = the gap of v
    drop slot j        b = eⱼ              u = −K⁻¹b        t = −aⱼ

    K⁻¹ ← K⁻¹ + uuᵀ/⟨u, b⟩        z ← z + t·u/⟨u, b⟩        ‖x − y‖² ← ‖x − y‖² − t²/⟨u, b⟩

The convex weights w move towards the affine weights a. If one of them reaches zero on the way, its
vertex is dropped, as in Wolfe's minor cycle.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits, noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import any_in_batch
from jaxcara.core.blocks import take_row
from jaxcara.core.numerics import apply_times, mask_at, matmul, select
from jaxcara.iteration.corral import Corral, length_of
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.primitives.native import LONG_CHUNK
from jaxcara.primitives.reductions import dot, square
from jaxcara.primitives.search import least

_PIVOTS_PER_SLOT = 4  # Rounding errors add up in K⁻¹, so there are at most so many for each slot.
# A step length is at most one. A free slot and a slot that cannot leave get these in its place, so
# that one minimum finds the leaving vertex, or else a free slot.
_FREE, _STAYS = 2, 3


class _Setting(NamedTuple):
    """What stays the same from pivot to pivot."""

    problem: Distance
    table: Array
    squares: Array  # ‖v‖² for each row of the table
    error: Array  # the rounding error of a value or a gap. It is infinite if the input is invalid
    max_pivots: int


class _Basis(NamedTuple):
    """The corral. Each vector has an entry for each slot, and a last one for Σ aᵢ = 1.

    That last entry holds μ in `z`, and is unused in `rows` and `weights`.
    """

    rows: Array  # of the table
    weights: Array  # w
    z: Array
    inverse: Array  # K⁻¹, with zeros for the free slots
    value: Array  # ½‖x − y‖²
    pivots: Array
    has_moved: Array  # in the last step


def crash(problem: Distance, start: ActiveSet, valid: Array) -> tuple[ActiveSet, Corral, Array]:
    """Pivots from a start of one atom. Returns the atoms, their corral and the number of pivots.

    If the last atoms cannot be factorised accurately, it returns `start`. The pivots still count.
    """
    table, target = problem.domain.vertex_table(), problem.target
    assert table is not None
    vertex = problem.domain.vertex(start.atom(0))
    error = jnp.where(valid, noise(target) * (square(vertex) + square(target)), jnp.inf)
    max_pivots = min(_PIVOTS_PER_SLOT * start.capacity, problem.max_steps - 1)
    setting = _Setting(problem, table, jnp.sum(table**2, axis=1), error, max_pivots)

    # With one vertex, K = [[‖v‖², 1], [1, 0]].
    first, last = (mask_at(i, start.capacity + 1).astype(error.dtype) for i in (0, start.capacity))
    basis = _Basis(
        rows=jnp.pad(start.atoms, (0, 1)),
        weights=first,
        z=first + last * dot(vertex, target - vertex),
        inverse=jnp.outer(first, last) + jnp.outer(last, first - square(vertex) * last),
        value=square(vertex - target) / 2,
        pivots=jnp.int32(0),
        has_moved=valid,
    )

    # The loop is bounded, because no member moves after `max_pivots`.
    chunk = lambda basis: apply_times(functools.partial(_pivot, setting), basis, LONG_CHUNK)
    basis = lax.while_loop(lambda basis: any_in_batch(basis.has_moved), chunk, basis)

    active = ActiveSet(basis.rows[:-1], basis.weights[:-1]).normalised()
    lengths = jax.vmap(length_of)(table)[active.atoms]
    corral, is_accurate = Corral.of_rows(table[active.atoms], lengths, active.occupied)
    cold, _ = Corral.of(problem.domain, start, None)
    active, corral = select(is_accurate, (active, corral), (start, cold))
    return active, corral, basis.pivots


def _pivot(setting: _Setting, basis: _Basis) -> _Basis:
    """Drops or adds a vertex. If it may do neither, the corral stays as it is."""
    problem, table, squares, error, max_pivots = setting
    rows, weights, z, inverse, value, pivots, _ = basis
    is_border, vertices = mask_at(len(rows) - 1, len(rows)), table[rows]
    step_length, slot = _ratio_test(weights, z)
    drops, at = step_length <= 1, mask_at(slot, len(rows))

    # The oracle's vertex v for x − y.
    residual = jnp.sum(jnp.where(is_border, 0, z)[:, None] * vertices, axis=0) - problem.target
    indices = jnp.arange(len(table), dtype=jnp.int32)
    cost, best = least(matmul(table, residual), indices, (jnp.inf, 0))
    vertex, own_product = take_row(table, best), take_row(squares, best)
    products = jnp.where(at, own_product, jnp.sum(vertices * vertex[None], axis=1))

    unit = at.astype(z.dtype)
    b = jnp.where(drops, unit, jnp.where(is_border, 1, products))
    u = jnp.where(drops, 0, unit) - jnp.sum(inverse * b[None], axis=1)
    t = -jnp.sum(jnp.where(jnp.where(drops, at, is_border), z, 0)) - jnp.where(drops, 0, cost)
    denominator = jnp.sum(u * b)

    # For an entering v, ⟨u, b⟩ is its squared distance from the corral's affine hull. That must
    # exceed √ε·Σ uᵢ²‖vᵢ‖², or K would be nearly singular.
    terms = jnp.sum(u**2 * jnp.where(is_border, 0, jnp.where(at, b, squares[rows])))
    adds = (step_length == _FREE) & (denominator > half_digits(t) * terms) & (t > error)
    # No vertex is added if the tolerance may be met already, since the answer would not need it.
    # That test reads neither the point nor the gradient.
    unread: Any = None
    adds &= ~problem.judge(Probe(unread, jnp.maximum(value - error, 0), unread, best, t)).solved
    moves = (drops | adds) & (pivots < max_pivots)

    scale, gone = jnp.where(moves, 1 / denominator, 0), at & drops & moves
    weights = jnp.where(drops, weights + jnp.where(moves, step_length, 0) * (z - weights), z)
    return _Basis(
        rows=jnp.where(at & moves, best, rows),
        weights=jnp.where(gone, 0, weights),
        z=jnp.where(gone, 0, z + scale * t * u),
        inverse=jnp.where(gone[:, None] | gone[None], 0, inverse + scale * jnp.outer(u, u)),
        value=value - scale * t**2 / 2,
        pivots=pivots + jnp.int32(moves),
        has_moved=moves,
    )


def _ratio_test(weights: Array, z: Array) -> tuple[Array, Array]:
    """The step length from w towards a at which a weight first reaches zero, and its slot.

    If none does, it gives `_FREE` and the first free slot, or else `_STAYS` and −1.
    """
    slots = jnp.arange(len(z), dtype=jnp.int32)
    step_lengths = jnp.where(weights > 0, weights / (weights - z), jnp.where(z < 0, 0, _FREE))
    return least(
        jnp.where((z > 0) | (slots == len(z) - 1), _STAYS, step_lengths), slots, (_STAYS, -1)
    )
