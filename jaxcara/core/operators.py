"""Matrices that may be dense, sparse, or known only by their products."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcara.core.checks import as_floats
from jaxcara.core.memory import require_memory
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import matmul


class Sparse(Module):
    """A sparse matrix, as a list of entries. Repeated positions add up."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int] = static()

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.entries, (self.shape[1], self.shape[0]))


Matrix = Array | Sparse


def as_matrix(name: str, value: Any) -> Matrix:
    """Reads a dense matrix, or a sparse one from SciPy or `jax.experimental.sparse`."""
    if isinstance(value, Sparse):
        return value
    if scipy.sparse.issparse(value):
        coo = scipy.sparse.coo_array(value)
        rows, columns = (jnp.asarray(np.asarray(index, np.int32)) for index in (coo.row, coo.col))
        return Sparse(rows, columns, as_floats(name, coo.data), coo.shape)
    value = value.to_bcoo() if hasattr(value, "to_bcoo") else value
    if hasattr(value, "n_sparse"):
        if (value.ndim, value.n_sparse) != (2, 2):
            raise ValueError(f"`{name}` must be a matrix that is sparse along both axes.")
        return Sparse(*value.indices.T, as_floats(name, value.data), value.shape)
    return as_floats(name, value, ndim=2)


def times(matrix: Matrix, vector: Array) -> Array:
    """`matrix @ vector`, at full precision."""
    if not isinstance(matrix, Sparse):
        return matmul(matrix, vector)
    terms = matrix.entries * vector[matrix.columns]
    return jax.ops.segment_sum(terms, matrix.rows, matrix.shape[0])


def take_rows(matrix: Matrix, indices: Array, remedy: str = "Use fewer features.") -> Array:
    """Some distinct rows, as a dense matrix. The `remedy` is advice for when that cannot fit."""
    if not isinstance(matrix, Sparse):
        return matrix[indices]
    count, (height, width) = len(indices), matrix.shape
    size = count * width * matrix.dtype.itemsize
    require_memory(size, f"A dense copy of {count:,} x {width:,} sparse entries", remedy)
    place = jnp.full(height, count).at[indices].set(jnp.arange(count))[matrix.rows]
    blank = jnp.zeros((count, width), matrix.dtype)
    return blank.at[place, matrix.columns].add(matrix.entries, mode="drop")


def dense(matrix: Matrix, remedy: str = "Use `Linear()`, or fewer features.") -> Array:
    """The matrix as an array."""
    if not isinstance(matrix, Sparse):
        return matrix
    return take_rows(matrix, jnp.arange(matrix.shape[0]), remedy)
