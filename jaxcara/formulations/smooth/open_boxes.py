"""`minimize` on a box with infinite bounds, where the domain cannot be written as a polyhedron.

Such a box has no vertex in some directions. There the gap is taken over the part of the box that is
within the point's own size of it, which `Problem.atom_for` does. That says little about a point far
from the minimiser, so these solves always run until the answer is settled.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import beyond_all_digits
from jaxcara.core.checks import is_concrete
from jaxcara.domains.base import Domain
from jaxcara.iteration.problem import Problem
from jaxcara.primitives.quadratic.rays import cleaned
from jaxcara.primitives.reductions import dot

_MAX_RELATIVE_GAP = 2.0**-8  # For SUCCESS, as a share of the value.


def may_be_unbounded(domain: Domain) -> bool:
    """False if the domain has no box, or if its arrays can be read and are all finite."""
    if Structure.of(domain).box_centre is None:
        return False
    is_finite = lambda leaf: is_concrete(leaf) and not np.isinf(np.asarray(leaf, float)).any()
    return not all(map(is_finite, jax.tree.leaves(domain)))


def is_conclusive(gap: Array, value: Array, first_value: Array) -> Array:
    """Whether the gap is small beside the value, or if that is near zero, beside its fall.

    The rounding that a gap is usually forgiven grows with the point, which nothing here bounds.
    """
    return gap <= _MAX_RELATIVE_GAP * jnp.abs(value) + beyond_all_digits(gap) * (
        first_value - value
    )


def is_unbounded_below(problem: Problem, start: Array, end: Array) -> Array:
    """Whether the objective is unbounded below, along the displacement that a method has made.

    Only the coordinates that no bound stops are moved. With M the largest float, the slope at a
    distance of M^½ must be downhill, and at least half as steep as at M^¼.
    """
    assert problem.box_centre is not None
    displacement = end / 2 - start / 2  # Halving avoids overflow.
    vertex = problem.domain.vertex(problem.best_atom(-displacement))
    is_free = jnp.isinf(vertex) & ~jnp.isnan(problem.box_centre)
    ray, most = cleaned(jnp.where(is_free, displacement, 0)), jnp.finfo(end.dtype).max
    along = lambda length: jnp.where(ray != 0, start + length * ray, end)
    slope = lambda length: dot(problem.evaluate(along(length))[1], ray)
    before, after = jax.lax.map(slope, jnp.array([most**0.25, most**0.5], end.dtype))
    return (before < 0) & (after <= before / 2)
