"""The derivative of factors that only met a tolerance.

A derivative is taken at the exact minimiser. But the columns of its factors differ from those that
were returned in their signs, order and sizes, so their tangents do not apply to the returned ones.
Let E = P − stop_gradient(P), where P is the exact product. Let the returned matrix be USVᵀ, and
let Y = USVᵀ + E. Then

    C = UᵀYV,   Aᵢⱼ = Cᵢⱼ / (√sᵢ + √sⱼ) + ½√sᵢ·δᵢⱼ
    L = YV·C⁻¹A,   R = YᵀU·A⁻ᵀ

At E = 0 these are the returned factors U√S and V√S. Their product is YV·C⁻¹·UᵀY, which is Y if that
has the same rank. The choice of A makes each column's squared length follow its singular value, to
first order.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import apply_times, detach, matmul
from jaxcara.methods.low_rank.factors import Factors


def moved_with(rough: Factors, left: Array, right: Array) -> tuple[Array, Array]:
    """L and R, given the exact factors `left` and `right`. A column of zeros stays zero."""
    is_used = rough.values > 0
    u, v = (jnp.where(is_used[None], basis, 0) for basis in (rough.left, rough.right))
    values = jnp.where(is_used, rough.values, 1)
    roots, change = jnp.sqrt(values), lambda x: x - detach(x)

    change_v = change(matmul(left, matmul(right.T, v)))  # EV
    change_u = change(matmul(right, matmul(left.T, u)))  # EᵀU
    c = jnp.diag(values) + matmul(u.T, change_v)
    a = c / (roots[:, None] + roots[None]) + jnp.diag(roots / 2)
    return (
        matmul(u * values[None] + change_v, matmul(_inverse(c), a)),
        matmul(v * values[None] + change_u, _inverse(a).T),
    )


def _inverse(matrix: Array) -> Array:
    """The inverse of a matrix that is diagonal, though its derivatives are not.

    Two Newton-Schulz steps from that value make the first three derivatives exact.
    """
    step = lambda inverse: 2 * inverse - matmul(inverse, matmul(matrix, inverse))
    return apply_times(step, jnp.diag(1 / detach(jnp.diagonal(matrix))), 2)
