"""Submodular function minimisation."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import half_digits, noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, with_batch_sizes
from jaxcara.core.checks import as_size, require_type, working_dtype
from jaxcara.core.loop import no_past
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import detach, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.domains.views import view_of
from jaxcara.formulations.submodular.level_sets import LevelSet, LevelSets, Undecided
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.methods.corrective import Corrective
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.sizing import default_capacity, require_room
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import norm
from jaxcara.submodular.base import SetFunction, greatest_penalty

_BUNDLE = 256  # atoms by default; merging old ones costs fewer steps than carrying more saves
_ZOOM = 16  # how much smaller the rest of the problem must be, to be worth another pass
_PASSES = 32  # each gains about five digits in float32, so few inputs need more than three
_CLEAR = 0.01  # of what the set gains over its plainest rivals: the most gap that can be settled


@on_any_mesh
def minimize_submodular(
    f: SetFunction,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    minimizer: Literal["any", "minimal", "maximal"] = "any",
    max_steps: int = 100_000,
    max_atoms: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Finds a set that minimises a submodular function.

    It heads for the point x of least norm in the base polytope, and takes the best level set of
    x. Every x there proves that the minimum is at least f(∅) + Σ min(xᵢ, 0).
    If that leaves some elements undecided, it fixes the others and goes on at the scale of the
    rest. So hard constraints may be written as huge or infinite weights of a `Cut` or `Modular`.
    If no set meets the infinite ones, the status is `INFEASIBLE`.

    For a graph cut alone, a max-flow code is much faster. Use this for other functions, for
    sums that include them, and for batches inside JAX.

    Args:
        f: The function. Wrap your own in `jc.submodular.Function`.
        method: `Corrective()` by default, which here is the Fujishige-Wolfe algorithm.
            `MirrorDescent()` is that of Mirrokni et al., and needs only O(n) memory.
        tol: Stop once gap ≤ tol + rtol·|value|. If neither is given, an integer function is
            minimised exactly, and any other to within rounding.
        rtol: See `tol`.
        minimizer: The minimisers are closed under union and intersection. "minimal" and "maximal"
            go on until the set is proved to be the least or the greatest of them.
        max_steps: The most steps. Each runs the greedy algorithm once.
        max_atoms: The most vertices to hold. Beyond that, the default method merges them.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Returns:
        A `Solution` with no atoms, whose `point` is the set as a boolean mask. For an integer
        function the bound is rounded up, so a gap of zero proves the set optimal.

    Derivatives:
        `value` is differentiable in the function's arrays, with the set held fixed.

    Example:
        >>> f = jc.submodular.Cut([(0, 1), (1, 2)], [3, 1], [-5, 0, 2])
        >>> solution = jc.minimize_submodular(f)
        >>> print(solution.point, solution.value, solution.gap)
        [ True  True False] -4.0 0.0
    """
    require_type("f", f, SetFunction, "jc.submodular.Function(function, n)")
    method = Corrective() if method is None else method
    require_type("method", method, Method, "jc.methods.MirrorDescent()")
    if not method.keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which needs a projection. Use Corrective()."
        )
    if minimizer not in ("any", "minimal", "maximal"):
        raise ValueError(
            f"`minimizer` must be 'any', 'minimal' or 'maximal', but is {minimizer!r}."
        )
    value = jax.eval_shape(lambda f: f(jnp.zeros(f.size, bool)), f)
    like = jnp.zeros(f.size, working_dtype(value.dtype.type(0)))
    options, capacity = Options.read(max_steps, history, progress), 1
    if max_atoms is not None:
        max_atoms = as_size("max_atoms", max_atoms, minimum=3)
    elif method.independent_atoms:
        max_atoms = _BUNDLE if expects_kernels() else _BUNDLE // 4  # XLA reads free slots too
    if method.reads_atoms:
        capacity = default_capacity(method, BasePolytope(f), like, options.max_steps, max_atoms)
    tolerance = Tolerance.read(tol, rtol, like)
    return _minimize(f, like, tolerance, method, minimizer, options._replace(capacity=capacity))


@functools.partial(jax.jit, static_argnums=(4, 5))
def _minimize(
    f: SetFunction, like: Array, tolerance: Any, method: Method, minimizer: str, options: Options
) -> Solution:
    def plan(f: SetFunction, own: Any, copies: int, members: int) -> Solution:
        require_room(method, BasePolytope(f), own[0], options.capacity, members)
        return _solve(f, *own, minimizer, options)

    solution = with_batch_sizes(plan, *detach((f, (like, tolerance, method))))
    value = f.evaluate(solution.point).astype(like.dtype)
    return solution.replace(value=value).voided(solution.status == Status.INFEASIBLE)


class _Pass(NamedTuple):
    """The answer so far, and the problem that it leaves."""

    solution: Solution
    rest: Undecided
    offset: Array  # f, less its capped form, on the sets that pay no capped penalty
    goes_on: Array


@functools.partial(jax.jit, static_argnums=(4, 5))
def _solve(
    f: SetFunction, like: Array, tolerance: Any, method: Method, minimizer: str, options: Options
) -> Solution:
    nothing, zero = like > 0, jnp.zeros((), like.dtype)
    whole = Undecided(f.capped(zero + greatest_penalty(like)), nothing, nothing)
    valid = whole.is_valid() & method.is_valid() & (tolerance is None or tolerance.is_valid())

    def one_pass(now: _Pass, running: Array) -> _Pass:
        problem = _prepare(f, now, like, tolerance, minimizer, options)
        state, stop, steps, log = iterate(
            method.specialise(problem),
            problem,
            ActiveSet.of(problem.domain.best_atom(like), options.capacity, like.dtype),
            valid=running,
            past=(now.solution.steps, now.solution.history),
            **options.watching,
        )
        found = problem.remeasured(state)
        rest, offset, is_finer = _zoomed(f, now.rest, found)
        status, gap = _certify(f, problem, found, stop)

        finished = status == Status.SUCCESS
        if tolerance is None:  # then a success at a coarse scale is not enough
            finished &= (gap == 0) | jnp.all(rest.is_decided)
        ended = has_ended(stop) & (steps < options.max_steps)
        goes_on = ~finished & ended & is_finer & jnp.isfinite(gap) & ~found.is_below_bound
        solution = Solution(found.mask, zero, gap, None, None, status, steps, log)
        return select(running, _Pass(solution, rest, offset, goes_on), now)

    invalid = jnp.int32(Status.INVALID_INPUT)
    past = no_past(options.history, options.max_steps, like)
    first = _Pass(Solution(nothing, zero, zero, None, None, invalid, *past), whole, zero, valid)
    solution = repeat(lambda now: now.goes_on, one_pass, first, _PASSES).solution
    void = (solution.status == Status.INVALID_INPUT) | (solution.status == Status.INFEASIBLE)
    return solution.replace(point=solution.point & ~void)


def _prepare(
    f: SetFunction, now: _Pass, like: Array, tolerance: Any, minimizer: str, options: Options
) -> LevelSets:
    domain = BasePolytope(now.rest)
    frame = domain.frame(like)
    return LevelSets(
        view_of(domain, frame, notes=False),
        frame,
        options.max_steps,
        target=frame.enter(like),
        rest=now.rest,
        base=now.offset + now.rest.evaluate(like > 0).astype(like.dtype),
        integer=f.is_integer(),
        tolerance=tolerance,
        minimizer=minimizer,
    )


def _zoomed(f: SetFunction, rest: Undecided, found: LevelSet) -> tuple[Undecided, Array, Array]:
    """The rest of the problem, its offset, and whether it has a much finer scale.

    This is the polish. It fixes the elements that the certificate decides, and lowers the
    penalties that no minimiser can pay.
    """
    inside, outside = rest.inside | found.inside, rest.outside | found.outside
    size = lambda limit: norm(Undecided(f.capped(limit), inside, outside).greedy(found.x), 1)
    # A penalty far below the terms that cannot be capped would vanish in their rounding.
    limit = jnp.maximum(2 * f.excess(found.mask), size(jnp.zeros_like(found.size)))
    limit = jnp.minimum(jnp.where(limit > 0, limit, 1), greatest_penalty(found.size))
    capped = f.capped(limit.astype(found.size.dtype))
    offset = (f.evaluate(found.mask) - capped.evaluate(found.mask)).astype(found.size.dtype)
    offset = jnp.where(jnp.abs(offset) < greatest_penalty(offset) / 2, offset, 0)
    # The set's own vertex can be small by luck, so one for the opposite order is measured too.
    finer = Undecided(capped, inside, outside)
    extent = lambda case: norm(select(case < 2, finer, rest).greedy(found.x * (case % 2 - 0.5)), 1)
    extents = jax.lax.map(
        extent, jnp.arange(4, dtype=found.x.dtype)
    )  # compiles one greedy, not four
    return finer, offset, _ZOOM * (extents[0] + extents[1]) < extents[2] + extents[3]


def _certify(
    f: SetFunction, problem: LevelSets, found: LevelSet, stop: Array
) -> tuple[Array, Array]:
    """The status and the gap of a set, for the user's function."""
    capped, mask, (value, gap, _) = problem.rest.function, found.mask, found.verdict
    excess = f.excess(mask)
    unpaid = (excess - capped.excess(mask)).astype(gap.dtype)
    gap = gap + jnp.where(unpaid > rounding(gap) * excess, unpaid, 0)
    if problem.tolerance is None:
        solved = _is_settled(problem, found, gap)
    else:
        solved = gap <= problem.tolerance.allowance(value)
    # If even the best set pays an infinite penalty, by more than its own gap, then all do.
    infeasible = jnp.isinf(excess) & (found.verdict.gap < greatest_penalty(gap) / 2)
    status = certify(
        value,
        found.verdict.gap,
        valid=jnp.array(True),
        solved=solved & found.is_extreme & jnp.isfinite(excess),
        stop=stop,
        infeasible=infeasible,
        inconsistent=found.is_below_bound,
    )
    return status, jnp.where(jnp.isinf(excess), jnp.inf, gap)


def _is_settled(problem: LevelSets, found: LevelSet, gap: Array) -> Array:
    """What SUCCESS means when no tolerance is given.

    The gap must be small beside the marginal values of the undecided elements. A black box can
    hide huge penalties among those. So it must also be small beside what the set gains over the
    empty or the full one, unless that gain is itself rounding.
    """
    rest = problem.rest
    sets = jnp.stack([found.mask, rest.inside, ~rest.outside])
    values, sizes = jax.lax.map(lambda s: (rest.evaluate(s), rest.function.magnitude(s)), sets)
    gain = jnp.max(values) - values[0]
    clear = (gap <= _CLEAR * gain) | (gain <= rounding(gap) * jnp.max(sizes))
    small = gap <= half_digits(gap) * found.size
    return (gap == 0) | ~problem.is_exact(found.size) & (
        small & clear | (gap <= noise(gap) * sizes[0])
    )
