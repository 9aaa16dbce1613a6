"""The method protocol: a starting state and a step."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities.record import DEFAULT, Capable, Record, look_up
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


class Method(Capable):
    """An algorithm. The loop counts its steps, decides when to stop, and keeps the history.

    A subclass implements `init` and `step`. `capabilities` may return `Traits` and `Stepping`, to
    tell solvers what kind of method it is and how to run it.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if inspect.isfunction(step := vars(cls).get("step")):
            cls.step = _also_by_old_name(step)  # type: ignore[method-assign]

    def specialise(self, problem: Problem) -> "Method":
        """The algorithm that this method stands for on the given problem."""
        return self

    def is_valid(self) -> Array:
        """Whether the method's traced options are in range."""
        return jnp.array(True)

    def init(self, problem: Any, start: Any, memory: Any) -> State:
        """The state at the active set `start`. `memory` is from `finish`, or `None`."""
        raise NotImplementedError

    def step(self, problem: Any, state: State, running: Array) -> State:
        """The next state. If not `running`, its point and weights must be those of `state`."""
        raise NotImplementedError

    def finish(self, problem: Any, state: State) -> State:
        """The last state, with its atoms packed and with the memory that a warm start can use."""
        return state._replace(
            active=state.active and state.active.normalised().packed(), memory=None
        )


@dataclasses.dataclass(frozen=True)
class Traits(Record):
    """What kind of method it is, and which method it stands for in each solver."""

    keeps_atoms: bool = True
    """Whether the point is held as an active set. If not, `init` starts from a plain point."""

    reads_atoms: bool = True
    """False if it only records atoms, and so can do without when the problem needs none."""

    independent_atoms: bool = False
    """Whether the atoms stay affinely independent, by means of a square factor."""

    manages_capacity: bool = False
    """Whether it deals with a full active set itself. If not, the loop compresses it or stops."""

    is_nonsmooth: bool = False
    """Whether it is for `jc.minimize_nonsmooth`."""

    is_finite: bool = False
    """Whether it reaches the exact answer on a polytope, and then stops by itself."""

    averages: bool = False
    """Whether the answer is a mean of one atom per step, so that a budget counts steps."""

    optimises_weights: bool = True
    """False if the weights follow a schedule, which gives them no derivative."""

    uses_gram: bool = False
    """Whether a Gram matrix speeds up Euclidean problems."""

    for_approximation: Callable[[], Method] = DEFAULT
    """Returns the method with the defaults that `jc.caratheodory` gives it."""

    for_kernel: Callable[[], Method] = DEFAULT
    """Returns the method that it stands for in a kernel's feature space. By default it raises."""

    for_minimisation: Callable[[Array], Method] = DEFAULT
    """Maps an example point to the method that it stands for on a general objective."""

    @classmethod
    def of(cls, method: Method) -> "Traits":
        """The method's record, with its defaults filled in."""
        return look_up(cls, method)

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        return {
            "for_approximation": lambda method: method,
            "for_kernel": _refuse_kernel,
            "for_minimisation": lambda method, like: method,
        }


@dataclasses.dataclass(frozen=True)
class Stepping(Record):
    """How the loop runs a method: in chunks of steps, with a check for termination after each."""

    chunk: int = 8
    """The steps in a chunk. It should be small if steps are expensive, and large if cheap."""

    patience: int | None = None
    """It stalls after this many steps, plus a quarter of all, with no better value or gap."""

    examines_start: bool = True
    """False if `init` leaves the probe to the first `step`, so that it is compiled only once."""

    chunk_for: Callable[[State], int] = DEFAULT
    """Maps the first state to `chunk`, if that depends on its sizes or on the device."""

    before_chunk: Callable[[Any, State, Array], State] = DEFAULT
    """Maps `(problem, state, running)` to the same point, made ready for a chunk of steps. Rare
    work that needs a branch goes here."""

    @classmethod
    def of(cls, method: Method) -> "Stepping":
        """The method's record, with its defaults filled in."""
        return look_up(cls, method)

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        return {
            "chunk_for": lambda method, state: Stepping.of(method).chunk,
            "before_chunk": lambda _, problem, state, running: state,
        }


def _refuse_kernel(method: Method) -> Method:
    raise TypeError(
        f"`method` is {type(method).__name__}, which cannot work through a kernel. "
        "Use Corrective() or MirrorDescent()."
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
