"""What a polyhedron is asked for: its nearest point, whether it has any, and its best vertex."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.accuracy import jitter
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import detach, map_floats, select
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.derivative import Minimiser, kkt_solution
from jaxcara.primitives.quadratic.optimality import Residuals, beyond
from jaxcara.primitives.quadratic.program import Hessian, Pair, Program
from jaxcara.primitives.quadratic.solve import solve
from jaxcara.primitives.reductions import dot, square


class Nearest(NamedTuple):
    """A projection.

    Attributes:
        pair: The point and its multipliers, which are differentiable.
        gap: The duality gap, less its rounding. It is infinite if the point is not feasible.
        is_optimal: Whether the KKT conditions hold to rounding.
        is_empty: Whether there is proof that no point is feasible.
    """

    pair: Pair
    gap: Array
    is_optimal: Array
    is_empty: Array


def nearest_point(given: Constraints, target: Array, multipliers: Array | None = None) -> Nearest:
    """Minimises ½‖x − target‖². Any `multipliers` are a guess at the answer's."""
    units = given.column_units()
    differentiable, factors = given.scaled(units)
    constraints, scaled, zeros = (
        detach(differentiable),
        detach(target) / units,
        jnp.zeros_like(units),
    )
    program = Program.of(Hessian(units[None] ** 2), -(units**2) * scaled, zeros, constraints)
    start = Pair.at(zeros, constraints)
    if multipliers is not None:
        multipliers = detach(multipliers) / factors
        start = Pair(scaled - constraints.transposed_times(multipliers) / units**2, multipliers)
    pair, _, status = solve(program, start, jnp.array(True))

    residual = program.gradient_at(pair.point) + constraints.transposed_times(pair.multipliers)
    terms, error = units**2 * (jnp.abs(pair.point) + jnp.abs(scaled)), jitter(units)
    errors = Residuals.of(constraints, pair, residual, terms, program.size)
    gap = square(beyond(residual, error * terms) / units) / 2
    gap += errors.complementarity(error * dot(terms, jnp.abs(pair.point)))
    is_empty = status == Status.INFEASIBLE
    gap = jnp.where(errors.is_feasible & ~is_empty, gap, jnp.inf)
    found, objective = Minimiser.of(program, _finite(pair)), Partial(_half_square, units, target)
    (x, y), _ = kkt_solution(found, objective, differentiable)
    return Nearest(Pair(units * x, factors * y), gap, errors.is_optimal, is_empty)


def _half_square(units: Array, target: Array, x: Array) -> Array:
    return jnp.sum((units * x - target) ** 2) / 2


def is_empty(given: Constraints) -> Array:
    """Whether a search for the least point, in the units that suit the columns, proves so."""
    constraints, _ = given.scaled(units := given.column_units())
    zeros, identity = jnp.zeros_like(units), Hessian(jnp.ones_like(units)[None])
    program = Program.of(identity, zeros, zeros, constraints)
    return solve(program, Pair.at(zeros, constraints), jnp.array(True)).status == Status.INFEASIBLE


class _Pass(NamedTuple):
    cost: Array
    sides: Array  # of the constraints that earlier passes found to bind
    pair: Pair
    status: Array


def best_vertex(given: Constraints, cost: Array) -> tuple[Array, Array]:
    """A vertex that minimises ⟨cost, x⟩ and moves with the constraints, and a status.

    The first pass finds the optimal face. The second keeps to that face, and breaks its ties by a
    generic cost. If the set holds a whole line it has no vertex, and any optimal point will do.
    """
    units = given.column_units()
    differentiable = given.scaled(units)[0]
    constraints, cost, zeros = detach(differentiable), detach(cost) * units, jnp.zeros_like(cost)
    program = Program.of(Hessian(zeros[None]), cost, zeros, constraints)
    # This cost rises along every ray of the set, so it has a minimiser on any face.
    inward = jnp.where(constraints.low > -jnp.inf, 1, jnp.where(constraints.high < jnp.inf, -1, 0))
    shares = 2 + jnp.cos(jnp.arange(len(inward), dtype=cost.dtype) ** 2)  # pseudo-random
    generic = constraints.transposed_times(inward * shares)

    def one_pass(now: _Pass, running: Array) -> _Pass:
        pinned = lambda limit: jnp.where(now.sides == 0, limit, constraints.limits(now.sides))
        face = constraints._replace(low=pinned(constraints.low), high=pinned(constraints.high))
        pair, _, status = solve(
            program._replace(gradient=now.cost, constraints=face), now.pair, running
        )
        stationarity = now.cost + face.transposed_times(pair.multipliers)
        errors = Residuals.of(face, pair, stationarity, jnp.abs(now.cost), program.size)
        has_proof = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        status = first_status(
            (has_proof, status), (errors.is_optimal, Status.SUCCESS), otherwise=Status.STALLED
        )
        sides = jnp.where(now.sides == 0, jnp.sign(pair.multipliers), now.sides)
        # If the second pass fails, the first one's point is still optimal.
        is_kept = running & ((status == Status.SUCCESS) | (now.status != Status.SUCCESS))
        return select(is_kept, _Pass(generic, sides, pair, status), now)

    start = Pair.at(zeros, constraints)
    first = _Pass(cost, start.multipliers, start, jnp.int32(RUNNING))
    goes_on = lambda now: (now.status == RUNNING) | (now.status == Status.SUCCESS)
    last = repeat(goes_on, one_pass, first, 2)
    # A vertex depends only on its binding constraints, so any linear objective will do here.
    sides = jnp.where((last.sides == 0) & constraints.is_equality, 1, last.sides)
    found = Minimiser(Pair.at(_finite(last.pair.point), constraints), sides, program)
    return units * kkt_solution(found, Partial(jnp.sum), differentiable)[0].point, last.status


def _finite(tree: Any) -> Any:
    """Keeps the NaN of a failed member from the gradients of arrays that a batch shares."""
    return map_floats(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)
