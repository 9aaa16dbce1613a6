"""The rows of a table that tie with a minimiser's atoms, and add to their span."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import Span
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, epsilon, mask_at, matmul, mixed_signs, power_of_two
from jaxcara.primitives.conjugate_gradients import Operator
from jaxcara.primitives.reductions import argmin, largest, norm, total


class Candidates(NamedTuple):
    """The rows of a table that may tie with a minimiser's atoms."""

    weights: Array  # that of each row in the point
    is_close: Array  # a mask of the other rows whose product with the gradient is nearly least
    point: Array
    gradient: Array
    wanted: Array  # whether they can enlarge the span


class _Reduction(NamedTuple):
    edges: Array  # from the point to each row, less their parts in the span so far
    is_pending: Array  # a mask of the rows that the point combines, and that are yet to be taken
    span: Span
    has_grown: Array  # whether a tied row has entered
    goes_on: Array


def add_tied_rows(span: Span, table: Any, candidates: Candidates, hessian: Operator) -> Span:
    """Fills the free slots with the tied rows that add to the span, by pivoted Gram-Schmidt."""
    weights, is_close, point, gradient, wanted = candidates
    # Independence must not depend on the units of a column.
    units = power_of_two(jax.vmap(largest, 1)(table))[None]
    edges, sizes = table - point[None], (abs(table) + abs(point)[None]) / units
    negligible = noise(point) ** 2 * jnp.sum(sizes**2, axis=1)

    # A row ties if its product with the gradient is within that product's own rounding. Within the
    # span of the atoms the gradient is exact. Across it, the rounding of the point counts too.
    signs = jnp.stack([jnp.ones_like(point), mixed_signs(point)])
    changes = jax.vmap(hessian)(signs * (abs(point) + 2 * matmul(weights, abs(table)))[None])
    gradient_error = 4 * units[0] * jnp.nan_to_num(jnp.max(abs(changes), axis=0), posinf=0)
    own_error = matmul(abs(edges), 2 * abs(gradient))

    def take(now: _Reduction, running: Array) -> _Reduction:
        squares, products = jnp.sum(now.edges**2, axis=1), matmul(now.edges, units[0] * gradient)
        error = epsilon(point) * (own_error + matmul(abs(now.edges), gradient_error))
        is_new = squares > negligible
        pending, tied = now.is_pending & is_new, is_close & is_new & (products <= error)

        # Atoms get negative keys and tied rows positive ones, so atoms come first, longest first.
        # A single tied row cannot enlarge the face, since the point would be on its boundary.
        best = argmin(jnp.where(pending, -squares, jnp.where(tied, 1 / squares, jnp.inf)))
        enters = running & tied[best] & (now.has_grown | (total(tied) >= 2))
        goes_on = running & pending[best] | enters
        unit = jnp.where(goes_on, divide(now.edges[best], norm(now.edges[best])), 0)
        entering = now.span.active.at(argmin(now.span.on_face)) & ~now.span.on_face & enters
        return _Reduction(
            edges=now.edges - jnp.outer(matmul(now.edges, unit), unit),
            is_pending=pending & ~mask_at(best, len(table)),
            span=Span(now.span.active.store_at(entering, best), now.span.on_face | entering),
            has_grown=now.has_grown | enters,
            goes_on=goes_on,
        )

    start = _Reduction(edges / units, weights > 0, span, jnp.array(False), wanted)
    return repeat(lambda now: now.goes_on, take, start, min(table.shape)).span
