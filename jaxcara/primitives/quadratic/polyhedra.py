"""The two questions that a polyhedron answers: its nearest point, and its best vertex."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.accuracy import jitter
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import detach, map_floats, select
from jaxcara.core.status import Status, first_status
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.derivative import Minimiser, kkt_solution
from jaxcara.primitives.quadratic.optimality import Residuals, beyond
from jaxcara.primitives.quadratic.program import Hessian, Pair, Program
from jaxcara.primitives.quadratic.solve import solve
from jaxcara.primitives.reductions import square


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


def nearest_point(given: Constraints, y: Array, multipliers: Array | None = None) -> Nearest:
    """Minimises ½‖x − y‖². Any `multipliers` are a guess at the answer's."""
    units = given.column_units()
    moving, factors = given.scaled(units)
    constraints, target, zeros = detach(moving), detach(y) / units, jnp.zeros_like(y)
    program = Program.of(Hessian(units[None] ** 2), -(units**2) * target, zeros, constraints)
    start = Pair.at(zeros, constraints)
    if multipliers is not None:
        multipliers = detach(multipliers) / factors
        start = Pair(target - constraints.transposed_times(multipliers) / units**2, multipliers)
    pair, _, status = solve(program, start, jnp.array(True))

    residual = program.gradient_at(pair.point) + constraints.transposed_times(pair.multipliers)
    terms = units**2 * (jnp.abs(pair.point) + jnp.abs(target))
    errors = Residuals.of(constraints, pair, residual, terms, program.size)
    gap = square(beyond(residual, jitter(y) * errors.dual_terms) / units) / 2
    is_empty = status == Status.INFEASIBLE
    gap = jnp.where(errors.is_feasible & ~is_empty, gap + errors.complementarity, jnp.inf)
    found = Minimiser.of(program, _finite(pair))
    (point, prices), _ = kkt_solution(found, Partial(_half_square, units, y), moving)
    return Nearest(Pair(units * point, factors * prices), gap, errors.is_optimal, is_empty)


def _half_square(units: Array, y: Array, x: Array) -> Array:
    return jnp.sum((units * x - y) ** 2) / 2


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
    moving = given.scaled(units)[0]
    constraints, cost, zeros = detach(moving), detach(cost) * units, jnp.zeros_like(cost)
    program = Program.of(Hessian(zeros[None]), cost, zeros, constraints)
    # This cost rises along every ray of the set, so it has a minimiser on any face.
    inward = jnp.where(constraints.low > -jnp.inf, 1, jnp.where(constraints.high < jnp.inf, -1, 0))
    shares = 2 + jnp.cos(jnp.arange(len(inward), dtype=cost.dtype) ** 2)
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
    first = _Pass(cost, start.multipliers, start, jnp.int32(Status.MAX_STEPS))
    goes_on = lambda now: (now.status == Status.MAX_STEPS) | (now.status == Status.SUCCESS)
    last = repeat(goes_on, one_pass, first, 2)
    found = Minimiser.of(program, Pair(_finite(last.pair.point), last.sides))
    found = found._replace(pair=Pair.at(found.pair.point, constraints))
    return units * kkt_solution(found, Partial(jnp.sum), moving)[0].point, last.status


def _finite(tree: Any) -> Any:
    """Keeps the NaN of a failed member from the gradients of arrays that a batch shares."""
    return map_floats(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)
