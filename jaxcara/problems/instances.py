"""The instances of Mirrokni, Paes Leme, Vladu and Wong. Every point has ℓp norm at most one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.linalg
from jax import Array

from jaxcara.core.checks import as_constant, as_size
from jaxcara.core.numerics import matmul
from jaxcara.primitives.reductions import norm


class Instance(NamedTuple):
    """Points as rows, and a target that equals `weights @ points`."""

    points: Array
    target: Array
    weights: Array


def hadamard(n: int, p: float = 2.0) -> Instance:
    """The scaled rows of a Hadamard matrix, and their mean. `n` must be a power of two.

    An ℓ2 error of ε needs at least 1/(ε² + 1/n) of the rows, whatever the method.

    Example:
        >>> points, target, _ = jc.problems.hadamard(64)
        >>> print(f"{jc.caratheodory(points, target, max_atoms=32).value:.4f}")
        0.1250
    """
    n = as_size("n", n)
    if n & (n - 1):
        raise ValueError(f"`n` must be a power of two, but is {n}.")
    return _with_mean(jnp.asarray(scipy.linalg.hadamard(n, float)), p)


def random_signs(key: Array, n: int, p: float = 2.0) -> Instance:
    """n scaled vectors of n random signs, and their mean.

    With high probability, an ℓp error of ε needs Ω(p/ε²) of them, if n is large enough.
    """
    n = as_size("n", n)
    return _with_mean(jax.random.rademacher(key, (n, n), float), p)


def gaussian(key: Array, n: int = 1000, dim: int = 1000, p: float = 2.0) -> Instance:
    """The paper's experiment: n Gaussian points, and a random convex combination of them."""
    n, dim, p = as_size("n", n), as_size("dim", dim), as_constant("p", p, 1)
    point_key, weight_key = jax.random.split(key)
    points = jax.random.normal(point_key, (n, dim))
    points /= jnp.max(jax.vmap(lambda point: norm(point, p))(points))
    weights = jax.random.uniform(weight_key, (n,))
    weights /= jnp.sum(weights)
    return Instance(points, matmul(weights, points), weights)


def _with_mean(signs: Array, p: float) -> Instance:
    n = len(signs)
    points = signs / n ** (1 / as_constant("p", p, 1))
    return Instance(points, jnp.mean(points, axis=0), jnp.full(n, 1 / n))
