"""A better point than the oracle's vertex to add to a corral, if the answer needs no atoms.

A few Frank-Wolfe steps from x end at (1 − s)·x + s·v, where v is a weighted mean of the vertices
that they chose. So a major cycle that adds v lowers the objective at least as much as all those
steps do. It costs the steps and one pivot.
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
    """Whether to add means. With the C++ kernels, the steps cost more than the pivots they save."""
    return not problem.needs_atoms and not expects_kernels()


class _Walk(NamedTuple):
    """The steps so far, which have led to the point (1 − share)·x + share·mean."""

    residual: Array
    first: Array  # the oracle's vertex at x
    mean: Array
    share: Array


def probe_with_mean(problem: Distance, residual: Array) -> tuple[Probe, Probe]:
    """Two probes at x. The first has the oracle's vertex and the Frank-Wolfe gap.

    The second has the mean v and ⟨residual, x − v⟩, which is no bound on the error.
    """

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
