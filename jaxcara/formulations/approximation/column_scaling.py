"""The polish of a target that lies inside a hull whose columns differ in size.

Any distance is zero at such a target, so the columns may be rescaled at will. In their own units,
a small column's whole error can hide below the rounding of a large one.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.numerics import select
from jaxcara.domains.base import Frame
from jaxcara.domains.hull import ConvexHull
from jaxcara.methods.wolfe.decompose import decompose
from jaxcara.pipeline.prepare import Columns
from jaxcara.primitives.reductions import largest


def polish_columns(
    rows: Array, target: Array, rough: ActiveSet, wanted: Array
) -> tuple[ActiveSet, Array]:
    """Atoms that give the target to each column's own rounding, if there are any, or else `rough`.

    It also tells whether the atoms are new.
    """
    columns, hull = Columns.of(rows), ConvexHull(rows)
    error = lambda active: largest(
        (hull.combine(active.atoms, active.weights) - target) / columns.units
    )
    wanted &= error(rough) > rounding(target) / 4

    def rescaled() -> tuple[ActiveSet, Array]:
        scaled = ConvexHull(columns.enter(rows))
        found = decompose(
            scaled, Frame.identity(target), columns.enter(target), rough.capacity, wanted
        )
        better = error(found) <= jnp.minimum(rounding(target), error(rough))
        return select(better, found, rough), better

    return when(wanted, rescaled, (rough, jnp.array(False)))
