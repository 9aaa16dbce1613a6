"""Keeps the NaNs and infinities of a failed batch member out of the gradients of shared arrays.

A member has failed if its value is NaN, as for invalid input or an empty domain. A cotangent of
zero does not stop that NaN, since 0·NaN is NaN. There are two remedies.

The first takes the derivative at inputs in which the bad entries are replaced by zeros:

- `finite` is for the library's arrays, where a NaN or an infinity implies invalid input.
- `finite_if` is for arrays that may hold those on purpose, as a mask of −∞ or as missing data. It
  changes them only for a member that has failed.
- `users_arrays_finite_if` applies that to the user's functions within a pytree.
- `zeros_if` is for a parameter that is finite but out of range.

The second removes a failed member's tangents, for NaNs that arise from finite inputs:

- `detach_if` and `detached_unless` work anywhere, but copy a shared array for each member.
- `zero_tangent_if` makes no copy, but works only in the model that a derivative rule evaluates.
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


def finite(tree: Any) -> Any:
    """Zeros the NaNs and infinities of every member, except in user-defined nodes.

    A domain that `takes_infinities`, as a box does for its bounds, loses only its NaNs.
    """
    takes_infinities = lambda node: getattr(node, "takes_infinities", False)

    def cleaned(node: Any) -> Any:
        if is_user_defined(node):
            return node
        is_bad = jnp.isnan if takes_infinities(node) else lambda leaf: ~jnp.isfinite(leaf)
        return map_floats(lambda leaf: jnp.where(is_bad(leaf), 0, leaf), node)

    is_leaf = lambda node: takes_infinities(node) or is_user_defined(node)
    return jax.tree.map(cleaned, tree, is_leaf=is_leaf)


def finite_if(has_failed: Array, tree: Any) -> Any:
    """Zeros the NaNs and infinities of each array, if every member that holds it has failed.

    An array that the batch shares therefore stays shared, and is not copied for each member.
    """

    def cleaned(leaf: Any) -> Array:
        is_bad = ~jnp.isfinite(leaf)
        return jnp.where(is_bad & _all_that_share(has_failed, is_bad), 0, leaf)

    return map_floats(cleaned, tree)


def zeros_if(has_failed: Array, tree: Any) -> Any:
    """Like `finite_if`, but zeros the finite entries of each float array too."""
    cleaned = lambda leaf: jnp.where(_all_that_share(has_failed, leaf), 0, leaf)
    return map_floats(cleaned, tree)


def detach_if(has_failed: Array, tree: Any) -> Any:
    """The same pytree, with no derivative for a failed member."""
    return select(has_failed, detach(tree), tree)


def detached_unless(is_valid: Callable[[Any], Array], function: Callable, *inputs: Any) -> Any:
    """`function(*inputs)`, with no derivative for a member whose result is not valid."""
    return function(*detach_if(~is_valid(function(*detach(inputs))), inputs))


def zero_tangent_if(has_failed: Array, tree: Any) -> Any:
    """Like `detach_if`, but a shared array stays shared. Only its cotangent is stored per member.

    JAX must differentiate this before it maps it, as happens inside a derivative rule. Otherwise
    the result is shared while its tangent is not, which JAX rejects.
    """
    return map_floats(lambda leaf: _zero_tangent_if(has_failed, leaf), tree)


_zero_tangent_if = jax.custom_jvp(lambda flag, leaf: leaf)
_zero_tangent_if.defjvps(None, lambda tangent, _, flag, leaf: jnp.where(flag, 0, tangent))


def users_arrays_finite_if(has_failed: Array, tree: Any) -> Any:
    """Applies `finite_if` to the user-defined nodes, and replaces a failed member's indices.

    A member may also fail because its index picks a NaN from a shared array. So its integers and
    booleans are replaced by those of a member that has not failed.
    """

    def replaced(leaf: Any) -> Any:
        is_discrete = any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.integer, bool))
        if not is_discrete:
            return leaf
        return _of_valid_member(_all_that_share(has_failed, leaf), leaf)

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


def _all_that_share(flag: Array, array: Array) -> Array:
    """The flag, reduced by `all` over each enclosing `vmap` that does not map the array."""
    # This scalar's value is never read. It is mapped over the same axes as the array.
    return _all_over_unmapped(flag, jnp.any(array))


@custom_vmap
def _all_over_unmapped(flag: Array, value: Array) -> Array:
    return flag


@_all_over_unmapped.def_vmap
def _over_axis(size: int, batched: list[bool], flag: Array, value: Array) -> tuple[Array, bool]:
    if batched[1]:
        return _all_over_unmapped(jnp.broadcast_to(flag, value.shape), value), True
    return _all_over_unmapped(jnp.all(flag, axis=0), value), False
