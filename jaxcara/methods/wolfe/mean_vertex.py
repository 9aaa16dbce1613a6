"""A better atom than the oracle's vertex, when only the point is wanted.

A vertex lies far from the point x, mostly in directions that do not help. A few Frank-Wolfe steps
from x zigzag among vertices whose mean v cancels much of that. They end on the segment from x to v,
so a major cycle that adds v gains at least as much as all of them, and costs one pivot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import Noted
from jaxcara.core.numerics import apply_times, divide, select
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import dot, square

_STEPS = 4  # Each costs about a third of a pivot. More of them save few further pivots.


def takes_means(problem: Distance) -> bool:
    """Whether means may enter, and pay. With the CPU's kernels a pivot is cheaper than they are."""
    return not problem.needs_atoms and not expects_kernels()


class _Walk(NamedTuple):
    """The steps so far, which have led to the point (1 − share)·x + share·mean."""

    residual: Array
    first: Array  # the oracle's vertex at x
    mean: Array
    share: Array


def probe_with_mean(problem: Distance, residual: Array) -> tuple[Probe, Probe]:
    """The probe of a residual, and the same with the mean vertex for its atom."""

    def step(walk: _Walk) -> _Walk:
        vertex = problem.domain.vertex(problem.best_atom(walk.residual))
        edge = vertex - problem.target - walk.residual
        length = jnp.clip(divide(-dot(walk.residual, edge), square(edge)), 0, 1)
        share = walk.share + length * (1 - walk.share)
        mean = walk.mean + divide(length, share) * (vertex - walk.mean)
        first, mean = select(walk.share == 0, (vertex, vertex), (walk.first, mean))
        return _Walk(walk.residual + length * edge, first, mean, share)

    zeros = jnp.zeros_like(residual)
    walk = apply_times(step, _Walk(residual, zeros, zeros, jnp.zeros((), zeros.dtype)), _STEPS)
    probe = lambda vertex: problem.probe_residual(residual, Noted(vertex, None))
    return probe(walk.first), probe(walk.mean)
