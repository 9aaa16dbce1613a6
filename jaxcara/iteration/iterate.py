"""Iterate: the stage that runs a method until it answers the question, stalls or runs out."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State

_WAIT = 128  # steps of crawling, between two tests for a wall


class _Run(NamedTuple):
    state: State
    record: "_Record"


def iterate(
    method: Method,
    problem: Problem,
    start: ActiveSet | Array,
    memory: Any = None,
    *,
    valid: Array,
    stops_early: bool = True,
    hands_over: bool = False,
    history: bool = False,
    progress: bool = False,
    past: Any = None,
) -> loop.Outcome[State]:
    """Runs a method on a problem.

    If `stops_early` is false, all the steps are taken and only the history reads the probes.
    If it `hands_over` to the polish, then a method that is only crawling stalls too.
    The other keywords are those of `loop.run`.
    """

    def step(run: _Run, running: Array) -> _Run:
        state = _typed(method.step(problem, run.state, running))
        _require_same_shapes(method, run.state, state)
        return _Run(state, record=run.record.after(state.probe, running))

    def report(run: _Run) -> loop.Report:
        state, record = run
        value, gap, solved = problem.judge(state.probe)
        nonzeros = jnp.sum(state.probe.point != 0, dtype=jnp.int32)
        support, status = state.active.size if state.active else nonzeros, state.status
        if stops_early:
            status = first_status(
                (~jnp.isfinite(value) | jnp.isnan(gap), Status.INVALID_INPUT),
                (solved, Status.SUCCESS),
                (record.is_stale(method.patience), Status.STALLED),
                (record.is_walled, Status.STALLED),
                (hands_over and record.crawl > problem.crawl_limit, Status.STALLED),
                otherwise=status,
            )
        return loop.Report(value, gap, support, status)

    def cheap_report(run: _Run) -> loop.Report:
        probe = run.state.probe
        return loop.Report(probe.value, probe.gap, jnp.int32(0), run.state.status)

    def ready(run: _Run, running: Array) -> _Run:
        state, record = run
        if problem.may_be_undefined and stops_early and not hands_over:
            is_due = running & (record.crawl >= _WAIT) & (record.crawl % _WAIT < (chunk or 1))
            walled = when(is_due, lambda: problem.is_walled(state.probe), record.is_walled)
            record = record._replace(is_walled=walled)
        return _Run(method.before_chunk(problem, state, running), record)

    state = _typed(method.init(problem, start, memory))
    chunk = method.chunk_for(state) if stops_early else None
    judges_seldom = problem.is_dear_to_judge and stops_early and not (history or progress)
    (state, _), status, steps, log = loop.run(
        step,
        report,
        _Run(state, record=_Record.of(state.probe)),
        valid=valid,
        max_steps=problem.max_steps,
        chunk=chunk,
        ready=ready,
        cheap_report=cheap_report if judges_seldom else None,
        examined=method.examines_start,
        history=history,
        progress=progress,
        past=past,
    )
    return loop.Outcome(method.finish(problem, state), status, steps, log)


def _require_same_shapes(method: Method, before: State, after: State) -> None:
    try:
        chex.assert_trees_all_equal_shapes(*(jax.tree.map(jnp.asarray, s) for s in (before, after)))
    except (AssertionError, ValueError) as error:
        name = type(method).__name__
        raise TypeError(f"{name}.step must return a state shaped like its input. {error}") from None


def _typed(state: State) -> State:
    return state._replace(status=jnp.asarray(state.status, jnp.int32))


class _Record(NamedTuple):
    """The best value and gap so far, and how long ago either improved.

    A method crawls while its gap has not yet fallen to a quarter of the last milestone.
    """

    value: Array
    gap: Array
    steps: Array
    idle: Array
    milestone: Array  # the gap when it last fell to a quarter
    crawl: Array  # the steps since
    is_walled: Array  # by values that are not finite

    @classmethod
    def of(cls, probe: Any) -> "_Record":
        zero = jnp.int32(0)
        return cls(
            probe.value,
            probe.gap,
            steps=zero,
            idle=zero,
            milestone=probe.gap,
            crawl=zero,
            is_walled=jnp.array(False),
        )

    def after(self, probe: Any, running: Array) -> "_Record":
        lower = probe.value < self.value - noise(probe.value) * jnp.abs(self.value)
        idle = jnp.where(lower | (probe.gap < self.gap), 0, self.idle + 1)
        value, gap = jnp.where(lower, probe.value, self.value), jnp.minimum(probe.gap, self.gap)
        passed = gap < self.milestone / 4
        milestone = jnp.where(passed, gap, self.milestone)
        crawl = jnp.where(passed, 0, self.crawl + 1)
        return _Record(value, gap, self.steps + running, idle, milestone, crawl, self.is_walled)

    def is_stale(self, patience: int | None) -> Array | bool:
        return patience is not None and self.idle > patience + self.steps // 4
