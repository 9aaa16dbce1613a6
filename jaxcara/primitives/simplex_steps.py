"""Steps that lower ⟨slopes, δ⟩ + ½ δᵀ·gram·δ, where weights + δ must stay on a small simplex.

Pairwise steps are cheap, and choose which weights are positive. A Newton step then moves all of
those at once, however badly they are conditioned. Neither has a branch.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.numerics import apply_times, divide

_PAIRWISE_STEPS = 3


def pairwise_steps(
    gram: Array, slopes: Array, weights: Array, candidates: Array
) -> tuple[Array, Array]:
    """The slopes and the weights after a few pairwise steps among the `candidates`."""
    step = lambda now: _pairwise_step(gram, candidates, *now)
    return apply_times(step, (slopes, weights), _PAIRWISE_STEPS)


def _pairwise_step(
    gram: Array, candidates: Array, slopes: Array, weights: Array
) -> tuple[Array, Array]:
    """Moves weight to the cheapest candidate, from the slot with which that gains most."""
    slots = jnp.arange(len(weights))
    best = jnp.argmin(jnp.where(candidates, slopes, jnp.inf))
    descents = jnp.maximum(slopes - slopes[best], 0)
    curvatures = jnp.maximum(jnp.diagonal(gram) - 2 * gram[best] + gram[best, best], 0)
    # Zero curvature gives an infinite step, which the weight then limits.
    amounts = jnp.where(descents > 0, jnp.minimum(descents / curvatures, weights), 0)
    source = jnp.argmax(amounts * (descents - amounts * curvatures / 2))
    change = jnp.where(slots == best, amounts[source], 0) - jnp.where(slots == source, amounts, 0)
    return slopes + amounts[source] * (gram[best] - gram[source]), weights + change


def newton_step(gram: Array, slopes: Array, weights: Array) -> Array:
    """Moves towards the minimiser on the positive weights, until one of them is zero.

    The largest weight is eliminated by the constraint on the sum. A ridge of the size of rounding
    keeps the matrix positive definite if the columns are affinely dependent.
    """
    heaviest = jnp.argmax(weights)
    is_heaviest = jnp.arange(len(weights)) == heaviest
    free, row = (weights > 0) & ~is_heaviest, gram[heaviest]
    reduced = gram - row[None] - row[:, None] + row[heaviest]
    ridge = noise(gram) * (jnp.diagonal(gram) + row[heaviest])
    free &= ridge > 0
    matrix = jnp.where(free[None] & free[:, None], reduced, 0) + jnp.diag(jnp.where(free, ridge, 1))
    descents = jnp.where(free, slopes[heaviest] - slopes, 0)
    change = jnp.nan_to_num(
        jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), descents)
    )
    change = jnp.where(is_heaviest, -jnp.sum(change), change)
    limits = jnp.where(change < 0, divide(weights, -change), jnp.inf)
    length = jnp.minimum(jnp.min(limits), 1)
    return jnp.where(limits <= length, 0, jnp.maximum(weights + length * change, 0))
