"""Bounds on the greatest eigenvalue of a symmetric operator M, by Lanczos's method.

From a random unit vector q₀, the method builds an orthonormal basis in which M is tridiagonal:

    βⱼ·qⱼ₊₁ = M·qⱼ − αⱼ·qⱼ − βⱼ₋₁·qⱼ₋₁

After k steps, the eigenvalues θ of that matrix are the Ritz values. The greatest is never above M's
greatest eigenvalue λ, so a gap that is made from it would be too small.

For a bound from above, note that qₖ = p(M)·q₀, where p(t) = ∏(t − θⱼ) / ∏βⱼ. If c is the component
of q₀ along λ's eigenvector, then |c·p(λ)| ≤ ‖qₖ‖ = 1. In n dimensions, |c| < δ/√n has probability
below δ. Otherwise, as p rises beyond the Ritz values, λ is below every such t with p(t) ≥ √n/δ.
That one event decides the bounds of all steps, so the method may stop at whichever suits it.

Reference:
    Kuczyński and Woźniakowski, "Estimating the Largest Eigenvalue by the Power and Lanczos
    Algorithms with a Random Start", bound the error before the run. The sharper bound here is from
    van Dorsselaer, Hochstenbach and van der Vorst, "Computing Probabilistic Bounds for Extreme
    Eigenvalues of Symmetric Matrices with the Lanczos Method".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import rounding
from jaxcara.core.batching import max_in_batch, repeat
from jaxcara.core.numerics import divide, select
from jaxcara.primitives.cholesky import in_turn
from jaxcara.primitives.reductions import largest, norm
from jaxcara.primitives.rows import combine_rows, row_products

FAILURE_PROBABILITY = 1e-10  # δ

_SEED = 0x1A2C05  # Of q₀. It must not be one that users make their own data from.
_CHUNK = 32  # The steps between two computations of the Ritz values.
_STEPS_PER_CUBE_ROOT, _MAX_STEPS = 24, 512  # A random matrix takes about 12·∛n steps.
_CANDIDATES = 64  # The number of values of t that are tried.


class Leading(NamedTuple):
    """The greatest Ritz value and its unit vector, and a bound from above that may be infinite.

    The bound `is_tight` if it is within rounding of the value, or within the `slack` asked for.
    """

    value: Array
    vector: Array
    bound: Array
    is_tight: Array


class _Basis(NamedTuple):
    vectors: Array
    alphas: Array
    betas: Array
    size: Array  # the number of vectors that M has been applied to


def leading_eigenpair(
    times: Callable[[Array], Array],
    like: Array,
    slack: Callable[[Array], Any] = jnp.zeros_like,
    wanted: Any = True,
    draw: Any = 0,
) -> Leading:
    """Runs until the bound is tight, or for a number of steps that grows slowly with the size.

    Args:
        times: The product with M. Its eigenvalues' squares must not overflow.
        like: A vector that it can be applied to.
        slack: Maps the greatest Ritz value to how far above it the bound may be.
        wanted: Whether this batch member needs the result.
        draw: An integer that picks q₀. If M depends on an earlier result, it must be a new one.
    """
    n, dtype = len(like), like.dtype
    rounds = -(-min(round(_STEPS_PER_CUBE_ROOT * n ** (1 / 3)), _MAX_STEPS) // _CHUNK)
    capacity = min(rounds * _CHUNK, n)

    def advance(now: tuple[_Basis, Leading], running: Array) -> tuple[_Basis, Leading]:
        basis = lax.scan(lambda b, _: (_extended(times, b), None), now[0], length=_CHUNK)[0]
        return basis, select(running, _leading(basis, slack), now[1])

    first = jax.random.normal(jax.random.fold_in(jax.random.key(_SEED), draw), (n,), dtype)
    zeros = jnp.zeros(capacity, dtype)
    vectors = jnp.zeros((capacity + 1, n), dtype).at[0].set(first / norm(first))
    unknown = Leading(zeros[0], vectors[0], zeros[0] + jnp.inf, jnp.array(False))
    unfinished = lambda now: wanted & ~now[1].is_tight & ~jnp.isnan(now[1].value)
    start = _Basis(vectors, zeros, zeros, jnp.int32(0)), unknown
    return repeat(unfinished, advance, start, rounds)[1]


def _extended(times: Callable[[Array], Array], basis: _Basis) -> _Basis:
    """One step. It orthogonalises against all earlier vectors, twice, to keep them orthogonal."""
    vectors, alphas, betas, size = basis
    used = jnp.arange(len(vectors), dtype=size.dtype) <= size
    new = times(vectors[size])
    overlaps = row_products(vectors, None, used, new)
    new -= combine_rows(vectors, None, overlaps)
    again = row_products(vectors, None, used, new)
    new -= combine_rows(vectors, None, again)
    # If the second pass cancels most of what the first left, that was rounding within the span.
    beta = jnp.where(norm(new) < norm(again), 0, norm(new))
    # The basis is complete once it is full, or once a β is zero.
    grows = (size < len(alphas)) & ((size == 0) | (betas[size - 1] != 0))
    slot = jnp.where(grows, size, len(vectors))
    return _Basis(
        vectors.at[slot + 1].set(divide(new, beta), mode="drop"),
        alphas.at[slot].set(overlaps[size], mode="drop"),
        betas.at[slot].set(jnp.where(size + 1 == len(new), 0, beta), mode="drop"),
        size + jnp.int32(grows),
    )


def _leading(basis: _Basis, slack: Callable[[Array], Any]) -> Leading:
    vectors, alphas, betas, size = basis
    slots = jnp.arange(len(alphas), dtype=size.dtype)
    scale = largest(alphas) + largest(betas)
    # The slots that are not in use get eigenvalues below all the Ritz values.
    diagonal = jnp.where(slots < size, alphas, jnp.where(scale > 0, -3 * scale, -1))
    below = jnp.where(slots + 1 < size, betas, 0)[:-1]
    tridiagonal = jnp.diag(diagonal) + jnp.diag(below, -1) + jnp.diag(below, 1)
    values, coordinates = _eigenpairs(jnp.where(jnp.isfinite(scale), tridiagonal, 0), size)
    value = jnp.where(jnp.isfinite(scale), values[-1], jnp.nan)
    vector = combine_rows(vectors, None, jnp.pad(coordinates, (0, 1)))

    # Try values of t from rounding to the whole scale above that Ritz value.
    shares = jnp.geomspace(rounding(scale), 1, _CANDIDATES, dtype=scale.dtype)
    distances = (values[-1] - values)[None] + scale * shares[:, None]
    log_p = jnp.sum(jnp.log(distances), axis=1, where=(slots >= len(slots) - size)[None])
    log_p -= jnp.sum(jnp.log(betas), where=slots < size)
    holds = (log_p >= math.log(math.sqrt(len(vector)) / FAILURE_PROBABILITY)) | (scale == 0)
    excess = jnp.min(scale * shares, where=holds, initial=jnp.inf)
    return Leading(value, vector, value + excess, holds[0] | (excess <= slack(value)))


def _eigenpairs(matrix: Array, size: Array) -> tuple[Array, Array]:
    """The last `size` eigenvalues, after padding, and the last eigenvector.

    They are those of a leading block. Most runs are short, and a small block takes far less time.
    """

    def of_block(width: int) -> tuple[Array, Array]:
        values, vectors = in_turn(jnp.linalg.eigh, matrix[:width, :width])
        padding = len(matrix) - width
        return jnp.pad(values, (padding, 0)), jnp.pad(vectors[:, -1], (0, padding))

    half = max(len(matrix) // 2, 1)
    return lax.cond(
        max_in_batch(size) <= half, lambda: of_block(half), lambda: of_block(len(matrix))
    )
