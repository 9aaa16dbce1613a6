"""The method protocol: a starting state and a step."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.module import Module
from jaxcara.core.status import RUNNING
from jaxcara.iteration.problem import Problem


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

    minds_room: ClassVar[bool] = False
    """Whether it deals with a full active set itself. If not, the loop compresses it or stops."""

    examines_start: ClassVar[bool] = True
    """False if `init` leaves the probe to the first `step`, so that it is compiled only once."""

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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if inspect.isfunction(step := vars(cls).get("step")):
            cls.step = _also_by_old_name(step)  # type: ignore[method-assign]

    def for_approximation(self) -> "Method":
        """This method with the defaults that `jc.caratheodory` gives it."""
        return self

    def for_kernel(self) -> "Method":
        """The method that this one stands for in a kernel's feature space."""
        raise TypeError(
            f"`method` is {type(self).__name__}, which cannot work through a kernel. "
            "Use Corrective() or MirrorDescent()."
        )

    def for_minimisation(self, like: Array) -> "Method":
        """The method that this one stands for on a general objective."""
        return self

    def specialise(self, problem: Problem) -> "Method":
        """The algorithm that this method stands for on the given problem."""
        return self

    def chunk_for(self, state: State) -> int:
        """`chunk`, if it depends on the sizes in the state or on the device."""
        return self.chunk

    def is_valid(self) -> Array:
        """Whether the method's traced options are in range."""
        return jnp.array(True)

    def init(self, problem: Any, start: Any, memory: Any) -> State:
        """The state at the active set `start`. `memory` is from `finish`, or `None`."""
        raise NotImplementedError

    def step(self, problem: Any, state: State, running: Array) -> State:
        """The next state. If not `running`, its point and weights must be those of `state`."""
        raise NotImplementedError

    def before_chunk(self, problem: Any, state: State, running: Array) -> State:
        """The same point, made ready for a chunk of steps. Rare work that branches goes here."""
        return state

    def finish(self, problem: Any, state: State) -> State:
        """The last state, with its atoms packed and with the memory that a warm start can use."""
        return state._replace(
            active=state.active and state.active.normalised().packed(), memory=None
        )


def _also_by_old_name(step: Callable[..., State]) -> Callable[..., State]:
    """Lets a caller pass `running` as `active=`, which is its name in release 0.1.0."""
    if "running" not in inspect.signature(step).parameters:
        return step

    @functools.wraps(step)
    def renaming(*arguments: Any, **named: Any) -> State:
        if "active" in named:
            named["running"] = named.pop("active")
        return step(*arguments, **named)

    return renaming
