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
from jaxcara.core.loop import no_past
from jaxcara.core.memory import require_memory
from jaxcara.core.numerics import select
from jaxcara.core.operators import Matrix, Sparse, dense
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base import Frame
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Probe, Tolerance
from jaxcara.kernels import RBF, Kernel, Linear, Polynomial, Precomputed
from jaxcara.methods import AcceleratedGradient, Method
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.polish import polish
from jaxcara.pipeline.polished import Polished
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import all_finite, dot
from jaxcara.svm.gram import Factored, Gram, Lazy, Stored
from jaxcara.svm.hull_distance import HullDistance
from jaxcara.svm.methods import SMO, BarzilaiBorwein, WorkingSet
from jaxcara.svm.overlap import overlaps

_STORED_BYTES = 2**29  # the largest kernel matrix that is stored by default
_DENSE_FEATURES = 2**14  # a working set's sparse rows are made dense up to this width
_NEWTON_RANK = 640  # the most examples, or linear features, for which Newton steps pay
_ROUNDS = 8  # of refinement
_MANY, _NARROW = 4000, 48  # examples and features, where the two methods cross when timed


def is_stored(kernel: Kernel, method: Method | None, size: int) -> bool:
    """Whether to store kernel matrices of this many bytes."""
    fits = size <= _STORED_BYTES and not isinstance(kernel, Linear)
    stored = isinstance(method, SMO) or (fits and not isinstance(method, WorkingSet))
    if stored and not isinstance(kernel, Precomputed):
        require_memory(2 * size, "The kernel matrix", "Use method=jc.svm.WorkingSet().")
    return stored


def recomputing_pays(kernel: Kernel, examples: Matrix) -> bool:
    """Whether a lone solve is faster by `WorkingSet`, even if the kernel matrix would fit.

    On a CPU it is, once the matrix is far beyond the cache and its entries are cheap.
    """
    n, d = examples.shape
    return (
        expects_kernels() and isinstance(kernel, RBF | Polynomial) and n >= _MANY and d <= _NARROW
    )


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
    gram = gram_of(kernel, examples, stored)
    problem, start = _prepare(gram, domain, tolerance, start, exact, options.max_steps)
    hands_over = method is None and problem.rank <= _NEWTON_RANK
    method = (method or _best_method(gram, exact)).specialise(problem)
    rough = _iterate(problem, method, start, valid & ~domain.is_empty(), hands_over, exact, options)

    point, value, gradient, _, gap = rough.probe
    if hands_over:
        point, value, gradient, gap = _polish(problem, rough, exact)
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
    gram: Gram,
    domain: ReducedHulls,
    tolerance: Tolerance,
    start: Array | None,
    exact: bool,
    max_steps: int,
) -> tuple[HullDistance, Array]:
    """The problem, and the weights to start from."""
    like, lengths = jnp.zeros_like(domain.caps), gram.lengths()
    if start is None:
        # The examples that lie furthest towards the other class, if that is cheap to find.
        z = domain.signs * domain.centre(like)
        heading = like if isinstance(gram, Lazy) else domain.signs * gram.times(z, z != 0)
        start = domain.best_atom(heading)
    problem = HullDistance(
        domain,
        Frame.identity(like),
        max_steps,
        signs=domain.signs,
        gram=gram,
        tolerance=tolerance,
        lengths=lengths,
        noise=noise(like) * (dot(start, lengths) / 2) ** 2,
        careful=jnp.array(False),
    )
    if exact and not isinstance(gram, Factored):  # careful products leave only K's own rounding
        problem = problem.replace(noise=4 * problem.blur(start))
    return problem, start


def _best_method(gram: Gram, exact: bool) -> Method:
    if isinstance(gram, Stored):
        return SMO() if expects_kernels() else BarzilaiBorwein()
    if not isinstance(gram, Factored):
        return WorkingSet()
    if isinstance(gram.examples, Sparse) and gram.examples.shape[1] > _DENSE_FEATURES:
        return AcceleratedGradient() if expects_kernels() else BarzilaiBorwein()
    # Only a block of the kernel matrix shows which examples are nearly the same.
    return WorkingSet() if expects_kernels() or exact else BarzilaiBorwein()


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
        point = state.probe.point
        careful = exact | (problem.noise > problem.goal(state.probe.value))
        probe = problem.replace(careful=careful & running).probe(point)
        drifted = (stop == Status.SUCCESS) | (stop == Status.STALLED) & (not hands_over)
        goes_on = drifted & (probe.gap > problem.goal(probe.value)) & (steps < options.max_steps)
        goes_on &= (probe.gap < now.probe.gap / 2) & (probe.value > problem.blur(point))
        return select(running, _Round(probe, stop, (steps, log), careful, goes_on), now)

    infinity = jnp.full((), jnp.inf, start.dtype)
    past = no_past(options.history, options.max_steps, start)
    unknown = Probe(start, infinity, start, start, infinity)
    first = _Round(unknown, jnp.int32(Status.INVALID_INPUT), past, jnp.array(exact), runs)
    return repeat(lambda now: now.goes_on, one_round, first, _ROUNDS)


def _polish(problem: HullDistance, rough: _Round, exact: bool) -> tuple[Array, ...]:
    """The point, value, gradient and gap, after Newton steps if they are needed."""
    point, value, gradient, _, gap = rough.probe
    if isinstance(problem.gram, Factored):  # whose steps are cheap
        needed = (gap > problem.goal(value)) | exact
    else:  # a gap that is put down to rounding can still hide a wrong face, and so a wrong slope
        needed = gap > (problem.goal if exact else problem.tolerance.allowance)(value)
    able = has_ended(rough.stop) & (value > problem.blur(point))
    needed, thorough = able & needed, able & exact

    def polished() -> tuple[Array, ...]:
        careful, tolerance = problem.replace(careful=able), None if exact else problem.tolerance
        start = Polished.of(careful, rough.probe, None)
        answer = polish(careful, start, needed, tolerance, thorough)
        return answer.point, answer.value, answer.forecast.gradient, answer.gap

    return when(needed | thorough, polished, (point, value, gradient, gap))
