"""The nearest points of two reduced hulls: the stages of the ν-SVM.

The methods update the gradient step by step, so it drifts. Where that matters, they start again
from a gradient with compensated sums, which is iterative refinement. A problem of low rank or few
examples can also afford Newton steps, which no conditioning slows down.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Projection
from jaxcara.core.accuracy import noise
from jaxcara.core.batching import any_in_batch, repeat, run_stage, with_batch_sizes
from jaxcara.core.loop import no_past
from jaxcara.core.memory import require_memory
from jaxcara.core.numerics import select
from jaxcara.core.operators import Matrix, Sparse, dense
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base import Frame
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Probe, Tolerance
from jaxcara.kernels import RBF, Kernel, Linear, Polynomial, Precomputed
from jaxcara.methods import AcceleratedGradient, Method
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options, stage
from jaxcara.pipeline.polish import Answer, Selection, polish
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import all_finite, dot
from jaxcara.svm.gram import Factored, Gram, Lazy, Stored
from jaxcara.svm.hull_distance import HullDistance, overlaps
from jaxcara.svm.methods import SMO, BarzilaiBorwein, WorkingSet

_STORED_BYTES = 2**29  # The largest kernel matrix that is stored by default.
_DENSE_FEATURES = 2**14  # A working set's sparse rows are made dense up to this width.
_NEWTON_RANK = 640  # The most examples, or linear features, for which Newton steps pay.
_MAX_RESTARTS = 8  # The most rounds of iterative refinement.
_TIE_EXAMPLES, _TIE_FEATURES = 4000, 48  # At this size, `SMO` and `WorkingSet` are equally fast.


def is_stored(kernel: Kernel, method: Method | None, size: int) -> bool:
    """Whether to store kernel matrices of this many bytes."""
    fits = size <= _STORED_BYTES and not isinstance(kernel, Linear)
    stored = isinstance(method, SMO) or (fits and not isinstance(method, WorkingSet))
    if stored and not isinstance(kernel, Precomputed):
        require_memory(2 * size, "The kernel matrix", "Use method=jc.svm.WorkingSet().")
    return stored


def recomputing_pays(kernel: Kernel, examples: Matrix) -> bool:
    """Whether an unbatched solve is faster by `WorkingSet`, even if the kernel matrix would fit.

    On a CPU it is, once the matrix is far beyond the cache and its entries are cheap.
    """
    is_tall = examples.shape[0] >= _TIE_EXAMPLES and examples.shape[1] <= _TIE_FEATURES
    return expects_kernels() and isinstance(kernel, RBF | Polynomial) and is_tall


def gram_of(kernel: Kernel, examples: Any, stored: bool) -> Gram:
    """The kernel matrix, in the form that suits the kernel."""
    if isinstance(kernel, Precomputed):
        return Stored(examples)
    if stored:
        return Stored(kernel(dense(examples), dense(examples)))
    return Factored(examples) if isinstance(kernel, Linear) else Lazy(kernel, examples)


class Run(NamedTuple):
    """What one stage hands to the next.

    Attributes:
        problem: The problem, without its kernel matrix.
        answer: The weights so far, with their gradient.
        stop: Why the method ended.
        past: Its steps and history.
        is_valid: Whether the input is finite and in range.
    """

    problem: HullDistance
    answer: Answer
    stop: Array
    past: Any
    is_valid: Array


def nearest(
    options: Options,
    kernel: Kernel,
    examples: Matrix,
    domain: ReducedHulls,
    tolerance: Tolerance,
    method: Method | None,
    rough: Array | None = None,
) -> Run:
    """The weights of the nearest points.

    If `rough` weights are given, they are refined for a derivative. Newton steps then go on past
    the tolerance, where they pay.
    """
    run, selection = _iterate(kernel, examples, domain, tolerance, method, rough, options=options)
    if selection is None:
        return run
    inputs = (kernel, examples, run.problem, selection.first)
    goal = tolerance if rough is None else None
    return run._replace(answer=polish(_with_gram, inputs, domain, run.answer, goal, selection))


@stage
def _iterate(
    kernel: Kernel,
    examples: Matrix,
    domain: ReducedHulls,
    tolerance: Tolerance,
    method: Method | None,
    rough: Array | None,
    *,
    options: Options,
) -> tuple[Run, Selection | None]:
    """Runs the method. Also tells which members need the polish, if it can pay at all."""

    def sized(shared: Any, own: Any, copies: int, members: int) -> Run:
        (kernel, examples), (domain, tolerance, method, rough) = shared, own
        size = copies * len(domain.caps) ** 2 * domain.caps.dtype.itemsize
        stored = is_stored(kernel, method, size)
        stored &= not (method is None and members == copies and recomputing_pays(kernel, examples))
        is_valid = all_finite(examples) & kernel.is_valid() & domain.is_valid()
        is_valid &= tolerance.is_valid()
        gram = gram_of(kernel, examples, stored)
        problem, start = _prepare(gram, domain, tolerance, rough, options.max_steps)
        limits = options._replace(stops_if_slow=method is None and problem.rank <= _NEWTON_RANK)
        method = (method or _best_method(gram, is_refining)).specialise(problem)
        can_run = is_valid & ~domain.is_empty()
        last = _restarted(problem, method, start, can_run, is_refining, limits)
        answer = Answer.of(Estimate.of_probe(problem, last.probe))
        return Run(problem.replace(gram=None), answer, last.stop, last.past, is_valid)

    is_refining = rough is not None
    run = with_batch_sizes(sized, (kernel, examples), (domain, tolerance, method, rough))
    problem, (point, value, _, _, gap) = run.problem, run.answer.estimate[:5]
    if method is not None or problem.rank > _NEWTON_RANK:
        return run, None
    if problem.is_factored:  # whose Newton steps are cheap
        is_needed = (gap > problem.goal(value)) | is_refining
    else:  # a gap that is put down to rounding can still hide a wrong face, and so a wrong model
        is_needed = gap > (problem.goal if is_refining else tolerance.allowance)(value)
    is_able = has_ended(run.stop) & (value > problem.kernel_error(point))
    is_needed &= run.answer.needs_polish(None if is_refining else tolerance)
    return run, Selection.of(is_able & is_needed, first_only=is_able & is_refining)


def _with_gram(
    kernel: Kernel, examples: Matrix, problem: HullDistance, wanted: Array
) -> HullDistance:
    """The problem for the polish. Its rank is small, so its kernel matrix is stored or factored."""
    gram = gram_of(kernel, examples, stored=not problem.is_factored)
    return problem.replace(gram=gram, is_compensated=wanted)


def _prepare(
    gram: Gram, domain: ReducedHulls, tolerance: Tolerance, rough: Array | None, max_steps: int
) -> tuple[HullDistance, Array]:
    """The problem, and the weights to start from."""
    like, lengths, start = jnp.zeros_like(domain.caps), gram.lengths(), rough
    if start is None:
        # The examples that lie furthest towards the other class, if that is cheap to find.
        z = domain.signs * Projection.unchecked(domain).centre(like)
        costs = like if isinstance(gram, Lazy) else domain.signs * gram.times(z, z != 0)
        start = domain.best_atom(costs)
    problem = HullDistance(
        domain,
        Frame.identity(like),
        max_steps,
        signs=domain.signs,
        gram=gram,
        features=gram.examples.shape[1] if isinstance(gram, Factored) else None,
        tolerance=tolerance,
        lengths=lengths,
        product_error=noise(like) * (dot(start, lengths) / 2) ** 2,
        is_compensated=jnp.array(False),
    )
    if rough is not None and not problem.is_factored:  # compensated sums leave only K's rounding
        problem = problem.replace(product_error=4 * problem.kernel_error(start))
    return problem, start


def _best_method(gram: Gram, is_refining: bool) -> Method:
    if isinstance(gram, Stored):
        return SMO() if expects_kernels() else BarzilaiBorwein()
    if not isinstance(gram, Factored):
        return WorkingSet()
    if isinstance(gram.examples, Sparse) and gram.examples.shape[1] > _DENSE_FEATURES:
        return AcceleratedGradient() if expects_kernels() else BarzilaiBorwein()
    # Only a block of the kernel matrix shows which examples are nearly the same.
    return WorkingSet() if expects_kernels() or is_refining else BarzilaiBorwein()


class _Round(NamedTuple):
    probe: Probe
    stop: Array
    past: Any  # the steps and the history
    is_compensated: Array
    goes_on: Array


def _restarted(
    problem: HullDistance,
    method: Method,
    start: Array,
    can_run: Array,
    is_refining: bool,
    options: Options,
) -> _Round:
    """Runs the method, and again while the gap, computed afresh, is too large but has halved."""

    def one_round(now: _Round, running: Array) -> _Round:
        state, stop, steps, log = iterate(
            method,
            problem.replace(is_compensated=now.is_compensated & running),
            now.probe.point,
            valid=running,
            stops_if_slow=options.stops_if_slow,
            past=now.past,
            **options.reporting,
        )
        is_compensated = is_refining | (problem.product_error > problem.goal(state.probe.value))
        probe = problem.replace(is_compensated=is_compensated & running).probe(state.probe.point)
        goes_on = stop == Status.SUCCESS if options.stops_if_slow else has_ended(stop)
        goes_on &= (probe.gap > problem.goal(probe.value)) & (probe.gap < now.probe.gap / 2)
        goes_on &= (steps < options.max_steps) & (probe.value > problem.kernel_error(probe.point))
        return select(running, _Round(probe, stop, (steps, log), is_compensated, goes_on), now)

    infinity = jnp.full((), jnp.inf, start.dtype)
    past = no_past(options.history, options.max_steps, start)
    unknown = Probe(start, infinity, start, start, infinity)
    first = _Round(unknown, jnp.int32(Status.INVALID_INPUT), past, jnp.array(is_refining), can_run)
    return repeat(lambda now: now.goes_on, one_round, first, _MAX_RESTARTS)


def certified(examples: Matrix, run: Run) -> Solution:
    """The solution with its status. A proof that the hulls overlap is a stage of its own."""
    is_doubtful, is_needed = _doubt(run)
    prove = functools.partial(_prove_overlap, examples, run, is_doubtful)
    return _certify(run, run_stage(is_needed, prove, is_doubtful))


@stage
def _doubt(run: Run) -> tuple[Array, Array]:
    """Whether this member's distance may be zero, and whether any member's may."""
    problem, (point, value) = run.problem, run.answer.estimate[:2]
    is_doubtful = ~problem.is_separated(point, value) | (value <= problem.product_error)
    return is_doubtful, any_in_batch(is_doubtful)


@stage
def _prove_overlap(examples: Matrix, run: Run, is_doubtful: Array) -> Array:
    return is_doubtful & overlaps(run.problem, examples, *run.answer.estimate[:2])


@stage
def _certify(run: Run, is_overlapping: Array) -> Solution:
    problem, (point, value, _gradient, _atom, gap) = run.problem, run.answer.estimate[:5]
    is_separated, is_empty = problem.is_separated(point, value), problem.domain.is_empty()
    value = jnp.maximum(value, 0)
    status = certify(
        jnp.where(is_empty, 0, value + gap),
        valid=run.is_valid,
        solved=(gap <= problem.goal(value)) & is_separated,
        stop=jnp.where(is_separated, run.stop, Status.STALLED),
        infeasible=is_empty | is_overlapping,
    )
    return Solution(point, value, gap, None, None, status, *run.past)
