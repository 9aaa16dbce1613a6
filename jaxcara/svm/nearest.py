"""The nearest points of two reduced hulls: the ν-SVM's way through the pipeline.

The methods update the gradient step by step, so it drifts. Where that matters, the polish starts
them again from a careful gradient, which is iterative refinement. A problem of low rank or few
examples can also afford Newton steps, which no conditioning slows down.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import repeat, when
from jaxcara.core.face import Face
from jaxcara.core.loop import no_past
from jaxcara.core.numerics import detach, largest, select
from jaxcara.core.operators import Matrix, Sparse, dense, times
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.base import Frame
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.methods import AcceleratedGradient, Method
from jaxcara.methods.common.iterate import iterate
from jaxcara.methods.common.problem import Probe, Tolerance
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.polish import polish
from jaxcara.pipeline.polished import Polished
from jaxcara.primitives.reductions import all_finite
from jaxcara.solvers.driver import Options
from jaxcara.svm.gram import Factored, Gram, Lazy, Stored
from jaxcara.svm.hull_distance import HullDistance
from jaxcara.svm.kernels import Kernel, Linear, Precomputed
from jaxcara.svm.methods import SMO, WorkingSet
from jaxcara.svm.overlap import overlaps

_DENSE_FEATURES = 2**14  # a working set's sparse rows are made dense up to this width
_NEWTON_RANK = 640  # the most examples, or linear features, for which Newton steps pay
_STRICTER = 32  # times less rounding is forgiven to the linear kernel
_ROUNDS = 8  # of refinement


def gram_of(kernel: Kernel, examples: Any, stored: bool) -> Gram:
    """The kernel matrix, in the form that suits the kernel."""
    if isinstance(kernel, Precomputed):
        return Stored(examples)
    if stored:
        return Stored(kernel(dense(examples), dense(examples)))
    return Factored(examples) if isinstance(kernel, Linear) else Lazy(kernel, examples)


@functools.partial(jax.jit, static_argnames=("options", "stored", "exact"))
def nearest(
    kernel: Kernel,
    examples: Matrix,
    domain: ReducedHulls,
    tolerance: Tolerance,
    method: Method | None,
    start: Array | None,
    *,
    options: Options,
    stored: bool,
    exact: bool = False,
) -> tuple[Solution, Array]:
    """The weights of the nearest points, and the gradient there.

    If they should be `exact`, then Newton steps go on past the tolerance where they pay.
    """
    valid = all_finite(examples) & kernel.is_valid() & domain.is_valid() & tolerance.is_valid()
    problem, default = _prepare(gram_of(kernel, examples, stored), domain, tolerance, options)
    hands_over = method is None and problem.rank <= _NEWTON_RANK
    method = (method or default).specialise(problem)
    start = _first_vertex(problem) if start is None else start
    if exact and not isinstance(problem.gram, Factored):  # careful products leave only K's rounding
        problem = problem.replace(noise=4 * problem.blur(start))
    rough = _iterate(problem, method, start, valid & ~domain.is_empty(), hands_over, exact, options)

    point, value, gradient, _, gap = rough.probe
    if hands_over:
        wanted = _has_ended(rough.stop) & (value > problem.blur(point))
        if isinstance(problem.gram, Factored):  # then the steps are cheap
            wanted &= exact | (
                gap > jnp.maximum(problem.goal(value / _STRICTER), tolerance.allowance(value))
            )
        else:
            wanted &= gap > problem.goal(value)
        point, value, gradient, gap = _polish(problem, rough.probe, wanted, exact)
    clear = problem.is_clear(point, value)
    doubtful = ~clear | (value <= problem.noise)
    overlap = when(doubtful, lambda: overlaps(problem, examples, point, value), jnp.array(False))
    value, gap = jnp.maximum(value, 0), jnp.maximum(gap, 0)
    status = certify(
        jnp.where(domain.is_empty(), 0, value + gap),
        valid=valid,
        solved=(gap <= problem.goal(value)) & clear,
        stop=jnp.where(clear, rough.stop, Status.STALLED),
        infeasible=domain.is_empty() | overlap,
    )
    return Solution(point, value, gap, None, None, status, *rough.past), gradient


def _prepare(
    gram: Gram, domain: ReducedHulls, tolerance: Tolerance, options: Options
) -> tuple[HullDistance, Method]:
    """The problem, and the best method for it."""
    like, lengths = jnp.zeros_like(domain.caps), gram.lengths()
    problem = HullDistance(
        domain,
        Frame.identity(like),
        options.max_steps,
        signs=domain.signs,
        gram=gram,
        tolerance=tolerance,
        lengths=lengths,
        noise=noise(like) * largest(lengths) ** 2,
        careful=jnp.array(False),
    )
    if isinstance(gram, Stored):
        return problem, SMO()
    sparse = isinstance(gram, Factored) and isinstance(gram.examples, Sparse)
    wide = sparse and gram.examples.shape[1] > _DENSE_FEATURES  # type: ignore[attr-defined]
    return problem, AcceleratedGradient() if wide else WorkingSet()


def _first_vertex(problem: HullDistance) -> Array:
    """The examples that lie furthest towards the other class, if that is cheap to find."""
    domain, like = problem.domain, problem.frame.origin
    if isinstance(problem.gram, Lazy):
        return domain.best_atom(like)
    return domain.best_atom(problem.bend(domain.centre(like), domain.caps > 0))


class _Round(NamedTuple):
    probe: Probe
    stop: Array
    past: Any  # the steps and the history
    careful: Array
    goes_on: Array


def _iterate(
    problem: HullDistance,
    method: Method,
    start: Array,
    runs: Array,
    hands_over: bool,
    exact: bool,
    options: Options,
) -> _Round:
    """Runs the method, and again while the gap, computed afresh, falls short but halves."""

    def one_round(now: _Round, running: Array) -> _Round:
        state, stop, steps, log = iterate(
            method,
            problem.replace(careful=now.careful & running),
            now.probe.point,
            valid=running,
            hands_over=hands_over,
            past=now.past,
            **options.watching,
        )
        point, careful = (
            state.probe.point,
            exact | (problem.noise > problem.goal(state.probe.value)),
        )
        probe = problem.replace(careful=careful & running).probe(point)
        drifted = (stop == Status.SUCCESS) | (stop == Status.STALLED) & (not hands_over)
        goes_on = drifted & (probe.gap > problem.goal(probe.value)) & (steps < options.max_steps)
        goes_on &= (probe.gap < now.probe.gap / 2) & (probe.value > problem.blur(point))
        return select(running, _Round(probe, stop, (steps, log), careful, goes_on), now)

    infinity, past = (
        jnp.full((), jnp.inf, start.dtype),
        no_past(options.history, options.max_steps, start),
    )
    unknown = Probe(start, infinity, start, start, infinity)
    first = _Round(unknown, jnp.int32(Status.INVALID_INPUT), past, jnp.array(exact), runs)
    return repeat(lambda now: now.goes_on, one_round, first, _ROUNDS)


def _has_ended(stop: Array) -> Array:
    return (stop == Status.SUCCESS) | (stop == Status.STALLED)


def _polish(problem: HullDistance, rough: Probe, wanted: Array, exact: bool) -> tuple[Array, ...]:
    """The point, value, gradient and gap after Newton steps."""

    def polished() -> tuple[Array, ...]:
        careful = problem.replace(careful=wanted)
        start, tolerance = Polished.of(careful, rough, None), None if exact else problem.tolerance
        answer = polish(careful, start, wanted, tolerance, thorough=exact)
        return answer.point, answer.value, answer.forecast.gradient, answer.gap

    return when(wanted, polished, (rough.point, rough.value, rough.gradient, rough.gap))


def corrected_normal(examples: Matrix, domain: ReducedHulls, point: Array) -> Array:
    """The linear kernel's Xᵀz, after a Newton step on the weights that is never rounded into them.

    On unscaled data, rounding the weights alone can change the normal by more than its length.
    """
    normal_of = lambda x, weights: times(x.T, domain.signs * weights)
    outputs = lambda x, normal: domain.signs * times(x, normal)
    normal = normal_of(examples, point)
    gradient, (fixed, anchor, hulls) = outputs(examples, normal), detach((examples, point, domain))
    system = Face(hulls.project_locally, flat=True).at(
        anchor, detach(gradient), lambda change: outputs(fixed, normal_of(fixed, change))
    )
    return normal - normal_of(fixed, system.response(gradient))
