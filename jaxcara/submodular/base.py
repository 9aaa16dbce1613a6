"""The set function protocol, sums and scalings, and a user's own function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.blocks import map_blocks
from jaxcara.core.checks import as_array, as_scalar, as_shaped, as_size, working_dtype
from jaxcara.core.closure import Closure
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import is_float, promoted
from jaxcara.core.varying import per_device
from jaxcara.primitives.reductions import all_finite, dot, total
from jaxcara.primitives.sort import ranks
from jaxcara.submodular.marginals import Marginals, by_values, difference, whole_gains

_MOST_WORK = 2**37  # The most operations in one greedy vertex. They take minutes on a CPU.


class SetFunction(Module):
    """A submodular function on the subsets of {0, ..., size − 1}, which are boolean masks.

    It need not be monotone, nor zero on the empty set. `f + g` and `c * f`, for c ≥ 0, are set
    functions too. A subclass implements `size` and `evaluate`, and `greedy` if it can do better
    than n evaluations.
    """

    __array_ufunc__ = None  # so that `numpy_scalar * f` reaches `__rmul__`

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "greedy" in vars(cls):  # users call it directly, perhaps inside `shard_map`
            cls.greedy = per_device(cls.greedy)  # type: ignore[method-assign]
        hooks = {"evaluate", "basis", "_marginals"}
        nearest = next(base for base in cls.__mro__ if vars(base).keys() & hooks)
        if "_marginals" not in vars(nearest):  # Inherited gains would not match its values.
            cls._marginals = SetFunction._marginals  # type: ignore[method-assign]

    @property
    def size(self) -> int:
        """The number of elements."""
        raise NotImplementedError(f"{type(self).__name__} must implement `size`.")

    def evaluate(self, mask: Array) -> Array:
        """The value of a set."""
        raise NotImplementedError(f"{type(self).__name__} must implement `evaluate(mask)`.")

    def __call__(self, mask: ArrayLike) -> Array:
        """The value of the set that a boolean mask gives."""
        flags = as_array("mask", mask)
        if flags.shape != (self.size,):
            raise ValueError(f"`mask` must have shape ({self.size},), but has shape {flags.shape}.")
        value = self.evaluate(jnp.asarray(flags, bool))
        return jnp.where(jnp.isnan(flags).any(), jnp.nan, value) if is_float(flags) else value

    @per_device
    def greedy(self, costs: Array) -> Array:
        """Each element's marginal value, when they join by ascending cost and ties by index.

        By Edmonds' theorem, this vertex of the base polytope minimises ⟨costs, x⟩.
        """
        costs = as_shaped("costs", costs, (self.size,))
        if self.size**2 > _MOST_WORK:
            raise ValueError(
                f"One greedy vertex of this {type(self).__name__} evaluates {self.size:,} masks of "
                f"{self.size:,} elements, which is {self.size**2:.0e} operations. A solve needs "
                "hundreds. Use a built-in function, or a `SetFunction` with its own `greedy`."
            )
        rank = ranks(costs)
        prefixes = jax.vmap(lambda length: self._unrounded_value(rank < length))
        lengths = jnp.arange(self.size + 1)
        values = map_blocks(prefixes, lengths, 1 + 2**18 // len(lengths), splits_rows=False)
        return difference(values[1:], values[:-1])[rank].astype(costs.dtype)

    def _unrounded_value(self, mask: Array) -> Array:
        return self.evaluate(mask)

    def lovasz(self, x: ArrayLike) -> tuple[Array, Array]:
        """The Lovász extension at x, which equals f on masks, and a subgradient.

        `jax.grad` of the value gives that same subgradient.
        """
        x = as_shaped("x", x, (self.size,))
        empty = self(jnp.zeros_like(x))
        subgradient = self.greedy(-lax.stop_gradient(x))
        return empty + dot(x, subgradient), subgradient

    def increments(self) -> Array | None:
        """The marginal values in descending order, if they depend on the set's size alone."""
        return None

    def parts(self) -> Array:
        """A label for each element, such that f is a sum of one function for each label."""
        return jnp.zeros(self.size, jnp.int32)

    def is_valid(self) -> Array:
        """Whether the arrays are finite and make the function submodular."""
        return all_finite(self)

    def is_integer(self) -> Array:
        """Whether every marginal value is known to be whole."""
        return jnp.array(False)

    def excess(self, mask: Array) -> Array:
        """An upper bound on f(mask) − min f. For a sum, it adds the bounds of the terms."""
        vertex = self.greedy((~mask).astype(working_dtype(jax.eval_shape(self.evaluate, mask))))
        return total(modular_excess(vertex, mask))

    def capped(self, limit: Array) -> "SetFunction":
        """The function with every penalty above `limit` lowered to it, if it has such terms.

        No minimiser pays a penalty that is above some set's `excess`. So for a greater limit the
        minimisers stay the same, and a huge or infinite weight no longer sets the scale.
        """
        return self

    def magnitude(self, mask: Array) -> Array:
        """The sum of the sizes of the terms of f(mask), in proportion to which it is rounded."""
        return jnp.abs(self.evaluate(mask))

    def _marginals(self, max_size: int) -> Marginals:
        """Its gains at a growing set, which will have at most so many elements.

        The greedy maximiser calls this. The name is private so that it cannot clash with an
        attribute of a user's subclass.
        """
        if self.size**2 > _MOST_WORK:
            raise ValueError(
                f"The gains of this {type(self).__name__} take {self.size:,} masks of as many "
                "elements, which is too much work. Use a built-in function, or fewer elements."
            )
        return by_values(self.evaluate, self.size)

    def __add__(self, other: "SetFunction") -> "SetFunction":
        if not isinstance(other, SetFunction):
            return NotImplemented
        if other.size != self.size:
            raise ValueError(f"Cannot add set functions on {self.size} and {other.size} elements.")
        return _Sum(self, other)

    def __radd__(self, other: Any) -> "SetFunction":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __sub__(self, other: Any) -> "SetFunction":
        if not isinstance(other, SetFunction):
            return NotImplemented
        raise TypeError(
            "A difference of submodular functions need not be submodular. To charge a price for "
            "each element, add `Modular(-prices)`."
        )

    def __mul__(self, factor: ArrayLike) -> "SetFunction":
        if isinstance(factor, int | float | np.number) and factor < 0:
            raise ValueError(
                f"`factor` is {factor}, but a negative multiple of a submodular function is not "
                "submodular. To maximise the function, call `jc.maximize_submodular`."
            )
        return _Scaled(self, as_scalar("factor", factor))

    def __neg__(self) -> "SetFunction":
        return self * -1

    __rmul__ = __mul__


class _Sum(SetFunction):
    first: SetFunction
    second: SetFunction

    @property
    def size(self) -> int:
        return self.first.size

    def evaluate(self, mask: Array) -> Array:
        return _add(self.first.evaluate(mask), self.second.evaluate(mask))

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        return self.first.greedy(costs) + self.second.greedy(costs)

    def increments(self) -> Array | None:
        first, second = self.first.increments(), self.second.increments()
        return None if first is None or second is None else _add(first, second)

    def is_valid(self) -> Array:
        return self.first.is_valid() & self.second.is_valid()

    def is_integer(self) -> Array:
        return self.first.is_integer() & self.second.is_integer()

    def excess(self, mask: Array) -> Array:
        return _add(self.first.excess(mask), self.second.excess(mask))

    def capped(self, limit: Array) -> SetFunction:
        return _Sum(self.first.capped(limit), self.second.capped(limit))

    def magnitude(self, mask: Array) -> Array:
        return _add(self.first.magnitude(mask), self.second.magnitude(mask))

    def _marginals(self, max_size: int) -> Marginals:
        f, g = self.first._marginals(max_size), self.second._marginals(max_size)
        return Marginals(
            (f.empty, g.empty),
            lambda states, j: (f.added(states[0], j), g.added(states[1], j)),
            lambda states, js: _add(f.gains(states[0], js), g.gains(states[1], js)),
            lambda states: _add(f.value(states[0]), g.value(states[1])),
            lambda: _add(f.least(), g.least()),
            f.width + g.width,
            f.is_known_submodular and g.is_known_submodular,
        )


def _add(first: Array, second: Array) -> Array:
    return jnp.add(*promoted(first, second))


class _Scaled(SetFunction):
    function: SetFunction
    factor: Array

    @property
    def size(self) -> int:
        return self.function.size

    def evaluate(self, mask: Array) -> Array:
        return self._times(self.function.evaluate(mask))

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        return self._times(self.function.greedy(costs)).astype(costs.dtype)

    def increments(self) -> Array | None:
        increments = self.function.increments()
        return None if increments is None else self._times(increments)

    def parts(self) -> Array:
        return self.function.parts()

    def is_valid(self) -> Array:
        return self.function.is_valid() & (self.factor >= 0) & jnp.isfinite(self.factor)

    def is_integer(self) -> Array:
        return self.function.is_integer() & is_whole(self.factor)

    def excess(self, mask: Array) -> Array:
        return self._times(self.function.excess(mask))

    def capped(self, limit: Array) -> SetFunction:
        own = limit / self.factor.astype(limit.dtype)
        own = jnp.minimum(own, jnp.maximum(limit, greatest_penalty(limit)))
        return self.replace(function=self.function.capped(own))

    def magnitude(self, mask: Array) -> Array:
        return self._times(self.function.magnitude(mask))

    def _marginals(self, max_size: int) -> Marginals:
        f = self.function._marginals(max_size)
        return f._replace(
            gains=lambda state, js: self._times(f.gains(state, js)),
            value=lambda state: self._times(f.value(state)),
            least=lambda: self._times(f.least()),
        )

    def _times(self, values: Array) -> Array:
        return jnp.multiply(*promoted(self.factor, values))


class Function(SetFunction):
    """Your own submodular function. `check_submodular` can test that it is one.

    Args:
        function: A JAX function from a boolean mask of length `n` to a number. If that has an
            integer type, minimisation is exact. Derivatives reach the arrays it closes over.
        n: The number of elements.

    Example:
        >>> f = jc.submodular.Function(lambda mask: jnp.sqrt(mask @ jnp.array([1.0, 3.0])), 2)
        >>> f.greedy(jnp.array([0.0, 1.0]))
        Array([1., 1.], dtype=float32)
    """

    function: Closure
    n: int = static()

    def __init__(self, function: Callable[[Array], Any], n: int) -> None:
        self.n = as_size("n", n, minimum=0)
        self.function = trace_on_masks("function", function, self.n)

    @property
    def size(self) -> int:
        return self.n

    def evaluate(self, mask: Array) -> Array:
        value = self.function(mask)
        return value.astype(working_dtype(value))

    def _unrounded_value(self, mask: Array) -> Array:
        return self.evaluate(mask) if is_float(self.function.result) else self.function(mask)

    def is_valid(self) -> Array:
        return jnp.array(True)  # its arrays may hold anything, so only its values are checked

    def is_integer(self) -> Array:
        return jnp.array(not is_float(self.function.result))

    def _marginals(self, max_size: int) -> Marginals:
        f = super()._marginals(max_size)
        return f if is_float(self.function.result) else f._replace(gains=whole_gains(self.function))


def trace_on_masks(name: str, function: Callable[[Array], Any], n: int) -> Closure:
    """Reads a user's function from a mask to a scalar."""
    if not callable(function):
        raise TypeError(f"`{name}` must be callable, but is {function!r}.")
    traced = Closure(function, jax.ShapeDtypeStruct((n,), bool), is_picklable=True)
    if getattr(traced.result, "shape", None) != ():
        raise ValueError(f"`{name}` must return a scalar, but returns {traced.result}.")
    return traced


def modular_excess(weights: Array, mask: Array) -> Array:
    """Each element's share of how far a set's weight is above the sum of the negative weights."""
    return jnp.maximum(jnp.where(mask, weights, -weights), 0)


def greatest_penalty(like: Array) -> float:
    """What stands in for an infinite weight. Millions of them still have a finite sum."""
    return 2.0 ** (3 * jnp.finfo(like.dtype).maxexp // 4)


def greatest_cap(like: Array) -> Array:
    """`greatest_penalty` as a limit for `SetFunction.capped`."""
    return jnp.full((), greatest_penalty(like), like.dtype)


def clipped(weights: Array, limit: Array) -> Array:
    """The weights, with none further from zero than the limit."""
    most = min(float(jnp.finfo(x.dtype).max) for x in (weights, limit))  # Their types may differ.
    limit = jnp.minimum(limit, most).astype(weights.dtype)
    return jnp.clip(weights, -limit, limit)


def is_whole(*arrays: Array) -> Array:
    """Whether every entry is an integer."""
    return total(jnp.concatenate([jnp.ravel(array != jnp.round(array)) for array in arrays])) == 0
