"""Linear programs, by the dual simplex method: minimise ⟨c, x⟩ with low ≤ rows·x ≤ high.

A basis is n constraints Bx = h. Its vertex is x = B⁻¹h, and its multipliers α = −B⁻ᵀc are kept
nonnegative, so the first vertex that is feasible is optimal. A pivot is

    a ← the normal of the most violated constraint,  r ← B⁻ᵀa
    it replaces the slot of least αⱼ/rⱼ with rⱼ > 0.  If there is none, no x is feasible.

The first basis is a corner of a box whose size Ω exceeds any number. So h and x each have a part
that multiplies Ω. If a side of that box keeps a positive multiplier, the program is unbounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits, jitter, noise, rounding
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import detach, divide, matmul, power_of_two
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.primitives.constraints import Binding, Constraints
from jaxcara.primitives.native import LONG_CHUNK
from jaxcara.primitives.reductions import largest

_BALANCING = 4  # Passes of equilibration, which evens out the sizes of the columns.


class Vertex(NamedTuple):
    """The result of a linear program.

    Attributes:
        point: A minimiser, which moves with the constraints under differentiation.
        status: `SUCCESS`, `INFEASIBLE`, `UNBOUNDED` or `MAX_STEPS`.
        is_enclosed: Whether the constraints alone hold the point, with no help from the box.
    """

    point: Array
    status: Array
    is_enclosed: Array


class _Basis(NamedTuple):
    binding: Binding  # Its free slots hold the sides of the box.
    inverse: Array
    status: Array


class _Program(NamedTuple):
    """`costs` has c, and a generic second cost that breaks ties so that no basis comes twice."""

    constraints: Constraints
    costs: Array
    box: Array  # The normals of the box's sides.

    def matrix(self, binding: Binding) -> Array:
        return jnp.where(binding.signs[:, None] == 0, self.box, self.constraints.normals(binding))

    def corner(self, basis: _Basis) -> "_Corner":
        binding, rows = basis.binding, self.constraints.rows
        sides = jnp.stack([binding.signs == 0, self.constraints.limits(binding)], axis=1)
        parts, residuals = _solve(self.matrix(binding), basis.inverse, sides)
        errors = _propagated(matmul(rows, basis.inverse), residuals) + jitter(rows) * _propagated(
            rows, parts
        )
        growth = matmul(rows, parts[:, 0])
        growth = jnp.where(jnp.abs(growth) > errors[:, 0], growth, 0)
        return _Corner(parts, _propagated(basis.inverse, residuals)[:, 1], growth, errors[:, 1])

    def multipliers(self, basis: _Basis, rhs: Array) -> Array:
        """B⁻ᵀ·rhs, with zeros in place of what is only rounding."""
        solved, residuals = _solve(self.matrix(basis.binding).T, basis.inverse.T, rhs)
        return jnp.where(jnp.abs(solved) > _propagated(basis.inverse.T, residuals), solved, 0)


class _Corner(NamedTuple):
    """A basis's vertex.

    Attributes:
        parts: The part that multiplies Ω and the finite part, as columns.
        errors: The rounding error of the finite part.
        growth: The multiple of Ω in each row's product, or zero if that is rounding.
        margins: The rounding error of the finite part of each row's product.
    """

    parts: Array
    errors: Array
    growth: Array
    margins: Array


def linear_program(constraints: Constraints, cost: Array) -> Vertex:
    """Solves the program, in units that suit each column."""
    units = _column_units(detach(constraints.rows))
    moving = constraints._replace(rows=constraints.rows * units[None]).normalised()
    cost = detach(cost) * units
    sides = jnp.where(cost < 0, -1, 1).astype(cost.dtype)
    generic = sides * (2 + jnp.cos(jnp.arange(len(cost), dtype=cost.dtype) ** 2))
    costs = jnp.stack([cost / power_of_two(largest(cost)), generic], axis=1)
    program = _Program(detach(moving), costs, jnp.diag(-sides))

    def pivots(basis: _Basis, running: Array) -> _Basis:
        # A Newton step repairs the inverse before each chunk of pivots.
        residual = jnp.eye(len(cost), dtype=cost.dtype) - matmul(
            program.matrix(basis.binding), basis.inverse
        )
        basis = basis._replace(inverse=basis.inverse + running * matmul(basis.inverse, residual))
        return lax.scan(lambda basis, _: (_pivot(program, basis), None), basis, length=LONG_CHUNK)[
            0
        ]

    start = _Basis(Binding.none(cost), program.box, jnp.int32(RUNNING))
    basis = repeat(lambda basis: basis.status == RUNNING, pivots, start, 16 + 4 * len(moving.rows))

    in_box = basis.binding.signs == 0
    falls = jnp.any(in_box & (program.multipliers(basis, -costs)[:, 0] > rounding(cost)))
    status = first_status(
        (basis.status == RUNNING, Status.MAX_STEPS),
        ((basis.status == Status.SUCCESS) & falls, Status.UNBOUNDED),
        otherwise=basis.status,
    )
    point = _nearest_end(program, basis)
    for _ in range(2):  # Each Newton step keeps the point, and corrects one order of derivative.
        residual = moving.limits(basis.binding) - matmul(moving.normals(basis.binding), point)
        point += matmul(basis.inverse, residual - detach(residual))
    return Vertex(units * point, status, ~jnp.any(in_box))


def _pivot(program: _Program, basis: _Basis) -> _Basis:
    index, sign, violation = _most_violated(program, basis)
    normal = sign * program.constraints.rows[index]
    solved = program.multipliers(basis, jnp.column_stack([normal, -program.costs]))
    shares, multipliers, seconds = solved.T

    # Of the slots that tie to within rounding, those with a tiny share would ruin the inverse.
    ratios = lambda top, among: jnp.where(among, divide(top, shares), jnp.inf)
    multipliers, usable = jnp.maximum(multipliers, 0), shares > noise(shares) * largest(shares)
    least_ratio = jnp.min(ratios(multipliers * (1 + noise(shares)), usable))
    ties = usable & (ratios(multipliers, usable) <= least_ratio)
    ties &= shares >= half_digits(shares) * jnp.max(shares, where=ties, initial=0)
    slot = jnp.argmin(ratios(seconds, ties))

    # The violation is in units of its usual error. Only one above the worst proves infeasibility.
    tolerance = jnp.where(jnp.any(ties), 1, rounding(shares) / jitter(shares))
    status = first_status(
        (basis.status != RUNNING, basis.status),
        (violation <= tolerance, Status.SUCCESS),
        (~jnp.any(ties), Status.INFEASIBLE),
    )
    at = (jnp.arange(len(shares)) == slot) & (status == RUNNING)
    change = jnp.where(status == RUNNING, divide(shares - at, shares[slot]), 0)
    inverse = basis.inverse - jnp.outer(basis.inverse[:, slot], change)
    return _Basis(basis.binding.put(at, index, sign), inverse, status)


def _most_violated(program: _Program, basis: _Basis) -> tuple[Array, Array, Array]:
    """A row's index and sign, and its violation over its rounding. A multiple of Ω comes first."""
    constraints, (parts, _, growth, margins) = program.constraints, program.corner(basis)
    excess, signs = constraints.excess(parts[:, 1])
    escapes = jnp.isfinite(jnp.where(growth > 0, constraints.high, constraints.low)) & (growth != 0)
    violated = (growth == 0) & (excess > margins)
    order = jnp.where(jnp.any(escapes), escapes * jnp.abs(growth), jnp.where(violated, excess, 0))
    index = jnp.argmax(order).astype(jnp.int32)
    violations = jnp.where(escapes, jnp.inf, jnp.where(violated, excess / margins, 0))
    return index, jnp.where(escapes, jnp.sign(growth), signs)[index], violations[index]


def _nearest_end(program: _Program, basis: _Basis) -> Array:
    """The vertex, with the least Ω ≥ 0 that leaves it feasible."""
    parts, errors, growth, _ = program.corner(basis)
    excess, _ = program.constraints.excess(parts[:, 1])
    finite = jnp.where(jnp.abs(parts[:, 1]) > errors / 16, parts[:, 1], 0)
    return finite + jnp.max(divide(excess, jnp.abs(growth)), initial=0) * parts[:, 0]


def _solve(matrix: Array, inverse: Array, rhs: Array) -> tuple[Array, Array]:
    """Solves with a rough inverse and one refinement. Also bounds each equation's residual."""
    rough = matmul(inverse, rhs)
    residual = rhs - matmul(matrix, rough)
    floor = half_digits(rhs) * jnp.max(jnp.abs(residual), axis=0, keepdims=True)
    return rough + matmul(inverse, residual), jitter(rhs) / 2 * _propagated(matrix, rough) + floor


def _propagated(matrix: Array, errors: Array) -> Array:
    """The usual size of `matrix @ errors`, if the errors have these sizes and random signs."""
    units = power_of_two(jnp.max(jnp.abs(errors), axis=0, keepdims=True))
    return units * jnp.sqrt(matmul(matrix**2, (errors / units) ** 2))


def _column_units(rows: Array) -> Array:
    """Powers of two that give the columns like sizes, by geometric means of their entries."""
    used = (rows != 0) & (jnp.sum(rows != 0, axis=1, keepdims=True) > 1)  # Bounds have no scale.
    logs = jnp.log2(jnp.where(used, jnp.abs(rows), 1))
    mean = lambda x, axis: divide(jnp.sum(x, axis, where=used), jnp.sum(used, axis, logs.dtype))
    columns = jnp.zeros_like(rows[0])
    for _ in range(_BALANCING):
        columns = mean(logs - mean(logs - columns[None], 1)[:, None], 0)
    return power_of_two(jnp.exp2(-columns))
