"""The stages of `minimize_submodular`.

Rounding errors follow the largest terms of f, which can hide the small ones. So the solve is a
loop of passes, of which most problems need only the first:

    prepare     fix the decided elements, cap the penalties, and measure the scale of what is left
    iterate     head for the point of least norm in the base polytope (see `level_sets.py`)
    certify     give the best level set its gap and status, for the user's own function
    reduce      find the elements that this gap decides, and the penalties that no minimiser pays

A further pass iterates only if its scale is much finer than the last one's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat, with_batch_sizes
from jaxcara.core.implicit import with_derivative
from jaxcara.core.loop import no_past
from jaxcara.core.numerics import FAR, detach, power_of_two, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.base import Frame
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.domains.views import DenseView
from jaxcara.formulations.submodular.level_sets import LevelSet, LevelSets, Restriction
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.protocol import Method
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.sizing import require_room
from jaxcara.primitives.reductions import largest, norm, total
from jaxcara.submodular.base import SetFunction, greatest_penalty

_MIN_SHRINKAGE = 16  # A further pass needs a scale that is this many times finer.
_MAX_PASSES = 32  # Each gains about five digits in float32, so few inputs need more than three.
_MAX_RELATIVE_GAP = 0.01  # For SUCCESS, as a share of the set's gain over the empty or full set.


class _Pass(NamedTuple):
    """The answer so far, and the problem that it leaves.

    Attributes:
        inside: The elements that are known to be in every minimiser.
        outside: Those that are known to be in none.
        cap: The limit on the penalties of the next pass.
        scale: That of the last pass.
    """

    solution: Solution
    inside: Array
    outside: Array
    cap: Array
    scale: Array
    goes_on: Array


@functools.partial(jax.jit, static_argnums=(4, 5))
def solve(
    f: SetFunction, like: Array, tolerance: Any, method: Method, minimizer: str, options: Options
) -> Solution:
    """Solves on detached inputs, then gives the value its derivative with the set held fixed."""

    def plan(f: SetFunction, own: Any, copies: int, members: int) -> Solution:
        require_room(method, BasePolytope(f), own[0], options.capacity, members)
        return _passes(f, *own, minimizer, options)

    solution = with_batch_sizes(plan, *detach((f, (like, tolerance, method))))
    model = lambda f, mask: f.evaluate(mask).astype(like.dtype)
    value = with_derivative(solution.value, model, f, solution.point)
    return solution.replace(value=value).voided(solution.status == Status.INFEASIBLE)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _passes(
    f: SetFunction, like: Array, tolerance: Any, method: Method, minimizer: str, options: Options
) -> Solution:
    def one_pass(last: _Pass, running: Array) -> _Pass:
        problem, start, scale = _prepare(f, last, like, tolerance, minimizer, options)
        running &= (last.solution.steps == 0) | (_MIN_SHRINKAGE * scale < last.scale)
        state, stop, steps, log = iterate(
            method.specialise(problem),
            problem,
            start,
            valid=running,
            past=(last.solution.steps, last.solution.history),
            **options.watching,
        )
        found = problem.final_level_set(state)
        value, excess = f.evaluate(found.mask).astype(like.dtype), f.excess(found.mask)
        status, gap = _certify(problem, found, excess, stop)

        finished = status == Status.SUCCESS
        if tolerance is None:  # Then a success at a coarse scale is not enough.
            finished &= (gap == 0) | (total(~found.inside & ~found.outside) == 0)
        can_go_on = has_ended(stop) & (steps < options.max_steps) & jnp.isfinite(gap)
        goes_on = running & ~finished & can_go_on & ~found.is_below_bound
        solution = Solution(found.mask, value, gap, None, None, status, steps, log)
        solution = select(running, solution, last.solution)
        cap = _next_cap(f, found, excess)
        return _Pass(solution, found.inside, found.outside, cap, scale, goes_on)

    empty, unknown = jnp.zeros(f.size, bool), jnp.full((), jnp.inf, like.dtype)
    cap = jnp.full_like(unknown, greatest_penalty(like))
    valid = f.capped(cap).is_valid() & method.is_valid()
    valid &= tolerance is None or tolerance.is_valid()
    past = no_past(options.history, options.max_steps, like)
    unsolved = Solution(empty, unknown, unknown, None, None, jnp.int32(Status.INVALID_INPUT), *past)
    first = _Pass(unsolved, empty, empty, cap, unknown, valid)
    solution = repeat(lambda last: last.goes_on, one_pass, first, _MAX_PASSES).solution
    void = (solution.status == Status.INVALID_INPUT) | (solution.status == Status.INFEASIBLE)
    return solution.replace(point=solution.point & ~void)


def _prepare(
    f: SetFunction, last: _Pass, like: Array, tolerance: Any, minimizer: str, options: Options
) -> tuple[LevelSets, ActiveSet, Array]:
    """The problem that the last pass leaves, its start, and the ℓ1 size of its vertices."""
    capped = f.capped(last.cap)
    restriction = Restriction(capped, last.inside, last.outside)

    # One call of the oracle gives the start, and two opposite vertices for `Domain.frame`'s rule.
    direction = jnp.cos(jnp.arange(f.size, dtype=like.dtype))
    directions = jnp.outer(jnp.array([0, 1, -1], like.dtype), direction)
    vertices = jax.vmap(restriction.greedy)(directions)
    first, low, high = vertices
    origin = jnp.where(jnp.abs(low) > FAR * largest(high - low), low, 0)
    frame = Frame(origin, power_of_two(largest(vertices[1:] - origin[None])))
    view = DenseView(BasePolytope(restriction), frame, takes_notes=False)

    # f and its capped form differ by a constant on the sets that pay no capped penalty, such as
    # the last answer. That constant is taken as zero if it is infinite, or not yet known.
    at_inside, at_last = jax.vmap(capped.evaluate)(jnp.stack([last.inside, last.solution.point]))
    offset = last.solution.value - at_last
    offset = jnp.where(jnp.abs(offset) < greatest_penalty(like) / 2, offset, 0)
    problem = LevelSets(
        view,
        frame,
        options.max_steps,
        target=frame.enter(like),
        restriction=restriction,
        base=(offset + at_inside).astype(like.dtype),
        integer=f.is_integer(),
        tolerance=tolerance,
        minimizer=minimizer,
    )
    start = ActiveSet.of(view.adopt(first, like), options.capacity, like.dtype)
    return problem, start, norm(vertices[1:], 1)


def _certify(
    problem: LevelSets, found: LevelSet, excess: Array, stop: Array
) -> tuple[Array, Array]:
    """The status and the gap of a set for the user's function, under which it has this `excess`."""
    # If the set pays a capped penalty, the part that the cap removed adds to the gap.
    removed = (excess - problem.restriction.function.excess(found.mask)).astype(found.gap.dtype)
    gap = found.gap + jnp.where(removed > rounding(removed) * excess, removed, 0)
    if problem.tolerance is None:
        solved = _meets_default_tolerance(problem, found, gap)
    else:
        solved = gap <= problem.tolerance.allowance(found.value)
    status = certify(
        found.value,
        found.gap,
        valid=jnp.array(True),
        solved=solved & found.is_extreme & jnp.isfinite(excess),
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
    values, sizes = jax.vmap(f.evaluate)(sets), jax.vmap(f.magnitude)(sets)
    gain = jnp.maximum(jnp.maximum(values[1], values[2]) - values[0], 0)
    is_small = gap <= half_digits(gap) * found.size
    is_small &= (gap <= _MAX_RELATIVE_GAP * gain) | (gain <= rounding(gap) * largest(sizes))
    is_rounding = gap <= noise(gap) * sizes[0]
    return (gap == 0) | ~problem.is_exact(found.size) & (is_small | is_rounding)


def _next_cap(f: SetFunction, found: LevelSet, excess: Array) -> Array:
    """A limit on the penalties that changes no minimiser, since it is above the set's `excess`.

    It is no lower than the terms that cannot be capped, in whose rounding a penalty would vanish.
    """
    uncappable = Restriction(f.capped(jnp.zeros_like(found.size)), found.inside, found.outside)
    cap = jnp.maximum(2 * excess, norm(uncappable.greedy(found.x), 1)).astype(found.size.dtype)
    return jnp.minimum(jnp.where(cap > 0, cap, 1), greatest_penalty(cap))
