"""Projected, preconditioned conjugate gradients, with full reorthogonalisation.

To solve Hx = b, keep directions d with dᵢᵀHdⱼ = 0 for i ≠ j and dᵢᵀHdᵢ = 1, and repeat:

    p ← P(b − Hx)                 the residual, projected onto the allowed directions
    p ← p − Σ dᵢ (dᵢᵀHp)          twice
    d ← p / √(pᵀHp)               a new direction
    x ← x + Σ dᵢ dᵢᵀ(b − Hx)      the minimiser of ½xᵀHx − bᵀx in the span of them all

In exact arithmetic only the latest direction matters, and this is the textbook's method. But if
H = AᵀA, it is also Gram-Schmidt on the vectors Ap. So with all the directions stored, its error
grows with the condition number of A, and not with that of H, which is the square.

Reference:
    Nocedal and Wright, "Numerical Optimization", on the projected conjugate gradient method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits, noise
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import epsilon, power_of_two
from jaxcara.primitives.reductions import dot, largest, total
from jaxcara.primitives.rows import combine_rows, row_products

Operator = Callable[[Array], Array]

Preconditioner = Callable[[Array], tuple[Array, Array]]
"""Maps a residual to its part along the allowed directions, and to P times that part."""

_MAX_DIRECTIONS, _MAX_STORED = 256, 2**17  # The most directions to store, and numbers in them all.
_FEW_DIRECTIONS, _TRIAL_STEPS = 12, 128  # The same for a first trial, and its most steps.
_MILD_CONDITION = 256  # Up to this condition number, few directions lose no accuracy.
_MAX_STEPS = 10_000


class LinearSolution(NamedTuple):
    """The result of `conjugate_gradients`.

    Attributes:
        solution: The iterate of least residual. Rounding can push the right-hand side of a singular
            system out of its range, and later iterates then diverge.
        last: The last iterate, which has the least ½xᵀHx − bᵀx.
        ray: A direction of zero curvature along which that falls, or zero if none was met.
        curvature: The greatest curvature that was met, which is about ‖PH‖.
        steps: The number of products with H, not counting those of a trial that was given up.
    """

    solution: Array
    last: Array
    ray: Array
    curvature: Array
    steps: Array

    def descends_along_ray(self, gradient: Array) -> Array:
        """Whether a function with this gradient falls along `ray`, by more than rounding."""
        terms = self.ray * gradient
        return total(terms + noise(terms) * jnp.abs(terms)) < 0


class _State(NamedTuple):
    found: LinearSolution
    residual: Array
    preconditioned: Array
    rho: Array  # ⟨residual, preconditioned⟩, or zero once no step can help
    least_rho: Array
    least_curvature: Array
    directions: Array  # the first ones, and in the last row the latest
    products: Array  # of those directions with H


def conjugate_gradients(
    matvec: Operator,
    rhs: Array,
    precondition: Preconditioner = lambda residual: (residual, residual),
    *,
    rtol: Any,
    max_steps: Any = None,
    wanted: Array | bool = True,
    depth: int = _MAX_DIRECTIONS,
) -> LinearSolution:
    """Solves a positive semidefinite system, within the directions that `precondition` allows.

    Args:
        matvec: The product with H.
        rhs: The right-hand side b, of any shape.
        precondition: The projection onto the allowed directions, and P.
        rtol: Stop once the residual has fallen by this factor. It also stops when each entry of the
            residual is below the rounding of that entry of b.
        max_steps: The most products with H. It may be traced.
        wanted: Whether this batch member needs the result.
        depth: The most directions to store. With one, this is the textbook's method.
    """
    shape, n, unit, eps = rhs.shape, rhs.size, power_of_two(largest(rhs)), epsilon(rhs)
    depth = max(min(depth, n, _MAX_STORED // max(n, 1)), min(depth, 2))
    max_steps = 10 * n + 20 if max_steps is None else max_steps
    rhs = rhs.ravel() / unit

    def measured(residual: Array) -> tuple[Array, Array, Array]:
        residual, preconditioned = (x.ravel() for x in precondition(residual.reshape(shape)))
        return residual, preconditioned, dot(residual, preconditioned)

    def unfinished(now: _State) -> Array:
        excess = largest(jnp.maximum(jnp.abs(now.residual) - eps * jnp.abs(rhs), 0))
        return (now.rho > rtol**2 * rho) & (excess > 0) & (now.found.steps < max_steps)

    def step(now: _State, running: Array) -> _State:
        found, directions, products = now.found, now.directions, now.products
        used = (jnp.arange(len(directions), dtype=jnp.int32) <= found.steps) & running
        scale = power_of_two(largest(now.preconditioned))
        coordinates = lambda rows, vector: row_products(rows, None, used, vector)

        # Make p conjugate to the stored directions, before and after its product with H.
        p = now.preconditioned / scale
        p -= combine_rows(directions, None, coordinates(products, p))
        product = matvec(p.reshape(shape)).ravel()
        first_curvature, overlaps = dot(p, product), coordinates(directions, product)
        p -= combine_rows(directions, None, overlaps)
        product -= combine_rows(products, None, overlaps)
        curvature = dot(p, product)

        # The residual is orthogonal to the old directions, so conjugation cannot change its product
        # with p. If it did, the residual was only rounding error within their span.
        is_new = dot(p, now.residual) * scale > now.rho / 2
        # A curvature is zero if the second conjugation cancelled it, or p's rounding explains it.
        relative = curvature * scale / (now.rho / scale)
        is_curved = curvature > half_digits(p) * jnp.abs(first_curvature)
        is_curved &= relative > (2 * eps) ** 2 * found.curvature
        factor = jnp.where(is_new & is_curved, lax.rsqrt(curvature), 0)
        row = jnp.minimum(found.steps, len(directions) - 1)
        store = lambda rows, x: lax.dynamic_update_index_in_dim(
            rows, jnp.where(factor > 0, factor * x, 0), row, 0
        )
        directions, products = store(directions, p), store(products, product)

        # A member that is not running takes a step of zero.
        coefficients = row_products(directions, None, used, now.residual)
        last = found.last + combine_rows(directions, None, coefficients)
        residual = now.residual - combine_rows(products, None, coefficients)
        residual, preconditioned, new_rho = measured(residual)
        # Stop if the residual has grown by 1/ε, or if a step in the old span has not halved it.
        converges = jnp.where(
            is_new, is_curved & (new_rho * eps**2 < now.least_rho), new_rho < now.rho / 4
        )
        found = LinearSolution(
            solution=jnp.where(running & (new_rho < now.least_rho), last, found.solution),
            last=last,
            ray=jnp.where(running & is_new & ~is_curved, p, found.ray),
            curvature=jnp.fmax(found.curvature, jnp.where(running & (factor > 0), relative, 0)),
            steps=found.steps + jnp.int32(running),
        )
        least_rho = jnp.fmin(new_rho, now.least_rho)
        least = jnp.fmin(now.least_curvature, jnp.where(running & is_new, relative, jnp.inf))
        new_rho = jnp.where(converges, new_rho, 0)
        return _State(
            found, residual, preconditioned, new_rho, least_rho, least, directions, products
        )

    def run(depth: int, limit: int, wanted: Any) -> _State:
        zeros, blank = jnp.zeros_like(rhs), jnp.zeros((depth, n), rhs.dtype)
        nothing = LinearSolution(zeros, zeros, zeros, jnp.zeros_like(rho), jnp.int32(0))
        infinity = jnp.full_like(rho, jnp.inf)
        start = _State(nothing, residual, preconditioned, rho, infinity, infinity, blank, blank)
        return repeat(lambda now: wanted & unfinished(now), step, start, limit)

    residual, preconditioned, rho = measured(rhs)
    if depth <= _FEW_DIRECTIONS or depth * n <= _MAX_STORED // 4:
        found = run(depth, _MAX_STEPS, wanted).found
    else:  # Clearing a large store takes longer than an easy solve, so try a small one first.
        trial = run(_FEW_DIRECTIONS, _TRIAL_STEPS, wanted)
        is_accurate = trial.found.curvature <= _MILD_CONDITION * trial.least_curvature
        is_hard = (trial.found.steps > _FEW_DIRECTIONS) & (unfinished(trial) | ~is_accurate)
        found = when(is_hard, lambda: run(depth, _MAX_STEPS, is_hard).found, trial.found)
    solution, last, ray = (part.reshape(shape) for part in found[:3])
    return found._replace(solution=unit * solution, last=unit * last, ray=ray)
