"""The KKT system of a face, on which the rows N of K are equalities.

    (H + ρ)·dx + Nᵀdy = dual_rhs
    N·dx − dy/σ       = primal_rhs

With small ρ and large σ, it has one solution even if H is singular and the rows are dependent. A
few refinements then remove their effect. Eliminating dy would square the condition number of N, so
the rows are factorised with H. The bounds are eliminated, since each adds just σ to the diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_solve

from jaxcara.core.accuracy import most_digits, noise
from jaxcara.core.numerics import apply_times, divide, matmul
from jaxcara.primitives.native import dispatch, kernel
from jaxcara.primitives.quadratic.program import Hessian, Pair, Program
from jaxcara.primitives.sort import top_indices

_REFINEMENTS = 4


class Regularisation(NamedTuple):
    """ρ and σ, for a parameter s that is called their strength. With kᵢ the rows of K,

        ρ = primal weights / s + the rounding of H,    σᵢ = s / (kᵢᵀM⁻¹kᵢ).

    Attributes:
        proximal: ρ, for each variable.
        penalties: σ, for each constraint.
        metric: The diagonal matrix M, which is H's diagonal plus the primal weights.
        strength: s, as far as σ follows it.
    """

    proximal: Array
    penalties: Array
    metric: Array
    strength: Array

    @classmethod
    def of(cls, hessian: Hessian, rows: Array, weights: Array, strength: Array) -> "Regularisation":
        metric = jnp.abs(hessian.diagonal) + weights
        curvatures = jnp.append(divide(1, matmul(rows**2, 1 / metric), 1), metric)
        proximal = weights / strength + hessian.rounding()
        # Beyond this, σ magnifies the rounding of a step into most of its multipliers.
        strength = jnp.minimum(strength, 1 / most_digits(weights))
        return cls(proximal, strength * curvatures, metric, strength)


def full_strength(like: Array) -> float:
    """The strength at which ρ is down to the rounding of the other terms."""
    return 1 / noise(like)


class FaceSystem:
    """The factorised system, in units that bring its diagonal near one.

    It has slots for n rows. More can be active only at a degenerate or infeasible point, and those
    are eliminated like the bounds.
    """

    def __init__(
        self, hessian: Hessian, rows: Array, active: Array, regularisation: Regularisation
    ) -> None:
        (m, n), penalties = rows.shape, jnp.where(active, regularisation.penalties, 0)
        self.rows, self.slots = rows, jnp.arange(m)
        if m > n:
            self.slots = top_indices(active[:m].astype(rows.dtype), n)
        kept = penalties[self.slots]
        self.eliminated = penalties.at[self.slots].set(0)

        top = hessian.dense() + jnp.diag(regularisation.proximal + penalties[m:])
        scales = regularisation.metric + penalties[m:]
        if m > n:
            others = matmul(rows.T * self.eliminated[None, :m], rows)
            top += others + jnp.diag(Hessian(others).rounding())
            scales += jnp.diagonal(others)
        self.units = jnp.append(lax.rsqrt(scales), jnp.sqrt(kept / regularisation.strength))
        normals, corner = (
            rows[self.slots],
            -jnp.eye(len(kept), dtype=rows.dtype) / regularisation.strength,
        )
        matrix = jnp.block([[top, normals.T], [normals, jnp.zeros_like(corner)]])
        matrix = matrix * jnp.outer(self.units, self.units) + jnp.pad(corner, (n, 0))
        self.factors = lax.linalg.lu(matrix)[:2]

    def solve(self, rhs: Pair) -> Pair:
        """dx and dy. The `primal_rhs` of a constraint that is not active is ignored."""
        (m, n), (dual_rhs, primal_rhs) = self.rows.shape, rhs
        eliminated = self.eliminated * primal_rhs
        dual_rhs += matmul(eliminated[:m], self.rows) + eliminated[m:]
        scaled = self.units * jnp.append(dual_rhs, primal_rhs[self.slots])
        step, kept = jnp.split(self.units * lu_solve(self.factors, scaled), [n])
        changes = self.eliminated * (jnp.append(matmul(self.rows, step), step) - primal_rhs)
        return Pair(step, changes.at[self.slots].set(kept))


def solve_on_face(program: Program, active: Array, weights: Array, rhs: Pair) -> Pair:
    """Solves the system without ρ and σ. `rhs` holds `dual_rhs` and `primal_rhs`."""

    def native(program: Program, active: Array, weights: Array, rhs: Pair) -> Pair:
        arrays = program.hessian.entries, program.constraints.rows, active.astype(weights.dtype)
        return Pair(*kernel("solve_on_face", tuple(rhs))(*arrays, weights, *rhs))

    return dispatch(native, _solve_on_face, program, active, weights, rhs)


def _solve_on_face(program: Program, active: Array, weights: Array, rhs: Pair) -> Pair:
    hessian, constraints = program.hessian, program.constraints
    strength = jnp.full((), full_strength(weights), weights.dtype)
    regularisation = Regularisation.of(hessian, constraints.rows, weights, strength)
    system = FaceSystem(hessian, constraints.rows, active, regularisation)

    def refine(now: Pair) -> Pair:
        dual = rhs.point - hessian.times(now.point) - constraints.transposed_times(now.multipliers)
        step = system.solve(Pair(dual, rhs.multipliers - constraints.times(now.point)))
        return Pair(now.point + step.point, now.multipliers + step.multipliers)

    return apply_times(refine, Pair(*map(jnp.zeros_like, rhs)), _REFINEMENTS)
