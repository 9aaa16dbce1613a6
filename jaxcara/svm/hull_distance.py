"""The ν-SVM's problem: ½ zᵀKz with z = signs · weights, over two reduced hulls.

That is half the squared distance between a point of each hull. When the hulls nearly touch, it is
a small difference of large terms, so this file also estimates its rounding error. A distance that
rounds to zero does not prove that the hulls overlap, so `overlaps` looks for a proof.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import when
from jaxcara.core.module import static
from jaxcara.core.numerics import epsilon, map_floats, mixed_signs
from jaxcara.core.operators import Matrix, Sparse, times
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.problem import Assessment, Probe, Problem, Tolerance
from jaxcara.primitives.reductions import dot, norm
from jaxcara.primitives.sort import argsort

_MAX_ROUNDING = 2.0**-7  # The most gap that is put down to rounding, as a share of the value.
_MAX_LINEAR_ROUNDING = 2.0**-12  # With `Linear()`, large features magnify the weights' errors.
_MIN_VALUE = 24  # A value of this many rounding errors gives a model within a few percent.
_SLOW_STEPS = 48  # The steps in which the gap must fall to a quarter. Each is many updates.
_TOUCHING = 2.0**-47  # In float64, a squared distance below this share of the examples' is zero.


class HullDistance(Problem):
    """Half the squared distance, as a function of the weights.

    Attributes:
        signs: The examples' classes, as ±1.
        gram: The kernel matrix, as a `Gram`. Stages that need no product with it hold `None`.
        features: The number of features if that matrix is held as its factor X, and else `None`.
        tolerance: The user's tolerance.
        lengths: The examples' norms in the kernel's space.
        product_error: The gap that the rounding of a plain product with K can cause.
        is_compensated: Whether to compute gradients with `Gram.times_carefully`.
    """

    domain: ReducedHulls
    _: KW_ONLY
    signs: Array
    gram: Any
    features: int | None = static()
    tolerance: Tolerance
    lengths: Array
    product_error: Array
    is_compensated: Array

    @property
    def is_factored(self) -> bool:
        return self.features is not None

    @property
    def rank(self) -> int:
        return min(super().rank, self.features or super().rank)

    @property
    def crawl_limit(self) -> int:
        return _SLOW_STEPS + self.rank // 4

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        signs, gradient = self.signs, self.hessian_times(point, point != 0)
        if not self.is_factored:  # the error of Xᵀz is no more than that of rounding X
            compensated = lambda: signs * self.gram.times_carefully(signs * point)
            gradient = when(self.is_compensated, compensated, gradient)
        return dot(point, gradient) / 2, gradient

    def hessian_times(self, change: Array, support: Array) -> Array:
        """The change of the gradient for a change of the weights."""
        return self.signs * self.gram.times(self.signs * change, support)

    def hessian(self, point: Array) -> Callable[[Array], Array]:
        return lambda change: self.hessian_times(change, change != 0)

    def probe_gradient(self, point: Array, gradient: Array) -> Probe:
        return self.probe(point, (dot(point, gradient) / 2, gradient))

    def judge(self, probe: Probe) -> Assessment:
        gap, error = jnp.maximum(probe.gap, 0), self.kernel_error(probe.point)
        # It aims at half the goal, so that the final gap, computed afresh, meets it too.
        is_enough = gap <= self.goal(probe.value) / 2
        is_too_close = ~self.is_separated(probe.point, probe.value) & (gap <= 4 * error)
        return Assessment(probe.value, gap, is_enough | is_too_close | (probe.value <= error / 4))

    def goal(self, value: Array) -> Array:
        """The gap that is good enough."""
        share = _MAX_LINEAR_ROUNDING if self.is_factored else _MAX_ROUNDING
        return self.tolerance.allowance(value) + jnp.minimum(self.product_error, share * value)

    def kernel_error(self, point: Array) -> Array:
        """About how far the rounding of K's entries, by ε·|xᵢ||xⱼ| each, moves the gap."""
        sizes = point * self.lengths
        if self.is_factored:  # only X is rounded, so the error is squared
            return (epsilon(point) * jnp.sum(sizes)) ** 2
        return epsilon(point) * jnp.sum(sizes) * norm(sizes) / 4

    def is_separated(self, point: Array, value: Array) -> Array:
        """Whether the hulls are far enough apart for this precision to find their separator."""
        return value >= _MIN_VALUE * self.kernel_error(point)


def overlaps(problem: HullDistance, examples: Matrix, point: Array, value: Array) -> Array:
    """Whether the hulls provably share a point, given the weights of the nearest points found."""
    proved = value + problem.kernel_error(point) <= _TOUCHING * dot(point, problem.lengths) ** 2
    if problem.is_factored:
        proved |= _features_meet(examples, problem.signs * point)
    if not isinstance(examples, Sparse):
        proved |= _duplicates_suffice(examples, problem.domain)
    return proved


def _features_meet(examples: Matrix, z: Array) -> Array:
    """Whether the two points agree in every feature, to that feature's own rounding."""
    sizes = times(map_floats(jnp.abs, examples).T, jnp.abs(z))
    return jnp.all(jnp.abs(times(examples.T, z)) <= noise(z) * sizes)


def _duplicates_suffice(examples: Array, domain: ReducedHulls) -> Array:
    """Whether the examples that occur in both classes can take all the weight."""
    mixture = mixed_signs(examples[0]) * jnp.sqrt(
        1 + jnp.arange(examples.shape[1], dtype=examples.dtype)
    )
    order = argsort(jnp.sum(examples * mixture[None].astype(examples.dtype), axis=1))
    rows, caps, positive = examples[order], domain.caps[order], domain.positive[order]
    groups = jnp.cumsum(jnp.any(rows != jnp.roll(rows, 1, axis=0), axis=1).at[0].set(False))
    capacity = lambda side: jax.ops.segment_sum(jnp.where(side, caps, 0), groups, len(caps))
    return jnp.sum(jnp.minimum(capacity(positive), capacity(~positive))) >= 1 - noise(caps)
