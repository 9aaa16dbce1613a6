"""Chains of tight sets, which describe the faces of a base polytope.

A set S is tight at x if x(S) = f(S) − f(∅). A chain is held as `levels`, one integer for each
element: the number of elements in earlier links. Its sets are `levels <= t`, for every t, so all
zeros stands for the whole polytope.

The tools are T1 to T6 of Moondra, Mortagy and Gupta, "Reusing Combinatorial Structure".
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.accuracy import jitter
from jaxcara.core.checks import as_floats, as_indices, as_shaped
from jaxcara.core.numerics import epsilon
from jaxcara.primitives.pooling import block_means, labels_of
from jaxcara.primitives.reductions import largest, norm
from jaxcara.primitives.sort import argsort, unsort
from jaxcara.submodular.base import SetFunction


def as_levels(levels: ArrayLike, size: int) -> Array:
    """Reads a chain on `size` elements."""
    chain = as_indices("levels", levels, 2**31, ndim=1)
    if len(chain) != size:
        raise ValueError(f"`levels` must have {size} entries, but has {len(chain)}.")
    return chain


def tight_sets(levels: ArrayLike) -> Array:
    """The chain as n masks, in order of size. A link of k elements repeats its set k times."""
    chain = as_indices("levels", levels, 2**31, ndim=1)
    return chain[None] <= jnp.arange(len(chain))[:, None]


def split_at_jumps(gradient: Array, jump: ArrayLike, levels: Array | None = None) -> Array:
    """Splits each link of a chain wherever its sorted gradient rises by more than `jump`."""
    gradient = as_floats("gradient", gradient, ndim=1)
    order, levels = _order_within(gradient, levels)
    rounding = jitter(gradient) * largest(gradient)
    rises = jnp.diff(gradient[order], prepend=-jnp.inf) > jump + rounding
    return unsort(order, labels_of(rises | (levels[order] != jnp.roll(levels[order], 1))))


def infer_from_projection(y: Array, x: Array, new_y: Array, gap: ArrayLike = 0.0) -> Array:
    """T1: sets that are tight at the projection of `new_y`, given the projection x of y.

    `gap` is that of x, if it is not exact.

    Example:
        >>> y, x = jnp.array([9.0, 0.0, 0.5]), jnp.array([3.0, 1.25, 1.75])
        >>> jc.toolkit.infer_from_projection(y, x, y + 0.1)
        Array([0, 1, 1], dtype=int32)
    """
    y = as_floats("y", y, ndim=1)
    x, new_y = as_shaped("x", x, y.shape), as_shaped("new_y", new_y, y.shape)
    rounding = jitter(x) * (largest(x) + largest(y))
    return split_at_jumps(x - y, 4 * norm(new_y - y) + 2 * jnp.sqrt(2 * gap) + rounding)


def infer_from_iterate(
    point: Array,
    gradient: Array,
    gap: ArrayLike,
    *,
    smoothness: ArrayLike = 1.0,
    strong_convexity: ArrayLike = 1.0,
    levels: Array | None = None,
) -> Array:
    """T2: sets that are tight at the minimiser, given a feasible point with its gradient and gap.

    The constants are those of the objective, and their defaults suit ½‖x − y‖². `levels` is a
    chain of sets found earlier, which the result refines.
    """
    point = as_floats("point", point, ndim=1)
    gradient = as_shaped("gradient", gradient, point.shape)
    # The gap is a difference of products, and may have come out too small.
    gap = jnp.maximum(gap, 0) + jitter(point) * norm(point) * norm(gradient)
    distance = jnp.sqrt(2 * gap / strong_convexity) + 2 * epsilon(point) * largest(point)
    return split_at_jumps(gradient, 2 * smoothness * distance, levels)


def face_costs(costs: Array, levels: Array) -> Array:
    """Costs that order the elements by link, and within a link as `costs` does."""
    return unsort(_order_within(costs, levels)[0], jnp.arange(len(costs), dtype=costs.dtype))


def greedy_on_face(f: SetFunction, costs: Array, levels: Array) -> Array:
    """T4: the vertex that minimises ⟨costs, x⟩ among those where the chain is tight."""
    return f.greedy(face_costs(as_shaped("costs", costs, (f.size,)), levels))


def onto_affine_hull(y: Array, on_face: Array, levels: Array) -> Array:
    """The point nearest to y that has the same sum over each link as `on_face`."""
    return y + block_means(on_face - y, levels)


def round_integer(x: Array) -> Array:
    """T6: the nearest fraction to each entry whose denominator is at most n.

    If f and y are integer and x is within 1/(2n²) of the projection of y, this is that projection.
    """
    x = as_floats("x", x, ndim=1)
    whole = jnp.round(x)
    fraction = x - whole

    def try_denominator(best: Array, denominator: Array) -> tuple[Array, None]:
        candidate = jnp.round(fraction * denominator) / denominator
        nearer = jnp.abs(candidate - fraction) < jnp.abs(best - fraction)
        return jnp.where(nearer, candidate, best), None

    denominators = jnp.arange(2, len(x) + 1, dtype=x.dtype)
    return whole + lax.scan(try_denominator, jnp.zeros_like(x), denominators)[0]


def _order_within(keys: Array, levels: Array | None) -> tuple[Array, Array]:
    order = argsort(keys)
    if levels is None:
        return order, jnp.zeros_like(order)
    levels = as_levels(levels, len(keys))
    return order[argsort(levels[order])], levels
