"""What the stages of every solver share: how they are compiled, and their static options."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import as_size
from jaxcara.core.numerics import opaque
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method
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
    run: Callable[..., T], options: Options, domain: Domain, like: Array, method: Method, *more: Any
) -> T:
    """Calls `run` with the other arguments, once `options` holds the size of the batch.

    It refuses a batch whose active sets cannot fit in memory.
    """

    def sized(domain: Domain, own: Any, copies: int, members: int) -> T:
        require_room(own[1], domain, own[0], options.capacity, members)
        return run(options._replace(copies=copies, members=members), domain, *own)

    return with_batch_sizes(sized, domain, (like, method, *more))


def without_derivative_if(is_void: Array, **fields: Any) -> dict[str, Any]:
    """The fields of a derivative's model, held constant for a member whose answer is NaN."""
    return jax.tree.map(lambda field: jnp.where(is_void, 0, field), fields)
