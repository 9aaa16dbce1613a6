"""The kernel matrix: stored, computed in blocks, or factored."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.batching import any_in_batch
from jaxcara.core.blocks import map_blocks
from jaxcara.core.module import Module
from jaxcara.core.numerics import careful_sum, map_floats, matmul
from jaxcara.core.operators import Matrix, take_rows, times
from jaxcara.kernels import Embedding, Kernel
from jaxcara.primitives.sort import argsort

_COLUMNS, _ROWS = 256, 4096  # a block of the kernel matrix


class Gram(Module):
    """What a method needs of the kernel matrix K."""

    def times(self, z: Array, support: Array) -> Array:
        """Kz, for a z that is zero outside the mask `support`."""
        raise NotImplementedError

    def times_carefully(self, z: Array) -> Array:
        """Kz, as accurate as K itself. It costs several plain products."""
        raise NotImplementedError

    def block(self, indices: Array) -> Array:
        """The submatrix of some distinct examples."""
        raise NotImplementedError

    def lengths(self) -> Array:
        """The examples' norms in the kernel's space, which are the roots of K's diagonal."""
        raise NotImplementedError


class Stored(Gram):
    matrix: Array

    def times(self, z: Array, support: Array) -> Array:
        return matmul(self.matrix, z)

    def block(self, indices: Array) -> Array:
        return self.matrix[indices][:, indices]

    def times_carefully(self, z: Array) -> Array:
        return _careful_times(lambda rows: rows, self.matrix, z)

    def lengths(self) -> Array:
        return jnp.sqrt(jnp.abs(jnp.diagonal(self.matrix)))


class Factored(Gram):
    """The linear kernel's XXᵀ."""

    examples: Matrix

    def times(self, z: Array, support: Array) -> Array:
        return times(self.examples, times(self.examples.T, z))

    def block(self, indices: Array) -> Array:
        rows = take_rows(self.examples, indices)
        return matmul(rows, rows.T)

    def lengths(self) -> Array:
        squares = map_floats(jnp.square, self.examples)
        return jnp.sqrt(times(squares, jnp.ones(squares.shape[1], squares.dtype)))


class Lazy(Gram):
    kernel: Kernel
    examples: Array

    def times(self, z: Array, support: Array) -> Array:
        return kernel_times(self.kernel, self.examples, self.examples, z, support)

    def block(self, indices: Array) -> Array:
        return self.kernel(self.examples[indices], self.examples[indices])

    def times_carefully(self, z: Array) -> Array:
        return _careful_times(lambda rows: self.kernel(rows, self.examples), self.examples, z)

    def lengths(self) -> Array:
        return Embedding(self.kernel, self.examples).lengths()


def _careful_times(kernel_rows: Callable[[Array], Array], rows: Array, z: Array) -> Array:
    def sums(rows: Array) -> Array:
        terms = kernel_rows(rows) * z[None]
        return careful_sum(terms, jnp.sum(jnp.abs(terms), axis=1))

    return map_blocks(sums, rows, 1 + _COLUMNS * _ROWS // len(z))


def kernel_times(kernel: Kernel, x: Array, examples: Array, z: Array, support: Array) -> Array:
    """`kernel(x, examples) @ z` in small blocks, skipping the examples outside `support`."""
    width = min(_COLUMNS, len(z))
    order = argsort(~support)
    columns = (order, jnp.where(support, z, 0)[order], support[order])
    blocks = tuple(jnp.pad(a, (0, -len(z) % width)).reshape(-1, width) for a in columns)

    @jax.checkpoint
    def add(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        indices, weights, used = block
        part = lambda: map_blocks(
            lambda rows: matmul(kernel(rows, examples[indices]), weights), x, _ROWS
        )
        return total + lax.cond(any_in_batch(used[0]), part, lambda: jnp.zeros_like(total)), None

    return lax.scan(add, jnp.zeros(len(x), z.dtype), blocks)[0]
