"""The stages of `minimize_submodular`.

Rounding errors follow the largest terms of f, which can hide the small ones. So the solve is a
loop of passes, of which most problems need only the first:

    prepare     fix the decided elements, cap the penalties, and measure the scale of what is left
    iterate     head for the point of least norm in the base polytope (see `level_sets.py`)
    certify     give the best level set its gap and status, for the user's own function

A further pass iterates only if its scale is clearly finer than the last one's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.accuracy import half_digits, noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import any_in_batch, repeat, run_stage, with_batch_sizes
from jaxcara.core.checks import is_concrete
from jaxcara.core.implicit import with_derivative
from jaxcara.core.loop import no_past
from jaxcara.core.module import Module, static
from jaxcara.core.nonfinite import finite_if, users_arrays_finite_if
from jaxcara.core.numerics import detach, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base import Frame
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.domains.views import DenseView
from jaxcara.formulations.submodular.level_sets import LevelSet, LevelSets, Restriction
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.sizing import require_room
from jaxcara.primitives.reductions import largest, norm, total
from jaxcara.submodular.base import SetFunction, greatest_cap, greatest_penalty

_SHRINKAGE = (16, 2)  # How much finer a further pass must be, after a success and after a stall.
_MAX_PASSES = 32  # Each gains about five digits in float32, so few inputs need more than three.
_MAX_RELATIVE_GAP = 0.01  # For SUCCESS, as a share of the set's gain over the empty or full set.


class Request(Module):
    """What the user asked for. `like` is a vector of zeros, which is traced inside `jit`."""

    like: Array
    tolerance: Tolerance | None
    method: Method
    minimizer: str = static()
    options: Options = static()


class _Pass(NamedTuple):
    """The answer so far, and what the next pass starts from.

    Attributes:
        x: The point of the base polytope that gave the answer.
        inside: The elements that are known to be in every minimiser.
        outside: Those that are known to be in none.
        excess: The answer's `SetFunction.excess`.
        scale: The ℓ1 size of the vertices in this pass.
    """

    solution: Solution
    x: Array
    inside: Array
    outside: Array
    excess: Array
    scale: Array
    goes_on: Array


def solve(f: SetFunction, request: Request) -> Solution:
    """Runs the passes. Outside `jit`, their loop is compiled only if the first is not enough."""
    if not is_concrete(request.like):  # One loop holds all the passes, so that it is compiled once.
        return _run(_all_passes, f, request, None)[0]
    solution, last, goes_on = _run(_first_pass, f, request, None)
    return run_stage(goes_on, lambda: _run(_all_passes, f, request, last)[0], solution)


@functools.partial(jax.jit, static_argnums=0)
def _run(
    passes: Callable[..., _Pass], f: SetFunction, request: Request, last: _Pass | None
) -> tuple[Solution, _Pass, Array]:
    """The solution after some passes, the last of them, and whether any member needs another."""
    like = request.like

    def plan(f: SetFunction, own: Any, copies: int, members: int) -> _Pass:
        request, last = own
        require_room(
            request.method, BasePolytope(f), request.like, request.options.capacity, members
        )
        return passes(f, request, last or _no_pass(f, request))

    last = with_batch_sizes(plan, *detach((f, (request, last))))
    mask, status = last.solution.point, last.solution.status
    has_failed = (status == Status.INVALID_INPUT) | (status == Status.INFEASIBLE)
    mask &= ~has_failed

    def model(f: SetFunction, mask: Array, has_failed: Array) -> Array:
        f = users_arrays_finite_if(has_failed, finite_if(has_failed, f))
        return f.evaluate(mask).astype(like.dtype)

    value = with_derivative(last.solution.value, model, f, mask, has_failed)
    solution = last.solution.replace(point=mask, value=value).voided(status == Status.INFEASIBLE)
    return solution, last, any_in_batch(last.goes_on)


def _no_pass(f: SetFunction, request: Request) -> _Pass:
    """Where the first pass starts. Its status stands if the input is not valid."""
    like, options = request.like, request.options
    empty, unknown = jnp.zeros(f.size, bool), jnp.full((), jnp.inf, like.dtype)
    valid = f.capped(greatest_cap(like)).is_valid() & request.method.is_valid()
    valid &= request.tolerance is None or request.tolerance.is_valid()
    past = no_past(options.history, options.max_steps, like)
    unsolved = Solution(empty, unknown, unknown, None, None, jnp.int32(Status.INVALID_INPUT), *past)
    return _Pass(unsolved, like, empty, empty, excess=unknown, scale=unknown, goes_on=valid)


def _first_pass(f: SetFunction, request: Request, start: _Pass) -> _Pass:
    return _one_pass(f, request, start, greatest_cap(request.like), start.goes_on)


def _all_passes(f: SetFunction, request: Request, start: _Pass) -> _Pass:
    step = lambda last, running: _one_pass(f, request, last, _cap_after(f, last), running)
    return repeat(lambda last: last.goes_on, step, start, _MAX_PASSES)


@jax.jit
def _one_pass(f: SetFunction, request: Request, last: _Pass, cap: Array, running: Array) -> _Pass:
    like, options = request.like, request.options
    problem, start, scale = _prepare(f, request, last, cap)
    shrinkage = jnp.where(last.solution.success, *_SHRINKAGE)
    running &= (last.solution.steps == 0) | (shrinkage * scale < last.scale)
    state, stop, steps, log = iterate(
        request.method.specialise(problem),
        problem,
        start,
        valid=running,
        past=(last.solution.steps, last.solution.history),
        **options.reporting,
    )
    found = problem.final_level_set(state)
    value, excess = (x(found.mask).astype(like.dtype) for x in (f.evaluate, f.excess))
    status, gap = _certify(problem, found, excess, stop)

    finished = status == Status.SUCCESS
    if request.tolerance is None:  # Then a success at a coarse scale is not enough.
        finished &= (gap == 0) | (total(~found.inside & ~found.outside) == 0)
    can_go_on = has_ended(stop) & (steps < options.max_steps) & jnp.isfinite(gap)
    goes_on = running & ~finished & can_go_on & ~found.is_below_bound
    solution = Solution(found.mask, value, gap, None, None, status, steps, log)
    solution = select(running, solution, last.solution)
    return _Pass(solution, found.x, found.inside, found.outside, excess, scale, goes_on)


def _prepare(
    f: SetFunction, request: Request, last: _Pass, cap: Array
) -> tuple[LevelSets, ActiveSet, Array]:
    """The problem that the last pass leaves, its start, and the ℓ1 size of its vertices."""
    like, options, capped = request.like, request.options, f.capped(cap)
    restriction = Restriction(capped, last.inside, last.outside)

    # One call of the oracle gives the start, and two opposite vertices for the default frame.
    directions = np.outer([0, 1, -1], np.cos(np.arange(f.size))).astype(like.dtype)
    vertices = jax.vmap(restriction.greedy)(jnp.asarray(directions))
    first, frame = vertices[0], Frame.around(*vertices[1:])
    view = DenseView(BasePolytope(restriction), frame, takes_notes=False)

    # f and its capped form differ by a constant on the sets that pay no capped penalty, such as
    # the last answer. That constant is taken as zero if it is infinite, or not yet known.
    at_inside, at_last = jax.vmap(capped.evaluate)(jnp.stack([last.inside, last.solution.point]))
    offset = last.solution.value - at_last.astype(like.dtype)
    offset = jnp.where(jnp.abs(offset) < greatest_penalty(like) / 2, offset, 0)
    problem = LevelSets(
        view,
        frame,
        options.max_steps,
        target=frame.enter(like),
        restriction=restriction,
        base=offset + at_inside.astype(like.dtype),
        integer=f.is_integer(),
        tolerance=request.tolerance,
        minimizer=request.minimizer,
    )
    start = ActiveSet.of(view.adopt(first, like), options.capacity, like.dtype)
    return problem, start, norm(vertices[1:], 1)


def _certify(
    problem: LevelSets, found: LevelSet, excess: Array, stop: Array
) -> tuple[Array, Array]:
    """The status and the gap of a set for the user's function, under which it has this `excess`."""
    # If the set pays a capped penalty, the part that the cap removed adds to the gap.
    removed = excess - problem.restriction.function.excess(found.mask).astype(excess.dtype)
    gap = found.gap + jnp.where(removed > rounding(removed) * excess, removed, 0)
    if problem.tolerance is None:
        solved = _meets_default_tolerance(problem, found, gap)
    else:
        solved = gap <= problem.tolerance.allowance(found.value)
    status = certify(
        found.value,
        found.gap,
        valid=jnp.array(True),
        solved=solved & found.is_least_or_greatest & jnp.isfinite(excess),
        stop=stop,
        # If even the best set pays an infinite penalty, by more than its own gap, then all do.
        infeasible=jnp.isinf(excess) & (found.gap < greatest_penalty(gap) / 2),
        inconsistent=found.is_below_bound,
    )
    return status, jnp.where(jnp.isinf(excess), jnp.inf, gap)


def _meets_default_tolerance(problem: LevelSets, found: LevelSet, gap: Array) -> Array:
    """What SUCCESS means when no tolerance is given.

    If sums are exact, the gap must be zero. Otherwise it may be the rounding error of the value, or
    small beside the marginal values of the undecided elements. A black box can hide huge penalties
    among those. So the gap must then also be small beside what the set gains over the empty or the
    full one, unless that gain is itself rounding error.
    """
    f, restriction = problem.restriction.function, problem.restriction
    sets = jnp.stack([found.mask, restriction.inside, ~restriction.outside])
    values, sizes = (jax.vmap(of)(sets).astype(gap.dtype) for of in (f.evaluate, f.magnitude))
    gain = jnp.maximum(jnp.maximum(values[1], values[2]) - values[0], 0)
    is_small = gap <= half_digits(gap) * found.size
    is_small &= (gap <= _MAX_RELATIVE_GAP * gain) | (gain <= rounding(gap) * largest(sizes))
    is_rounding = gap <= noise(gap) * sizes[0]
    return (gap == 0) | ~problem.is_exact(found.size) & (is_small | is_rounding)


def _cap_after(f: SetFunction, last: _Pass) -> Array:
    """A limit on the penalties that changes no minimiser, since it is above some set's excess.

    It is no lower than the terms that cannot be capped, in whose rounding a penalty would vanish.
    """
    uncappable = Restriction(f.capped(jnp.zeros_like(last.excess)), last.inside, last.outside)
    cap = jnp.fmax(2 * last.excess, norm(uncappable.greedy(last.x), 1))
    return jnp.minimum(jnp.where(cap > 0, cap, 1), greatest_cap(cap))
