"""The polish of a target that lies inside a hull whose columns differ in size.

Any distance is zero at such a target, so the columns may be rescaled at will. In their own units,
a small column's whole error can hide below the rounding of a large one.
"""

from jax import Array

from jaxcara.core.accuracy import rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.domains.base import Frame
from jaxcara.domains.hull import ConvexHull
from jaxcara.methods.wolfe.decompose import decompose
from jaxcara.pipeline.prepare import Columns
from jaxcara.primitives.reductions import largest


def column_error(rows: Array, residual: Array) -> Array:
    """The greatest entry of a residual, as a multiple of the rounding of its column."""
    return largest(residual / Columns.of(rows).units) / rounding(residual)


def rescaled_atoms(rows: Array, target: Array, capacity: int, wanted: Array) -> ActiveSet:
    """The nearest point to the target, once every column has been scaled to about one."""
    columns, frame = Columns.of(rows), Frame.identity(target)
    return decompose(
        ConvexHull(columns.enter(rows)), frame, columns.enter(target), capacity, wanted
    )
