"""Products with a sparse matrix, whose derivatives are such products too.

The matrix is a list of entries, with a row of `positions` for each, as in JAX's `BCOO`. An entry
outside the matrix is padding. The three products here are the partial derivatives of one form,

    Σₑ entries[e] · ⟨left[row of e], right[column of e]⟩.

So one JAX primitive computes whichever of the three is missing from the other two, and its
transpose is the same primitive. That keeps derivatives on the C++ kernels, which matters because
XLA's scatter is slow on a CPU.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxcara.core.blocks import map_blocks
from jaxcara.primitives.native import dispatch, kernel

_ENTRIES, _LEFT, _RIGHT = range(3)  # The arguments of the form, in the order of the operands.
_BLOCK_NUMBERS = 2**23  # XLA gathers rows for a block of entries at a time, with so many numbers.


def sparse_product(
    positions: Array, entries: Array, dense: Array, height: int, *, transposed: bool = False
) -> Array:
    """The product of the matrix, or of its transpose, with a dense one. It has `height` rows."""
    missing = _RIGHT if transposed else _LEFT
    return _product.bind(positions, entries, dense, missing=missing, shape=(height, dense.shape[1]))


def sampled_product(positions: Array, left: Array, right: Array) -> Array:
    """The entries of left·rightᵀ at some positions."""
    return _product.bind(positions, left, right, missing=_ENTRIES, shape=(len(positions),))


def _sampled(positions: Array, left: Array, right: Array) -> Array:
    def block(positions: Array) -> Array:
        return jnp.sum(_rows(left, positions[:, 0]) * _rows(right, positions[:, 1]), axis=1)

    return map_blocks(block, positions, _block_size(left))


def _scattered(axis: int, like: Any, positions: Array, entries: Array, dense: Array) -> Array:
    """Sums entry·(a row of `dense`) into the row that the entry's index on this `axis` names."""

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        positions, entries = block
        terms = entries[:, None] * _rows(dense, positions[:, 1 - axis])
        at = total.at[positions[:, axis]]
        return at.add(terms, mode="drop", wrap_negative_indices=False), None

    total, count = jnp.zeros(like.shape, like.dtype), -(-len(entries) // _block_size(dense))
    if count <= 1:
        return add(total, (positions, entries))[0]
    spare = -len(entries) % count
    positions = jnp.pad(positions, ((0, spare), (0, 0)), constant_values=-1)
    blocks = positions.reshape(count, -1, 2), jnp.pad(entries, (0, spare)).reshape(count, -1)
    return lax.scan(add, total, blocks)[0]


def _rows(matrix: Array, indices: Array) -> Array:
    return matrix.at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _block_size(matrix: Array) -> int:
    return max(_BLOCK_NUMBERS // max(matrix.shape[1], 1), 1)


# The primitive. Each `vmap` adds a leading axis to all operands, of length one if it is shared.


def _compute(*operands: Array, missing: int, shape: tuple[int, ...]) -> Array:
    if operands[0].ndim > 2:
        size = jnp.broadcast_shapes(*(x.shape[:1] for x in operands))[0]
        axes = [0 if len(x) == size else None for x in operands]
        member = functools.partial(_compute, missing=missing, shape=shape)
        return jax.vmap(member, axes)(*(x if len(x) == size else x[0] for x in operands))
    like = jax.ShapeDtypeStruct(shape, operands[1].dtype)
    if missing == _ENTRIES:
        return dispatch(kernel("sampled_product", like), _sampled, *operands)
    native = lambda *arrays: kernel("sparse_product", like)(*arrays, jnp.array(missing == _RIGHT))
    return dispatch(native, functools.partial(_scattered, int(missing == _RIGHT), like), *operands)


def _type(*operands: Any, missing: int, shape: tuple[int, ...]) -> Any:
    batch = jnp.broadcast_shapes(*(x.shape[: operands[0].ndim - 2] for x in operands))
    sharding = operands[1].sharding.update(spec=PartitionSpec())  # It keeps only the mesh.
    return operands[1].update(shape=batch + shape, sharding=sharding, weak_type=False)


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    leading = lambda x, axis: x[None] if axis is None else jnp.moveaxis(x, axis, 0)
    return _product.bind(*map(leading, operands, axes), **params), 0


def _transpose(cotangent: Any, positions: Array, *pair: Any, missing: int, shape: Any) -> list[Any]:
    known = dict(zip((role for role in range(3) if role != missing), pair, strict=True))
    wanted = next(role for role, x in known.items() if ad.is_undefined_primal(x))
    arguments, depth = known | {missing: ad.instantiate_zeros(cotangent)}, positions.ndim - 2
    own = arguments.pop(wanted).aval.shape
    others = (arguments[role] for role in sorted(arguments))
    found = _product.bind(positions, *others, missing=wanted, shape=own[depth:])
    found = jnp.sum(found, [axis for axis in range(depth) if own[axis] == 1], keepdims=True)
    return [None, *(found if role == wanted else None for role in known)]


_product = Primitive("jaxcara_sparse_product")
_product.def_impl(jax.jit(_compute, static_argnames=("missing", "shape")))
_product.def_abstract_eval(_type)
ad.defjvp(
    _product,
    None,
    lambda dx, positions, x, y, **params: _product.bind(positions, dx, y, **params),
    lambda dy, positions, x, y, **params: _product.bind(positions, x, dy, **params),
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
mlir.register_lowering(_product, mlir.lower_fun(_compute, multiple_results=False))
