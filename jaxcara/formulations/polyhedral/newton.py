"""Newton's method under linear constraints, which is sequential quadratic programming.

    d ← the minimiser of ⟨g, d⟩ + ½dᵀ(H + μ)d with x + d feasible,  and y ← its multipliers
    x ← x + t·d,  with t from a backtracking line search
    raise the damping μ if t was short, and lower it if not

For a quadratic, the first program is the problem itself. It is posed at x = 0, where the gradient
is the linear term with no rounding, and H is found once for a whole batch. A further step is needed
only if the certificate shows that forming H has rounded the answer.

Any other function starts from a feasible point, and is evaluated only at points that meet
the bounds, and meet the rows to rounding.

Reference:
    Nocedal and Wright, "Numerical Optimization", on sequential quadratic programming.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.accuracy import few_digits, half_digits, most_digits, noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.formulations.polyhedral.certificate import Certificate, certificate, neighbours
from jaxcara.formulations.polyhedral.curvature import Curvature, Function, is_quadratic
from jaxcara.formulations.polyhedral.start import feasible_start
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.program import Pair, Program, Result
from jaxcara.primitives.quadratic.solve import solve
from jaxcara.primitives.reductions import all_finite, dot, largest, square

_PATIENCE = 8  # The most steps in a row that improve neither the value nor the decrement.
_DECAY = 16  # A step that needed no shortening divides the damping by this.
_SHIFT = 8  # The damping that makes a rounded Hessian safely definite, in units of its rounding.
_MAX_TRIALS = 40  # Enough quarterings for a step that is 10²³ times too long.


class Iterate(NamedTuple):
    """The state between two steps.

    Attributes:
        pair: x and y.
        centre: Where the gradient is known. That is x, but for the first step on a quadratic.
        value: The objective there.
        gradient: Its gradient there.
        curvature: Its Hessian there.
        damping: μ.
        certificate: That of the pair.
        progress: The count of idle steps.
        status: `RUNNING`, or why the method ended.
    """

    pair: Pair
    centre: Array
    value: Array
    gradient: Array
    curvature: Curvature
    damping: Array
    certificate: Certificate
    progress: Progress
    status: Array

    def model(self, constraints: Constraints) -> Program:
        program = Program.of(self.curvature.hessian, self.gradient, self.centre, constraints)
        return program._replace(damping=self.damping + self.curvature.damping)


def minimise(
    function: Function, constraints: Constraints, start: Pair, *, valid: Array, **options: Any
) -> loop.Outcome[Iterate]:
    """Runs the method from a guess, which need not be feasible. The options are `loop.run`'s."""
    zeros, stop = jnp.zeros_like(start.point), jnp.int32(RUNNING)
    quadratic, centre = is_quadratic(function, zeros), zeros
    if not quadratic:
        centre, stop = feasible_start(function, constraints, start.point, valid)
        start = start._replace(point=centre)
    value, gradient = jax.value_and_grad(function)(centre)
    unknown = jnp.full_like(value, jnp.inf)
    first = Iterate(
        pair=start,
        centre=centre,
        value=value,
        gradient=gradient,
        curvature=Curvature.at(function, centre),
        damping=zeros,
        certificate=Certificate(unknown, unknown, jnp.array(False)),
        progress=Progress.start(unknown, unknown),
        status=stop,
    )

    def step(now: Iterate, running: Array) -> Iterate:
        running &= now.status == RUNNING
        return select(running, _step(function, constraints, now, running, quadratic, gradient), now)

    def report(now: Iterate) -> loop.Report:
        support = jnp.sum(now.pair.point != 0, dtype=jnp.int32)
        return loop.Report(now.value, now.certificate.gap, support, now.status)

    return loop.run(step, report, first, valid=valid, chunk=1, examined=False, **options)


def _step(
    function: Function,
    constraints: Constraints,
    now: Iterate,
    running: Array,
    quadratic: bool,
    first_gradient: Array,
) -> Iterate:
    program = now.model(constraints)
    result = solve(program, now.pair, running)
    has_ray = result.status == Status.UNBOUNDED
    if quadratic:
        pair, curvature = result.pair, now.curvature
        # If f does not confirm a ray, rounding has made H singular. One damped step then gives the
        # best answer that is left, though not one that can be certified.
        damping = jnp.where(has_ray, _SHIFT * curvature.hessian.rounding(), now.damping)
        has_ray_before = largest(now.damping) > 0
        is_last = has_ray_before | ~has_ray & (result.status != Status.SUCCESS)
        reach = jnp.maximum(largest(pair.point), program.size) / half_digits(damping)
    else:
        pair, damping = _damped_step(function, program, now, result, running)
        curvature, is_last = Curvature.at(function, pair.point), jnp.array(False)
        reach = jnp.finfo(damping.dtype).max ** 0.5  # A linear piece, as Huber's, may be long.

    # One call evaluates x, the far end of any ray, and the neighbours that the certificate needs.
    x = pair.point
    points = jnp.vstack([x, x + reach * result.ray, neighbours(constraints, x)])
    values, gradients = jax.vmap(jax.value_and_grad(function))(points)
    value, gradient = values[0], gradients[0]
    found = certificate(constraints, pair, value, gradient, gradients[2:], curvature, program.size)
    # A ray is confirmed if f falls at its far end at least half as steeply as well before that.
    # That is at x, unless x has itself gone most of the way.
    earlier = jnp.where(largest(x) <= few_digits(x) * reach, gradient, first_gradient)
    near, far = dot(earlier, result.ray), dot(gradients[1], result.ray)

    progress = now.progress.after(
        (value, value - noise(value) * jnp.abs(value)), (found.decrement, 0.9 * found.decrement)
    )
    is_doubtful = has_ray | (quadratic and has_ray_before)
    found = found._replace(is_optimal=found.is_optimal & ~is_doubtful)
    status = first_status(
        (~all_finite((now.value, now.gradient)), Status.INVALID_INPUT),
        (found.is_optimal, Status.SUCCESS),
        (has_ray & (near < 0) & (far <= near / 2), Status.UNBOUNDED),
        (quadratic & (result.status == Status.INFEASIBLE), Status.INFEASIBLE),
        (is_last | progress.is_slow(_PATIENCE), Status.STALLED),
    )
    return Iterate(pair, x, value, gradient, curvature, damping, found, progress, status)


def _damped_step(
    function: Function, program: Program, now: Iterate, result: Result, running: Array
) -> tuple[Pair, Array]:
    """The next pair and damping."""
    x, is_solved = now.pair.point, running & (result.status == Status.SUCCESS)
    step = result.pair.point - x
    # The slope is at most −dᵀHd, which is the better figure once rounding is most of ⟨g, d⟩.
    descent = jnp.maximum(-dot(now.gradient, step), dot(step, program.hessian_times(step)))
    at = lambda length: jnp.where(length == 1, result.pair.point, x + length * step)

    def attempt(last: _Trial, running: Array) -> _Trial:
        # Try 1, then 0.9, then quarters of the last. The second stops just short of a bound where
        # the slope is infinite. A length above one means that nothing has been tried yet.
        length = jnp.where(last.length > 1, 1, jnp.where(last.length == 1, 0.9, last.length / 4))
        value, gradient = jax.value_and_grad(function)(at(length))
        # By convexity, f has fallen if its slope is still downhill. Otherwise ask for Armijo's
        # condition. Near the answer f is too flat for that, and then it need only not rise.
        change, rise = dot(gradient - now.gradient, step), value - now.value
        is_flat = descent <= most_digits(value) * jnp.abs(now.value)
        allowed = jnp.where(is_flat, noise(value) * jnp.abs(now.value), -length * descent / 10)
        is_accepted = (change <= descent) | (rise <= allowed)
        return select(running, _Trial(length, is_accepted & all_finite((value, gradient))), last)

    first = _Trial(jnp.full_like(descent, 2), jnp.array(False))
    last = repeat(lambda last: is_solved & ~last.is_accepted, attempt, first, _MAX_TRIALS)
    pair = select(last.is_accepted, Pair(at(last.length), result.pair.multipliers), now.pair)

    # After a short step, add the curvature that would have made the model take just that one.
    raised = now.damping + divide(descent, square(step)) * (1 / last.length - 1)
    damping = jnp.where(last.length < 0.5, raised, now.damping / _DECAY)
    # If the model gave no usable step, add enough to keep the next to about the size of x.
    bounded = _DECAY * now.damping + largest(now.gradient) / jnp.maximum(largest(x), program.size)
    return pair, jnp.where(last.is_accepted, damping, bounded)


class _Trial(NamedTuple):
    length: Array
    is_accepted: Array
