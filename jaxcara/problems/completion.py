"""Matrix completion in a nuclear ball."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.checks import (
    as_floats,
    as_indices,
    as_scalar,
    as_size,
    cast,
    is_concrete,
    working_dtype,
)
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import Module
from jaxcara.core.solution import Solution
from jaxcara.formulations.low_rank.completion import Observations, complete
from jaxcara.formulations.low_rank.levels import FIRST_RANK, GROWTH
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods.low_rank.factors import Factors
from jaxcara.pipeline.driver import Options
from jaxcara.primitives.sparse import sampled_product

_DEFAULT_NUMBERS = 2**24  # The default rank is lowered until the factors hold about so many.


class Completion(Module):
    """The completed matrix `left @ right.T`. Under `vmap`, every field gains the batch axes.

    Attributes:
        left: A column for each singular value, in descending order. It is the singular vector times
            the value's square root. Columns of zeros pad it to `max_atoms`.
        right: The same for the right singular vectors.
        solution: The certificate. Its `point` holds the fitted value of each observation, in the
            order in which they are stored.
    """

    left: Array
    right: Array
    solution: Solution

    @property
    def singular_values(self) -> Array:
        """The singular values, padded with zeros."""
        return jnp.sum(self.left**2, axis=-2)

    @property
    def rank(self) -> Array:
        """The number of singular values that are not zero."""
        return jnp.sum(jnp.any(jnp.abs(self.left) > 0, axis=-2), axis=-1)

    def predict(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """The entries at some rows and columns, which broadcast against each other.

        A batch's axes come first in the result. A traced index that is out of range gives NaN.
        """
        shape = self.left.shape[-2], self.right.shape[-2]
        rows = as_indices("rows", rows, shape[0], np.ndim(rows))
        columns = as_indices("columns", columns, shape[1], np.ndim(columns))
        try:
            rows, columns = jnp.broadcast_arrays(rows, columns)
        except (TypeError, ValueError):
            shapes = f"{rows.shape} and {columns.shape}"
            raise ValueError(f"`rows` and `columns` must broadcast, but are {shapes}.") from None
        return _predict(self.left, self.right, rows, columns)


@on_any_mesh
def matrix_completion(
    observed: Any,
    radius: ArrayLike,
    *,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_atoms: int | None = None,
    init: Completion | Solution | None = None,
    history: bool = False,
    progress: bool = False,
) -> Completion:
    """Fills in a matrix from some of its entries, without ever forming it.

    It minimises ½Σ(Xᵢⱼ − observedᵢⱼ)² over the matrices X whose singular values sum to at most
    `radius`. A smaller radius gives a lower rank. A row or a column with no observation is
    predicted as zero, so subtract the mean from the values first.

    The gap comes from Lanczos's method, and is wrong with a probability below 10⁻⁸.

    Args:
        observed: A sparse matrix from SciPy or `jax.experimental.sparse`. Each stored entry is an
            observation, even if it is zero. A repeated position raises an error, or if the
            positions are traced, gives `INVALID_INPUT`. So does a value that is not finite.
        radius: The bound on the nuclear norm. An m × n matrix of rank r whose entries are of size s
            has a nuclear norm of about s·√(mnr).
        tol: Stop once gap ≤ tol + rtol·value. If neither is given, it runs until rounding stops it.
        rtol: See `tol`.
        max_steps: The most steps.
        max_atoms: The greatest rank. If the optimum needs more, the status is `MAX_ATOMS`, and the
            answer has this rank. The default is 252, or less if the factors would exceed 64 MB.
        init: An earlier result of the same shape, to start from.
        history: Whether to record the value, estimated gap and rank of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        The solution's `point` and `value` are differentiable in `radius` and in the values of a JAX
        matrix, as if the answer were exact. The factors move so that their product follows that
        exact answer, and the predictions and singular values are read from them. But a column of
        zeros has derivative zero. So if a loose tolerance gives too low a rank, those derivatives
        omit the missing singular components. At a radius of zero, they are zero.

    Example:
        >>> from scipy.sparse import coo_array
        >>> observed = coo_array(([4.0, 2.0, 2.0], ([0, 0, 1], [0, 1, 0])), shape=(2, 2))
        >>> fit = jc.problems.matrix_completion(observed, radius=5.0)
        >>> print(f"{fit.predict(1, 1):.2f}")
        1.00
    """
    observations, radius = _as_observations(observed), as_scalar("radius", radius)
    observations, radius = cast((observations, radius), working_dtype(observations, radius))
    shape = observations.shape
    if max_atoms is None:
        max_atoms = min(max(_DEFAULT_NUMBERS // sum(shape), FIRST_RANK), FIRST_RANK * GROWTH**2)
    options = Options.read(max_steps, history, progress)
    options = options._replace(capacity=min(as_size("max_atoms", max_atoms), *shape))
    start = None if init is None else cast(_factors_of(init, shape), radius.dtype)
    fit = complete(observations, radius, Tolerance.read(tol, rtol, radius), start, options)
    return Completion(fit.left, fit.right, fit.solution.replace(point=fit.point, value=fit.value))


def _as_observations(observed: Any) -> Observations:
    positions: Any
    if scipy.sparse.issparse(observed) and observed.ndim == 2:
        coo = observed.tocoo()
        positions, values = np.column_stack([coo.row, coo.col]).astype(np.int32), coo.data
    else:
        observed = observed.to_bcoo() if hasattr(observed, "to_bcoo") else observed
        if (getattr(observed, "ndim", None), getattr(observed, "n_sparse", None)) != (2, 2):
            raise TypeError(
                "`observed` must be a sparse matrix, such as "
                "`scipy.sparse.coo_array((values, (rows, columns)), shape)` or a JAX `BCOO`. "
                "A dense one cannot tell a zero from a missing entry."
            )
        positions, values = observed.indices, observed.data
    shape = tuple(map(int, observed.shape))
    if 0 in shape:
        raise ValueError(f"`observed` must have rows and columns, but has shape {shape}.")
    if is_known := is_concrete(positions):
        _require_distinct(np.asarray(positions), shape)
    positions, values = jnp.asarray(positions, jnp.int32), as_floats("observed", values)
    is_valid = jnp.array(True) if is_known else _are_distinct(positions, shape)
    return Observations(
        positions, jnp.where(_is_inside(positions, shape), values, 0), is_valid, shape
    )


def _require_distinct(positions: np.ndarray, shape: tuple[int, ...]) -> None:
    cells = np.sort(np.ravel_multi_index(tuple(positions[_is_inside(positions, shape)].T), shape))
    if len(repeated := cells[1:][cells[1:] == cells[:-1]]):
        row, column = np.unravel_index(repeated[0], shape)
        raise ValueError(
            f"`observed` repeats the entry in row {row} and column {column}. "
            "Keep one value for each position, such as their mean."
        )


def _are_distinct(positions: Array, shape: tuple[int, ...]) -> Array:
    def has_repeats(positions: Array) -> Array:
        is_same = jnp.all(positions[1:] == positions[:-1], axis=1)
        return jnp.any(is_same & _is_inside(positions[1:], shape))

    def after_sorting() -> Array:
        return has_repeats(jnp.stack(lax.sort(tuple(positions.T), num_keys=2), axis=1))

    rows, columns = jnp.diff(positions, axis=0).T
    is_sorted = jnp.all((rows > 0) | (rows == 0) & (columns >= 0))
    return ~lax.cond(is_sorted, lambda: has_repeats(positions), after_sorting)


def _is_inside(positions: Any, shape: tuple[int, ...]) -> Any:
    """False for the padding of a `BCOO`."""
    rows, columns = positions.T
    return (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])


def _factors_of(init: Any, shape: tuple[int, ...]) -> Factors:
    memory = getattr(init.solution if isinstance(init, Completion) else init, "memory", None)
    if not isinstance(memory, Factors):
        raise TypeError(f"`init` must be a result of `matrix_completion`, but is {type(init)}.")
    if (found := (*memory.left.shape[:-1], memory.right.shape[-2])) != shape:
        raise ValueError(f"`init` completes a matrix of shape {found}, but `observed` has {shape}.")
    return memory


@jax.jit
def _predict(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    if left.ndim > 2:
        return jax.vmap(_predict, (0, 0, None, None))(left, right, rows, columns)
    positions = jnp.stack([rows.ravel(), columns.ravel()], axis=1)
    entries = sampled_product(positions, left, right)
    return jnp.where(_is_inside(positions, (len(left), len(right))), entries, jnp.nan).reshape(
        rows.shape
    )
