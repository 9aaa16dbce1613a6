"""The stages of `minimize` and `project` on a polyhedron. Neither calls its oracle."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Frame
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.memory import require_memory
from jaxcara.core.module import Module
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.polyhedron import Polyhedron
from jaxcara.formulations.polyhedral.newton import minimise
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options, stage, without_derivative_if
from jaxcara.pipeline.start import as_start
from jaxcara.primitives.quadratic.derivative import Minimiser, kkt_solution
from jaxcara.primitives.quadratic.program import Pair
from jaxcara.primitives.reductions import all_finite

_MATRICES = 8  # A solve holds about this many matrices of n² numbers.


def minimise_on_polyhedron(
    objective: Objective,
    domain: Polyhedron,
    like: Array,
    tolerance: Tolerance | None,
    init: Any,
    options: Options,
) -> Solution:
    """Runs Newton's method, and attaches the derivative."""
    size, what = _MATRICES * like.size**2 * like.dtype.itemsize, f"Newton's method in R^{like.size}"
    require_memory(
        size, what, "Use fewer variables, or a domain with a formula for its projection."
    )
    start = as_start(init, domain, like, Method())
    guess = like if start is None else start.point, getattr(init, "dual", None)
    run = functools.partial(_minimise, options=options)
    return solve_differentiably(run, _model, (objective, domain), tolerance, *guess)


class _Found(NamedTuple):
    """What the derivative needs to know. The minimiser is in the `units` of the columns."""

    minimiser: Minimiser
    units: Array
    is_void: Array


@stage
def _minimise(
    objective: Objective,
    domain: Polyhedron,
    tolerance: Tolerance | None,
    point: Array,
    dual: Any,
    *,
    options: Options,
) -> tuple[Solution, _Found]:
    valid = domain.is_valid() & all_finite(point) & (tolerance is None or tolerance.is_valid())
    units, shape = domain.constraints().column_units(), point.shape
    constraints, factors = domain.constraints().scaled(units)
    start = Pair.at(point.ravel() / units, constraints)
    if (multipliers := domain.joined(dual)) is not None:
        start = start._replace(multipliers=multipliers / factors)
    limits = {"valid": valid, "max_steps": options.max_steps, **options.reporting}
    last, stop, steps, log = minimise(
        _Flattened(objective, units.reshape(shape)), constraints, start, **limits
    )

    # The method always runs to rounding, so a tolerance only sets what counts as SUCCESS.
    value, (gap, _, solved) = last.value, last.certificate
    if tolerance is not None:
        solved = gap <= tolerance.allowance(value)
    is_empty, is_unbounded = stop == Status.INFEASIBLE, stop == Status.UNBOUNDED
    valid &= stop != Status.INVALID_INPUT
    # Without a feasible point, the objective may not be finite, and that is no fault of the input.
    figure = jnp.where(gap < jnp.inf, value, 0)
    status = certify(figure, valid=valid, solved=solved & ~is_unbounded, stop=stop)
    gap = jnp.where(is_unbounded, jnp.inf, gap)
    point, dual = (
        (units * last.pair.point).reshape(shape),
        domain.named(factors * last.pair.multipliers),
    )
    solution = Solution(point, value, gap, None, None, status, steps, log, dual=dual).voided(
        is_empty
    )
    is_void = jnp.isnan(solution.value) | is_unbounded
    return solution, _Found(
        Minimiser.of(last.model(constraints), last.pair), units.reshape(shape), is_void
    )


class _Flattened(Module):
    """The objective on flat vectors, in the columns' `units`, which have the point's shape."""

    objective: Objective
    units: Array

    def __call__(self, x: Array) -> Array:
        return self.objective.framed(
            Frame.identity(self.units), self.units * x.reshape(self.units.shape)
        )


def _model(objective: Objective, domain: Polyhedron, found: _Found) -> dict[str, Any]:
    """The point, value and multipliers, as smooth functions of the input near an answer."""
    objective, domain, (minimiser, units, is_void) = finite((objective, domain, found))
    constraints, factors = domain.constraints().scaled(units.ravel())
    minimiser = minimiser._replace(sides=jnp.where(is_void, 0, minimiser.sides))
    (x, y), value = kkt_solution(minimiser, _Flattened(objective, units), constraints)
    return without_derivative_if(
        is_void, point=units * x.reshape(units.shape), value=value, dual=domain.named(factors * y)
    )


def project_onto_polyhedron(domain: Polyhedron, target: BregmanTarget, init: Any) -> Solution:
    """The Euclidean projection. Of `init`, only the multipliers can shorten it."""
    return _project(domain, target, getattr(init, "dual", None))


@stage
def _project(domain: Polyhedron, target: BregmanTarget, dual: Any) -> Solution:
    multipliers = domain.joined(detach(dual))
    multipliers = None if multipliers is None else jnp.nan_to_num(multipliers, posinf=0, neginf=0)
    (point, multipliers), gap, is_optimal, is_empty = domain.nearest(target.theta, multipliers)
    valid = detach(domain).is_valid() & jnp.all(target.theta < jnp.inf)
    status, dual = certify(valid=valid, solved=is_optimal), domain.named(multipliers)
    solution = Solution(point, target(point), gap, None, None, status, jnp.int32(1), dual=dual)
    return solution.voided(valid & is_empty)
