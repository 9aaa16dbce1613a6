"""Row-wise work on a large array, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def map_blocks(function: Callable[[Any], Any], rows: Any, block: int) -> Any:
    """`function(rows)`, for a function that treats rows separately, with temporaries of one block.

    `lax.map` would copy the whole input to split off a remainder. Here the last block overlaps
    the one before it.
    """
    n = len(jax.tree.leaves(rows)[0])
    if n <= block:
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
