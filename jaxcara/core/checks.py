"""Checks on arguments. They run at trace time, and their messages name the argument."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcara.core.numerics import is_float, map_floats, widest_float


def as_array(name: str, value: Any, ndim: int | None = None) -> Array | np.ndarray:
    """Reads real numbers from whatever holds them, keeping their type."""
    if hasattr(value, "tocoo") or hasattr(value, "todense"):
        raise TypeError(f"`{name}` is sparse, but must be dense here. Pass `{name}.todense()`.")
    if np.ma.is_masked(value):
        raise TypeError(f"`{name}` has masked entries. Fill them or leave them out.")
    if not isinstance(value, Array):
        try:
            value = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
            if value.dtype == object and all(_is_real(entry) for entry in value.flat):
                value = value.astype(float)  # a table whose columns differ in type
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"`{name}` must hold real numbers, but has dtype {value.dtype}.")
    if ndim is not None and value.ndim != ndim:
        raise ValueError(f"`{name}` must be {ndim}-dimensional, but has shape {value.shape}.")
    return value


def as_floats(name: str, value: Any, ndim: int | None = None) -> Array:
    """Reads real numbers as float32 or float64.

    Integers and Python numbers come out weakly typed, so they adopt the precision of the arrays
    that they meet.
    """
    array = as_array(name, value, ndim)
    if type(value) in (int, float):
        return jnp.asarray(float(value))
    if not is_float(array):
        with jax.numpy_dtype_promotion("standard"):
            return jnp.asarray(array if isinstance(array, Array) else array.astype(float)) * 1.0
    if array.dtype.itemsize not in (4, 8):
        array = array.astype(np.float32 if array.dtype.itemsize < 4 else np.float64)
    return array if isinstance(array, Array) else jnp.asarray(array)


def coarseness_of(*values: Any) -> float:
    """The precision of the coarsest of these arrays, if it is below float32's, and else zero."""
    dtypes = [x.dtype for x in jax.tree.leaves(values) if hasattr(x, "dtype") and is_float(x)]
    return max((float(jnp.finfo(dtype).eps) for dtype in dtypes if dtype.itemsize < 4), default=0.0)


def as_shaped(name: str, value: Any, shape: tuple[int, ...] | None) -> Array:
    """Reads real numbers in a given shape, or in any if that is `None`."""
    array = as_floats(name, value)
    if shape not in (None, array.shape):
        raise ValueError(f"`{name}` must have shape {shape}, but has shape {array.shape}.")
    return array


def as_per_item(name: str, value: Any, count: int, item: str) -> Array:
    """Reads one number for each of `count` items, or one for all."""
    array = as_floats(name, value)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"`{name}` must have one entry per {item}, {count}, but has shape {array.shape}."
        )
    return jnp.broadcast_to(array, (count,))


def as_indices(name: str, value: Any, size: int, ndim: int) -> Array:
    """Reads integers in [0, size). Traced ones are for the solver to check, with `in_range`."""
    array = as_array(name, value, ndim)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"`{name}` must hold integers, but has dtype {array.dtype}.")
    if is_concrete(array) and not in_range(np.asarray(array), size):
        raise ValueError(f"`{name}` must lie between 0 and {size - 1}.")
    return jnp.asarray(array, jnp.int32)


def in_range(indices: Any, size: int) -> Any:
    """Whether all the indices lie in [0, size)."""
    return ((indices >= 0) & (indices < size)).all()


def is_concrete(tree: Any) -> bool:
    """Whether values can be read now, because none is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def working_dtype(*trees: Any) -> DTypeLike:
    """The float type to compute in: the widest among the arrays given, and at least float32."""
    floats = [leaf for leaf in jax.tree.leaves(trees) if is_float(leaf)]
    return widest_float(float, *floats)


def cast(tree: Any, dtype: DTypeLike) -> Any:
    """Converts the floating-point leaves of a pytree."""
    is_ready = lambda x: isinstance(x, Array) and x.dtype == dtype and not x.weak_type
    return map_floats(lambda leaf: leaf if is_ready(leaf) else jnp.asarray(leaf, dtype), tree)


def as_size(name: str, value: Any, minimum: int = 1) -> int:
    """Reads an integer that fixes an array's shape or a loop's length."""
    _require_static(name, value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}.")
    if not minimum <= int(value) < 2**31:
        raise ValueError(f"`{name}` must be at least {minimum} and below 2**31, but is {value}.")
    return int(value)


def as_shape(name: str, value: Any) -> tuple[int, ...]:
    """Reads a shape, or the length of a vector."""
    sizes = value if isinstance(value, tuple | list) else (value,)
    return tuple(as_size(name, size, minimum=0) for size in sizes)


def as_constant(name: str, value: Any, minimum: float) -> float:
    """Reads a number that is part of the compiled program, such as the p of an ℓp norm."""
    _require_static(name, value)
    value = float(as_array(name, value, ndim=0))
    if not value >= minimum:
        raise ValueError(f"`{name}` must be at least {minimum:g}, but is {value:g}.")
    return value


def as_scalar(
    name: str, value: Any, minimum: float = 0.0, maximum: float = math.inf, *, strict: bool = False
) -> Array:
    """Reads a number that may be traced, and checks the range of a Python number.

    A `strict` range leaves out its minimum. An array's range is for the solver to check, which
    reports `INVALID_INPUT`.
    """
    if _is_real(value) and not (minimum <= value <= maximum and not (strict and value == minimum)):
        bounds = f"{'(' if strict else '['}{minimum:g}, {maximum:g}]"
        raise ValueError(f"`{name}` must lie in {bounds}, but is {value}.")
    return as_floats(name, value, ndim=0)


def as_key(name: str, value: Any) -> Array:
    """Reads a JAX random key, typed or raw."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == jnp.uint32):
        raise TypeError(f"`{name}` must be a JAX key such as jax.random.key(0), but is {value!r}.")
    return value


def require_type(name: str, value: Any, kind: type, example: str) -> None:
    """Checks that an option is an instance, and not a string or the class itself."""
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an object such as {example}, but is {value!r}.")


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_)


def _require_static(name: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` is part of the compiled program, so it cannot be traced. "
            "Pass a Python number, and list it in `static_argnames` under `jit`."
        )
