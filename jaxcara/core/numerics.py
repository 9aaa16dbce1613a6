"""Arithmetic that neither overflows nor loses precision on an accelerator."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

FAR = 8  # Entries this many times their range from zero are so close that they subtract exactly.
_FOLDABLE = 256  # With up to this many numbers, XLA's constant folding is still quick.


def epsilon(x: Array) -> float:
    """The spacing of floats near one, in the type of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def matmul(x: Array, y: Array) -> Array:
    """A matrix product at full precision. GPUs would otherwise round float32 to TF32."""
    return jnp.matmul(x, y, precision=lax.Precision.HIGHEST)


def at_full_precision(function: F) -> F:
    """Wraps a function so that every product that it traces is like `matmul`, a user's too."""

    @functools.wraps(function)
    def wrapped(*positional: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*positional, **named)

    return cast(F, wrapped)


def divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero, with finite gradients."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def mask_at(index: Array | int, size: int) -> Array:
    """A mask of some size that is set at one index, or nowhere if that is out of range."""
    return jnp.arange(size, dtype=jnp.result_type(index)) == index


def widest_float(*arrays: Any) -> Any:
    """The widest float type among some arrays or types, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(*arrays), jnp.float32)


def promoted(*arrays: Any) -> list[Array]:
    """Some arrays in their common type. A user's may differ, even under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays)
    return [x if jnp.result_type(x) == dtype else jnp.asarray(x, dtype) for x in arrays]


def clamp(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip`, but at a bound the derivative follows x and is not split in half."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def power_of_two(x: Array) -> Array:
    """The power of two in (x/2, x], or one if x is zero. Dividing by it rounds nothing."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)
    # XLA may divide by multiplying with the reciprocal, so that must be a normal number too.
    return jnp.where(power > 0, jnp.minimum(power, 1 / info.tiny), 1)


def middle_float(low: Array, high: Array) -> Array:
    """The float with as many floats below it as above, between two that may be infinite."""
    kind = jnp.dtype(f"int{jnp.finfo(low.dtype).bits}")
    place = lambda x: jnp.where(x < 0, -1, 1) * lax.bitcast_convert_type(jnp.abs(x), kind)
    middle = (place(low) >> 1) + (place(high) >> 1) + (place(low) & place(high) & 1)
    return jnp.where(middle < 0, -1, 1) * lax.bitcast_convert_type(jnp.abs(middle), low.dtype)


def power(x: Array, exponent: float) -> Array:
    """`x ** exponent` for x ≥ 0, by multiplication if the exponent is whole."""
    if exponent == int(exponent):
        return x ** int(exponent)
    return jnp.where(x == 0, 0, jnp.where(x == 0, 1, x) ** exponent)


def dual_exponent(p: float) -> float:
    """The q with 1/p + 1/q = 1."""
    if p == 1:
        return float("inf")
    return 1.0 if p == jnp.inf else p / (p - 1)


def is_float(leaf: Any) -> bool:
    """Whether a pytree leaf holds floating-point numbers."""
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def has_floats(tree: Any) -> bool:
    """Whether a pytree has any leaf that a derivative could reach."""
    return any(map(is_float, jax.tree.leaves(tree)))


def map_floats(function: Any, tree: Any) -> Any:
    """Applies a function to the floating-point leaves of a pytree."""
    return jax.tree.map(lambda leaf: function(leaf) if is_float(leaf) else leaf, tree)


def detach(tree: Any) -> Any:
    """A pytree through which no derivative flows."""
    return map_floats(lax.stop_gradient, tree)


def opaque(tree: Any) -> Any:
    """Hides large arrays from constant folding.

    If a user's `jit` closes over the data, XLA would otherwise compute a Gram matrix while it
    compiles, in an interpreter that takes minutes.
    """
    barrier = lambda leaf: lax.optimization_barrier(leaf) if jnp.size(leaf) > _FOLDABLE else leaf
    return map_floats(barrier, tree)


def select(flag: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` over two pytrees, with one flag."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), yes, no)


def apply_times(step: Callable[[T], T], carry: T, count: int) -> T:
    """Applies `step` a fixed number of times. Unlike `lax.fori_loop`, it carries no index."""
    return lax.scan(lambda carry, _: (step(carry), None), carry, length=count)[0]


def careful_sum(terms: Array, bound: Array) -> Array:
    """Sums along the last axis, with no error but one rounding of each sum.

    `bound` is at least the sum of the terms' sizes. The terms' leading digits are multiples of one
    unit, so they add up exactly in any order. What they leave is too small to gather any error.
    """
    unit = (4 * epsilon(terms) * power_of_two(bound))[..., None]
    unit = jnp.maximum(unit, jnp.finfo(terms.dtype).tiny)
    leading = jnp.round(terms / unit) * unit
    return jnp.sum(leading, axis=-1) + jnp.sum(terms - leading, axis=-1)


def careful_product(matrix: Array, x: Array, *addends: Array) -> tuple[Array, Array]:
    """matrix·x plus some vectors, as a leading part that is exact and a small trailing one.

    The leading halves of two floats have an exact product, and those are added as in `careful_sum`.
    So the error is about √ε of a plain product's.
    """
    coarse, rough = _leading_half(matrix), _leading_half(x)
    bound = matmul(jnp.abs(matrix), jnp.abs(x)) + sum(map(jnp.abs, addends))
    unit = jnp.maximum(4 * epsilon(x) * power_of_two(bound), jnp.finfo(x.dtype).tiny)
    terms = jnp.column_stack([coarse * rough[None], *addends])
    leading = jnp.round(terms * (1 / unit)[:, None]) * unit[:, None]
    small = matmul(coarse, x - rough) + matmul(matrix - coarse, x)
    return jnp.sum(leading, axis=1), jnp.sum(terms - leading, axis=1) + small


def _leading_half(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    bits, dropped = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")), info.nmant // 2 + 1
    return lax.bitcast_convert_type(bits >> dropped << dropped, x.dtype)


def two_sum(x: Array, y: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what the rounding lost. This is Knuth's algorithm."""
    total = x + y
    from_y = total - x
    return total, (x - (total - from_y)) + (y - from_y)


def mixed_signs(like: Array) -> Array:
    """A fixed pattern of ±1 that looks random, to stand for the signs of rounding errors."""
    return jnp.sign(jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 2)).reshape(like.shape)


def far_offset(x: Array, axis: int | None = None) -> Array:
    """The entry nearest zero if all are far from it, and else zero. Subtracting it is exact."""
    low, high = detach((jnp.min(x, axis), jnp.max(x, axis)))
    nearest = jnp.clip(0, low, high)
    return jnp.where(jnp.abs(nearest) > FAR * (high - low), nearest, 0)
