"""Between optax's pytrees of parameters and a domain's points."""

from typing import Any

import jax
from jax import Array


def only_array(name: str, tree: Any) -> Array:
    """The one array in a pytree."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) != 1:
        raise ValueError(
            f"`{name}` must be one array, or a pytree that holds one, but holds {len(leaves)}. "
            "Pass `params` to `update`, and use `optax.partition` to constrain one of several."
        )
    return leaves[0]


def update_to(point: Array, params: Any) -> Any:
    """The update that `optax.apply_updates` turns into `point`."""
    return jax.tree.map(lambda leaf: (point - leaf).astype(leaf.dtype), params)
