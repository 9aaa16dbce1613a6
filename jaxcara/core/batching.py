"""Control flow that stays cheap under `vmap`.

With a batched predicate, JAX turns `cond` into `select` and makes `while_loop` copy its whole
carry at every step. The predicates here are reduced over the batch first, so a branch that no
member needs is skipped, and a loop updates its buffers in place.

So code often runs for a member that has no use for it, and a flag says so. It is `running` if the
member has not finished the loop, and `wanted` if a helper's result will be used.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

from jaxcara.core.numerics import select

T = TypeVar("T")

UNLIMITED = 2**30  # A bound for a loop that something else ends. An int32 can count to it.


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


def run_stage(is_needed: Array, stage: Callable[[], T], otherwise: T) -> T:
    """`stage()` if it is needed, else `otherwise`. A stage that is skipped may never be compiled.

    Outside the user's `jit` the flag is concrete, even under `vmap` and `grad`, so Python decides.
    Inside, the same stage is a branch of one program.

    Args:
        is_needed: A result of `any_in_batch`, which an earlier jitted stage returned.
        stage: It calls a jitted function, which must leave alone the members that do not need it.
        otherwise: The result if no member needs the stage.
    """
    if isinstance(is_needed, jax.core.Tracer):
        return lax.cond(is_needed, stage, lambda: otherwise)
    return stage() if is_needed else otherwise


def may_be_true(flag: Array) -> bool:
    """False only if a result of `any_in_batch` is known, outside `jit`, to be false."""
    return isinstance(flag, jax.core.Tracer) or bool(flag)


def before_broadcast(value: Any) -> Any:
    """The number that a traced array repeats, if it is known, and otherwise that array.

    `vmap` broadcasts a result that is the same for all members. Inside `jit`, that makes it traced.
    """
    parent = getattr(value, "parent", None)  # the equation that is being traced for it
    if parent is not None and parent.primitive is lax.broadcast_in_dim_p:
        return before_broadcast(parent.in_tracers[0])
    if isinstance(value, jax.core.Tracer) and isinstance(getattr(value, "val", None), Literal):
        return value.val.val
    return value


class _Loop(NamedTuple, Generic[T]):
    rounds: Array
    running: Array
    carry: T


def repeat(
    unfinished: Callable[[T], Array], body: Callable[[T, Array], T], carry: T, limit: int
) -> T:
    """Runs `body(carry, running)` until every member has finished, at most `limit` times.

    For a member that is not running, `body` must keep whatever is read after the loop.
    """

    def proceed(loop: _Loop[T]) -> Array:
        return (loop.rounds < limit) & any_in_batch(loop.running)

    def advance(loop: _Loop[T]) -> _Loop[T]:
        carry = body(loop.carry, loop.running)
        return _Loop(rounds=loop.rounds + 1, running=loop.running & unfinished(carry), carry=carry)

    start = _Loop(rounds=jnp.int32(0), running=unfinished(carry), carry=carry)
    return lax.while_loop(proceed, advance, start).carry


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
