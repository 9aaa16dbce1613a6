"""The best row of a matrix, for a direction whose length lies mostly in a few entries.

The gradient of an ℓp norm with large p is such a direction. Its large entries, with a half-size
copy of their columns, give every product roughly, and Cauchy-Schwarz bounds the error. That rules
out nearly all rows. The rest get exact products, so the answer is that of `best_row`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import detach, matmul
from jaxcara.primitives.native import dispatch, kernel

_PANEL = 128  # The number of rows in a panel.


class Sketch(NamedTuple):
    """A matrix in bfloat16, laid out as kernels/screening.cc describes, and its rows' lengths."""

    panels: Array
    lengths: Array

    @classmethod
    def of(cls, matrix: Array) -> "Sketch":
        """The sketch of a matrix whose largest entries are of moderate size."""

        def panel(first: Array) -> tuple[Array, Array]:
            rows = matrix.take(first + jnp.arange(_PANEL), axis=0, mode="clip").astype(jnp.float32)
            high, low = jnp.split((lax.bitcast_convert_type(rows, jnp.uint32) + 0x8000) >> 16, 2)
            return (high << 16 | low).T, jnp.linalg.norm(rows, axis=1)

        panels, lengths = lax.map(panel, jnp.arange(0, len(matrix), _PANEL))
        # The constant stands for the entries that vanish when they are squared or rounded.
        return cls(panels, lengths.ravel()[: len(matrix)].astype(matrix.dtype) + 1e-15)


@jax.jit
def screened_best_row(matrix: Array, sketch: Sketch, direction: Array) -> Array:
    """The index of the first row whose product with `direction` is least."""
    xla = lambda matrix, _, __, direction: lax.argmin(matmul(matrix, direction), 0, jnp.int32)
    native = kernel("screened_best_row", jax.ShapeDtypeStruct((), jnp.int32))
    operands = detach((matrix, *sketch, direction.astype(matrix.dtype)))
    return dispatch(native, xla, *operands, splits_rows=True)
