"""Proofs that two reduced hulls share a point. A distance that rounds to zero is not one."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.numerics import map_floats, mixed_signs
from jaxcara.core.operators import Matrix, Sparse, times
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.primitives.reductions import dot
from jaxcara.primitives.sort import argsort
from jaxcara.svm.hull_distance import HullDistance

_TOUCHING = 2.0**-47  # Float64 takes a squared distance for zero below this share of the examples'.


def overlaps(problem: HullDistance, examples: Matrix, point: Array, value: Array) -> Array:
    """Whether there is such a proof, given the weights of the nearest points that were found."""
    proved = value + problem.kernel_error(point) <= _TOUCHING * dot(point, problem.lengths) ** 2
    if problem.is_factored:
        proved |= _features_meet(examples, problem.signs * point)
    if not isinstance(examples, Sparse):
        proved |= _duplicates_suffice(examples, problem.domain)
    return proved


def _features_meet(examples: Matrix, z: Array) -> Array:
    """Whether the two points agree in every feature, to that feature's own rounding."""
    sizes = times(map_floats(jnp.abs, examples).T, jnp.abs(z))
    return jnp.all(jnp.abs(times(examples.T, z)) <= noise(z) * sizes)


def _duplicates_suffice(examples: Array, domain: ReducedHulls) -> Array:
    """Whether the examples that occur in both classes can take all the weight."""
    mixture = mixed_signs(examples[0]) * jnp.sqrt(1.0 + jnp.arange(examples.shape[1]))
    order = argsort(jnp.sum(examples * mixture[None].astype(examples.dtype), axis=1))
    rows, caps, positive = examples[order], domain.caps[order], domain.positive[order]
    groups = jnp.cumsum(jnp.any(rows != jnp.roll(rows, 1, axis=0), axis=1).at[0].set(False))
    capacity = lambda side: jax.ops.segment_sum(jnp.where(side, caps, 0), groups, len(caps))
    return jnp.sum(jnp.minimum(capacity(positive), capacity(~positive))) >= 1 - noise(caps)
