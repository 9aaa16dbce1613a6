"""Isotonic regression, and differentiable sorting and ranking. All work along the last axis.

The soft operations are projections onto a permutahedron, after Blondel, Teboul, Berthet and
Djolonga, "Fast Differentiable Sorting and Ranking". They take O(n log n), and their derivatives,
of any order and in either mode, take O(n). A row with invalid input comes back as NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.checks import as_floats, as_scalar, cast, working_dtype
from jaxcara.core.meshes import on_any_mesh
from jaxcara.divergences import Divergence, as_divergence
from jaxcara.primitives.isotonic import isotonic
from jaxcara.primitives.sort import argsort


@on_any_mesh
def isotonic_regression(
    y: ArrayLike, weights: ArrayLike | None = None, *, increasing: bool = True
) -> Array:
    """The monotone x that minimises Σ weights · (x − y)².

    An entry of weight zero is ignored, even if it is NaN, and takes the fit of the entry before
    it. If all weights are zero, they count as equal. The result is differentiable in `y` and in
    the positive `weights`; where two blocks tie, the derivative is that of their union.

    Example:
        >>> jc.isotonic_regression([1, 3, 2, 4])
        Array([1. , 2.5, 2.5, 4. ], dtype=float32)
    """
    y = _as_rows("y", y)
    weights = jnp.ones(y.shape[-1:], y.dtype) if weights is None else _as_rows("weights", weights)
    trailing = zip(weights.shape[::-1], y.shape[::-1], strict=False)
    if weights.shape[-1] != y.shape[-1] or any(1 != a != b != 1 for a, b in trailing):
        raise ValueError(
            f"`weights` has shape {weights.shape}, which does not fit `y`'s {y.shape}."
        )
    return _isotonic(*cast((y, weights), working_dtype(y, weights)), increasing=bool(increasing))


@on_any_mesh
def soft_sort(
    x: ArrayLike, *, strength: ArrayLike = 1.0, divergence: Divergence | None = None
) -> Array:
    """A smooth ascending sort. It is exact at strength zero, and tends to the mean as that grows.

    Neighbours in the result differ by at most 1/strength. With `KL()`, the projection is of
    exp(x), and the result is its logarithm. Derivatives reach `x` and `strength`.

    Example:
        >>> jc.soft_sort(jnp.array([5.0, 1.0, 2.0]), strength=0.5)
        Array([1. , 2.5, 4.5], dtype=float32)
    """
    return _soft(_sort_row, *_read(x, strength, divergence))


@on_any_mesh
def soft_rank(
    x: ArrayLike, *, strength: ArrayLike = 1.0, divergence: Divergence | None = None
) -> Array:
    """Smooth ranks from 1 to n. At strength zero they are those of `scipy.stats.rankdata`.

    Entries that are within about `strength` of each other share their ranks. Derivatives reach
    `x` and `strength`, and are zero for an entry that shares with no other.

    Example:
        >>> jc.soft_rank(jnp.array([5.0, 1.0, 1.5]))
        Array([3.  , 1.25, 1.75], dtype=float32)
    """
    return _soft(_rank_row, *_read(x, strength, divergence))


@on_any_mesh
def soft_top_k(
    x: ArrayLike, k: ArrayLike, *, strength: ArrayLike = 1.0, divergence: Divergence | None = None
) -> Array:
    """A smooth mask of the k largest entries. It lies in [0, 1] and sums to k.

    `k` may be traced, and need not be whole. An entry of −inf gets zero, if k others remain.
    Derivatives reach `x`, `k` and `strength`.

    Example:
        >>> jc.soft_top_k(jnp.array([5.0, 1.0, 1.5, -jnp.inf]), 2)
        Array([1.  , 0.25, 0.75, 0.  ], dtype=float32)
    """
    x, strength, divergence = _read(x, strength, divergence)
    return _soft(
        _top_row, x, strength, divergence, as_scalar("k", k, 0, x.shape[-1]).astype(x.dtype)
    )


def _as_rows(name: str, value: Any) -> Array:
    rows = as_floats(name, value)
    if rows.ndim == 0:
        raise ValueError(f"`{name}` must have an axis to work along, but is a scalar.")
    return rows


def _read(x: Any, strength: Any, divergence: Any) -> tuple[Array, Array, Divergence]:
    x = _as_rows("x", x)
    x, strength = cast((x, as_scalar("strength", strength)), working_dtype(x))
    return x, strength, as_divergence(divergence, x)


@functools.partial(jax.jit, static_argnames="increasing")
def _isotonic(y: Array, weights: Array, increasing: bool) -> Array:
    def fit(y: Array, weights: Array) -> Array:
        weights = jnp.where(jnp.all(weights == 0), 1, weights)
        weights = jnp.where(weights == 0, 0, weights)  # A weight of zero has derivative zero.
        fine = (weights == 0) | (weights > 0) & jnp.isfinite(weights) & jnp.isfinite(y)
        sign = 1 if increasing else -1
        x = sign * isotonic(jnp.where(fine, sign * y, 0), jnp.where(fine, weights, 1))
        return jnp.where(jnp.all(fine), x, jnp.nan)

    if y.shape[-1] == 0:
        return y
    ndim = max(y.ndim, weights.ndim)
    y, weights = (a.reshape((1,) * (ndim - a.ndim) + a.shape) for a in (y, weights))
    return jnp.vectorize(fit, signature="(n),(n)->(n)")(y, weights)


@functools.partial(jax.jit, static_argnums=0)
def _soft(
    operation: Callable, x: Array, strength: Array, divergence: Divergence, *more: Array
) -> Array:
    if x.size == 0:
        return x
    is_valid = strength >= 0
    strength = jnp.where(is_valid, strength, 1)  # so that no NaN reaches a shared gradient
    row = lambda x: operation(x, strength, divergence, *more)
    return jnp.where(is_valid, jnp.vectorize(row, signature="(n)->(n)")(x), jnp.nan)


def _places(x: Array) -> Array:
    return jnp.arange(len(x), 0, -1, dtype=x.dtype)


def _sort_row(x: Array, strength: Array, divergence: Divergence) -> Array:
    values, valid = x[argsort(-x)], jnp.all(jnp.isfinite(x))
    blended = divergence.blend_sorted(_places(x)[::-1], jnp.where(valid, values, 1), strength)
    # Infinite entries would swallow their neighbours, so only the hard sort takes them.
    hard = (strength == 0) & ~jnp.isnan(values[-1])
    return jnp.where(hard, values[::-1], jnp.where(valid, blended, jnp.nan))


def _rank_row(x: Array, strength: Array, divergence: Divergence) -> Array:
    return divergence.onto_permutahedron(x, _places(x), strength)


def _top_row(x: Array, strength: Array, divergence: Divergence, k: Array) -> Array:
    rest = k - jnp.arange(len(x), dtype=x.dtype)
    mask = divergence.onto_capped_simplex(
        x, jnp.where(rest > 1, 1, jnp.where(rest > 0, rest, 0)), strength
    )
    mask = jnp.where(mask > 1, 1, jnp.where(mask < 0, 0, mask))  # Clip the rounding error.
    return jnp.where((k >= 0) & (k <= len(x)), mask, jnp.nan)
