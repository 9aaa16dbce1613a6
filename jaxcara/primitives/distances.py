"""One pass of Weiszfeld's algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import divide, dot, matmul
from jaxcara.primitives.native import dispatch, kernel

_ROWS = 256  # for each partial sum of the kernel


class Pull(NamedTuple):
    """How weighted points act on a position. All but `distances` and `held` skip the anchor."""

    distances: Array
    force: Array  # Σ weight · unit vector towards the point
    total: Array  # Σ weight · distance
    firmness: Array  # Σ weight / distance
    held: Array  # the weight of the points that equal the anchor


def pull(points: Array, weights: Array, anchor: Array, offset: Array, unit: Array) -> Pull:
    """The pull on `anchor + offset`, a sum that is never rounded, with distances in `unit`s."""

    def xla(points: Array, weights: Array, anchor: Array, offset: Array, unit: Array) -> Pull:
        differences = (points - anchor[None] - offset[None]) / unit
        distances = jnp.sqrt(jnp.sum(differences**2, axis=1))
        others = jnp.where(jnp.all(points == anchor[None], axis=1), 0, weights)
        scales = divide(others, distances)
        return Pull(
            distances,
            matmul(scales, differences),
            dot(others, distances),
            jnp.sum(scales),
            jnp.sum(weights - others),
        )

    def native(*operands: Array) -> Pull:
        partial = jax.ShapeDtypeStruct(
            (-(-len(points) // _ROWS), points.shape[1] + 3), points.dtype
        )
        distances, sums = kernel("pull", (weights, partial))(*operands)
        sums = jnp.sum(sums, axis=0)
        return Pull(distances, sums[:-3], sums[-3], sums[-2], sums[-1])

    return dispatch(native, xla, points, weights, anchor, offset, unit, splits_rows=True)
