"""The vertices that tie with a minimiser's atoms and add to their span, found by the oracle alone.

All vertices of the optimal face have the same product with the gradient g. So for a small u that is
normal to the span so far, the oracle's answers to g + u and g − u are the vertices of that face
which lie furthest from the span, on either side. A minimiser lies inside its face, so if the span
is not yet all of it, both answers leave the span. Each round adds one of them.

The computed g has an error, which can outweigh u. Both answers then lie on the same side of the
span, and seem to improve on the minimiser. Only a vertex that ties, up to that error, can seem to.
So the side on which an answer leaves does not matter, and u need not be as large as the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import rounding
from jaxcara.core.active_set import ActiveSet, Span
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import apply_times
from jaxcara.domains.base import Domain
from jaxcara.iteration.corral import Corral
from jaxcara.primitives.conjugate_gradients import Operator
from jaxcara.primitives.reductions import argmin, dot
from jaxcara.primitives.rows import combine_rows, row_products

_PERTURBATION = 4  # u is this many times the estimate of g's rounding error.
_TIE_BREAK = 1 / 16  # This share of u breaks the multipliers' ties, and reorders few others.
_MAX_FAILURES = 3  # A random u may be almost normal to what is missing, so try this many in a row.
_MAX_ATOMS, _MAX_NUMBERS = 512, 2**20  # Slots are added up to so many atoms, and numbers in them.


class _Search(NamedTuple):
    active: ActiveSet
    corral: Corral  # Its members span the face so far. Those that were added have no weight.
    perturbed: Array  # g plus a share of the last u
    rounds: Array
    failures: Array


def add_tied_vertices(
    view: Domain, active: ActiveSet, corral: object, gradient: Array, hessian: Operator
) -> Span:
    """Atoms that span the face of a minimiser, with their factor and a gradient with no ties.

    Args:
        view: The domain, in its frame.
        active: The minimiser.
        corral: The method's memory, which may be the factor of those atoms.
        gradient: The gradient at the exact minimiser.
        hessian: The product with the Hessian there.
    """
    point = view.combine(active.atoms, active.weights)
    affordable = min(_MAX_ATOMS, _MAX_NUMBERS // max(point.size, 1))
    most = min(point.size + 1, view.num_vertices or affordable, affordable)
    active = active.padded(max(active.capacity, most))
    warm = corral if isinstance(corral, Corral) else ()  # `()` has the atoms factorised afresh.
    corral, active = Corral.of(view, active, warm)
    sizes = _PERTURBATION * _gradient_errors(view, active, gradient, hessian)
    # Products are taken with the edges from one atom. These are exactly zero in the entries that
    # are constant on the face, so a large value in such an entry of g adds no rounding error.
    vertex = lambda atom: view.vertex(atom).astype(point.dtype)
    anchor = vertex(active.atom(argmin(-active.weights)))
    edge_to = lambda atom: vertex(atom) - anchor

    def add_one(now: _Search, running: Array) -> _Search:
        members = now.corral.members
        edges = jax.vmap(edge_to)(now.active.atoms).reshape(len(members), point.size)

        def normal_part(x: Array) -> Array:
            weights = lambda x: now.corral.project(row_products(edges, None, members, x))
            step = lambda x: x - combine_rows(edges, None, weights(x))
            return apply_times(step, x.ravel(), 2).reshape(x.shape)

        u = sizes * jax.random.normal(_key(now.rounds), point.shape, point.dtype)
        g, u = jax.vmap(normal_part)(jnp.stack([gradient, u]))

        def furthest(u: Array) -> tuple[object, Array]:
            atom = view.best_atom(g + u)
            edge = edge_to(atom)
            return atom, abs(dot(u, edge)) > rounding(u) * dot(abs(u) + sizes, abs(edge))

        found, leave_span = lax.map(furthest, jnp.stack([u, -u]))
        slot = argmin(members)
        enters = running & jnp.all(leave_span) & ~members[slot]
        grown = now.active.store(slot, jax.tree.map(lambda pair: pair[0], found), enters)
        corral, _ = now.corral.add(view, grown, slot, enters)
        failures = jnp.where(enters & corral.members[slot], 0, now.failures + jnp.int32(running))
        return _Search(
            grown,
            corral,
            jnp.where(running, gradient + _TIE_BREAK * u, now.perturbed),
            now.rounds + 1,
            failures,
        )

    unfinished = lambda now: (now.failures < _MAX_FAILURES) & ~jnp.all(now.corral.members)
    start = _Search(active, corral, gradient, rounds=jnp.int32(0), failures=jnp.int32(0))
    last = repeat(unfinished, add_one, start, _MAX_FAILURES * active.capacity)
    # If the slots ran out, u has a part along the face, and cannot break the multipliers' ties.
    perturbed = jnp.where(last.failures == _MAX_FAILURES, last.perturbed, gradient)
    return Span(last.active, last.corral.members | last.active.occupied, last.corral, perturbed)


def _gradient_errors(view: Domain, active: ActiveSet, gradient: Array, hessian: Operator) -> Array:
    """A generous estimate of each entry's error, from its own rounding and from the point's."""
    weights = active.weights * jax.random.normal(_key(-1), (active.capacity,), gradient.dtype)
    sizes = jnp.add(*(jnp.abs(view.combine(active.atoms, w)) for w in (active.weights, weights)))
    noises = jax.random.normal(_key(-2), (2, *gradient.shape), gradient.dtype)
    changes = jax.vmap(hessian)(jnp.concatenate([noises, noises * sizes[None]]))
    absolute, relative = jnp.split(jnp.abs(jnp.nan_to_num(changes, posinf=0, neginf=0)), 2)
    # An entropy's curvature is huge at a tiny entry, but such an entry has a tiny error too.
    of_point = jnp.minimum(jnp.max(absolute, axis=0), jnp.max(relative, initial=0))
    return rounding(gradient) * (jnp.abs(gradient) + of_point)


def _key(index: Array | int) -> Array:
    return jax.random.fold_in(jax.random.key(0), jnp.int32(index))
