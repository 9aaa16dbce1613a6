"""Certify: the stage that gives an answer its status. No other code says SUCCESS to a user."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import half_digits
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.primitives.reductions import dot


def certify(
    *figures: Array,
    valid: Array,
    solved: Any,
    stop: Any = Status.STALLED,
    infeasible: Any = False,
    inconsistent: Any = False,
) -> Array:
    """The status of an answer whose certificate has been computed afresh.

    Args:
        *figures: The value and the gap, which must be finite.
        valid: Whether the input was fit to solve.
        solved: Whether the gap meets the user's tolerance, or with none, the answer is settled.
        stop: Why the method ended. Its own belief that it succeeded counts for nothing.
        infeasible: Whether there is proof that no point meets the request.
        inconsistent: Whether there is proof that the oracle or the objective breaks its contract.
    """
    return first_status(
        (~valid | ~jnp.isfinite(sum(figures)), Status.INVALID_INPUT),
        (inconsistent, Status.INCONSISTENT),
        (infeasible, Status.INFEASIBLE),
        (solved, Status.SUCCESS),
        (stop == Status.SUCCESS, Status.STALLED),
        otherwise=stop,
    )


def contradicts(domain: Domain, direction: Array, point: Array) -> Array | bool:
    """Whether a user's oracle is clearly beaten in a direction, by points that it gave itself.

    One rival is `point`, which then has a negative gap. The other is the answer to the opposite
    direction, since an oracle that maximises can stop a method at once with a gap of zero.
    """
    if domain.has_trusted_oracle:
        return False
    vertex = lambda direction: domain.vertex(domain.best_atom(direction)).astype(point.dtype)
    best, worst = lax.map(vertex, jnp.stack([direction, -direction]))
    lead = jnp.maximum(dot(direction, best - point), dot(direction, best - worst))
    terms = dot(jnp.abs(direction), jnp.abs(best) + jnp.abs(worst) + jnp.abs(point))
    return lead > half_digits(point) * terms
