"""One semismooth Newton step on the augmented Lagrangian φ of `multipliers.py`.

At a step d from the round's pair (x, y), the multipliers would change by

    Δy = clip(−y,  σ(K(x + d) − high),  σ(K(x + d) − low)).

So a multiplier falls to zero, unless the penalty on an excess stops it, which makes it active.
With r the residual of stationarity at (x, y), the gradient is ∇φ = r + (H + ρ)d + KᵀΔy. Newton's
direction p solves the system of `face.py` for the active constraints.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.numerics import divide, epsilon
from jaxcara.primitives.quadratic.face import FaceSystem, Regularisation
from jaxcara.primitives.quadratic.optimality import Residuals
from jaxcara.primitives.quadratic.program import Pair, Program
from jaxcara.primitives.reductions import dot, largest

_LONGEST = 2  # The line search may pass Newton's length, since a constraint may cease to be active.


class Step(NamedTuple):
    """The new d with its Δy, and whether that minimises φ well enough to end the round."""

    change: Pair
    is_final: Array


def newton_step(program: Program, start: Residuals, given: Regularisation, d: Array) -> Step:
    """Improves the step d from a pair whose residuals are `start`."""
    constraints, y, rho, sigma = program.constraints, start.multipliers, *given[:2]
    curved = lambda v: program.hessian_times(v) + rho * v
    k_d = constraints.times(d)
    dy_min, dy_max = sigma * (k_d - start.high_minus_kx), sigma * (k_d - start.low_minus_kx)
    dy_after = lambda move: jnp.clip(-y, dy_min + move, dy_max + move)
    dy, active = dy_after(0), (-y <= dy_min) | (-y >= dy_max)

    smooth = start.stationarity + curved(d)  # This is ∇φ without its last term.
    regularisation = given._replace(proximal=rho + program.damping)
    system = FaceSystem(program.hessian, constraints.rows, active, regularisation)
    dual_rhs = -smooth - constraints.transposed_times(jnp.where(active, 0, dy))
    p = system.solve(Pair(dual_rhs, -dy / sigma)).point
    k_p, curved_p = constraints.times(p), curved(p)

    def slope(length: Array) -> Array:
        penalties = jnp.sum(k_p * dy_after(length * sigma * k_p))
        return dot(p, smooth) + length * dot(p, curved_p) + penalties

    # If the whole step changes no active side, it minimises φ. A search would only add rounding.
    is_same = jnp.sign(y + dy_after(sigma * k_p)) == jnp.sign(y + dy)
    is_exact = jnp.all(is_same | constraints.is_equality)
    kinks = divide(-y[None] - jnp.stack([dy_min, dy_max]), (sigma * k_p)[None]).ravel()
    length = jnp.where(is_exact, 1, _root(slope, kinks))
    d, dy = d + length * p, dy_after(length * sigma * k_p)

    # Rockafellar's rule: the error of a round need only be below half of its move.
    gradient = smooth + length * curved_p + constraints.transposed_times(dy)
    diagonal = regularisation.proximal + jnp.abs(program.hessian.diagonal)
    is_close = dot(gradient, gradient / diagonal) < (dot(d, rho * d) + dot(dy, dy / sigma)) / 4
    is_stuck = length * largest(p) <= epsilon(d) * largest(d)
    return Step(Pair(d, dy), is_exact | is_close | is_stuck)


def _root(slope: Callable[[Array], Array], kinks: Array) -> Array:
    """The zero, from 0 to `_LONGEST`, of an increasing function that is linear between its kinks.

    Two passes over the sorted kinks find the piece that holds it. Each tries √k of the k at once.
    """
    width = math.isqrt(len(kinks) + 1) + 1
    kinks = jnp.where((kinks > 0) & (kinks < _LONGEST), kinks, _LONGEST)
    # Positive floats are in the order of their bits, and integers sort faster.
    bits = lax.bitcast_convert_type(kinks, jnp.dtype(f"int{8 * kinks.dtype.itemsize}"))
    kinks = lax.bitcast_convert_type(lax.sort(bits, is_stable=False), kinks.dtype)
    kinks = jnp.pad(kinks, (1, width**2 - len(kinks)), constant_values=(0, _LONGEST))

    block = jnp.sum(jax.vmap(slope)(kinks[width:-1:width]) < 0)
    lengths = lax.dynamic_slice_in_dim(kinks, width * block, width + 1)
    slopes = jax.vmap(slope)(lengths)
    ends = lambda values: lax.dynamic_slice_in_dim(values, jnp.sum(slopes[1:-1] < 0), 2)
    (low, high), (before, after) = ends(lengths), ends(slopes)
    share = jnp.maximum(divide(before, before - after), 0)
    return jnp.where(after < 0, high, low + share * (high - low))
