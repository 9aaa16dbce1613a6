"""The vertices that complete the face of a minimiser, found by the oracle alone.

All vertices of that face tie: they have the same inner product with the gradient g. The span of the
minimiser's atoms, which here means their affine hull, may be only a part of the face. Take a small
u that is normal to the span. The oracle's answers to g + u and g − u are the tied vertices that lie
furthest from the span, on either side. The minimiser is in the relative interior of its face, so
if the span is not yet all of it, both answers leave the span. Each round adds one of them.

If only one answer leaves, a constraint is active with a multiplier of zero. The derivative is then
one-sided, and the vertex is not added.

The computed g has an error, which can be far above its rounding and outweigh u. Both answers then
leave on the same side, and have a lower computed product than the minimiser. That proves that they
tie to within the error. So the side on which an answer leaves does not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import jitter, rounding
from jaxcara.core.active_set import ActiveSet, Span
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import apply_times, select
from jaxcara.domains.base import Domain, Frame
from jaxcara.iteration.corral import Corral
from jaxcara.primitives.conjugate_gradients import Operator
from jaxcara.primitives.reductions import argmin, norm
from jaxcara.primitives.rows import combine_rows, row_products

_PERTURBATION = 4  # u is this many times the estimate of g's rounding error.
# Adding this fraction of u to g makes equal Lagrange multipliers distinct, and rarely reorders
# unequal ones. See `Faces.needs_distinct_multipliers`.
_TIE_BREAK = 1 / 16
# A random u may be almost normal to the directions that are not yet found. So the search ends only
# when this many rounds in a row add no vertex.
_MAX_MISSES = 3
_MAX_ATOMS, _MAX_NUMBERS = 512, 2**20  # Padding stops at this many atoms, or entries in them all.


class _Search(NamedTuple):
    active: ActiveSet
    corral: Corral  # Its atoms span the face so far. Those that were added have no weight.
    perturbed: Array  # g plus a share of the last u
    rounds: Array
    misses: Array


def add_tied_vertices(
    view: Domain,
    frame: Frame,
    active: ActiveSet,
    memory: object,
    gradient: Array,
    hessian: Operator,
) -> Span:
    """Atoms that span the face of a minimiser, their factorisation, and a perturbed gradient.

    If the slots run out, the atoms span only a part of the face, and the gradient is unchanged.

    Args:
        view: The domain, in its frame.
        frame: That frame.
        active: The minimiser.
        memory: The method's memory. If it factorises the atoms, and no slot is added, it is reused.
        gradient: The gradient at the exact minimiser.
        hessian: The product with the Hessian there.
    """
    point = view.combine(active.atoms, active.weights)
    affordable = min(_MAX_ATOMS, _MAX_NUMBERS // max(point.size, 1))
    capacity = min(point.size + 1, view.num_vertices or affordable, affordable)
    active = active.padded(max(active.capacity, capacity))
    warm = memory if isinstance(memory, Corral) else ()  # `()` has the atoms factorised afresh.
    corral, active = Corral.of(view, active, warm)
    scales = _PERTURBATION * _gradient_errors(view, active, gradient, hessian)
    # The oracle rounds a vertex before the frame's origin is subtracted from it.
    vertex_error = jitter(point) * norm(frame.origin) / frame.unit
    # An edge is a vertex less one fixed atom. It is exactly zero in the entries that are constant
    # on the face, so a large value in such an entry of g adds no rounding error to their product.
    vertex = lambda atom: view.vertex(atom).astype(point.dtype).ravel()
    anchor = vertex(active.atom(argmin(-active.weights)))

    def add_one(now: _Search, running: Array) -> _Search:
        members = now.corral.members
        edges = jax.vmap(vertex)(now.active.atoms) - anchor[None]

        def normal_part(x: Array) -> Array:
            weights = lambda x: now.corral.project(row_products(edges, None, members, x))
            step = lambda x: x - combine_rows(edges, None, weights(x))
            return apply_times(step, x.ravel(), 2).reshape(x.shape)  # twice, for the rounding error

        u = scales * jax.random.normal(_key(now.rounds), point.shape, point.dtype)
        g, u = jax.vmap(normal_part)(jnp.stack([gradient, u]))

        slot = argmin(members)
        wanted = running & ~members[slot]

        def with_furthest(u: Array) -> tuple[tuple[ActiveSet, Corral], Array]:
            grown = now.active.store(slot, view.best_atom(g + u), wanted)
            corral, change = now.corral.add(view, grown, slot, wanted)
            distance = norm(view.combine(grown.atoms, change))  # of the new vertex from the span
            return (grown, corral), corral.members[slot] & (distance > vertex_error * norm(change))

        grown, leave_span = lax.map(with_furthest, jnp.stack([u, -u]))
        enters = wanted & jnp.all(leave_span)
        first = jax.tree.map(lambda pair: pair[0], grown)
        active, corral = select(enters, first, (now.active, now.corral))
        return _Search(
            active,
            corral,
            perturbed=jnp.where(running, gradient + _TIE_BREAK * u, now.perturbed),
            rounds=now.rounds + 1,
            misses=jnp.where(enters, 0, now.misses + jnp.int32(running)),
        )

    unfinished = lambda now: (now.misses < _MAX_MISSES) & ~jnp.all(now.corral.members)
    start = _Search(active, corral, gradient, rounds=jnp.int32(0), misses=jnp.int32(0))
    last = repeat(unfinished, add_one, start, _MAX_MISSES * active.capacity)
    # If the slots ran out, u has a part along the face, and cannot break the multipliers' ties.
    perturbed = jnp.where(last.misses == _MAX_MISSES, last.perturbed, gradient)
    return Span(last.active, last.corral.members | last.active.occupied, last.corral, perturbed)


def _gradient_errors(view: Domain, active: ActiveSet, gradient: Array, hessian: Operator) -> Array:
    """A generous estimate of each entry's rounding error: its own, and H·δx from the point's.

    Two random δx are tried. One has entries of unit size, as in any frame. The other's are as large
    as the point's, where a sum with random signs stands in for the terms that cancel in it.
    """
    weights = active.weights * jax.random.normal(_key(-1), (active.capacity,), gradient.dtype)
    sizes = jnp.add(*(jnp.abs(view.combine(active.atoms, w)) for w in (active.weights, weights)))
    noises = jax.random.normal(_key(-2), (2, *gradient.shape), gradient.dtype)
    changes = jax.vmap(hessian)(jnp.concatenate([noises, noises * sizes[None]]))
    absolute, relative = jnp.split(jnp.abs(jnp.nan_to_num(changes, posinf=0, neginf=0)), 2)
    # An entropy's curvature is huge at a tiny entry, but such an entry has a tiny error too. So the
    # largest change from the second δx caps those from the first.
    of_point = jnp.minimum(jnp.max(absolute, axis=0), jnp.max(relative, initial=0))
    return rounding(gradient) * (jnp.abs(gradient) + of_point)


def _key(index: Array | int) -> Array:
    return jax.random.fold_in(jax.random.key(0), jnp.int32(index))
