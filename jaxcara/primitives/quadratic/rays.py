"""Proofs that a program has no solution. Each must stand clear of the rounding of the data.

If there is none, the steps of a proximal method tend to such a proof.

Reference:
    Banjac, Goulart, Stellato and Boyd, "Infeasibility Detection in the Alternating Direction Method
    of Multipliers for Convex Optimization".
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import rounding
from jaxcara.core.numerics import divide, epsilon, matmul
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.program import Program
from jaxcara.primitives.reductions import dot, largest


def cleaned(step: Array) -> Array:
    """The direction of a step, without the entries that are only rounding."""
    step = divide(step, largest(step))
    return jnp.where(jnp.abs(step) > rounding(step), step, 0)


def proves_empty(constraints: Constraints, change: Array, x: Array) -> Array:
    """Whether a change of the multipliers is a Farkas certificate: Kᵀv = 0 and ⟨v, limits⟩ < 0.

    Only the rows' part of v is read, since the bounds' part must cancel it. The margin covers the
    rounding of the rows, at points like x.
    """
    on_rows = constraints.split(jnp.where(jnp.isfinite(constraints.limits(change)), change, 0))[0]
    on_rows = cleaned(on_rows)
    sums, terms = matmul(on_rows, constraints.rows), matmul(abs(on_rows), abs(constraints.rows))
    v = jnp.append(on_rows, jnp.where(jnp.abs(sums) > rounding(x) * terms, -sums, 0))
    limits = constraints.limits(v)
    return dot(v, limits) < -rounding(x) * (dot(abs(v), abs(limits)) + dot(terms, abs(x)))


def is_descent_ray(program: Program, ray: Array) -> Array:
    """Whether no constraint stops a direction, and the objective falls along it at a fixed rate."""
    constraints, sizes = program.constraints, jnp.abs(ray)
    rises = constraints.times(ray)
    is_level = jnp.abs(rises) <= rounding(ray) * constraints.absolute().times(sizes)
    is_open = jnp.all(is_level | jnp.isinf(constraints.limits(rises)))
    curvature = dot(ray, program.hessian_times(ray))
    is_linear = curvature <= epsilon(ray) * dot(sizes, program.hessian.terms(ray))
    falls = dot(program.gradient, ray) < -rounding(ray) * dot(jnp.abs(program.gradient), sizes)
    return is_open & is_linear & falls
