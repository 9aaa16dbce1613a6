"""The marginal gains of a set function at a set that grows by one element at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.blocks import map_blocks
from jaxcara.core.checks import working_dtype
from jaxcara.core.numerics import is_float
from jaxcara.primitives.native import expects_kernels

# The numbers in a block: few enough for a CPU's cache, or enough to repay a GPU's launch.
_CPU_BLOCK, _GPU_BLOCK = 2**18, 2**24


class Marginals(NamedTuple):
    """What the greedy algorithm needs of a function f. It holds closures, so build it inside `jit`.

    Attributes:
        empty: The state of the empty set. A state is whatever makes a set's gains cheap to find.
        added: Maps a state and an element outside its set S to the state of S with that element.
        gains: Maps a state and some elements j to f(S + j) − f(S). For j in S it may be anything.
        value: Maps a state to f(S). It is differentiable in the function's arrays.
        least: For each element, or for all, a lower bound on its gain at any set.
        width: How many temporary numbers it takes to find one gain.
        is_known_submodular: If so, a gain can rise only by rounding, and is not checked.
    """

    empty: Any
    added: Callable[[Any, Array], Any]
    gains: Callable[[Any, Array], Array]
    value: Callable[[Any], Array]
    least: Callable[[], Any] = lambda: 0
    width: int = 1
    is_known_submodular: bool = True

    def all_gains(self, state: Any, size: int) -> Array:
        """The gains of all the elements."""
        return for_all_elements(lambda elements: self.gains(state, elements), size, self.width)


def for_all_elements(function: Callable[[Array], Array], size: int, width: int) -> Array:
    """Applies a function of some elements to them all, a block at a time."""
    block = max((_CPU_BLOCK if expects_kernels() else _GPU_BLOCK) // max(width, 1), 64)
    return map_blocks(function, jnp.arange(size, dtype=jnp.int32), block, splits_rows=False)


def by_values(evaluate: Callable[[Array], Array], size: int) -> Marginals:
    """The marginals of any function, as differences of its values. The state is the mask."""

    def changes(mask: Array, elements: Array, member: bool) -> Array:
        changed = jax.vmap(lambda j: evaluate(mask.at[j].set(member)))(elements)
        return changed - evaluate(mask)

    def last_gains() -> Array:
        """An element gains least when it joins last. That is rounded like the value of them all."""
        full = jnp.ones(size, bool)
        losses = for_all_elements(lambda js: changes(full, js, False), size, size)
        return -losses - noise(losses) * jnp.abs(evaluate(full))

    gains = lambda mask, elements: changes(mask, elements, True)
    return Marginals(jnp.zeros(size, bool), with_member, gains, evaluate, last_gains, size, False)


def whole_gains(function: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
    """The gains of an integer function."""

    def gains(mask: Array, elements: Array) -> Array:
        new = jax.vmap(lambda j: function(with_member(mask, j)))(elements)
        return difference(new, function(mask))

    return gains


def difference(new: Array, old: Array) -> Array:
    """new − old, as floats. Integers are subtracted first, so that no digit is lost."""
    if is_float(new):
        return new - old
    # The distance between two integers always fits the unsigned type of their width.
    unsigned = jax.dtypes.canonicalize_dtype(jnp.uint64)
    sizes = jnp.maximum(old, new).astype(unsigned) - jnp.minimum(old, new).astype(unsigned)
    sizes = sizes.astype(working_dtype(old))
    return jnp.where(new >= old, sizes, -sizes)


def with_member(mask: Array, element: Array) -> Array:
    return mask.at[element].set(True)
