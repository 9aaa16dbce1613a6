"""What the iterative solvers share: their static options, and the way from input to solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import as_size
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach, opaque
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method
from jaxcara.pipeline.sizing import require_room
from jaxcara.primitives.reductions import all_finite


class Options(NamedTuple):
    """The options that are part of the compiled program.

    `capacity` counts slots for atoms. A method `hands_over` to the polish unless the user named it.
    A batch has `members` solves, on `copies` distinct domains.
    """

    max_steps: int
    history: bool
    progress: bool
    capacity: int = 0
    hands_over: bool = False
    copies: int = 1
    members: int = 1

    @classmethod
    def read(cls, max_steps: Any, history: Any, progress: Any) -> "Options":
        return cls(as_size("max_steps", max_steps), bool(history), bool(progress))

    @property
    def watching(self) -> dict[str, Any]:
        """The keywords that `iterate` takes from here."""
        return {"history": self.history, "progress": self.progress}


@functools.partial(jax.jit, static_argnames=("run", "model", "options"))
def solve_differentiably(
    run: Callable[..., tuple[Solution, Any]],
    model: Callable[..., tuple[Array, Array, Any]],
    options: Options,
    objective: Any,
    domain: Domain,
    like: Array,
    method: Method,
    *more: Any,
) -> Solution:
    """Solves with no derivative in sight, then attaches one to the answer.

    Args:
        run: Takes the arguments from `options` on. Returns a solution, and whatever `model` must
            know about it.
        model: Maps `(objective, domain, that)` to the point, the value and the dual point, as
            smooth functions of the first two near the answer.
        options: The static options.
        objective: A pytree.
        domain: The domain.
        like: An array with the shape and dtype of a point.
        method: The method.
        *more: More arguments for `run`.
    """
    objective, domain = opaque((objective, domain))

    def plan(domain: Domain, own: Any, copies: int, members: int) -> tuple[Solution, Any]:
        objective, like, method, *more = own
        require_room(method, domain, like, options.capacity, members)
        return run(
            options._replace(copies=copies, members=members), objective, domain, like, method, *more
        )

    own = (objective, jnp.zeros_like(like), method, *more)
    solution, found = with_batch_sizes(plan, *detach((domain, own)))
    answer = (solution.point, solution.value, solution.dual)
    point, value, dual = with_derivative(answer, model, objective, domain, found)
    solution = solution.replace(point=point, value=value, dual=dual)
    return concluded(solution, domain, objective)


def concluded(solution: Solution, domain: Domain, data: Any) -> Solution:
    """The solution, with any failure that the domain explains put down to it."""
    is_open = domain.is_valid() & ~domain.is_bounded() & ~solution.success & all_finite(data)
    solution = solution.replace(
        status=first_status((is_open, Status.UNBOUNDED), otherwise=solution.status),
        gap=jnp.where(is_open, jnp.inf, solution.gap),
    )
    return solution.voided(domain.is_empty() & domain.is_valid())
