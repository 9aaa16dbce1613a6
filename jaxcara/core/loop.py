"""The one loop that every iterative solver runs."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.batching import any_in_batch
from jaxcara.core.memory import require_memory
from jaxcara.core.numerics import apply_times
from jaxcara.core.progress_bar import Bar
from jaxcara.core.solution import History
from jaxcara.core.status import RUNNING, Status, first_status

S = TypeVar("S")


class Report(NamedTuple):
    """What the loop needs to know about a state. The status is `RUNNING` to go on."""

    value: Array
    gap: Array
    support: Array
    status: Array


class Outcome(NamedTuple, Generic[S]):
    """The last state of a run, and how it got there."""

    state: S
    status: Array
    steps: Array
    history: History | None


def run(
    step: Callable[[S, Array], S],
    report: Callable[[S], Report],
    state: S,
    *,
    valid: Array,
    max_steps: int,
    chunk: int | None,
    before_chunk: Callable[[S, Array], S] = lambda state, running: state,
    cheap_report: Callable[[S], Report] | None = None,
    examined: bool = True,
    history: bool = False,
    progress: bool = False,
    past: tuple[Array, History | None] | None = None,
) -> Outcome[S]:
    """Steps until `report` gives a status, or the steps run out.

    Args:
        step: Maps `(state, running)` to the next state. A batch member that is not running has
            finished, and its answer must come back unchanged. Leaving that to the method lets it
            update large buffers in place, where a `select` here would copy them.
        report: Describes a state. It is called after every step, so it must be cheap. XLA
            deletes whatever part of it nothing reads.
        state: The starting state. Examining it is step 1.
        valid: Whether the input is fit to run on. If not, the member takes no step.
        max_steps: The most steps to take.
        chunk: How many steps to scan between two checks on whether all members have finished.
            Each check makes a GPU wait for the host. `None` scans all the steps at once.
        before_chunk: Like `step`, but called before each chunk, where a wait costs little more.
        cheap_report: A cheaper stand-in for `report`, which is then called only after each chunk.
        examined: If false, the starting state has nothing to report, and `step` takes step 1.
        history: Whether to record every report.
        progress: Whether to show a progress bar.
        past: The steps and history of an earlier run, which this one continues.
    """
    bar = Bar(max_steps) if progress else None

    def record(outcome: Outcome[S], state: S, now: Report, running: Array) -> Outcome[S]:
        log = outcome.history
        if log is not None:
            row = jnp.where(running, outcome.steps, max_steps)
            entry = History(now.value, now.gap, now.support)
            log = jax.tree.map(lambda past, new: past.at[row].set(new, mode="drop"), log, entry)
        steps = outcome.steps + jnp.int32(running)
        if bar is not None:
            bar.update(steps, now.gap, running)
        status = first_status(
            (~running, outcome.status),
            (now.status != RUNNING, now.status),
            (steps >= max_steps, Status.MAX_STEPS),
        )
        return Outcome(state, status, steps, log)

    def advance(outcome: Outcome[S], describe: Callable[[S], Report]) -> Outcome[S]:
        running = outcome.status == RUNNING
        state = step(outcome.state, running)
        return record(outcome, state, describe(state), running)

    def scan(outcome: Outcome[S], length: int) -> Outcome[S]:
        outcome = outcome._replace(state=before_chunk(outcome.state, outcome.status == RUNNING))
        if length == 1:
            return advance(outcome, report)
        outcome = apply_times(lambda now: advance(now, cheap_report or report), outcome, length)
        if cheap_report is None:
            return outcome
        status = jnp.where(outcome.status == RUNNING, report(outcome.state).status, outcome.status)
        return outcome._replace(status=status)

    now = (report if examined else cheap_report or report)(state)
    past = past or no_past(history, max_steps, now.value)
    start = Outcome(state, first_status((~valid, Status.INVALID_INPUT)), *past)
    if examined:
        start = record(start, state, now, valid)
    if chunk is None:
        outcome = scan(start, max_steps - examined)
    else:  # bounded, because `record` ends every member at `max_steps`
        goes_on = lambda outcome: any_in_batch(outcome.status == RUNNING)
        outcome = lax.while_loop(goes_on, lambda outcome: scan(outcome, chunk), start)
    if bar is not None:
        bar.close(outcome.steps, report(outcome.state).gap)
    return outcome


def no_past(history: bool, max_steps: int, like: Array) -> tuple[Array, History | None]:
    """The steps and history before any run."""
    if not history:
        return jnp.int32(0), None
    size = 2 * (2 * like.dtype.itemsize + 4) * max_steps  # in the loop, and in the result
    require_memory(size, "The history", "Lower `max_steps`.")
    blank = jnp.full(max_steps, jnp.nan, like.dtype)
    return jnp.int32(0), History(blank, blank, jnp.zeros(max_steps, jnp.int32))
