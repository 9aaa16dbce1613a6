"""One pass of Weiszfeld's algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import divide, matmul
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.reductions import dot


class DistanceSums(NamedTuple):
    """Sums over weighted points, at a position. The first three leave out those at the anchor."""

    direction: Array  # Σ weight · unit vector towards the point
    total: Array  # Σ weight · distance
    curvature: Array  # Σ weight / distance
    anchor_weight: Array  # the weight of the points that equal the anchor
    farthest: Array  # the greatest distance
    nearest: Array  # the row of a nearest point that has some weight


def distance_sums(
    points: Array, weights: Array, anchor: Array, offset: Array, unit: Array
) -> DistanceSums:
    """The sums at `anchor + offset`, which is never rounded, with distances in `unit`s."""

    def native(*operands: Array) -> DistanceSums:
        sums, row = jax.ShapeDtypeStruct((4,), points.dtype), jax.ShapeDtypeStruct((), jnp.int32)
        direction, sums, row = kernel("distance_sums", (anchor, sums, row))(*operands)
        return DistanceSums._make([direction, *sums, row])

    return dispatch(native, _xla, points, weights, anchor, offset, unit, splits_rows=True)


def _xla(points: Array, weights: Array, anchor: Array, offset: Array, unit: Array) -> DistanceSums:
    differences = (points - anchor[None] - offset[None]) / unit
    distances = jnp.sqrt(jnp.sum(differences**2, axis=1))
    others = jnp.where(jnp.all(points == anchor[None], axis=1), 0, weights)
    scales = divide(others, distances)
    return DistanceSums(
        direction=matmul(scales, differences),
        total=dot(others, distances),
        curvature=jnp.sum(scales),
        anchor_weight=jnp.sum(weights - others),
        farthest=jnp.max(distances),
        nearest=lax.argmin(jnp.where(weights > 0, distances, jnp.inf), 0, jnp.int32),
    )
