"""Iterate: the stage that runs a method until it meets its goal, stalls or runs out of steps."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.stalling import Progress
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits

PATIENCE = 50  # The usual `Stepping.patience` of a method that has a line search.
_CHECK_INTERVAL = 128  # Steps of slow progress between two checks for an undefined objective.


class _Run(NamedTuple):
    """A method's state, and what the loop knows about its progress."""

    state: State
    steps: Array
    any_gain: Progress  # counts the steps since the value or the gap last improved
    fast_gain: Progress  # counts the steps since the gap last fell to a quarter
    is_blocked: Array  # whether the objective was found to be undefined just ahead


def iterate(
    method: Method,
    problem: Problem,
    start: ActiveSet | Array,
    memory: Any = None,
    *,
    valid: Array,
    stops_early: bool = True,
    stops_if_slow: bool = False,
    history: bool = False,
    progress: bool = False,
    past: Any = None,
) -> loop.Outcome[State]:
    """Runs a method on a problem.

    If `stops_early` is false, all the steps are taken and only the history reads the probes.
    If it `stops_if_slow`, then a method that converges too slowly stalls, so that the polish can
    take over. The other keywords are those of `loop.run`.
    """
    stepping, ends_by_itself = Stepping.of(method), stops_if_slow or Traits.of(method).is_finite

    def step(run: _Run, running: Array) -> _Run:
        state = _typed(method.step(problem, run.state, running))
        _require_same_shapes(method, run.state, state)
        value, gap = state.probe.value, state.probe.gap
        any_gain = run.any_gain.after((value, value - noise(value) * jnp.abs(value)), (gap, gap))
        fast_gain = run.fast_gain.after((gap, gap / 4))
        return _Run(state, run.steps + jnp.int32(running), any_gain, fast_gain, run.is_blocked)

    def report(run: _Run) -> loop.Report:
        state, patience = run.state, stepping.patience
        value, gap, solved = problem.judge(state.probe)
        nonzeros = jnp.sum(state.probe.point != 0, dtype=jnp.int32)
        support, status = state.active.size if state.active else nonzeros, state.status
        if stops_early:
            stalled = run.is_blocked
            stalled |= patience is not None and run.any_gain.is_slow(patience + run.steps // 4)
            stalled |= stops_if_slow and run.fast_gain.is_slow(problem.crawl_limit)
            status = first_status(
                (~jnp.isfinite(value) | jnp.isnan(gap), Status.INVALID_INPUT),
                (solved, Status.SUCCESS),
                (stalled, Status.STALLED),
                otherwise=status,
            )
        return loop.Report(value, gap, support, status)

    def cheap_report(run: _Run) -> loop.Report:
        probe = run.state.probe
        return loop.Report(probe.value, probe.gap, jnp.int32(0), run.state.status)

    def before_chunk(run: _Run, running: Array) -> _Run:
        if problem.may_be_undefined and stops_early and not ends_by_itself:
            idle, check = run.fast_gain.idle, lambda: problem.is_walled(run.state.probe)
            is_due = running & (idle >= _CHECK_INTERVAL) & (idle % _CHECK_INTERVAL < (chunk or 1))
            run = run._replace(is_blocked=when(is_due, check, run.is_blocked))
        return run._replace(state=stepping.before_chunk(problem, run.state, running))

    state = _typed(method.init(problem, start, memory))
    value, gap = state.probe.value, state.probe.gap
    gains = Progress.start(value, gap), Progress.start(gap / 4)
    chunk = stepping.chunk_for(state) if stops_early else None
    judges_seldom = problem.is_dear_to_judge and stops_early and not (history or progress)
    outcome = loop.run(
        step,
        report,
        _Run(state, jnp.int32(0), *gains, is_blocked=jnp.array(False)),
        valid=valid,
        max_steps=problem.max_steps,
        chunk=chunk,
        before_chunk=before_chunk,
        cheap_report=cheap_report if judges_seldom else None,
        examined=stepping.examines_start,
        history=history,
        progress=progress,
        past=past,
    )
    return loop.Outcome(method.finish(problem, outcome.state.state), *outcome[1:])


def _require_same_shapes(method: Method, before: State, after: State) -> None:
    try:
        chex.assert_trees_all_equal_shapes(*(jax.tree.map(jnp.asarray, s) for s in (before, after)))
    except (AssertionError, ValueError) as error:
        name = type(method).__name__
        raise TypeError(f"{name}.step must return a state shaped like its input. {error}") from None


def _typed(state: State) -> State:
    return state._replace(status=jnp.asarray(state.status, jnp.int32))
