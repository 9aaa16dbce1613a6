"""Dense factorisations, for programs that may run several at the same time."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach
from jaxcara.primitives.choice import on_cpu


def in_turn(factorise: Callable[..., Any], *matrices: Array) -> Any:
    """`factorise(*matrices)`, with no derivative. On a CPU, the members of a batch take turns.

    jaxlib 0.10 spreads a batch over XLA's threads, and waits for them on one of those threads. So
    as many factorisations at once as there are cores wait for ever.
    """
    plain = lambda *matrices: factorise(*matrices)  # `sequential_vmap` would trace its defaults.
    return on_cpu(sequential_vmap(plain), plain, *detach(matrices))


def cholesky(matrix: Array) -> Array:
    """The lower factor."""
    factor = in_turn(jnp.linalg.cholesky, matrix)
    return with_derivative(factor, jnp.linalg.cholesky, matrix)


def solve_with_factor(matrix: Array, rhs: Array) -> Array:
    """L⁻¹·rhs, for the lower factor L. It has no derivative."""

    def solve(matrix: Array, rhs: Array) -> Array:
        lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, rhs, lower=True)

    return in_turn(solve, matrix, rhs)
