"""Projections onto a simplex, which sit in the inner loop of several methods.

They are those of `permutahedron.py` for the values (total, 0, ..., 0), and treat infinite and NaN
scores alike. But only one block can have several entries, so they need no pooling.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach
from jaxcara.primitives.native import dispatch, kernel


@jax.jit
def onto_simplex(scores: Array, total: Any = 1) -> Array:
    """The Euclidean projection onto the nonnegative vectors that sum to `total`."""
    total = jnp.asarray(total, scores.dtype)
    point = dispatch(kernel("simplex", scores), _xla, *detach((scores, total)))
    return with_derivative(point, _on_support, scores, total, point)


def softmax(scores: Array) -> Array:
    """The KL projection of exp(scores) onto the probability simplex."""
    weights = jnp.exp(-_shortfalls(scores))
    return weights / jnp.sum(weights)


def _shortfalls(scores: Array) -> Array:
    """How far each score is below the greatest. Unlike the scores, these have no large offset."""
    top = lax.stop_gradient(jnp.max(scores, initial=-jnp.inf))
    return jnp.where(jnp.isinf(scores) & (scores == top), 0, top - scores)


def _xla(scores: Array, total: Array) -> Array:
    # The answer is max(level − shortfalls, 0). Each guess at its support gives a level, and the
    # right guess gives the least.
    shortfalls = _shortfalls(scores)
    sizes = jnp.arange(1, len(scores) + 1, dtype=scores.dtype)
    level = jnp.min((total + jnp.cumsum(jnp.sort(shortfalls))) / sizes, initial=jnp.inf)
    return jnp.where(jnp.any(jnp.isnan(scores)), jnp.nan, jnp.maximum(level - shortfalls, 0))


def _on_support(scores: Array, total: Array, point: Array) -> Array:
    support = (point > 0) | (_shortfalls(scores) == 0)
    free = jnp.where(support & jnp.isfinite(scores), scores, 0)
    size = jnp.maximum(jnp.sum(support, dtype=scores.dtype), 1)
    return jnp.where(support, free + (total - jnp.sum(free)) / size, 0)
