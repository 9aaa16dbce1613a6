"""The proximal method of multipliers, with semismooth Newton steps. It is the path for a GPU.

A round starts from a pair (x, y), and finds the step d that minimises the augmented Lagrangian

    φ(d) = f(x + d) + ½dᵀρd + Σ ½σᵢ·dist²((K(x + d))ᵢ + yᵢ/σᵢ, [lowᵢ, highᵢ]).

Then x ← x + d, each yᵢ becomes the slope of its term in the sum, ρ shrinks and σ grows.

φ is strictly convex and piecewise quadratic, so Newton's method with an exact line search ends in a
few steps. Each can change any number of binding constraints. A round sees only the residuals of the
KKT conditions at (x, y), which are compensated sums. So the last rounds are iterative refinement,
and neither a singular H nor dependent rows limit the accuracy.

Reference:
    Rockafellar, "Augmented Lagrangians and Applications of the Proximal Point Algorithm in Convex
    Programming". Hermans, Themelis and Patrinos, "QPALM: A Proximal Augmented Lagrangian Method for
    Nonconvex Quadratic Programs".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits, noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import careful_product, divide, epsilon, power_of_two, select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.primitives.quadratic.face import FaceSystem, Regularisation, full_strength
from jaxcara.primitives.quadratic.optimality import Residuals
from jaxcara.primitives.quadratic.program import Hessian, Pair, Program, Result
from jaxcara.primitives.quadratic.rays import cleaned, is_descent_ray, proves_empty
from jaxcara.primitives.reductions import all_finite, dot, largest

_GROWTH = 10  # The factor on the strength after each round.
_WARM_STRENGTH = 100  # The first strength, if the start has multipliers. Otherwise it is one.
_MAX_CHANGE = 64  # The greatest factor by which a round changes a primal weight.
_PATIENCE = 2  # After more idle rounds than this, any error that rounding explains will do.
_ROUND_STEPS = 40  # The most Newton steps in a round.


class _Round(NamedTuple):
    """Where a round starts, and its Newton steps so far.

    Attributes:
        pair: (x, y).
        residuals: Those of the KKT conditions there.
        weights: The primal weights.
        strength: That of ρ and σ.
        error: The residuals or the last round's move, as a multiple of what is aimed for.
        step: d.
        steps: The number of Newton steps.
    """

    pair: Pair
    residuals: Residuals
    weights: Array
    strength: Array
    error: Array
    step: Array
    steps: Array

    @classmethod
    def at(
        cls, program: Program, pair: Pair, weights: Array, strength: Array, move: Array
    ) -> "_Round":
        now, eps = _residuals(program, pair), epsilon(move)
        primal = jnp.maximum(now.violations, now.slacks) / (now.primal_terms + eps * now.size)
        dual = divide(now.stationarity, now.dual_terms + eps * largest(now.dual_terms))
        # On an ill-conditioned Hessian the residuals are small long before the point is right.
        error = jnp.maximum(largest(primal), largest(dual)) / noise(move)
        error = jnp.maximum(error, largest(move) / (half_digits(move) * now.size))
        return cls(pair, now, weights, strength, error, jnp.zeros_like(move), jnp.int32(0))


class _State(NamedTuple):
    round: _Round
    progress: Progress  # of the rounds at full strength
    ray: Array
    status: Array


def solve_by_multipliers(program: Program, start: Pair, wanted: Array) -> Result:
    """Solves in units that keep the products of the line search far from overflow."""
    length, steepest = power_of_two(program.size), largest(program.hessian.entries)
    unit = jnp.where(steepest > 0, steepest * length, largest(program.gradient))
    slope, constraints = power_of_two(unit), program.constraints
    curvature = power_of_two(steepest)  # Unlike slope/length, it keeps a shared Hessian shared.
    slope = jnp.where(steepest > 0, curvature * length, slope)
    scaled = Program(
        Hessian(program.hessian.entries / curvature),
        program.gradient / slope,
        program.centre / length,
        program.damping * length / slope,
        constraints._replace(low=constraints.low / length, high=constraints.high / length),
        program.size / length,
    )
    found = _solve(scaled, Pair(start.point / length, start.multipliers / slope), wanted)
    return found._replace(pair=Pair(length * found.pair.point, slope * found.pair.multipliers))


def _solve(program: Program, start: Pair, wanted: Array) -> Result:
    is_warm, diagonal = largest(start.multipliers) > 0, program.hessian.diagonal
    weights = program.primal_weights(*start)
    # The size of a cold start's x says little, so there a curvature is the better guide.
    weights = jnp.where(is_warm | (diagonal <= 0), weights, jnp.minimum(weights, 4 * diagonal))
    strength = jnp.where(is_warm, _WARM_STRENGTH, 1).astype(weights.dtype)
    first = _Round.at(program, start, weights, strength, jnp.full_like(weights, jnp.inf))

    def advance(now: _State, running: Array) -> _State:
        # Once a ray is known, all that is left to decide is whether the constraints have a point.
        has_ray = largest(now.ray) > 0
        posed = program._replace(gradient=jnp.where(has_ray, 0, program.gradient))
        stepped, change, has_ended = _newton_step(posed, now.round)
        following = _next_round(posed, stepped, change)

        ray = cleaned(stepped.step)
        finds_ray = has_ended & ~has_ray & is_descent_ray(posed, ray)
        counts = has_ended & (now.round.strength >= full_strength(ray))
        error = jnp.where(counts, following.error, jnp.inf)
        progress = now.progress.after((error, 0.9 * error), counts=counts)
        is_solved = progress.is_slow(_PATIENCE) & following.residuals.is_optimal
        is_solved |= following.error <= 1
        is_finite = all_finite(following.pair)
        status = first_status(
            (~is_finite, Status.STALLED),
            (~has_ended | finds_ray, RUNNING),
            (has_ray & following.residuals.is_feasible, Status.UNBOUNDED),
            (is_solved, Status.SUCCESS),
            (proves_empty(posed.constraints, change, now.round.pair.point), Status.INFEASIBLE),
        )
        new = select(has_ended & is_finite, following, stepped)
        # Starting again, with no step, lets the next call measure the new program's residuals.
        new = select(finds_ray, first._replace(steps=jnp.int32(_ROUND_STEPS + 1)), new)
        return select(
            running, _State(new, progress, jnp.where(finds_ray, ray, now.ray), status), now
        )

    progress = Progress.start(jnp.full_like(strength, jnp.inf))
    state = _State(
        first, progress, jnp.zeros_like(weights), first_status((~wanted, Status.STALLED))
    )
    limit = 16 * _ROUND_STEPS + 4 * len(start.multipliers)
    last = repeat(lambda now: now.status == RUNNING, advance, state, limit)
    status = first_status((last.status == RUNNING, Status.STALLED), otherwise=last.status)
    return Result(last.round.pair, jnp.where(status == Status.UNBOUNDED, last.ray, 0), status)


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


def _next_round(program: Program, now: _Round, change: Array) -> _Round:
    pair = Pair(now.pair.point + now.step, now.pair.multipliers + change)
    weights = program.primal_weights(*pair)
    weights = jnp.clip(weights, now.weights / _MAX_CHANGE, now.weights * _MAX_CHANGE)
    strength = jnp.minimum(_GROWTH * now.strength, full_strength(weights))
    return _Round.at(program, pair, weights, strength, now.step)


def _newton_step(program: Program, now: _Round) -> tuple[_Round, Array, Array]:
    """The round after one more step, the change of y that it implies, and whether it has ended."""
    constraints, residuals, y = program.constraints, now.residuals, now.pair.multipliers
    shifts = Regularisation.of(program.hessian, constraints.rows, now.weights, now.strength)
    proximal, penalties = shifts.proximal, shifts.penalties
    shifts = shifts._replace(proximal=proximal + program.damping)
    curved = lambda d: program.hessian_times(d) + proximal * d

    # A multiplier falls to zero, unless the penalty on one side's excess keeps it from doing so.
    images = constraints.times(now.step)
    floor, ceiling = (penalties * (images - room) for room in (residuals.above, residuals.below))
    sides = lambda push: jnp.sign(y + jnp.clip(-y, floor + push, ceiling + push))
    change, active = jnp.clip(-y, floor, ceiling), (-y <= floor) | (-y >= ceiling)

    smooth = residuals.stationarity + curved(now.step)
    force = -smooth - constraints.transposed_times(jnp.where(active, 0, change))
    system = FaceSystem(program.hessian, constraints.rows, active, shifts)
    direction = system.solve(force, -change / penalties).point
    rates, bend = constraints.times(direction), curved(direction)

    def slope(length: Array) -> Array:
        push = length * penalties * rates
        changes = jnp.clip(-y, floor + push, ceiling + push)
        return dot(direction, smooth) + length * dot(direction, bend) + jnp.sum(rates * changes)

    # If the whole step changes no side, it minimises φ, and a search would only add rounding.
    is_exact = jnp.all((sides(penalties * rates) == sides(0)) | constraints.is_equality)
    kinks = divide(-y[None] - jnp.stack([floor, ceiling]), (penalties * rates)[None]).ravel()
    length = jnp.where(is_exact, 1, _root(slope, kinks))
    length = jnp.where(now.steps > _ROUND_STEPS, 0, length)
    step, push = now.step + length * direction, length * penalties * rates
    change = jnp.clip(-y, floor + push, ceiling + push)

    # Rockafellar's rule: the round's error need only be below half of its move.
    gradient = smooth + length * bend + constraints.transposed_times(change)
    error = dot(gradient, gradient / (shifts.proximal + jnp.abs(program.hessian.diagonal)))
    is_close = 4 * error < dot(step, proximal * step) + dot(change, change / penalties)
    is_stuck = length * largest(direction) <= epsilon(step) * largest(step)
    has_ended = is_exact | is_close | is_stuck | (now.steps + 1 >= _ROUND_STEPS)
    return now._replace(step=step, steps=now.steps + 1), change, has_ended


def _root(slope: Callable[[Array], Array], kinks: Array) -> Array:
    """The zero in [0, 2] of an increasing function that is linear between its kinks.

    Two passes over the sorted kinks find the piece that holds it. Each tries √k of the k at once.
    """
    width = math.isqrt(len(kinks) + 1) + 1
    kinks = jnp.where((kinks > 0) & (kinks < 2), kinks, 2)
    # Positive floats are in the order of their bits, and integers sort faster.
    bits = lax.bitcast_convert_type(kinks, jnp.dtype(f"int{8 * kinks.dtype.itemsize}"))
    kinks = lax.bitcast_convert_type(lax.sort(bits, is_stable=False), kinks.dtype)
    kinks = jnp.pad(kinks, (1, width**2 - len(kinks)), constant_values=(0, 2))
    coarse = jax.vmap(slope)(kinks[width:-1:width])
    lengths = lax.dynamic_slice_in_dim(kinks, width * jnp.sum(coarse < 0), width + 1)
    slopes = jax.vmap(slope)(lengths)
    piece = jnp.sum(slopes[1:-1] < 0)
    (low, high), (before, after) = (
        lax.dynamic_slice_in_dim(v, piece, 2) for v in (lengths, slopes)
    )
    return jnp.where(
        after < 0, high, low + (high - low) * jnp.maximum(divide(before, before - after), 0)
    )
