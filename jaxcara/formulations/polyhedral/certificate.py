"""The certificate of a point and its multipliers, from the objective's own gradient.

The gap is the bound of `primitives/quadratic/optimality.py`, with ⟨r, x − z⟩ taken over the bounds.
So it is infinite if −rᵢ points towards an infinite bound, unless rᵢ is only rounding. In that case
the gap is an estimate, which takes the minimiser to be no further from x than x is from zero.

The rounding of a user's gradient cannot be known from outside. So it is measured, by how far the
gradients at a few neighbouring floats stray from what the Hessian predicts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.accuracy import half_digits, jitter, noise, rounding
from jaxcara.core.numerics import epsilon
from jaxcara.formulations.polyhedral.curvature import Curvature
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.optimality import Residuals, beyond
from jaxcara.primitives.quadratic.program import Pair
from jaxcara.primitives.reductions import dot

_NEIGHBOURS = 3  # The points at which the rounding of the gradient is measured.
_MARGIN = 4  # A residual this many times the greatest error measured is no longer rounding.


class Certificate(NamedTuple):
    """What is proved about a point.

    Attributes:
        gap: A bound on value − optimum. It is infinite if the point is not feasible.
        decrement: rᵀH⁻¹r over the variables that have curvature. It measures progress.
        is_optimal: Whether the KKT conditions hold to rounding, so that no step could do better.
    """

    gap: Array
    decrement: Array
    is_optimal: Array


def _signs(x: Array) -> np.ndarray:
    """Fixed rows of ±1 that look random: one for y, and one for each neighbour."""
    return np.random.default_rng(0).choice([-1, 1], (1 + _NEIGHBOURS, len(x))).astype(x.dtype)


def neighbours(constraints: Constraints, x: Array) -> Array:
    """Some points within the bounds that differ from x in their last digits, as rows."""
    moves = noise(x) * _signs(x)[1:] * np.arange(1, _NEIGHBOURS + 1, dtype=x.dtype)[:, None]
    low, high = (constraints.split(limits)[1][None] for limits in constraints[1:])
    return jnp.clip(x[None] * (1 + moves), low, high)


def certificate(
    constraints: Constraints,
    pair: Pair,
    value: Array,
    gradient: Array,
    nearby: Array,
    curvature: Curvature,
    size: Array,
) -> Certificate:
    """Here `nearby` holds the gradients at the `neighbours`, and `size` is the program's."""
    x, hessian = pair.point, curvature.hessian
    errors = nearby - gradient[None] - jax.vmap(hessian.times)(neighbours(constraints, x) - x[None])
    errors = jnp.where(jnp.isfinite(errors), errors, 0)

    # The multiplier of a bound that x is on cancels that entry of g + Aᵀy, if its sign is right.
    on_rows = constraints.split(pair.multipliers)[0]
    slope = gradient + constraints.transposed_times(jnp.append(on_rows, jnp.zeros_like(x)))
    low, high = (constraints.split(limits)[1] for limits in constraints[1:])
    distance = jnp.where(slope > 0, x - low, high - x)
    residual, terms = jnp.where(distance > 0, slope, 0), jnp.abs(gradient) + hessian.terms(x)
    y = jnp.append(on_rows, residual - slope)
    found = Residuals.of(constraints, Pair(x, y), residual, terms, size)

    tolerance = found.dual_tolerance + _MARGIN * jnp.max(jnp.abs(errors), axis=0)
    is_rounding = jnp.abs(residual) <= tolerance
    unexplained = jnp.sum(jnp.where(is_rounding, 0, jnp.abs(residual) * distance))
    unexplained += dot(jnp.abs(y), beyond(found.slacks, found.primal_tolerance))

    # A small residual can hide a large error, in a direction of little curvature. The Newton
    # decrement shows that, if it is above what the rounding of the gradient, of y and of x gives.
    is_curved = hessian.diagonal * found.size > rounding(x) * found.dual_terms
    y_error = jitter(x) * _signs(x)[0] * constraints.absolute().transposed_times(jnp.abs(y))
    small = jnp.where(is_rounding[None], jnp.vstack([residual, y_error, errors]), 0)
    decrements = curvature.decrements(jnp.where(is_curved[None], jnp.vstack([residual, small]), 0))
    decrement, hidden, by_rounding = decrements[0], decrements[1], jnp.max(decrements[2:])
    x_error = noise(x) ** 2 * dot(jnp.abs(hessian.diagonal) * x, x)
    is_accurate = hidden <= _MARGIN**2 * by_rounding + x_error

    # Until the point is accurate, the minimiser may be at any distance that the bounds allow.
    is_near = is_rounding & (is_accurate | ~is_curved)
    distance = jnp.where(is_near, jnp.minimum(distance, found.size), distance)
    left = beyond(residual, jnp.where(is_near, jitter(x) * terms, 0))
    gap = found.complementarity(jitter(x) * dot(terms, jnp.abs(x)))
    gap += jnp.sum(jnp.where(left > 0, left * distance, 0))
    gap += jnp.minimum(hidden / 2, jnp.sum(jnp.abs(residual)) * found.size)

    is_optimal = found.is_feasible & is_accurate
    is_optimal &= unexplained <= epsilon(x) * dot(found.dual_terms, jnp.abs(x))
    # At a kink the measured error is no rounding, and then only the gap shows it.
    is_optimal &= gap <= half_digits(x) * (jnp.abs(value) + jnp.sum(found.dual_terms) * found.size)
    return Certificate(jnp.where(found.is_feasible, gap, jnp.inf), decrement, is_optimal)
