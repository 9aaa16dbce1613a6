"""Between optax's pytrees of parameters and a domain's points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.checks import as_array, as_shaped
from jaxcara.core.numerics import is_float


def read_params(params: Any) -> Array:
    """The one array in the parameters, in the precision that they are held in."""
    array = as_array("params", _only_leaf("params", params))
    if not is_float(array):
        raise TypeError(f"`params` has dtype {array.dtype}, which would round away every update.")
    return jnp.asarray(array)


def read_gradients(gradients: Any, params: Array) -> Array:
    """The one array in the gradients."""
    return as_shaped("gradients", _only_leaf("gradients", gradients), params.shape)


def update_to(point: Array, params: Any) -> Any:
    """The update that `optax.apply_updates` turns into `point`."""
    array = read_params(params)
    return jax.tree.map(lambda _: (point - array).astype(array.dtype), params)


def _only_leaf(name: str, tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if len(leaves) != 1:
        raise ValueError(
            f"`{name}` must hold one array, as the parameters do, but holds {len(leaves)}."
        )
    return leaves[0]
