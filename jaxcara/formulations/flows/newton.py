"""The projection onto a network's flows by Newton's method on the dual, with its repair.

The dual's flow is feasible once the method has converged. Otherwise the repair finds a feasible
point and its gap, with at most one call of the oracle.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core import loop
from jaxcara.core.accuracy import rounding
from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.core.numerics import opaque, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.base import Domain
from jaxcara.formulations.flows.network import Units, network_of
from jaxcara.formulations.flows.solution import FlowSolution
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods.dual_newton.conjugates import response_of
from jaxcara.methods.dual_newton.method import Dual, Iterate
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options
from jaxcara.primitives.reductions import all_finite, dot, largest


def solve_by_newton(
    options: Options, domain: Domain, target: BregmanTarget, tolerance: Tolerance | None, start: Any
) -> Solution:
    """The certified projection. The `start` is a point and potentials, or `None` for either."""
    solution, run, answer, needs_repair = _solve_dual(options, domain, target, tolerance, start)
    repaired = run_stage(needs_repair, lambda: _repair(domain, target, run, answer), answer)
    # Outside `jit`, the usual solve is one compiled call. Inside, XLA drops the unused `solution`.
    return solution if repaired is answer else _certify(domain, target, tolerance, run, repaired)


class _Answer(NamedTuple):
    """A flow in the scaled units and its gap in the user's, unless there is no feasible flow."""

    flow: Array
    gap: Array
    is_infeasible: Array


class _Run(NamedTuple):
    """What the iteration leaves for the later stages."""

    dual: Dual
    units: Units
    outcome: loop.Outcome[Iterate]
    potentials: Array  # In the user's units.
    valid: Array
    needs_repair: Array


@functools.partial(jax.jit, static_argnums=0)
def _solve_dual(
    options: Options, domain: Domain, target: BregmanTarget, tolerance: Tolerance | None, start: Any
) -> tuple[Solution, _Run, _Answer, Array]:
    """The solution without a repair, what a repair starts from, and whether one is needed."""
    run, answer = _iterate(options, *opaque((domain, target, tolerance, start)))
    solution = _certify(domain, target, tolerance, run, answer)
    return solution, run, answer, any_in_batch(run.needs_repair)


def _iterate(
    options: Options, domain: Domain, target: BregmanTarget, tolerance: Tolerance | None, start: Any
) -> tuple[_Run, _Answer]:
    """Runs Newton's method, in scaled units."""
    theta, response = target.theta, response_of(target.divergence)
    network = network_of(domain, theta, target.divergence)
    assert response is not None
    valid = domain.is_valid() & jnp.all(theta < jnp.inf) & all_finite(start[0])
    valid &= tolerance is None or tolerance.is_valid()
    is_empty = valid & domain.is_empty()

    # The offset goes into the potentials where it can, since it would round the scores.
    units = Units.of(network, target.divergence)
    shift = network.absorbing(units.offset)
    scores = (theta - (units.offset - network.spread(shift))) / units.level
    scaled = units.scaled(network)
    warm = None if start[1] is None else (start[1] - shift) / units.level
    dual, first = Dual.start(scaled, response, scores, warm)
    degrees = scaled.degrees((dual.scores > -jnp.inf).astype(theta.dtype))
    is_cut_off = jnp.any((degrees == 0) & scaled.needy())

    def report(now: Iterate) -> loop.Report:
        flow = dual.flow(now)
        gap = units.value * (dual.fenchel_gap(now, flow) + dual.residual_gap(now, now.residual))
        support = jnp.sum(flow > 0, dtype=jnp.int32)
        return loop.Report(target(units.flow * flow), gap, support, dual.status(now))

    outcome = loop.run(
        dual.step,
        report,
        first,
        valid=valid & ~is_empty & ~is_cut_off,
        max_steps=options.max_steps,
        chunk=1,
        examined=first.is_blank is None,
        **options.reporting,
    )
    last = outcome.state
    gap = units.value * dual.residual_gap(last, last.residual)
    answer = _Answer(dual.answer(last), gap, is_infeasible=is_empty | is_cut_off)
    is_final = (outcome.status == Status.SUCCESS) & (dual.coldest == 1)
    if tolerance is not None:
        is_final &= answer.gap <= tolerance.allowance(target(units.flow * answer.flow))
    needs_repair = valid & ~answer.is_infeasible & ~is_final
    potentials = units.level * last.potentials.high + shift

    # Each array that a jitted stage returns slows an eager call, so those not needed are left out.
    unused: Any = dict.fromkeys(["residual", "error", "damping", "progress", "is_blank"])
    outcome = outcome._replace(state=last._replace(**unused))
    slim = dual.replace(base=None, radius=None, hottest=None, coldest=None)
    return _Run(slim, units, outcome, potentials, valid, needs_repair), answer


@jax.jit
def _repair(domain: Domain, target: BregmanTarget, run: _Run, answer: _Answer) -> _Answer:
    """A feasible answer and its best gap, where the dual alone gives none. This calls the oracle.

    That is after a run that was cut short, on masks that bar every point, and on scores so large
    that their rounding is most of the dual's gap.
    """
    domain, target = opaque((domain, target))
    dual, units, last = run.dual, run.units, run.outcome.state
    masked, divergence = target.masked, target.divergence
    converged = run.outcome.status == Status.SUCCESS
    flow = jnp.where(converged, answer.flow, dual.network.rounded(answer.flow))

    if Structure.of(domain).has_slow_oracle:
        return select(run.needs_repair, _without_oracle(run, masked, flow, answer), answer)

    # The potentials of equalities add the same cost to every vertex. With them in the scores, the
    # gradient is free of the large terms that would cause most of its rounding error.
    neutral = jax.tree.map(lambda p: jnp.where(dual.network.unbinding(True), 0, p), last.potentials)
    scores = units.level * jnp.nan_to_num(dual.levels(neutral), neginf=0)
    gradient = divergence.mirror(divergence.interior(flow)) * units.level - scores
    atom = domain.best_atom(jnp.where(masked, jnp.inf, jnp.nan_to_num(gradient)))
    vertex = domain.vertex(atom).astype(flow.dtype) / units.flow

    # The oracle's vertex respects the masks if any point does. It replaces a flow that is not
    # feasible, and a Euclidean one that differs from it by only rounding.
    flows = jnp.stack([flow, vertex])
    flows = jnp.where(masked[None] & (flows != 0), jnp.nan, flows)  # NaN is never feasible.
    residuals = jax.vmap(dual.network.slack)(flows)
    is_feasible = jax.vmap(dual.is_feasible)(residuals)
    is_vertex = divergence.is_euclidean and largest(flow - vertex) <= rounding(flow)
    keeps = is_feasible[0] & jnp.logical_not(is_vertex)
    descent = units.flow * dot(jnp.where(masked, 0, gradient), flow - vertex)
    flow, frank_wolfe_gap = select(keeps, (flow, descent), (vertex, 0))

    # Both the dual's gap and the Frank-Wolfe gap are true bounds, so the lesser one is reported.
    residual_gaps = jax.vmap(dual.residual_gap, (None, 0))(last, residuals)
    residual_gap = jnp.where(keeps, residual_gaps[0], residual_gaps[1])
    gap = units.value * (dual.fenchel_gap(last, flow) + residual_gap)
    gap = jnp.where(is_feasible[0], jnp.fmin(gap, jnp.maximum(frank_wolfe_gap, 0)), gap)
    return select(run.needs_repair, _Answer(flow, gap, ~is_feasible[1]), answer)


def _without_oracle(run: _Run, masked: Array, rounded: Array, answer: _Answer) -> _Answer:
    """The rounded flow with the dual's gap. If that breaks a mask, no feasible flow is known."""
    dual, last = run.dual, run.outcome.state
    residual = dual.network.slack(rounded)
    is_feasible = dual.is_feasible(residual) & ~jnp.any(masked & (rounded != 0))
    gap = run.units.value * (dual.fenchel_gap(last, rounded) + dual.residual_gap(last, residual))
    is_blocked = dual.network.is_blocked(~masked, last.multipliers)
    flow, gap = select(is_feasible, (rounded, gap), (answer.flow, jnp.inf))
    return _Answer(flow, gap, is_blocked)


@jax.jit
def _certify(
    domain: Domain, target: BregmanTarget, tolerance: Tolerance | None, run: _Run, answer: _Answer
) -> Solution:
    """SUCCESS means that the gap meets the tolerance, or with none, that the dual converged."""
    (_, stop, steps, log), (flow, gap, is_infeasible) = run.outcome, answer
    (domain, target), point = opaque((domain, target)), run.units.flow * flow
    value = target(point)
    solved = stop == Status.SUCCESS if tolerance is None else gap <= tolerance.allowance(value)
    solved &= gap < jnp.inf  # An infinite gap is that of a flow that is not feasible.
    figures = select(is_infeasible | (gap == jnp.inf), (0.0, 0.0), (value, gap))
    status = certify(*figures, valid=run.valid, solved=solved, stop=stop, infeasible=is_infeasible)
    solution = FlowSolution(point, value, gap, None, None, status, steps, log, run.potentials)
    return solution.voided(status == Status.INFEASIBLE)
