"""The polar factor of a matrix, roughly, by matrix products alone."""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import apply_times, divide, matmul
from jaxcara.primitives.reductions import norm

# A step maps each singular value s to as + bs³ + cs⁵. These coefficients are those of Jordan and
# others' Muon. Five steps take every s between 1/500 and 1 to between 0.68 and 1.21.
_QUINTIC, _STEPS = (3.4445, -4.7750, 2.0315), 5


def rough_polar_factor(matrix: Array) -> Array:
    """UΣ'Vᵀ for matrix = UΣVᵀ, where no entry of Σ' is above one, by Newton and Schulz's iteration.

    An entry of Σ' is above 0.86 if that of Σ is above 1/500 of the Frobenius norm.
    """
    if len(matrix) > matrix.shape[1]:
        return rough_polar_factor(matrix.T).T
    a, b, c = _QUINTIC

    def step(x: Array) -> Array:
        gram = matmul(x, x.T)
        return a * x + matmul(b * gram + c * matmul(gram, gram), x)

    x = apply_times(step, divide(matrix, norm(jnp.ravel(matrix))), _STEPS)
    return 1.5 * x - matmul(matmul(x, x.T), x) / 2  # This cubic is at most one for s up to 2.
