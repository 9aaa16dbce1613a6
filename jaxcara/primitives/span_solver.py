"""Minimises a convex quadratic over the span of some directions, which need not be independent.

The directions are the columns of a matrix C, which is known only by its products. This is the
method of conjugate gradients on CᵀHC·u = Cᵀb, with a diagonal preconditioner S. It keeps x = Cu and
r = b − Hx in place of u, since there may be far more directions than coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import most_digits
from jaxcara.core.batching import UNLIMITED, repeat
from jaxcara.core.module import Module
from jaxcara.core.numerics import divide, power_of_two, select
from jaxcara.core.stalling import Progress
from jaxcara.primitives.reductions import dot, largest

_PROBES = 8  # The number of random products from which a direction's curvature is estimated.
_PATIENCE = 30  # The residual must halve in this many steps, plus half of all the steps taken.


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    rho: Array  # rᵀCSCᵀr
    best: Array  # The x of least rho. Later ones diverge, once the residual is only rounding.
    least_rho: Array
    progress: Progress
    steps: Array


class SpanSolver(Module):
    """Maps the product with H, and b, to the minimiser of ½xᵀHx − bᵀx in the span.

    Attributes:
        span: A callable pytree that multiplies some coefficients by C.
        scales: The diagonal of S, which is shaped like those coefficients.
    """

    span: Any
    scales: Array

    @classmethod
    def of(cls, span: Any, like: Array, curvatures: Array) -> "SpanSolver":
        """S inverts an estimate of the diagonal of CᵀHC. The `curvatures` are H's diagonal."""
        blank = cls(span, jnp.zeros_like(like))
        probes = jax.random.normal(jax.random.key(0), (_PROBES, *curvatures.shape), like.dtype)
        add = lambda total, probes: (
            total + blank.transposed(jnp.sqrt(curvatures) * probes) ** 2,
            None,
        )
        return cls(span, divide(1, jax.lax.scan(add, blank.scales, probes)[0]))

    def transposed(self, vector: Array) -> Array:
        """Cᵀ times a vector."""
        return jax.vjp(self.span, jnp.zeros_like(self.scales))[1](vector)[0]

    def __call__(self, hessian: Callable[[Array], Array], rhs: Array) -> Array:
        unit, zeros = power_of_two(largest(rhs)), jnp.zeros_like(rhs)

        def preconditioned(residual: Array) -> tuple[Array, Array]:
            products = self.transposed(residual)
            return self.span(self.scales * products), dot(self.scales * products, products)

        def step(now: _Iterate, running: Array) -> _Iterate:
            product = hessian(now.direction)
            length = divide(now.rho, dot(now.direction, product))
            x, residual = now.x + length * now.direction, now.residual - length * product
            direction, rho = preconditioned(residual)
            direction += divide(rho, now.rho) * now.direction
            best, least = select(
                running & (rho < now.least_rho), (x, rho), (now.best, now.least_rho)
            )
            progress = now.progress.after((rho, rho / 4))
            return _Iterate(x, residual, direction, rho, best, least, progress, now.steps + 1)

        def unfinished(now: _Iterate) -> Array:
            is_slow = now.progress.is_slow(_PATIENCE + now.steps // 2)
            return (now.rho > most_digits(rhs) ** 2 * rho) & ~is_slow

        direction, rho = preconditioned(rhs / unit)
        counts = Progress.start(rho / 4), jnp.int32(0)
        start = _Iterate(zeros, rhs / unit, direction, rho, zeros, rho, *counts)
        return unit * repeat(unfinished, step, start, UNLIMITED).best
