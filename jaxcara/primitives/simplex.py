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
from jaxcara.primitives import search
from jaxcara.primitives.native import dispatch, kernel

_SHORT = 128  # Up to this length, comparing all pairs costs a GPU less than a sort's launches.


@jax.jit
def onto_simplex(scores: Array, total: Any = 1) -> Array:
    """The Euclidean projection onto the nonnegative vectors that sum to `total`."""
    total = jnp.asarray(total, scores.dtype)
    xla = _by_comparing if len(scores) <= _SHORT else _by_sorting
    point = dispatch(kernel("simplex", scores), xla, *detach((scores, total)))
    return with_derivative(point, _on_support, scores, total, point)


def softmax(scores: Array) -> Array:
    """The KL projection of exp(scores) onto the probability simplex."""
    weights = jnp.exp(-_shortfalls(scores))
    return weights / jnp.sum(weights)


def _shortfalls(scores: Array) -> Array:
    """How far each score is below the greatest. Unlike the scores, these have no large offset."""
    top = lax.stop_gradient(jnp.max(scores, initial=-jnp.inf))
    return jnp.where(jnp.isinf(scores) & (scores == top), 0, top - scores)


def _by_comparing(scores: Array, total: Array) -> Array:
    # Suppose that entry j is the least of the support. That fixes its value, `shares[j]`, and so
    # all the others. A wrong j whose share is nonnegative overestimates every entry.
    leads = _leads(scores)
    above, sizes = search.fused_sums(jnp.maximum(-leads, 0), (leads <= 0).astype(scores.dtype))
    shares = (total - above) / sizes
    # Behind the barrier they are computed again. If two passes shared them, XLA would store them.
    leads = _leads(lax.optimization_barrier(scores))
    return search.fused_min(jnp.maximum(leads + shares[None], 0), ~(shares < 0)[None], 1)


def _leads(scores: Array) -> Array:
    """The lead of each entry over each other. Infinite scores of one sign tie."""
    most = jnp.finfo(scores.dtype).max
    scores = jnp.clip(scores, -most, most)
    return scores[:, None] - scores[None]


def _by_sorting(scores: Array, total: Array) -> Array:
    # The answer is max(level − shortfalls, 0). Each size of the support gives a level, and the
    # true size gives the least.
    ordered = -jnp.sort(-scores, stable=False)  # with NaNs last
    shortfalls = lambda x: jnp.where(x == ordered[0], 0, ordered[0] - x)
    sizes = jnp.arange(1, len(scores) + 1, dtype=scores.dtype)
    level = jnp.min((total + jnp.cumsum(shortfalls(ordered))) / sizes)
    return jnp.where(jnp.isnan(ordered[-1]), jnp.nan, jnp.maximum(level - shortfalls(scores), 0))


def _on_support(scores: Array, total: Array, point: Array) -> Array:
    support = (point > 0) | (_shortfalls(scores) == 0)
    free = jnp.where(support & jnp.isfinite(scores), scores, 0)
    size = jnp.maximum(jnp.sum(support, dtype=scores.dtype), 1)
    return jnp.where(support, free + (total - jnp.sum(free)) / size, 0)
