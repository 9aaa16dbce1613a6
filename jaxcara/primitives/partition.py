"""Makes a kernel call follow `vmap`, and follow a batch that is sharded over devices.

XLA treats a foreign call as opaque, and would gather all its operands onto every device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec

from jaxcara.core.blocks import may_be_sharded


def over_batches(call: Callable[..., Any], share: bool, depth: int = 0) -> Callable[..., Any]:
    """Wraps `call(batch_shape, *operands)`, whose operands start with `depth` batch axes.

    If operands may `share` an axis, those that `vmap` does not map get length one there.
    """

    def local(*operands: Array) -> Any:
        return call(jnp.broadcast_shapes(*(x.shape[:depth] for x in operands)), *operands)

    @custom_vmap
    def wrapped(*operands: Array) -> Any:
        if depth == 0 or not may_be_sharded():
            return local(*operands)
        return _partitioned(local, depth, operands)(*operands)

    @wrapped.def_vmap
    def _(size: int, batched: list[bool], *operands: Array) -> tuple[Any, Any]:
        widen = lambda x: jnp.broadcast_to(x, (1 if share else size, *jnp.shape(x)))
        widened = [x if mapped else widen(x) for x, mapped in zip(operands, batched, strict=True)]
        results = over_batches(call, share, depth + 1)(*widened)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _partitioned(
    local: Callable[..., Any], depth: int, operands: tuple[Array, ...]
) -> Callable[..., Any]:
    """`local`, run by each device on its own part of the batch axes."""
    results = jax.tree.leaves(jax.eval_shape(local, *operands))
    batch = results[0].shape[:depth]
    follows = lambda x, axis: axis < depth and x.shape[axis] == batch[axis]

    def partition(mesh: Any, operands: Any, results: Any) -> Any:
        spec = (*jax.tree.leaves(results)[0].sharding.spec, *[None] * depth)
        place = lambda x: NamedSharding(
            mesh, PartitionSpec(*(spec[i] if follows(x, i) else None for i in range(depth)))
        )
        return mesh, local, jax.tree.map(place, results), jax.tree.map(place, operands)

    # In the rule, axes with one name are sharded alike. Every axis of one problem has its own.
    names = [
        " ".join(f"b{axis}" if follows(x, axis) else f"x{index}_{axis}" for axis in range(x.ndim))
        for index, x in enumerate((*operands, *results))
    ]
    inputs, outputs = ", ".join(names[: len(operands)]), ", ".join(names[len(operands) :])
    function = custom_partitioning(local)
    function.def_partition(partition, sharding_rule=f"{inputs} -> {outputs}")
    return function
