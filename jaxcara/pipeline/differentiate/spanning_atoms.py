"""Atoms that span the whole face of a minimiser, for a domain that cannot project onto that face.

A method's own atoms can span less: the centre of a square lies on a diagonal. The other vertices of
the face tie with them, in their product with the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces
from jaxcara.core.accuracy import noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import any_in_batch, repeat, run_stage
from jaxcara.core.numerics import divide, epsilon, matmul, mixed_signs, power_of_two
from jaxcara.domains.views import view_of
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.newton_system import curvature_of
from jaxcara.pipeline.driver import stage
from jaxcara.primitives.reductions import argmin, largest, norm, total


class Span(NamedTuple):
    """A point as a combination of atoms, and a mask of the atoms that are on its face."""

    active: ActiveSet
    free: Array


def spanning_atoms(build: Any, *inputs: Any, corral: Any) -> Span:
    """The span of a minimiser's face. It takes one stage, or two if some rows of a table tie.

    `build(*inputs)` gives the domain, the frame, the objective in that frame, the minimiser's
    active set, and the gradient at the exact minimiser. A `corral` shows that the atoms are
    independent.
    """
    span, ties, is_needed = _find_ties(*inputs, build=build, independent=isinstance(corral, Corral))
    if ties is None:
        return span
    return run_stage(is_needed, lambda: _add_ties(span, ties, *inputs, build=build), span)


class _Ties(NamedTuple):
    """The rows of a table that may tie with a minimiser's atoms."""

    weights: Array  # that of each row in the point
    is_close: Array  # a mask of the other rows whose product with the gradient is nearly least
    point: Array
    gradient: Array
    wanted: Array  # whether they can enlarge the span


@stage
def _find_ties(*inputs: Any, build: Any, independent: bool) -> tuple[Span, _Ties | None, Any]:
    """The span. For a table, also the rows that may tie, and whether any member has such rows."""
    domain, frame, objective, active, gradient = build(*inputs)
    view = view_of(domain, frame)
    point = view.combine(active.atoms, active.weights)
    hessian = jax.linearize(jax.grad(objective), point)[1]
    size, curvature = 1 + norm(point), jnp.nan_to_num(curvature_of(hessian, point), posinf=0)
    slack = rounding(point) * size * (curvature * size + norm(gradient))
    everything, close = Faces.of(view).face_atoms(active, gradient, slack)
    if view.vertex_table() is None:
        return Span(everything, close), None, None
    # One more vertex would leave the point on the boundary of the larger face, so it takes two.
    close &= ~everything.occupied
    wanted = (total(close) >= 2) & (active.size <= point.size)
    # Independent atoms and ties are at most d + 1 together. Dependent atoms may fill their slots.
    needed = min(len(close), point.size + 1) + (0 if independent else active.capacity)
    wider = active.padded(max(needed, active.capacity))
    ties = _Ties(everything.weights, close, point, gradient, wanted)
    return Span(wider, wider.occupied), ties, any_in_batch(wanted)


class _Reduction(NamedTuple):
    edges: Array  # from the point to each row, less their parts in the span so far
    is_held: Array  # a mask of the rows that the point combines, and that are yet to be taken
    span: Span
    has_grown: Array  # whether a tied row has entered
    goes_on: Array


@stage
def _add_ties(span: Span, ties: _Ties, *inputs: Any, build: Any) -> Span:
    """Fills the free slots with the tied rows that add to the span, by pivoted Gram-Schmidt."""
    (domain, frame, objective, *_), point, gradient = build(*inputs), ties.point, ties.gradient
    table: Any = view_of(domain, frame).vertex_table()
    hessian = jax.linearize(jax.grad(objective), point)[1]
    # Independence must not depend on the units of a column.
    units = power_of_two(jax.vmap(largest, 1)(table))[None]
    edges, sizes = table - point[None], (abs(table) + abs(point)[None]) / units
    negligible = noise(point) ** 2 * jnp.sum(sizes**2, axis=1)

    # A row ties if its product with the gradient is within that product's own rounding. Within the
    # span of the atoms the gradient is exact. Across it, the rounding of the point counts too.
    signs = jnp.stack([jnp.ones_like(point), mixed_signs(point)])
    changes = jax.vmap(hessian)(signs * (abs(point) + 2 * matmul(ties.weights, abs(table)))[None])
    gradient_error = 4 * units[0] * jnp.nan_to_num(jnp.max(abs(changes), axis=0), posinf=0)
    own_error = matmul(abs(edges), 2 * abs(gradient))

    def take(now: _Reduction, running: Array) -> _Reduction:
        squares, products = jnp.sum(now.edges**2, axis=1), matmul(now.edges, units[0] * gradient)
        error = epsilon(point) * (own_error + matmul(abs(now.edges), gradient_error))
        is_new = squares > negligible
        held, tied = now.is_held & is_new, ties.is_close & is_new & (products <= error)
        is_gathering = total(held) == 0  # the atoms come first
        offers = jnp.where(is_gathering, tied, held) & running
        offers &= ~is_gathering | now.has_grown | (total(tied) >= 2)
        best = argmin(jnp.where(offers, -squares, 0))
        unit = jnp.where(offers[best], divide(now.edges[best], norm(now.edges[best])), 0)
        enters = offers[best] & is_gathering
        entering = now.span.active.at(argmin(now.span.free)) & ~now.span.free & enters
        return _Reduction(
            edges=now.edges - jnp.outer(matmul(now.edges, unit), unit),
            is_held=held & (jnp.arange(len(table)) != best),
            span=Span(now.span.active.store_at(entering, best), now.span.free | entering),
            has_grown=now.has_grown | enters,
            goes_on=offers[best],
        )

    start = _Reduction(edges / units, ties.weights > 0, span, jnp.array(False), ties.wanted)
    return repeat(lambda now: now.goes_on, take, start, min(table.shape)).span
