"""Control flow that stays cheap under `vmap`.

With a batched predicate, JAX turns `cond` into `select` and makes `while_loop` copy its whole
carry at every step. The predicates here are reduced over the batch first, so a branch that no
member needs is skipped, and a loop updates its buffers in place.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcara.core.numerics import select

T = TypeVar("T")


@custom_vmap
def max_in_batch(value: Array) -> Array:
    """The greatest of a nonnegative scalar over all members of every enclosing `vmap`."""
    return value


@max_in_batch.def_vmap
def _max_over_axis(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return max_in_batch(jnp.max(value) if size else jnp.zeros((), value.dtype)), False


def any_in_batch(flag: Array) -> Array:
    """Whether the scalar `flag` is set in any member of any enclosing `vmap`."""
    return max_in_batch(flag)


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where it is needed, else `otherwise`. It runs only if some member needs it."""
    return lax.cond(
        any_in_batch(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def repeat(
    unfinished: Callable[[T], Array], body: Callable[[T, Array], T], carry: T, limit: int
) -> T:
    """Runs `body(carry, active)` until every member has finished, at most `limit` times.

    `body` must leave the carry of an inactive member as it is.
    """

    def proceed(loop: tuple[Array, Array, T]) -> Array:
        count, active, _ = loop
        return (count < limit) & any_in_batch(active)

    def advance(loop: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
        count, active, carry = loop
        carry = body(carry, active)
        return count + 1, active & unfinished(carry), carry

    return lax.while_loop(proceed, advance, (jnp.int32(0), unfinished(carry), carry))[2]


def with_batch_sizes(
    function: Callable[..., T], shared: Any, own: Any, copies: int = 1, members: int = 1
) -> T:
    """Calls `function(shared, own, copies, members)`, telling it how it is being batched.

    `members` is the size of the whole batch and `copies` is the number of distinct values of
    `shared` in it. Both are Python integers, so the function can choose an algorithm by them.
    Neither argument may carry a derivative.
    """
    call = custom_vmap(lambda shared, own: function(shared, own, copies, members))

    @call.def_vmap
    def _(size: int, batched: list[Any], shared: Any, own: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))

        def mapped(shared: Any, own: Any, *sizes: int) -> T:
            member = lambda shared, own: function(shared, own, *sizes)
            return jax.vmap(member, axes, axis_size=size)(shared, own)

        distinct = size if any(jax.tree.leaves(batched[0])) else 1
        result = with_batch_sizes(mapped, shared, own, copies * distinct, members * size)
        return result, jax.tree.map(lambda _: True, result)

    return call(shared, own)
