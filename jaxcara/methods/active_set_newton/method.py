"""The active-set Newton method, for a smooth convex function f with gradient g and Hessian H.

It holds a point x and a working face of the domain that contains x. A major iteration is

    enlarge the face, so that it holds the last vertex v                  (drop a constraint)
    repeat:                                                               (minor iterations)
        d ← the Newton step, which minimises ⟨g, d⟩ + ½⟨d, Hd⟩ along the face
        x ← x + t·d,  with t from a line search that stops at the face's boundary
        if x has reached the boundary, shrink the face to it              (add a constraint)
    until the whole step d fits in the face
    v ← the oracle's vertex for g + Hd, the gradient at the face's minimiser

The KKT conditions hold once v is no better than x, and then the method ends.

The face is spanned by atoms (`atom_face.py`), or revealed by a projection (`projected_face.py`).
The functions here take the steps, and leave the loop to `Corrective` and to the polish.

Reference:
    Nocedal and Wright, "Numerical Optimization", on active-set methods for quadratic programs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import few_digits, half_digits, most_digits, noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.line_search import MAX_TRIALS, RootBracket, directional_slope
from jaxcara.iteration.problem import Problem
from jaxcara.methods.active_set_newton.working_face import FORCING, Direction, WorkingFace
from jaxcara.primitives.reductions import largest, norm

MINOR_STEPS = 16  # The most minor iterations in a major one, by default.
_GAP_SHARE = 0.9  # The gap makes progress when it falls to this share. More may be noise.


class NewtonStep(NamedTuple):
    """The end of a minor iteration.

    Attributes:
        value: f at the new point.
        gradient: Its gradient there.
        start: x if the step `has_converged`, and otherwise the new point.
        vector: d if the step `has_converged`, and otherwise zero.
        predicted: g + Hd if the step `has_converged`, and otherwise `gradient`.
        errors: The rounding error of each entry of Hd if it `has_converged`, and otherwise zero.
        suboptimality: How far f at the new point may be above f(x + d).
        has_converged: Whether d fits in the face, and is so short that the quadratic model holds.
        products: The number of products with H in this and all earlier linear solves.
    """

    value: Array
    gradient: Array
    start: Array
    vector: Array
    predicted: Array
    errors: Array
    suboptimality: Array
    has_converged: Array
    products: Array

    @classmethod
    def none(cls, probe: Any) -> "NewtonStep":
        """A step of zero from a probe's point. It stands for a member that never runs."""
        point, value, gradient = probe[:3]
        zero, zeros, no = jnp.zeros_like(value), jnp.zeros_like(point), jnp.array(False)
        return cls(value, gradient, point, zeros, gradient, zeros, zero, no, jnp.int32(0))


class NewtonState(NamedTuple):
    """The state between two major iterations. Its status is `RUNNING` to go on."""

    face: Any
    estimate: Estimate
    step: NewtonStep
    progress: Progress
    iterations: Array
    status: Array

    @classmethod
    def start(cls, problem: Problem, face: WorkingFace, probe: Any = None) -> "NewtonState":
        """The first state. Given no `probe` of the point, the first iteration adds no vertex."""
        point = face.point(problem)
        estimate = Estimate.placeholder(problem, point)
        if probe is not None:
            known = {"predicted_gradient": probe.gradient, "predicted_gap": probe.gap}
            estimate = estimate._replace(**probe._asdict(), **known)
        progress = Progress.start(*jnp.full(3, jnp.inf, point.dtype))
        return cls(face, estimate, NewtonStep.none(estimate), progress, *jnp.int32([0, RUNNING]))


def major_iteration(
    problem: Problem, now: NewtonState, running: Array, minor_steps: int = MINOR_STEPS
) -> NewtonState:
    """One major iteration. It leaves the point and estimate as they are if not `running`."""
    improves = running & (now.estimate.predicted_gap > 0)
    face, has_grown = now.face.enlarged(problem, now.estimate, improves, now.step.has_converged)

    # While new vertices keep making progress, the face is not final, and an inexact solve will do.
    is_inexact = has_grown & (now.progress.idle == 0)
    face, step = minimise_on_face(problem, face, now.step, running, is_inexact, minor_steps)

    evaluation = (step.value, step.gradient, step.predicted)
    estimate = Estimate.of(problem, face.point(problem), *evaluation, errors=step.errors)
    gap = estimate.gap + step.suboptimality + estimate.gap_error
    estimate = estimate._replace(gap=gap, step_start=step.start, step=step.vector)

    # Until the atoms span the optimal face, f can fall by less than its rounding. So a face that
    # is larger than any before it counts as progress too. `Progress` counts falls, hence the minus.
    value, gap, size = estimate.value, estimate.predicted_gap, -face.size.astype(step.value.dtype)
    progress = now.progress.after(
        (value, value - most_digits(value) * jnp.abs(value)), (gap, _GAP_SHARE * gap), (size, size)
    )
    # Longer runs have longer plateaus, so the patience grows.
    is_slow = progress.is_slow(face.patience + now.iterations // 4)
    # The error of Hd is in proportion to d. If it could hide a large gap, go on while that helps.
    was_optimal = now.step.has_converged & now.estimate.is_optimal
    error_has_settled = was_optimal & (estimate.gap_error >= now.estimate.gap_error / 2)
    is_confirmed = estimate.has_reliable_gap(estimate.gap_terms)
    is_confirmed |= error_has_settled & progress.is_slow(0)
    # A method never claims SUCCESS. At the optimum it stalls, and the certificate decides.
    status = first_status(
        (~jnp.isfinite(value), Status.INVALID_INPUT),
        (step.has_converged & estimate.is_optimal & is_confirmed, Status.STALLED),
        ((step.has_converged & ~has_grown | is_slow) & face.is_full(problem), Status.MAX_ATOMS),
        (is_slow, Status.STALLED),
    )
    return NewtonState(face, estimate, step, progress, now.iterations + 1, status)


def minimise_on_face(
    problem: Problem, face: Any, last: NewtonStep, wanted: Array, is_inexact: Array, max_steps: int
) -> tuple[Any, NewtonStep]:
    """The minor iterations: Newton steps, until one fits in the face or `max_steps` are taken."""

    def advance(now: _Minor, running: Array) -> _Minor:
        face, point = now.face, now.face.point(problem)
        value, gradient = now.step.value, now.step.gradient
        direction = face.newton_direction(problem, gradient, running, is_inexact)
        start = _Trial(
            jnp.zeros_like(value),
            face.variables,
            value,
            gradient,
            gradient,
            jnp.zeros_like(gradient),
        )
        trial, longest = _line_search(problem, face, start, direction, running)

        # The decrement −⟨g, d⟩ is twice the decrease that the model promises.
        decrement = jnp.abs(directional_slope(gradient, direction.vector))
        is_short = decrement <= most_digits(value) * jnp.abs(value)
        is_short |= largest(direction.vector) <= half_digits(value) * largest(point)  # for f ≈ 0
        fits = ~direction.is_ray & (longest >= 1)
        # A quadratic falls for 0 < t < 2, and ends within |1 − t|·decrement of its minimum.
        has_converged = fits & is_short & (trial.length > 0) & (trial.length < 2)
        rise = jnp.maximum(trial.value - value - noise(value) * jnp.abs(value), 0)
        step = NewtonStep(
            value=trial.value,
            gradient=trial.gradient,
            start=jnp.where(has_converged, point, face.point(problem, trial.variables)),
            vector=jnp.where(has_converged, direction.vector, 0),
            predicted=jnp.where(has_converged, trial.predicted, trial.gradient),
            errors=jnp.where(has_converged, trial.errors, 0),
            suboptimality=jnp.where(has_converged, jnp.abs(1 - trial.length) * decrement + rise, 0),
            has_converged=has_converged,
            products=now.step.products + direction.products,
        )
        is_blocked = (~fits | (trial.length >= longest)) & (trial.length > 0)
        return _Minor(face.moved_to(trial.variables), select(running, step, now.step), is_blocked)

    # The step must cancel this very gradient. As the loop's state, XLA cannot compute it anew, with
    # other rounding, for each of its readers.
    value, gradient = problem.evaluate(face.point(problem))
    start = _Minor(face, last._replace(value=value, gradient=gradient), goes_on=wanted)
    return repeat(lambda now: now.goes_on, advance, start, max_steps)[:2]


class _Minor(NamedTuple):
    face: Any
    step: NewtonStep
    goes_on: Array


class _Trial(NamedTuple):
    length: Array
    variables: Array  # the face's own form of the point
    value: Array
    gradient: Array
    predicted: Array  # g + Hd
    errors: Array  # the rounding errors of Hd


class _Search(NamedTuple):
    best: _Trial
    bracket: RootBracket
    longest: Array  # the least upper bound so far on a length that stays in the face
    goes_on: Array


def _line_search(
    problem: Problem, face: WorkingFace, start: _Trial, direction: Direction, wanted: Array
) -> tuple[_Trial, Array]:
    """The step to take along the direction, and a bound on the longest that stays in the face.

    A trial beyond the boundary is projected back. It is accepted if f clearly falls, which can add
    many constraints at once. Otherwise the next trial is at the boundary. Within the face, the
    secant method looks for a length at which the slope is nearly zero.
    """
    d, initial = direction.vector, directional_slope(start.gradient, direction.vector)
    # Rounding the point changes f by up to ε·Σ|gᵢxᵢ|, which can be far more than ε·|f|.
    value_error = noise(d) * (jnp.abs(start.value) + norm(start.gradient * face.point(problem), 1))

    def attempt(now: _Search, running: Array) -> _Search:
        length = now.bracket.guess
        variables, longest = face.along(problem, direction, length)
        point = face.point(problem, variables)
        value, gradient = problem.evaluate(point)
        # The step was solved with the Hessian at its start. This takes the one at its end, so that
        # any error of the quadratic model appears in the gap.
        product, terms = jax.vmap(problem.hessian(point))(jnp.stack([d, direction.scrambled]))
        errors = noise(d) * jnp.maximum(jnp.abs(product), jnp.abs(terms))
        trial = _Trial(length, variables, value, gradient, start.gradient + product, errors)

        # If the step promises less than the rounding of f, its slopes are mostly rounding too.
        # Newton's own length is then the better guess, provided that H is the same at both ends.
        is_tiny = jnp.abs(length * initial) <= value_error
        is_tiny |= length * largest(d) <= noise(value) * largest(point)
        # A tiny ray only moves weight between dependent atoms. Taking it drops one of them.
        is_newton = jnp.abs(directional_slope(trial.predicted, d)) <= jnp.abs(initial) / 2
        is_tiny &= is_newton | direction.is_ray
        is_tiny &= now.bracket.trials == 0
        # This is the strong Wolfe condition on the slope, and f must not rise significantly either.
        # A tiny step may end on a slope ten times its first.
        allowed = jnp.where(is_tiny, 10, FORCING) * jnp.abs(initial)
        allowed += noise(value) * norm(start.gradient * d, 1)
        # In the geometry of KL the path is curved, so f can rise while ⟨g, d⟩ is negative. Only a
        # rise far above the estimate of its rounding counts.
        change, significant = value - start.value, most_digits(value) * jnp.abs(start.value)
        slope = directional_slope(gradient, d)
        has_risen = (slope <= 0) & ~is_tiny & (change > value_error / few_digits(value))
        has_risen &= problem.entropic is not None and problem.entropic
        slope = jnp.where(jnp.isfinite(value) & ~has_risen, slope, jnp.nan)
        is_stationary = (jnp.abs(slope) <= allowed) & (is_tiny | (change <= significant))

        # While f still falls steeply, go further: by a secant step, and then to the boundary.
        bracket = now.bracket.after(length, slope)
        is_falling = bracket.high == jnp.inf
        guess = jnp.where(is_falling & (bracket.trials > 1), longest, bracket.guess)
        bracket = bracket._replace(guess=jnp.minimum(guess, longest))
        can_go_further = (length < longest) & (longest < jnp.inf)
        is_done = is_stationary | is_falling & ~can_go_further | bracket.is_narrow(FORCING)

        is_inside, falls = length <= longest, (change + significant < 0) & jnp.isfinite(slope)
        is_better = jnp.where(is_inside, is_stationary | (slope <= 0), falls)
        return _Search(
            best=select(running & is_better, trial, now.best),
            bracket=select(is_inside, bracket, now.bracket._replace(guess=longest)),
            longest=jnp.where(running, jnp.minimum(longest, now.longest), now.longest),
            goes_on=~jnp.where(is_inside, is_done, falls),
        )

    bracket, unbounded = RootBracket.start(initial, direction.length), jnp.inf + start.length
    first = _Search(start, bracket, longest=unbounded, goes_on=wanted & jnp.isfinite(initial))
    last = repeat(lambda now: now.goes_on, attempt, first, MAX_TRIALS)
    return last.best, last.longest
