"""The method protocol: a starting state and a step."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.module import Module
from jaxcara.core.numerics import epsilon
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.methods.common.problem import Problem


class State(NamedTuple):
    """Where a method stands.

    Attributes:
        active: The current point as a convex combination, or `None` if the method keeps none.
        probe: The current point, examined. For a smooth problem this is a `Probe`. The loop reads
            only its `point`, `value` and `gap`.
        status: `RUNNING`, or the reason why the method can go no further.
        memory: Whatever else the method carries from step to step.
    """

    active: Any
    probe: Any
    status: Any = RUNNING
    memory: Any = None


class Method(Module):
    """An algorithm. The loop counts its steps, decides when to stop, and keeps the history."""

    chunk: ClassVar[int] = 8
    """Steps between two checks for termination. Few if steps are dear, many if cheap."""

    patience: ClassVar[int | None] = None
    """It stalls after this many steps, plus a quarter of all, with no better value or gap."""

    keeps_atoms: ClassVar[bool] = True
    """Whether the point is held as an active set. If not, `init` starts from a plain point."""

    reads_atoms: ClassVar[bool] = True
    """False if it only records atoms, and so can do without when the problem needs none."""

    is_nonsmooth: ClassVar[bool] = False
    """Whether it is for `jc.minimize_nonsmooth`."""

    is_finite: ClassVar[bool] = False
    """Whether it reaches the exact answer on a polytope, and then stops by itself."""

    averages: ClassVar[bool] = False
    """Whether the answer is a mean of one pick per step, so that a budget counts picks."""

    optimises_weights: ClassVar[bool] = True
    """False if the weights follow a schedule, which gives them no derivative."""

    independent_atoms: ClassVar[bool] = False
    """Whether the atoms stay affinely independent, by means of a square factor."""

    uses_gram: ClassVar[bool] = False
    """Whether a Gram matrix speeds up Euclidean problems."""

    def for_approximation(self) -> "Method":
        """This method with the defaults that `jc.caratheodory` gives it."""
        return self

    def for_minimisation(self, like: Array) -> "Method":
        """The method that this one stands for on a general objective."""
        return self

    def specialise(self, problem: Problem) -> "Method":
        """The algorithm that this method stands for on the given problem."""
        return self

    def is_valid(self) -> Array:
        """Whether the method's traced options are in range."""
        return jnp.array(True)

    def init(self, problem: Any, start: Any, memory: Any) -> State:
        """The state at the active set `start`. `memory` is from `finish`, or `None`."""
        raise NotImplementedError

    def step(self, problem: Any, state: State, active: Array) -> State:
        """The next state. If not `active`, its point and weights must be those of `state`."""
        raise NotImplementedError

    def finish(self, problem: Any, state: State) -> State:
        """The last state, with its atoms packed and with the memory that a warm start can use."""
        return state._replace(
            active=state.active and state.active.normalised().packed(), memory=None
        )


def iterate(
    method: Method,
    problem: Problem,
    start: ActiveSet | Array,
    memory: Any = None,
    *,
    valid: Array,
    stops_early: bool = True,
    history: bool = False,
    progress: bool = False,
) -> loop.Outcome[State]:
    """Runs a method on a problem.

    If `stops_early` is false, all the steps are taken and only the history reads the probes.
    """

    def step(carry: tuple[State, _Record], active: Array) -> tuple[State, _Record]:
        state = _typed(method.step(problem, carry[0], active))
        return state, carry[1].after(state.probe)

    def report(carry: tuple[State, _Record]) -> loop.Report:
        state, record = carry
        value, gap, solved = problem.judge(state.probe)
        nonzeros = jnp.sum(state.probe.point != 0, dtype=jnp.int32)
        support, status = state.active.size if state.active else nonzeros, state.status
        if stops_early:
            status = first_status(
                (~jnp.isfinite(value) | jnp.isnan(gap), Status.INVALID_INPUT),
                (solved, Status.SUCCESS),
                (record.is_stale(method.patience), Status.STALLED),
                otherwise=status,
            )
        return loop.Report(value, gap, support, status)

    state = _typed(method.init(problem, start, memory))
    (state, _), status, steps, log = loop.run(
        step,
        report,
        (state, _Record(state.probe.value, state.probe.gap, jnp.int32(0), jnp.int32(0))),
        valid=valid,
        max_steps=problem.max_steps,
        chunk=method.chunk if stops_early else None,
        history=history,
        progress=progress,
    )
    return loop.Outcome(method.finish(problem, state), status, steps, log)


def _typed(state: State) -> State:
    return state._replace(status=jnp.asarray(state.status, jnp.int32))


class _Record(NamedTuple):
    """The best value and gap so far, and how long ago either improved."""

    value: Array
    gap: Array
    steps: Array
    idle: Array

    def after(self, probe: Any) -> "_Record":
        lower = probe.value < self.value - 8 * epsilon(probe.value) * jnp.abs(self.value)
        idle = jnp.where(lower | (probe.gap < self.gap), 0, self.idle + 1)
        value, gap = jnp.where(lower, probe.value, self.value), jnp.minimum(probe.gap, self.gap)
        return _Record(value, gap, self.steps + 1, idle)

    def is_stale(self, patience: int | None) -> Array | bool:
        return patience is not None and self.idle > patience + self.steps // 4
