"""Working sets: the iterate stage, for a sparse answer among very many candidates.

    price every candidate once
    solve over the best of them, and those in use
    repeat, until the certificate holds for them all

The candidates are the rows of a table of vertices, or the coordinates of an ℓ1 ball.

Reference:
    Johnson and Guestrin, "Blitz: A Principled Meta-Algorithm for Scaling Sparse Optimization".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import matmul, select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import Status, has_ended
from jaxcara.domains.hull import ConvexHull
from jaxcara.iteration.corral import Corral, size_in_use
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Probe, Problem, Tolerance
from jaxcara.iteration.protocol import Method, State
from jaxcara.primitives.reductions import argmin, best_of_groups, norm
from jaxcara.primitives.sort import top_indices

_GAP_SHARE = 0.1  # A round ends at this share of the whole problem's gap.
_MAX_FILL = 0.9  # A working set is crowded once this share of its coordinates are not zero.
_MAX_CROWDED = 4  # After this many crowded rounds in a row, the method takes all coordinates.


class _Rows(NamedTuple):
    outcome: loop.Outcome[State]
    candidates: Array
    progress: Progress
    goes_on: Array


def iterate_on_rows(
    method: Method, problem: Problem, start: ActiveSet, memory: Any, size: int, *, valid: Array
) -> loop.Outcome[State]:
    """`iterate`, for a method with a corral, on `size` rows of the domain's table at a time."""
    table, slots = problem.domain.vertex_table(), jnp.arange(start.capacity, dtype=jnp.int32)
    assert table is not None

    def solve(before: loop.Outcome[State], candidates: Array, running: Array) -> tuple[Any, Array]:
        rows = jnp.concatenate([before.state.active.atoms, candidates])
        part = problem.replace(domain=ConvexHull(table[rows]))
        held, past = before.state.active.replace(atoms=slots), (before.steps, None)
        after = iterate(method, part, held, before.state.memory, valid=running, past=past)
        active, estimate = after.state.active, Estimate.of_probe(part, after.state.probe)
        active = active.replace(atoms=jnp.where(active.occupied, rows[active.atoms], 0))
        return after._replace(state=after.state._replace(active=active, probe=estimate)), rows

    def one_round(now: _Rows, running: Array) -> _Rows:
        outcome, rows = solve(now.outcome, now.candidates, running)
        estimate = outcome.state.probe
        scores = matmul(table, estimate.predicted_gradient)
        estimate = estimate.for_atom(problem, argmin(scores))
        point, value, gradient, atom, gap = estimate[:5]

        # Another round needs a better row than those of this one, and this one must have gained.
        progress = now.progress.after((value, value), (gap, gap / 2))
        extent = size_in_use(outcome.state.memory, outcome.state.active.weights) + norm(point)
        is_zero = problem.is_euclidean & (norm(gradient) <= noise(point) * extent)
        promises = ~progress.is_slow(0) & ~is_zero & (scores[atom] < jnp.min(scores[rows]))
        is_open = has_ended(outcome.status) & ~problem.judge(estimate).solved & promises
        status = jnp.where(is_open, jnp.int32(Status.MAX_STEPS), outcome.status)
        outcome = outcome._replace(state=outcome.state._replace(probe=estimate), status=status)
        goes_on = is_open & (outcome.steps < problem.max_steps)
        return select(running, _Rows(outcome, best_of_groups(scores, size), progress, goes_on), now)

    # No prices are known yet, so the first candidates are spread evenly.
    spread = jnp.arange(size, dtype=jnp.int32) * (len(table) // size)
    point, infinity = problem.domain.combine(start.atoms, start.weights), jnp.inf + start.weights[0]
    corral = Corral.of(problem.domain, start, None)[0]
    if isinstance(memory, Corral) and memory.factor.shape == corral.factor.shape:
        corral = memory
    invalid, zero = jnp.int32(Status.INVALID_INPUT), jnp.int32(0)
    state = State(start, Estimate.placeholder(problem, point), invalid, corral)
    first = _Rows(
        loop.Outcome(state, invalid, zero, None), spread, Progress.start(infinity, infinity), valid
    )
    return repeat(lambda now: now.goes_on, one_round, first, problem.max_steps).outcome


class _Coordinates(NamedTuple):
    probe: Probe
    steps: Array
    crowded: Array  # the crowded rounds in a row. Each is solved more accurately than the last
    goes_on: Array


def approach_on_coordinates(
    method: Method,
    problem: Any,
    start: Array,
    restrict: Callable[[Array], Any],
    size: int,
    *,
    valid: Array,
    stops_if_slow: bool,
) -> tuple[Array, Array]:
    """A point for a projecting method to go on from, and the steps that it took.

    That is the answer, unless it has too many nonzeros. `restrict` maps `size` coordinates to the
    problem in which all the others are zero.
    """
    is_sparse = lambda point: jnp.sum(point != 0) < _MAX_FILL * size
    solve = functools.partial(iterate, method, stops_if_slow=stops_if_slow)

    def one_round(now: _Coordinates, running: Array) -> _Coordinates:
        point, _, gradient, _, gap = now.probe
        chosen = top_indices(jnp.where(point != 0, jnp.inf, jnp.abs(gradient)), size)
        floor = gap * jnp.asarray(_GAP_SHARE, gap.dtype) ** (1 + now.crowded)
        goal = Tolerance(problem.tolerance.absolute / 2, problem.tolerance.relative / 2, floor)
        part = restrict(chosen).replace(tolerance=goal)
        state, stop, steps, _ = solve(part, point[chosen], valid=running, past=(now.steps, None))
        probe = problem.probe(jnp.zeros_like(point).at[chosen].set(state.probe.point))
        may_continue = (stop == Status.STALLED) & (steps < problem.crawl_limit)
        may_continue &= probe.value < now.probe.value
        crowded = jnp.where(is_sparse(probe.point), 0, now.crowded + 1)
        goes_on = ((stop == Status.SUCCESS) | may_continue) & ~problem.judge(probe).solved
        goes_on &= (crowded < _MAX_CROWDED) & (steps < problem.max_steps)
        return select(running, _Coordinates(probe, steps, crowded, goes_on), now)

    probe, zero = problem.probe(start), jnp.int32(0)
    first = _Coordinates(probe, zero, zero, valid & is_sparse(start) & ~problem.judge(probe).solved)
    last = repeat(lambda now: now.goes_on, one_round, first, problem.max_steps)
    return last.probe.point, jnp.maximum(last.steps - 1, 0)  # the method examines it once more
