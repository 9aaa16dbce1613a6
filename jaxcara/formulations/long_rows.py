"""The nearest point of the hull of a few points in high dimension, through their Gram matrix.

For rows p and a target y, let Kᵢⱼ = ⟨pᵢ − y, pⱼ − y⟩. The rows of its Cholesky factor L have the
same products, so their hull's nearest point to zero has the same weights. That takes one pass over
the rows, where Wolfe's method takes several for each.

A Gram matrix squares the condition number. Unequal lengths do no harm, as each product is rounded
in proportion to its own rows. Rows that are nearly dependent do, so Wolfe's method runs on those.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcara.core.accuracy import rounding
from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach, matmul, select
from jaxcara.core.solution import Solution
from jaxcara.domains.base import Domain
from jaxcara.domains.hull import ConvexHull
from jaxcara.pipeline.driver import stage
from jaxcara.primitives.cholesky import cholesky, solve_with_factor
from jaxcara.primitives.reductions import norm, square
from jaxcara.primitives.rows import combine_rows, gram, row_products

_MAX_ROWS, _MIN_LENGTH = 128, 2**15
# The diagonal of K⁻¹, for rows of unit length, holds the variance inflation factors. Rounding
# errors grow by about as much.
_MAX_INFLATION = 64

Solver = Callable[[Domain, Array, Any], Solution]
"""Maps a hull, a target and an `init` to the solution."""


def has_long_rows(domain: Domain, init: Any) -> bool:
    """Whether the domain is such a hull, and any start is a solution whose atoms are its rows."""
    if type(domain) is not ConvexHull:
        return False
    has_rows = isinstance(init, Solution) and init.holds_atoms and jnp.ndim(init.atoms) == 1
    count, length = domain.points.shape
    return count <= _MAX_ROWS and length >= _MIN_LENGTH and (init is None or has_rows)


def through_gram(
    solve: Solver,
    hull: Any,
    target: Array,
    init: Any,
    *,
    is_squared: bool,
    tolerance: Any,
    solve_small: Solver,
) -> Solution:
    """`solve(hull, target, init)`, if its value is the distance, or `is_squared`, half its square.

    If there is a `tolerance`, it applies to the value in the first case and the gap in the second.
    `solve_small` solves the problem on the rows of L. Its derivative must be taken at the weights
    that it returns, and not at those of a refined answer.
    """
    factor, is_accurate = _embed(hull.points, target)
    origin = jnp.zeros(len(factor), factor.dtype)
    small = solve_small(ConvexHull(factor), origin, init and init.replace(point=origin))
    lifted, is_kept, any_left = _lift(
        hull.points, target, factor, small, is_accurate, tolerance, is_squared=is_squared
    )
    # A target of NaN keeps a member that has its answer from taking any steps.
    general = lambda: solve(hull, jnp.where(is_kept, jnp.nan, target), init)
    found = run_stage(any_left, lambda: select(is_kept, lifted, general()), lifted)
    return found.among(len(factor))


@stage
def _embed(rows: Array, target: Array) -> tuple[Array, Array]:
    """The factor L, and whether it is accurate. If not, it is the identity."""
    products, sizes = _products(*detach((rows, target)))
    factor = cholesky(products)
    inverse = solve_with_factor(products, jnp.diag(sizes))
    is_accurate = jnp.all(jnp.sum(inverse**2, axis=0) <= _MAX_INFLATION)
    # Below this size, the products of entries are lost to underflow.
    is_accurate &= jnp.min(sizes) ** 2 * rounding(sizes) > jnp.finfo(sizes.dtype).tiny * len(target)
    factor = jnp.where(is_accurate, factor, jnp.eye(len(rows), dtype=rows.dtype))
    return with_derivative(factor, _factor, rows, target, is_accurate), is_accurate


def _products(rows: Array, target: Array) -> tuple[Array, Array]:
    """K, and for each row the length in proportion to which its products are rounded."""
    own, squared = gram(rows), square(target)
    mixed = row_products(rows, None, jnp.ones(len(rows), bool), target)
    return own - mixed[:, None] - mixed[None] + squared, jnp.sqrt(jnp.diag(own) + squared)


def _factor(rows: Array, target: Array, is_accurate: Array) -> Array:
    products, _ = _products(jnp.where(is_accurate, rows, 0), jnp.where(is_accurate, target, 0))
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    return cholesky(jnp.where(is_accurate, products, identity))


@stage
def _lift(
    rows: Array,
    target: Array,
    factor: Array,
    small: Solution,
    is_accurate: Array,
    tolerance: Any,
    *,
    is_squared: bool,
) -> tuple[Solution, Array, Array]:
    """The solution for the long rows, whether it is kept, and whether any member's is not."""
    weights = detach(small.dense_weights(len(rows)))
    point = combine_rows(detach(rows), None, weights)
    distance = norm(point - detach(target))
    value = distance**2 / 2 if is_squared else distance
    error = jnp.abs(value - detach(small.value))  # what rounding K has cost along these weights
    gap = detach(small.gap) + error
    is_kept = is_accurate & small.success & (error <= rounding(value) * value)
    if tolerance is not None:
        is_kept &= (gap if is_squared else value) <= tolerance.allowance(value)
    point = with_derivative(point, _point, rows, factor, small.point, weights, is_kept)
    value = with_derivative(value, lambda value: value, small.value)
    return small.replace(point=point, value=value, gap=gap), is_kept, any_in_batch(~is_kept)


def _point(rows: Array, factor: Array, small: Array, weights: Array, is_kept: Array) -> Array:
    """The weights w move as they must to keep wᵀL at the small hull's point."""
    moved = solve_triangular(factor, small - matmul(weights, factor), trans=1, lower=True)
    return matmul(weights + moved, jnp.where(is_kept, rows, 0))
