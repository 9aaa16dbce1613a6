"""Products with, and updates of, a square factor W that is mostly zeros.

XLA must pass over all of W, in every batch member. The kernels skip the zeros, and read each row
once for both products.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import matmul
from jaxcara.primitives.native import dispatch, kernel


def factor_solve(factor: Array, widths: Array, vectors: Array) -> Array:
    """WᵀW v for each row v of `vectors`.

    Row i of W must be zero from `widths[i]` on, except that a width of zero leaves the row out.
    """

    def xla(factor: Array, widths: Array, vectors: Array) -> Array:
        solve = lambda vector: matmul(jnp.where(widths > 0, matmul(factor, vector), 0), factor)
        return jnp.stack([solve(vector) for vector in vectors])

    return dispatch(kernel("factor_solve", vectors), xla, factor, widths, vectors)


def factor_update(factor: Array, left: Array, right: Array) -> Array:
    """W + left rightᵀ, in place."""
    native = kernel("factor_update", factor, in_place=True)
    return dispatch(native, lambda w, left, right: w + jnp.outer(left, right), factor, left, right)
