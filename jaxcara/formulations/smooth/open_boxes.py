"""`minimize` on a box with infinite bounds, alone or as a factor of a product.

Such a box has no vertex in some directions. There the gap is taken over the part of the box that is
within the point's own size of it, which `Problem.atom_for` does. That says little about a point far
from the minimiser, so these solves always run until the answer is settled.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.checks import is_concrete
from jaxcara.domains.base import Domain
from jaxcara.iteration.problem import Problem
from jaxcara.primitives.quadratic.rays import cleaned
from jaxcara.primitives.reductions import dot


def may_be_open(domain: Domain) -> bool:
    """False if the domain has no box, or if its arrays can be read and are all finite."""
    if Structure.of(domain).box_centre is None:
        return False
    is_finite = lambda leaf: is_concrete(leaf) and not np.isinf(np.asarray(leaf, float)).any()
    return not all(map(is_finite, jax.tree.leaves(domain)))


def falls_without_end(problem: Problem, start: Array, end: Array) -> Array:
    """Whether the objective still falls, and no less steeply, far along the way that a method went.

    Only the coordinates that no bound stops are moved.
    """
    assert problem.box_centre is not None
    way = end / 2 - start / 2
    is_free = jnp.isinf(problem.domain.vertex(problem.best_atom(-way))) & ~jnp.isnan(
        problem.box_centre
    )
    ray, far = cleaned(jnp.where(is_free, way, 0)), jnp.finfo(way.dtype).max ** 0.5
    slope = lambda length: dot(
        problem.evaluate(jnp.where(ray != 0, start + length * ray, end))[1], ray
    )
    before, after = jax.lax.map(slope, jnp.array([far**0.5, far], way.dtype))
    return (before < 0) & (after <= before / 2)
