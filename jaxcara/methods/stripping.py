"""Writes a point of {x ≥ 0 : Ax = b} over vertices, by stripping them off one at a time.

What is left of the point is always a multiple of a point of the domain. So while anything is left,

    v ← a vertex within the support of what is left, whose least entry there is nearly greatest
    w ← the most of v that can be taken away, which empties an entry

Taking the greatest least entry is the bottleneck rule. A linear oracle comes close to it with the
costs 1/leftᵖ for a large p. Among the vertices that tie, these also spare the other small entries,
which leaves more for the later vertices.

Reference:
    Dufossé and Uçar, "Notes on Birkhoff-von Neumann Decomposition of Doubly Stochastic Matrices".
"""

import os
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import loop
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import divide, epsilon, largest, norm
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain

_EXPONENT = int(os.environ.get("PW", 4))


class _Stripped(NamedTuple):
    active: ActiveSet  # whose weights sum to less than one
    left: Array
    weight: Array  # the last


def strip(
    domain: Domain, point: Array, capacity: int, *, goal: Any = 0, p: float = 2, **options: Any
) -> loop.Outcome[ActiveSet]:
    """Strips until the vertices so far are within `goal` of the point in ℓp, or nothing is left.

    The `options` are those of `loop.run`. The set is empty if no vertex fits under the point.
    """

    def step(now: _Stripped, running: Array) -> _Stripped:
        costs = jnp.minimum(divide(now.weight, now.left), 2.0**15) ** _EXPONENT
        atom = domain.best_atom(jnp.where(now.left > 0, costs, jnp.inf))
        vertex = domain.vertex(atom).astype(point.dtype)
        limits = jnp.where(vertex > 0, divide(now.left, vertex), jnp.inf)
        weight = jnp.where(running & jnp.any(vertex > 0), jnp.min(limits), 0)
        active = now.active.plus(atom, weight, weight > 0, now.active.size)[0]
        left = jnp.where(limits > weight, now.left - weight * vertex, 0)
        return _Stripped(active, left, weight)

    def report(now: _Stripped) -> loop.Report:
        taken = jnp.sum(now.active.weights)
        error = norm(divide(point - now.left, taken) - point, p)
        status = first_status(
            (error <= goal, Status.SUCCESS),
            ((now.weight == 0) | (largest(now.left) <= dust), Status.STALLED),
            (now.active.size == capacity, Status.MAX_ATOMS),
        )
        return loop.Report(error, error, now.active.size, status)

    dust = epsilon(point) * largest(point) / 4
    nothing = ActiveSet.of(domain.best_atom(point), capacity, point.dtype)
    start = _Stripped(nothing.replace(weights=0 * nothing.weights), point, largest(point))
    outcome = loop.run(step, report, start, chunk=1, examined=False, **options)
    return outcome._replace(state=outcome.state.active)
