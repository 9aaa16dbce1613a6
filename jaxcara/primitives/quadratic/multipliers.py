"""The proximal method of multipliers, with semismooth Newton steps. It is the path for a GPU.

A round starts from a pair (x, y), and finds the step d that minimises the augmented Lagrangian

    φ(d) = f(x + d) + ½dᵀρd + Σ ½σᵢ·dist²((K(x + d))ᵢ + yᵢ/σᵢ, [lowᵢ, highᵢ]).

Then x ← x + d, each yᵢ becomes the slope of its term in the sum, ρ shrinks and σ grows.

φ is strictly convex and piecewise quadratic, so Newton's method with an exact line search ends in a
few steps (`semismooth.py`). Each can change any number of active constraints. A round sees only the
residuals of the KKT conditions at (x, y), which are compensated sums. So the last rounds are
iterative refinement, and neither a singular H nor dependent rows limit the accuracy.

Reference:
    Rockafellar, "Augmented Lagrangians and Applications of the Proximal Point Algorithm in Convex
    Programming". Hermans, Themelis and Patrinos, "QPALM: A Proximal Augmented Lagrangian Method for
    Nonconvex Quadratic Programs".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import careful_product, divide, epsilon, power_of_two, select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.primitives.quadratic.face import Regularisation, full_strength
from jaxcara.primitives.quadratic.optimality import Residuals
from jaxcara.primitives.quadratic.program import Hessian, Pair, Program, Result
from jaxcara.primitives.quadratic.rays import cleaned, is_descent_ray, proves_empty
from jaxcara.primitives.quadratic.semismooth import newton_step
from jaxcara.primitives.reductions import all_finite, largest

_GROWTH = 10  # The factor on the strength after each round.
_WARM_STRENGTH = 100  # The first strength, if the start has multipliers. Otherwise it is one.
_MAX_CHANGE = 64  # The greatest factor by which a round changes a primal weight.
_PATIENCE = 2  # After more idle rounds than this, any error that rounding explains will do.
_ROUND_STEPS = 40  # The most Newton steps in a round.


class _State(NamedTuple):
    """Where the round started, and its Newton steps so far.

    Attributes:
        pair: (x, y).
        residuals: Those of the KKT conditions there.
        weights: The primal weights.
        strength: The parameter of the `Regularisation`, which sets ρ and σ.
        progress: Counts the rounds at full strength that have not lowered the error.
        step: d.
        steps: The number of Newton steps in this round.
        status: `RUNNING`, or how the method ended.
    """

    pair: Pair
    residuals: Residuals
    weights: Array
    strength: Array
    progress: Progress
    step: Array
    steps: Array
    status: Array


def solve_by_multipliers(program: Program, start: Pair, wanted: Array) -> Result:
    """Solves in units that keep the products of the line search far from overflow."""
    length, steepest = power_of_two(program.size), largest(program.hessian.entries)
    curvature, (_, low, high) = power_of_two(steepest), program.constraints
    slope = jnp.where(steepest > 0, curvature * length, power_of_two(largest(program.gradient)))
    program = Program(
        Hessian(program.hessian.entries / curvature),  # A shared Hessian stays shared.
        program.gradient / slope,
        program.centre / length,
        program.damping * length / slope,
        program.constraints._replace(low=low / length, high=high / length),
        program.size / length,
    )
    start = Pair(start.point / length, start.multipliers / slope)

    # A ray proves nothing if the set is empty. So it is followed by a solve with no linear term.
    def attempt(last: Result, running: Array) -> Result:
        has_ray = last.status == Status.UNBOUNDED
        gradient = jnp.where(has_ray, 0, program.gradient)
        takes_any = has_ray | program.has_no_objective
        new = _rounds(program._replace(gradient=gradient), start, running, takes_any)
        is_proved = has_ray & (new.status == Status.SUCCESS)
        return select(running, select(is_proved, last._replace(pair=new.pair), new), last)

    unfinished = lambda last: (
        wanted & ((last.status == RUNNING) | (last.status == Status.UNBOUNDED))
    )
    first = Result(start, jnp.zeros_like(start.point), first_status((~wanted, Status.STALLED)))
    (x, y), ray, status = repeat(unfinished, attempt, first, 2)
    return Result(Pair(length * x, slope * y), ray, status)


def _rounds(program: Program, start: Pair, wanted: Array, takes_any: Array) -> Result:
    """Runs until the program is solved, or if it `takes_any` point, until one is feasible.

    One loop takes all the Newton steps, so that members need not end their rounds together.
    """
    is_warm, diagonal = largest(start.multipliers) > 0, program.hessian.diagonal
    weights, zeros = program.primal_weights(*start), jnp.zeros_like(diagonal)
    # A cold start's x is too small, which makes its weights too large. So curvature caps them.
    weights = jnp.where(is_warm | (diagonal <= 0), weights, jnp.minimum(weights, 4 * diagonal))
    strength = jnp.where(is_warm, _WARM_STRENGTH, 1).astype(weights.dtype)
    progress = Progress.start(jnp.full_like(strength, jnp.inf))
    status = first_status((~wanted, Status.STALLED))
    residuals, none = _residuals(program, start), jnp.int32(0)
    first = _State(start, residuals, weights, strength, progress, zeros, none, status)

    def advance(now: _State, running: Array) -> _State:
        rows = program.constraints.rows
        regularisation = Regularisation.of(program.hessian, rows, now.weights, now.strength)
        change, is_final = newton_step(program, now.residuals, regularisation, now.step)
        same = now._replace(step=change.point, steps=now.steps + 1)
        has_ended = is_final | (same.steps >= _ROUND_STEPS)
        new = select(has_ended, _next_round(program, now, change, takes_any), same)
        new = select(all_finite(change), new, now._replace(status=jnp.int32(Status.STALLED)))
        return select(running, new, now)

    # A hard program takes about twenty rounds, and a degenerate one a few steps a constraint.
    limit = 16 * _ROUND_STEPS + 4 * len(start.multipliers)
    last = repeat(lambda now: now.status == RUNNING, advance, first, limit)
    status = first_status((last.status == RUNNING, Status.STALLED), otherwise=last.status)
    return Result(last.pair, jnp.where(status == Status.UNBOUNDED, last.step, 0), status)


def _next_round(program: Program, now: _State, change: Pair, takes_any: Array) -> _State:
    """The state after a round that made this change. If it found a ray, that is left in `step`."""
    pair = Pair(now.pair.point + change.point, now.pair.multipliers + change.multipliers)
    found, ray, eps = _residuals(program, pair), cleaned(change.point), epsilon(now.step)

    # The error is a multiple of what is aimed for. It includes the move, because on an
    # ill-conditioned Hessian the residuals are small long before the point is right.
    primal = jnp.maximum(found.violations, found.slacks) / (found.primal_terms + eps * found.size)
    dual = divide(found.stationarity, found.dual_terms + eps * largest(found.dual_terms))
    error = jnp.maximum(largest(primal), largest(dual)) / noise(ray)
    error = jnp.maximum(error, largest(change.point) / (half_digits(ray) * found.size))
    is_full = now.strength >= full_strength(ray)
    counted = jnp.where(is_full, error, jnp.inf)
    progress = now.progress.after((counted, 0.9 * counted), counts=is_full)
    status = first_status(
        (is_descent_ray(program, ray), Status.UNBOUNDED),
        ((error <= 1) | progress.is_slow(_PATIENCE) & found.is_optimal, Status.SUCCESS),
        (takes_any & found.is_feasible, Status.SUCCESS),
        (proves_empty(program.constraints, change.multipliers, now.pair.point), Status.INFEASIBLE),
    )
    weights = program.primal_weights(*pair)
    weights = jnp.clip(weights, now.weights / _MAX_CHANGE, now.weights * _MAX_CHANGE)
    strength = jnp.minimum(_GROWTH * now.strength, full_strength(ray))
    step = jnp.where(status == Status.UNBOUNDED, ray, 0)
    return _State(pair, found, weights, strength, progress, step, jnp.int32(0), status)


def _residuals(program: Program, pair: Pair) -> Residuals:
    (x, y), hessian, rows = pair, program.hessian, program.constraints.rows
    offset, (on_rows, on_bounds) = x - program.centre, program.constraints.split(y)
    others = [program.gradient, program.damping * offset, on_bounds]
    if hessian.is_diagonal:
        parts = careful_product(rows.T, on_rows, hessian.times(offset), *others)
    else:
        matrix = jnp.concatenate([hessian.entries, rows.T], axis=1)
        parts = careful_product(matrix, jnp.append(offset, on_rows), *others)
    terms = jnp.abs(program.gradient) + hessian.terms(x) + hessian.terms(program.centre)
    terms += program.damping * jnp.abs(x)
    return Residuals.of(program.constraints, pair, parts[0] + parts[1], terms, program.size)
