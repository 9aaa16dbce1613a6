"""Row-wise work on a large array, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def may_be_sharded() -> bool:
    """Whether arrays can be split over devices, where slicing off rows would gather them all."""
    mesh = jax.sharding.get_abstract_mesh()
    is_local = mesh.manual_axes and len(mesh.manual_axes) == len(mesh.axis_names)  # in `shard_map`
    return jax.device_count() > 1 and not is_local


def take_row(rows: Array, index: Array) -> Array:
    """`rows[index]`. If the rows are sharded, only that one travels."""
    if may_be_sharded() and jnp.ndim(index) == 0:
        # XLA would turn a gather of one row back into a slice.
        return jnp.sum(rows[jnp.stack([index, index])] / 2, axis=0)
    return rows[index]


def map_blocks(
    function: Callable[[Any], Any], rows: Any, block: int, splits_rows: bool = True
) -> Any:
    """`function(rows)`, for a function that treats rows separately, with temporaries of one block.

    `lax.map` would copy the whole input to split off a remainder. Here the last block overlaps
    the one before it. Rows that may be sharded are left for XLA to split, over the devices.
    """
    n = len(jax.tree.leaves(rows)[0])
    if n <= block or (splits_rows and may_be_sharded()):
        return function(rows)
    count = -(-n // block)
    block = -(-n // count)

    @jax.checkpoint
    def one(start: Array) -> Any:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), rows))

    def join(blocks: Array) -> Array:
        head = blocks[:-1].reshape(-1, *blocks.shape[2:])
        return jnp.concatenate([head, blocks[-1, count * block - n :]])

    return jax.tree.map(join, lax.map(one, jnp.minimum(jnp.arange(count) * block, n - block)))
