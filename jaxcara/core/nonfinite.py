"""Keeps the NaNs and infinities of a failed batch member out of its neighbours' gradients.

A member has failed if its value is NaN, as for invalid input or an empty domain. A cotangent of
zero does not stop its NaNs, since 0·NaN is NaN. So a derivative is taken at inputs in which they
are replaced by zeros. But a user's function may hold them on purpose, as a mask of −∞ or as missing
data. Its arrays may therefore be changed only for a member that has failed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcara.core.module import Module
from jaxcara.core.numerics import detach, map_floats, select


def is_user_defined(node: Any) -> bool:
    """Whether a node is a user's function, with any arguments, or is of a user's subclass."""
    is_subclass = isinstance(node, Module) and not type(node).__module__.startswith("jaxcara.")
    return is_subclass or getattr(node, "_holds_users_arrays", False)


def finite_if(has_failed: Array, tree: Any) -> Any:
    """Zeros the NaNs and infinities of each array, if every member that holds it has failed.

    An array that the batch shares therefore stays shared, and is not copied for each member.
    """

    def cleaned(leaf: Any) -> Array:
        is_bad = ~jnp.isfinite(leaf)
        return jnp.where(is_bad & _all_that_share(has_failed, jnp.any(is_bad)), 0, leaf)

    return map_floats(cleaned, tree)


def zeros_if(has_failed: Array, tree: Any) -> Any:
    """Like `finite_if`, but zeros every entry, for parameters that are finite and out of range."""
    cleaned = lambda leaf: jnp.where(_all_that_share(has_failed, jnp.any(leaf)), 0, leaf)
    return map_floats(cleaned, tree)


def detach_if(has_failed: Array, tree: Any) -> Any:
    """The same pytree, with no derivative for a failed member. Each member gets its own copy."""
    return select(has_failed, detach(tree), tree)


def detached_unless(is_valid: Callable[[Any], Array], function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)`, with no derivative for a member whose result is not valid."""
    return function(*detach_if(~is_valid(function(*detach(inputs))), inputs))


def users_arrays_finite_if(has_failed: Array, tree: Any) -> Any:
    """`finite_if`, for the user-defined nodes alone.

    A member may also fail because its index picks a NaN from a shared array. So its integers and
    booleans are replaced by those of a member that has not failed.
    """

    def replaced(leaf: Any) -> Any:
        is_discrete = any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.integer, bool))
        if not is_discrete:
            return leaf
        return _of_valid_member(_all_that_share(has_failed, jnp.any(leaf)), leaf)

    def cleaned(node: Any) -> Any:
        if not is_user_defined(node):
            return node
        return jax.tree.map(replaced, finite_if(has_failed, node))

    return jax.tree.map(cleaned, tree, is_leaf=is_user_defined)


@custom_vmap
def _of_valid_member(has_failed: Array, array: Array) -> Array:
    """The array. Under `vmap`, a failed member gets that of the first one that has not failed."""
    return array


@_of_valid_member.def_vmap
def _within_axis(size: int, batched: list[bool], failed: Array, array: Array) -> tuple[Array, bool]:
    if all(batched) and size:
        per_row = lambda flags: flags.reshape((size,) + (1,) * (array.ndim - 1))
        # Indexing would gather a sharded batch, where a sum only reduces it.
        is_first = per_row(jnp.arange(size, dtype=jnp.int32) == lax.argmin(failed, 0, jnp.int32))
        first = jnp.sum(array, axis=0, where=is_first, keepdims=True).astype(array.dtype)
        array = jnp.where(per_row(failed), first, array)
    return _of_valid_member(jnp.all(failed), array), batched[1]


@custom_vmap
def _all_that_share(flag: Array, value: Array) -> Array:
    """The flag, reduced by `all` over each enclosing `vmap` that does not map the value.

    The value is never read. It only shows which axes map the array that it came from.
    """
    return flag


@_all_that_share.def_vmap
def _over_axis(size: int, batched: list[bool], flag: Array, value: Array) -> tuple[Array, bool]:
    if batched[1]:
        return _all_that_share(jnp.broadcast_to(flag, value.shape), value), True
    return _all_that_share(jnp.all(flag, axis=0), value), False
