"""The method protocol: a starting state and a step."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.module import Module
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.methods.common.problem import Probe, Problem


class State(NamedTuple):
    """Where a method stands.

    Attributes:
        active: The current point as a convex combination, or `None` if the method keeps none.
        probe: The current point, examined.
        status: `RUNNING`, or the reason why the method can go no further.
        memory: Whatever else the method carries from step to step.
    """

    active: Any
    probe: Probe
    status: Array
    memory: Any = None


class Method(Module):
    """An algorithm. The loop counts its steps, decides when to stop, and keeps the history."""

    chunk: ClassVar[int] = 8
    """Steps between two checks for termination. Few if steps are dear, many if cheap."""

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
        return state._replace(active=state.active.normalised().packed(), memory=None)


def iterate(
    method: Method,
    problem: Problem,
    start: ActiveSet | Array,
    memory: Any = None,
    *,
    valid: Array,
    stops_early: bool = True,
    history: bool = False,
) -> loop.Outcome[State]:
    """Runs a method on a problem.

    If `stops_early` is false, all the steps are taken and only the history reads the probes.
    """

    def report(state: State) -> loop.Report:
        value, gap, solved = problem.judge(state.probe)
        support = jnp.int32(0) if state.active is None else state.active.size
        status = state.status
        if stops_early:
            broken = ~jnp.isfinite(value) | jnp.isnan(gap)
            status = first_status(
                (broken, Status.INVALID_INPUT), (solved, Status.SUCCESS), otherwise=status
            )
        return loop.Report(value, gap, support, status)

    outcome = loop.run(
        lambda state, active: method.step(problem, state, active),
        report,
        method.init(problem, start, memory),
        valid=valid,
        max_steps=problem.max_steps,
        chunk=method.chunk if stops_early else None,
        history=history,
    )
    return outcome._replace(state=method.finish(problem, outcome.state))


def running() -> Array:
    """The status of a state that can go on."""
    return jnp.int32(RUNNING)
