"""How a solve ended."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds one of these per batch member."""

    SUCCESS = 0
    MAX_STEPS = 1
    MAX_ATOMS = 2
    STALLED = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5
    INCONSISTENT = 6
    UNBOUNDED = 7
    NEGATIVE_COST = 8

    @property
    def advice(self) -> str:
        """What went wrong, and what to change."""
        return _ADVICE[self]


_ADVICE = {
    Status.SUCCESS: "The certificate meets the request.",
    Status.MAX_STEPS: "The steps ran out first. Raise `max_steps`, or loosen `tol`.",
    Status.MAX_ATOMS: "The atoms ran out first. Raise `max_atoms`, or loosen `tol`.",
    Status.STALLED: (
        "The method stopped making progress before the answer was settled. If `gap` is near the "
        "rounding of the data, loosen `tol` or compute in float64. If it is far above, scale the "
        "data, check that the objective is convex, smooth and nowhere NaN, or try another method."
    ),
    Status.INFEASIBLE: (
        "No point meets the request. The domain is empty, or cannot respect the masks, or "
        "`value - gap` proves the target further from it than `tol`."
    ),
    Status.INVALID_INPUT: (
        "An input is NaN, infinite or out of its range, or a function of yours returned such "
        "a value. Check the data and any traced options."
    ),
    Status.INCONSISTENT: (
        "The answers of a function of yours contradict each other, so no certificate holds. A set "
        "function must be submodular, a test of independence must define a matroid, and a "
        "nonsmooth objective must be convex. If yours is, it may be losing too many digits, so try "
        "float64. An oracle must return a vertex that minimises ⟨direction, v⟩: if yours "
        "maximises, negate the direction."
    ),
    Status.UNBOUNDED: (
        "The objective falls without end along a ray of the domain. Check its signs, and add the "
        "constraint that is missing. A method that keeps to vertices also says this if the domain "
        "has none in some direction. Then use the default method, or add bounds."
    ),
    Status.NEGATIVE_COST: (
        "The objective's gradient has a negative entry at the last point. This domain's oracle "
        "finds shortest paths in a graph that may have cycles, so it needs nonnegative costs, and "
        "there is no certificate. Check for negative tolls, or use `Paths` if there is no cycle."
    ),
}

RUNNING = -1
"""The status of a solve that has not ended. It never reaches a `Solution`."""


def first_status(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Array:
    """The status of the first `(condition, status)` pair whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, candidate in reversed(cases):
        status = jnp.where(condition, jnp.asarray(candidate, jnp.int32), status)
    return status


def worst_status(statuses: Sequence[Array] | Array) -> Array:
    """The status of a problem whose parts have these."""
    stacked = jnp.asarray(statuses)
    void = ((jnp.any(stacked == bad), bad) for bad in (Status.INVALID_INPUT, Status.INFEASIBLE))
    return first_status(*void, otherwise=jnp.max(stacked))


def has_ended(stop: Array) -> Array:
    """Whether a method stopped of its own accord, and not at a limit or on bad input."""
    return (stop == Status.SUCCESS) | (stop == Status.STALLED)


class SolverError(RuntimeError):
    """Raised by `Solution.check` when a solve did not succeed."""
