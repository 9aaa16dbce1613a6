"""What the stages of every solver share: how they are compiled, and their static options."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Frame, Scaling
from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import as_size
from jaxcara.core.loop import Outcome
from jaxcara.core.module import Module
from jaxcara.core.numerics import opaque
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.pipeline.certify import Validity
from jaxcara.pipeline.sizing import require_room

T = TypeVar("T")


class Options(NamedTuple):
    """The options that are part of the compiled program.

    Attributes:
        max_steps: The most steps.
        history: Whether to record every step.
        progress: Whether to show a progress bar.
        capacity: The number of slots for atoms.
        stops_if_slow: Whether a slow method may leave the rest to the polish. It may unless the
            user named it.
        may_be_unbounded: Whether the domain may have a box with an infinite bound.
        copies: The number of distinct domains in the batch.
        members: The number of solves in the batch.
    """

    max_steps: int
    history: bool
    progress: bool
    capacity: int = 0
    stops_if_slow: bool = False
    may_be_unbounded: bool = False
    copies: int = 1
    members: int = 1

    @classmethod
    def read(cls, max_steps: Any, history: Any, progress: Any) -> "Options":
        return cls(as_size("max_steps", max_steps), bool(history), bool(progress))

    @property
    def reporting(self) -> dict[str, Any]:
        """The keywords that `iterate` takes from here."""
        return {"history": self.history, "progress": self.progress}


class Run(Module):
    """What one stage hands to the next. It holds none of the user's arrays, which may be large.

    Attributes:
        answer: The answer so far, in the coordinates of `frame`.
        outcome: How the method ended. Its state is only the memory for a warm start.
        validity: What is known about the input.
        frame: The coordinates that the method worked in.
    """

    answer: Any
    outcome: Outcome
    validity: Validity
    frame: Frame


R = TypeVar("R", bound=Run)


def stage(function: Callable[..., T]) -> Callable[..., T]:
    """Compiles one stage of a solver. Its keywords are static, and its other arguments pytrees."""

    @functools.wraps(function)
    def compiled(*inputs: Any, **settings: Any) -> T:
        return function(*opaque(inputs), **settings)

    return jax.jit(compiled, static_argnames=inspect.getfullargspec(function).kwonlyargs)


def for_batch(
    run: Callable[..., R], options: Options, domain: Domain, like: Array, method: Method, *more: Any
) -> R:
    """Calls `run(options, domain, frame, like, method, *more)`, once the batch's size is known.

    The `options` get that size, and a batch whose active sets cannot fit is refused. A method with
    atoms gets a frame in which the domain is near the origin and of unit size. One that projects
    needs the domain's own coordinates.
    """

    def sized(shared: Any, own: Any, copies: int, members: int) -> R:
        require_room(own[1], shared[0], own[0], options.capacity, members)
        return run(options._replace(copies=copies, members=members), *shared, *own)

    zeros, has_atoms = jnp.zeros(like.shape, like.dtype), Traits.of(method).keeps_atoms
    frame = Scaling.of(domain).frame(zeros) if has_atoms else Frame.identity(zeros)
    # Every result comes back batched. The frame must not, so that members share the framed domain.
    return with_batch_sizes(sized, (domain, frame), (like, method, *more)).replace(frame=frame)


def without_derivative_if(is_nan: Array, **fields: Any) -> dict[str, Any]:
    """The fields of a derivative's model, held constant for a member whose answer is NaN."""
    return jax.tree.map(lambda field: jnp.where(is_nan, 0, field), fields)
