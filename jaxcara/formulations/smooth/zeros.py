"""Exact zeros for an answer that was found in the geometry of KL, whose steps never reach zero.

That geometry suits any objective that is singular at the vertices. An entropy's minimiser then has
tiny entries, which must stay. But a log-determinant's has zeros. The two differ in whether the
gradient changes when such an entry is removed.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Projection
from jaxcara.core.accuracy import half_digits
from jaxcara.core.numerics import divide
from jaxcara.divergences import KL, Euclidean
from jaxcara.domains.base import Domain
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.formulations.smooth.run import SmoothRun
from jaxcara.pipeline.driver import stage
from jaxcara.primitives.reductions import dot, largest, total


@stage
def with_exact_zeros(objective: Objective, domain: Domain, run: SmoothRun, point: Array) -> Array:
    """The point without its tiny entries that a projected gradient step would remove."""
    assert run.entropic is not None
    project, gradient = Projection.unchecked(domain).project, run.answer.estimate.gradient
    reduced = gradient - divide(dot(gradient, point), total(point))
    size, largest_reduced = largest(point), largest(reduced)
    stepped = project(point - divide(size, largest_reduced) * reduced, Euclidean())
    is_removed = run.entropic & (stepped == 0) & (point <= half_digits(point) * size)

    # An entropy's gradient falls to −∞ at zero, so its entries stay.
    gradient_at_zero = jax.grad(objective.framed, argnums=1)(
        run.frame, jnp.where(is_removed, 0, point)
    )
    is_removed &= gradient - gradient_at_zero <= half_digits(point) * largest_reduced
    rest = project(jnp.where(is_removed, -jnp.inf, jnp.log(point)), KL())
    return jnp.where(jnp.any(is_removed), rest, point)
