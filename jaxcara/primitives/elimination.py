"""Carathéodory's own reduction: of m vectors in Rᵏ, any nonnegative combination needs only k.

Write all vectors in terms of k basic ones, as the rows of a tableau T. Each row is a change of
weights that leaves the combination where it is. So m − k times,

    move along a row, either way, until the first weight is zero
    if that vector was basic, swap in the one whose row has the largest entry for it
    delete the row of the vector that was eliminated

Both the factorisation that gives T and the swaps use partial pivoting, which keeps T moderate. So
each coordinate is as accurate as its own size allows, however dependent the vectors are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import apply_times, divide
from jaxcara.primitives.search import least


class _Tableau(NamedTuple):
    """Vector `others[i]` is Σⱼ rows[i, j]·(vector `basis[j]`). A deleted row has the index −1."""

    rows: Array
    basis: Array
    others: Array
    weights: Array  # of the basis
    other_weights: Array


def eliminate(vectors: Array, weights: Array) -> tuple[Array, Array]:
    """The indices of k of the m > k rows, and weights that give them the same combination."""
    m, k = vectors.shape
    factors, _, order = lax.linalg.lu(vectors)
    rows = lax.linalg.triangular_solve(factors[:k], factors[k:], lower=True, unit_diagonal=True)
    start = _Tableau(rows, order[:k], order[k:], weights[order[:k]], weights[order[k:]])
    end = apply_times(_eliminate_one, start, m - k)
    return end.basis, end.weights


def _eliminate_one(tableau: _Tableau) -> _Tableau:
    rows, basis, others, weights, other_weights = tableau
    columns, places = (jnp.arange(size, dtype=jnp.int32) for size in rows.shape[::-1])
    chosen = lax.argmax(others >= 0, 0, jnp.int32)
    row = rows[chosen]

    # The shorter way keeps every weight within twice its size.
    length, column = least(divide(weights, abs(row), jnp.inf), columns, (jnp.inf, 0))
    swaps = length < other_weights[chosen]
    shift = jnp.where(swaps, -jnp.sign(row[column]) * length, other_weights[chosen])
    weights = jnp.maximum(weights + shift * row, 0)
    other_weights -= jnp.where(places == chosen, shift, 0)

    entries = rows[:, column]
    greatest = lax.argmax(jnp.where(others >= 0, abs(entries), -1), 0, jnp.int32)
    deleted = jnp.where(swaps, greatest, chosen)
    leaves = swaps & (columns == column)
    ratios = jnp.where(swaps, divide(entries, entries[deleted]), 0)
    pivot = rows[deleted] - leaves.astype(rows.dtype)
    ratios, pivot = lax.optimization_barrier((ratios, pivot))  # so that the update is in place
    return _Tableau(
        rows=rows - jnp.outer(ratios, pivot),
        basis=jnp.where(leaves, others[deleted], basis),
        others=jnp.where(places == deleted, -1, others),
        weights=jnp.where(leaves, other_weights[deleted], weights),
        other_weights=other_weights,
    )
