"""Row-wise work on a large array, a block at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def may_be_sharded() -> bool:
    """Whether arrays can be split over devices, where slicing off rows would gather them all."""
    mesh = jax.sharding.get_abstract_mesh()
    is_local = mesh.manual_axes and len(mesh.manual_axes) == len(mesh.axis_names)  # in `shard_map`
    return jax.device_count() > 1 and not is_local


def take_row(rows: Array, index: Array) -> Array:
    """`rows[index]`. If the rows, which must be floats, are sharded, only that one is copied."""
    if may_be_sharded() and jnp.ndim(index) == 0:
        # XLA would turn a gather of one row into a slice, which copies all rows to each device. So
        # the row is gathered twice, and its halves are added.
        return jnp.sum(rows[jnp.stack([index, index])] / 2, axis=0)
    return rows[index]


def possible_shards(count: int) -> int:
    """A number of equal, consecutive parts of so many rows, each of which lies on one device."""
    return math.gcd(count, jax.device_count()) if may_be_sharded() else 1


def map_blocks(
    function: Callable[[Any], Any], rows: Any, block: int, splits_rows: bool = True
) -> Any:
    """`function(rows)`, for a function that treats rows separately, with temporaries of one block.

    `lax.map` would copy the whole input to split off a remainder. Here the last block overlaps the
    one before it. If the rows may be split over devices, a block takes some rows from each possible
    shard. So no row is copied between devices, and the block is of the same size whether or not
    they are split. Reverse mode computes each block again, and so stores the temporaries of only
    one.
    """
    n = len(jax.tree.leaves(rows)[0])
    if n <= block:
        return function(rows)
    shards = possible_shards(n) if splits_rows else 1
    length = n // shards
    count = -(-length // max(block // shards, 1))
    width = -(-length // count)
    by_shard = lambda x: x.reshape(shards, len(x) // shards, *x.shape[1:])
    flat = lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])

    @jax.checkpoint
    def one(start: Array) -> Any:
        take = lambda x: flat(lax.dynamic_slice_in_dim(by_shard(x), start, width, axis=1))
        return jax.tree.map(by_shard, function(jax.tree.map(take, rows)))

    def join(blocks: Array) -> Array:
        head = jax.vmap(flat, 1)(blocks[:-1])
        return flat(jnp.concatenate([head, blocks[-1, :, count * width - length :]], axis=1))

    starts = jnp.minimum(jnp.arange(count) * width, length - width)
    return jax.tree.map(join, lax.map(one, starts))


def in_blocks_of_members(function: Callable[[Any], Any], operand: Any, block: int) -> Any:
    """`function(operand)`. Under `vmap`, it runs on at most `block` members of the batch at once.

    With more devices than that, it takes one member from each. The operand must carry no
    derivative.
    """
    call = custom_vmap(function)

    @call.def_vmap
    def _(size: int, batched: list[Any], operand: Any) -> tuple[Any, Any]:
        flags, structure = jax.tree.flatten(batched[0])

        def mapped(operand: Any) -> Any:
            leaves = dict(enumerate(jax.tree.leaves(operand)))
            member = lambda own: function(jax.tree.unflatten(structure, (leaves | own).values()))
            return map_blocks(jax.vmap(member), {i: leaves[i] for i in leaves if flags[i]}, block)

        found = in_blocks_of_members(mapped, operand, max(block // max(size, 1), 1))
        return found, jax.tree.map(lambda _: True, found)

    return call(operand)
