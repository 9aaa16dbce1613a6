"""The Cholesky factor, for programs that may find several at the same time."""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach
from jaxcara.primitives.choice import on_cpu


def cholesky(matrix: Array) -> Array:
    """The lower factor. On a CPU, the members of a batch are factorised in turn.

    jaxlib 0.10 spreads a batch over XLA's threads, and waits for them on one of those threads. So
    as many factorisations at once as there are cores wait for ever.
    """
    factor = on_cpu(sequential_vmap(jnp.linalg.cholesky), jnp.linalg.cholesky, detach(matrix))
    return with_derivative(factor, jnp.linalg.cholesky, matrix)


def solve_with_factor(matrix: Array, rhs: Array) -> Array:
    """L⁻¹·rhs, for the lower factor L. It is batched in the same way, and has no derivative."""

    def solve(matrix: Array, rhs: Array) -> Array:
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, rhs, lower=True)

    return on_cpu(sequential_vmap(solve), solve, matrix, rhs)
