"""The Hessian of a user's function, as a matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import epsilon
from jaxcara.primitives.quadratic.program import Hessian

Function = Callable[[Array], Array]

_MAX_SHIFTS = 32  # Each is four times the last, and the whole of Gershgorin's bound is enough.


class Curvature(NamedTuple):
    """A Hessian, and the Cholesky factor of its sum with a diagonal that makes it definite.

    Attributes:
        hessian: H.
        factor: That factor.
        damping: That diagonal if H is indefinite by more than rounding, and otherwise zero. A
            function need only be convex on the domain, which may lie in a proper affine subspace.
    """

    hessian: Hessian
    factor: Array
    damping: Array

    @classmethod
    def at(cls, function: Function, x: Array) -> "Curvature":
        """Infinite curvature at a bound counts as none."""
        entries = jax.hessian(function)(x)
        entries = jnp.where(jnp.isfinite(entries), entries, 0)
        hessian = Hessian(entries / 2 + entries.T / 2)
        is_curved, sums = hessian.diagonal > 0, hessian.terms(jnp.ones_like(x))
        bound = jnp.where(is_curved, hessian.rounding() / epsilon(x), sums)

        def attempt(last: _Attempt, running: Array) -> _Attempt:
            share = jnp.where(running, 4 * last.share, last.share)
            matrix = hessian.dense() + jnp.diag(jnp.where(sums > 0, share * bound, 1))
            return _Attempt(share, lax.linalg.cholesky(matrix, symmetrize_input=False))

        first = _Attempt(jnp.full((), noise(x) / 4, x.dtype), jnp.full_like(entries, jnp.nan))
        last = repeat(lambda last: jnp.isnan(last.factor[-1, -1]), attempt, first, _MAX_SHIFTS)
        return cls(hessian, last.factor, jnp.where(last.share > noise(x), last.share * bound, 0))

    def decrements(self, gradients: Array) -> Array:
        """gᵀH⁻¹g for each row g. That is twice what a Newton step from it could gain."""
        whitened = lax.linalg.triangular_solve(self.factor, gradients, lower=True, transpose_a=True)
        return jnp.sum(whitened**2, axis=1)


class _Attempt(NamedTuple):
    share: Array
    factor: Array


def is_quadratic(function: Function, like: Array) -> bool:
    """Whether the traced product with the Hessian is independent of x. `vmap` tracks that."""
    product = lambda x: jax.jvp(jax.grad(function), (x,), (like,))[1]
    try:
        jax.eval_shape(jax.vmap(product, out_axes=None), like[None])
    except ValueError:
        return False
    return True
