"""Kernels, for `KernelHull`, `FacilityLocation` and the SVMs. Their parameters may be traced."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.accuracy import most_digits
from jaxcara.core.batching import any_in_batch
from jaxcara.core.blocks import map_blocks, possible_shards, take_row
from jaxcara.core.checks import as_floats, as_scalar, as_size, cast
from jaxcara.core.closure import Closure
from jaxcara.core.module import Module, static
from jaxcara.core.nonfinite import zeros_if
from jaxcara.core.numerics import detach, divide, epsilon, matmul, two_sum, widest_float
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import all_finite, largest

__all__ = ["RBF", "Custom", "Kernel", "Linear", "Polynomial", "Precomputed", "Sigmoid"]

_BLOCK, _CPU_BLOCK = 4096, 512  # A block's rows outweigh a GPU launch, or fit a CPU's cache.


class Kernel(Module):
    """A similarity between examples. A subclass implements `__call__`."""

    ignores_shifts: ClassVar[bool] = False
    """Whether moving all examples alike leaves the classifier the same, so they can be centred."""

    is_stationary: ClassVar[bool] = False
    """Whether that leaves the similarities themselves the same."""

    def __call__(self, x: Array, y: Array) -> Array:
        """The matrix of similarities between the rows of x and those of y."""
        raise NotImplementedError(f"{type(self).__name__} must implement `__call__(x, y)`.")

    def prepared(self, x: Any) -> "Kernel":
        """This kernel, ready for the training examples x."""
        return cast(self, x.dtype)

    def is_valid(self) -> Array:
        return all_finite(self)

    def centre(self, x: Array) -> Array:
        """What to subtract from the examples x, if the kernel `ignores_shifts`."""
        return detach(jnp.mean(x, axis=0))


class Linear(Kernel):
    """⟨x, y⟩. The matrix is never formed, and the examples may be sparse."""

    ignores_shifts = True

    def __call__(self, x: Array, y: Array) -> Array:
        return matmul(x, y.T)


class Precomputed(Kernel):
    """The examples are rows of similarities to the training examples."""


class _Scaled(Kernel):
    gamma: Array | None

    def prepared(self, x: Any) -> Kernel:
        gamma = divide(1, x.shape[1] * jnp.var(x), 1) if self.gamma is None else self.gamma
        if gamma.shape not in ((), x.shape[1:]):
            raise ValueError(
                f"`gamma` must be a number, or one for each of the {x.shape[1]} features."
            )
        return cast(self.replace(gamma=gamma), x.dtype)

    def is_valid(self) -> Array:
        return all_finite(self) & jnp.all(self._weights() >= 0)

    def _weights(self) -> Array:
        if self.gamma is None:
            raise ValueError("`gamma` is chosen from the training data, so use the model's kernel.")
        return self.gamma.reshape(1, -1)


def _as_gamma(gamma: ArrayLike | None) -> Array | None:
    if gamma is None or (isinstance(gamma, str) and gamma == "scale"):
        return None
    read = as_scalar if isinstance(gamma, int | float) else as_floats
    return read("gamma", gamma)


class RBF(_Scaled):
    """exp(−Σ gamma·(x − y)²).

    Args:
        gamma: A number, or one for each feature. By default 1/(features · variance of the data),
            as in scikit-learn.
    """

    ignores_shifts = True
    is_stationary = True

    def __init__(self, gamma: ArrayLike | None = None) -> None:
        self.gamma = _as_gamma(gamma)

    def __call__(self, x: Array, y: Array) -> Array:
        """Expanding the square gives one matrix product, but that cancels far from the origin."""
        weights = jnp.broadcast_to(self._weights(), (1, x.shape[1]))
        if min(len(x), len(y)) <= 1:  # There is no product to gain from.
            return jnp.exp(-jnp.sum(weights[None] * (x[:, None] - y[None]) ** 2, axis=2))
        x_squares, y_squares = (jnp.sum(weights * rows * rows, axis=1) for rows in (x, y))
        # An example that is very far has a similarity of zero with all that are near. So the slow
        # sum is needed only if both sides have a far one, and then it serves the whole matrix.
        has_cancellation = any_in_batch(_is_far(x_squares) & _is_far(y_squares))
        # The rest stays outside the branch, where XLA can fuse it with what reads the result.
        exponents = lax.cond(
            has_cancellation,
            lambda: -_squared_distances(x, y, weights[0]),
            lambda: matmul(2 * weights * x, y.T),
        )
        of_x, of_y = (jnp.where(has_cancellation, 0, own) for own in (x_squares, y_squares))
        return jnp.exp(exponents - of_x[:, None] - of_y[None])

    def centre(self, x: Array) -> Array:
        """The mean, or zero if any example is far from it, since subtracting it would round."""
        mean = super().centre(x)
        own = jnp.sum(detach(self._weights() * (x - mean[None]) ** 2), axis=1)
        return jnp.where(_is_far(own), 0, mean)


def _is_far(squares: Array) -> Array:
    """Whether some squared length is so large that its rounding would show in an exponent."""
    return epsilon(squares) * largest(detach(squares)) > most_digits(squares)


def _squared_distances(x: Array, y: Array, weights: Array) -> Array:
    """Sums over one feature after another, so that no array has three axes, even in a gradient."""

    @jax.checkpoint
    def add(total: Array, feature: tuple[Array, ...]) -> tuple[Array, None]:
        of_x, of_y, weight = feature
        return total + weight * (of_x[:, None] - of_y[None]) ** 2, None

    zeros = jnp.zeros((len(x), len(y)), widest_float(x, y, weights))
    return lax.scan(add, zeros, (x.T, y.T, weights))[0]


class Polynomial(_Scaled):
    """(gamma·⟨x, y⟩ + offset)^degree, which is homogeneous if the offset is zero."""

    offset: Array
    degree: int = static()

    def __init__(
        self, degree: int = 3, gamma: ArrayLike | None = None, offset: ArrayLike = 0.0
    ) -> None:
        self.degree, self.gamma = as_size("degree", degree, minimum=0), _as_gamma(gamma)
        self.offset = as_floats("offset", offset, ndim=0)

    def __call__(self, x: Array, y: Array) -> Array:
        return (matmul(self._weights() * x, y.T) + self.offset) ** self.degree


class Sigmoid(_Scaled):
    """tanh(gamma·⟨x, y⟩ + offset). It is not positive semidefinite, so a small gap shows only
    that the solution is stationary."""

    offset: Array

    def __init__(self, gamma: ArrayLike | None = None, offset: ArrayLike = 0.0) -> None:
        self.gamma, self.offset = _as_gamma(gamma), as_floats("offset", offset, ndim=0)

    def __call__(self, x: Array, y: Array) -> Array:
        return jnp.tanh(matmul(self._weights() * x, y.T) + self.offset)


class Custom(Kernel):
    """Your own kernel: a JAX function of two examples. Derivatives reach what it closes over."""

    function: Callable[[Array, Array], Array]

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.function = jax.tree_util.Partial(function)

    def __call__(self, x: Array, y: Array) -> Array:
        pair = lambda a, b: self.function(a, b)
        return jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(x, y).astype(x.dtype)

    def prepared(self, x: Any) -> Kernel:
        example = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        function = Closure(self.function, example, example, is_picklable=True)
        if getattr(function.result, "shape", None) != ():
            raise ValueError(
                f"`kernel` must map two examples to a scalar, but gives {function.result}."
            )
        return self.replace(function=function)


def zeroed_if_invalid(kernel: Kernel) -> Kernel:
    """Zeros the parameters of an invalid kernel, whose overflow would spoil a batch's gradients."""
    return zeros_if(~kernel.is_valid(), kernel)


def as_kernel(kernel: Any) -> Kernel:
    """Reads a `Kernel`, a function of two examples, or `None` for `RBF()`."""
    if kernel is None or isinstance(kernel, Kernel):
        return kernel or RBF()
    if isinstance(kernel, type) or not callable(kernel):
        raise TypeError(
            f"`kernel` must be an object such as jc.kernels.RBF(0.1), but is {kernel!r}."
        )
    return Custom(kernel)


class Embedding(Module):
    """Some points in a kernel's feature space, known by their matrix K, which is never stored."""

    kernel: Kernel
    points: Array

    def rows(self, indices: Array) -> Array:
        return self.kernel(self.points[indices], self.points)

    def row(self, index: Array) -> Array:
        return self.kernel(take_row(self.points, index)[None], self.points)[0]

    def lengths(self) -> Array:
        """The roots of K's diagonal."""
        own = jax.vmap(lambda row: self.kernel(row[None], row[None])[0, 0])(self.points)
        return jnp.sqrt(jnp.abs(own))

    def times(self, z: Array) -> Array:
        """Kz. Each block above the diagonal is computed once, and serves for its transpose."""
        if possible_shards(len(z)) > 1:
            return self._times_by_columns(z)
        count = -(-len(z) // (_CPU_BLOCK if expects_kernels() else _BLOCK))
        size = -(-len(z) // count)
        points = jnp.pad(self.points, ((0, count * size - len(z)), (0, 0)), "edge")
        points = points.reshape(count, size, points.shape[1])
        parts = jnp.pad(z, (0, count * size - len(z))).reshape(count, size)

        @jax.checkpoint
        def products(pair: Array) -> Array:
            block = self.kernel(points[pair[0]], points[pair[1]])
            mirrored = jnp.where(pair[0] == pair[1], 0, matmul(parts[pair[0]], block))
            return jnp.stack([matmul(block, parts[pair[1]]), mirrored])

        def add(sums: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
            old, new = sums[0][pair], products(pair)
            lost = detach(two_sum(old, new)[1])
            return (sums[0].at[pair].add(new), sums[1].at[pair].add(lost)), None

        pairs = jnp.asarray(np.transpose(np.triu_indices(count)), jnp.int32)
        sums, _ = lax.scan(add, (jnp.zeros_like(parts), jnp.zeros_like(parts)), pairs)
        return jnp.add(*sums).ravel()[: len(z)]

    def _times_by_columns(self, z: Array) -> Array:
        """Kz for rows that may be sharded. It is twice the work, but one block moves at a time."""
        n, block = len(z), _CPU_BLOCK if expects_kernels() else _BLOCK
        count = -(-n // block)
        width = -(-n // max(count, 2))

        @jax.checkpoint
        def products(columns: Array) -> Array:
            points, part = (x.at[columns].get(mode="fill", fill_value=0) for x in (self.points, z))
            points = jnp.where((columns < n)[:, None], points, points[:1])
            of_rows = lambda rows: matmul(self.kernel(rows, points), part)
            return map_blocks(of_rows, self.points, block)

        def add(sums: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
            new = products(start + jnp.arange(width, dtype=start.dtype))
            return (sums[0] + new, sums[1] + detach(two_sum(sums[0], new)[1])), None

        return jnp.add(*lax.scan(add, (jnp.zeros_like(z),) * 2, jnp.arange(0, n, width))[0])
