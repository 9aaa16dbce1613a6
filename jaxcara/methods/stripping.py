"""Writes a point of {x ≥ 0 : Ax = b} over vertices, by stripping them off one at a time.

What is left of the point is always a multiple of a point of the domain. So while anything is left,

    v ← the vertex of which most can be taken away        (the bottleneck rule)
    left ← left − w·v, for the greatest w that keeps it nonnegative, which empties an entry

Reference:
    Dufossé and Uçar, "Notes on Birkhoff-von Neumann Decomposition of Doubly Stochastic Matrices".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core import loop
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import divide, epsilon
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.primitives.reductions import norm, total


class _Stripped(NamedTuple):
    active: ActiveSet  # whose weights sum to less than one
    left: Array
    weight: Array  # of the atom that was stripped last


def strip(
    domain: Domain, point: Array, capacity: int, *, goal: Any = 0, p: float = 2, **options: Any
) -> loop.Outcome[ActiveSet]:
    """Strips until what is left is rounding, or has an ℓp norm of at most `goal`.

    The `options` are those of `loop.run`. If no vertex fits under the point, the set is empty.
    """

    def step(now: _Stripped, running: Array) -> _Stripped:
        atom, weight, left = Structure.of(domain).strip(now.left, running)
        active, _ = now.active.plus(atom, weight, weight > 0, now.active.size)
        return _Stripped(active, left, weight)

    def report(now: _Stripped) -> loop.Report:
        error = norm(divide(point - now.left, total(now.active.weights)) - point, p)
        status = first_status(
            ((norm(now.left, p) <= enough) | ~(now.weight > 0), Status.SUCCESS),
            (now.active.size == capacity, Status.MAX_ATOMS),
        )
        return loop.Report(error, error, now.active.size, status)

    enough = jnp.maximum(goal, epsilon(point) * norm(point, p) / 4)
    blank = jax.eval_shape(lambda: domain.best_atom(point))
    one = ActiveSet.of(jax.tree.map(jnp.zeros_like, blank), capacity, point.dtype)
    start = _Stripped(one.replace(weights=0 * one.weights), point, jnp.ones((), point.dtype))
    outcome = loop.run(step, report, start, chunk=1, examined=False, **options)
    found = outcome.state.active
    found = found.replace(weights=divide(found.weights, total(found.weights)))
    return loop.Outcome(found, outcome.status, outcome.steps, outcome.history)
