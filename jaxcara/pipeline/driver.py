"""What the stages of every solver share: how they are compiled, and their static options."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Frame, Scaling
from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import as_size
from jaxcara.core.numerics import opaque
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method, Traits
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
        copies: The number of distinct domains in the batch.
        members: The number of solves in the batch.
    """

    max_steps: int
    history: bool
    progress: bool
    capacity: int = 0
    stops_if_slow: bool = False
    copies: int = 1
    members: int = 1

    @classmethod
    def read(cls, max_steps: Any, history: Any, progress: Any) -> "Options":
        return cls(as_size("max_steps", max_steps), bool(history), bool(progress))

    @property
    def watching(self) -> dict[str, Any]:
        """The keywords that `iterate` takes from here."""
        return {"history": self.history, "progress": self.progress}


def stage(function: Callable[..., T]) -> Callable[..., T]:
    """Compiles one stage of a solver. Its first argument is static, and the others are pytrees."""

    @functools.wraps(function)
    def compiled(settings: Any, *inputs: Any) -> T:
        return function(settings, *opaque(inputs))

    return jax.jit(compiled, static_argnums=0)


def for_batch(
    run: Callable[..., tuple[Any, ...]],
    options: Options,
    domain: Domain,
    like: Array,
    method: Method,
    *more: Any,
) -> tuple[Any, ...]:
    """Calls `run(options, domain, frame, like, method, *more)`, and returns `(frame, *results)`.

    The `options` are told the size of the batch, which is refused if its active sets cannot fit.

    The frame holds the coordinates to work in. A method with atoms works near the origin and at unit
    size, and one that projects needs the domain's own coordinates. Members with one domain share
    the frame, and so any copy of that domain's arrays.
    """

    def sized(shared: Any, own: Any, copies: int, members: int) -> tuple[Any, ...]:
        require_room(own[1], shared[0], own[0], options.capacity, members)
        return run(options._replace(copies=copies, members=members), *shared, *own)

    zeros = jnp.zeros(like.shape, like.dtype)
    frame = (
        Scaling.of(domain).frame(zeros) if Traits.of(method).keeps_atoms else Frame.identity(zeros)
    )
    return frame, *with_batch_sizes(sized, (domain, frame), (like, method, *more))


def without_derivative_if(is_void: Array, **fields: Any) -> dict[str, Any]:
    """The fields of a derivative's model, held constant for a member whose answer is NaN."""
    return jax.tree.map(lambda field: jnp.where(is_void, 0, field), fields)
