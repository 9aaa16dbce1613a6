"""Inner products, norms and other reductions.

On a CPU, XLA splits a reduction into three small loops, each compiled and launched by itself, and
for a few thousand entries it wakes threads that take longer than the sum. A kernel is one call.

These can be differentiated but not transposed, so a derivative rule must not give them a tangent.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import divide, is_float, power, widest_float
from jaxcara.primitives.native import dispatch, kernel


@jax.jit
def argmin(values: Array) -> Array:
    """The index of the first least entry of a vector. It is in range even if there are NaNs."""
    native = kernel("argmin", jax.ShapeDtypeStruct((), jnp.int32))
    xla = lambda values: lax.argmin(values, 0, jnp.int32)
    return dispatch(native, xla, *_floats(lax.stop_gradient(values)), splits_rows=True)


def best_of_groups(scores: Array, count: int) -> Array:
    """The index of the least score in each of `count` interleaved groups. It needs no sort."""
    groups = jnp.pad(scores, (0, -len(scores) % count), constant_values=jnp.inf).reshape(-1, count)
    return count * lax.argmin(groups, 0, jnp.int32) + jnp.arange(count, dtype=jnp.int32)


def dot(x: Array, y: Array) -> Array:
    """The inner product of two arrays of the same shape."""
    return _reduce("dot", _dot, *jnp.broadcast_arrays(x, y))


def square(x: Array) -> Array:
    """The squared Euclidean norm, for an array that is known to be of moderate size."""
    return dot(x, x)


def total(x: Array) -> Array:
    """The sum of all entries."""
    return _reduce("total", jnp.sum, x)


def running_total(x: Array) -> Array:
    """The sums of the prefixes of a vector."""
    (x,) = _floats(x)
    return dispatch(kernel("running_total", x), jnp.cumsum, x, splits_rows=True)


def largest(x: Array) -> Array:
    """The max norm, which is zero for an empty array. To find NaN, use `all_finite`."""
    return _reduce("largest", _largest, x)


def all_finite(tree: Any) -> Array:
    """Whether a pytree is free of NaN and infinity."""
    floats = [lax.stop_gradient(jnp.asarray(x)) for x in jax.tree.leaves(tree) if is_float(x)]
    flags = [_is_finite(x) if x.ndim else jnp.isfinite(x) for x in floats]
    return functools.reduce(jnp.logical_and, flags, jnp.array(True))


def norm(x: Array, p: float = 2.0) -> Array:
    """The ℓp norm of all entries, for any p ≥ 1 and any scale. Its gradient at zero is finite."""
    if p == 1:
        return total(jnp.abs(x))
    if p == jnp.inf:
        return largest(x)
    return _reduce("norm", _norm, x) if p == 2 else _norm(x, p)


def dual_direction(x: Array, p: float) -> Array:
    """sign(x)·|x|^(p − 1), scaled so that its largest entry is one. It is zero at zero."""
    x = x / jnp.maximum(largest(lax.stop_gradient(x)), jnp.finfo(x.dtype).tiny)
    return x * power(jnp.abs(x), p - 2) if p >= 2 else jnp.sign(x) * power(jnp.abs(x), p - 1)


def norm_gradient(x: Array, p: float) -> Array:
    """The y of unit dual norm with ⟨y, x⟩ = ‖x‖ₚ, for 1 < p < ∞. It is zero at zero."""
    y = dual_direction(x, p)
    return y / divide(dot(x, y), largest(lax.stop_gradient(x)), 1) ** (1 - 1 / p)


def _dot(x: Array, y: Array) -> Array:
    return jnp.sum(x * y)


def _largest(x: Array) -> Array:
    return jnp.max(jnp.abs(x), initial=0)


def _norm(x: Array, p: float = 2.0) -> Array:
    scale = lax.stop_gradient(_largest(x))
    powers = jnp.sum(power(jnp.abs(x) / jnp.where(scale == 0, 1, scale), p))
    return scale * jnp.where(scale == 0, 1, powers) ** (1 / p)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _reduce(name: str, xla: Callable[..., Array], *arrays: Array) -> Array:
    def native(*arrays: Array) -> Array:
        return kernel(name, jax.ShapeDtypeStruct((), arrays[0].dtype))(*map(jnp.ravel, arrays))

    return dispatch(native, xla, *_floats(*arrays), splits_rows=True)


@jax.jit
def _is_finite(x: Array) -> Array:
    def native(x: Array) -> Array:
        return jnp.isfinite(kernel("largest", jax.ShapeDtypeStruct((), x.dtype))(x.ravel()))

    return dispatch(native, lambda x: jnp.all(jnp.isfinite(x)), *_floats(x), splits_rows=True)


def _floats(*arrays: Array) -> list[Array]:
    """The arrays in one float type that the kernels take."""
    dtype = widest_float(*arrays)
    return [jnp.asarray(array, dtype) for array in arrays]
