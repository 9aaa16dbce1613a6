"""The ν-SVM's problem: ½ zᵀKz with z = signs · weights, over two reduced hulls.

That is half the squared distance between a point of each hull. When the hulls nearly touch, it is
a small difference of large terms, so this file also says how far rounding blurs it.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import when
from jaxcara.core.numerics import epsilon
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.problem import Probe, Problem, Tolerance, Verdict
from jaxcara.primitives.reductions import dot, norm
from jaxcara.svm.gram import Factored, Gram

_FORGIVEN = 2.0**-7  # of the value: the most gap that is put down to rounding
_FORGIVEN_LINEAR = 2.0**-12  # large features magnify the error of the weights
_CLEAR = 24  # times its blur: the least value whose model is within a few percent
_CRAWL = 48  # steps, each of which is many updates


class HullDistance(Problem):
    """The problem.

    Attributes:
        signs: The examples' classes, as ±1.
        gram: The kernel matrix.
        tolerance: The user's.
        lengths: The examples' norms in the kernel's space.
        noise: The gap that the rounding of a plain product with K can cause.
        careful: Whether to compute gradients with `Gram.times_carefully`.
    """

    domain: ReducedHulls
    _: KW_ONLY
    signs: Array
    gram: Gram
    tolerance: Tolerance
    lengths: Array
    noise: Array
    careful: Array

    @property
    def rank(self) -> int:
        size = super().rank
        return min(size, self.gram.examples.shape[1]) if isinstance(self.gram, Factored) else size

    @property
    def crawl_limit(self) -> int:
        return _CRAWL + self.rank // 4

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        signs, gradient = self.signs, self.bend(point, point != 0)
        if not isinstance(self.gram, Factored):  # Xᵀz errs no more than rounding X does
            careful = lambda: signs * self.gram.times_carefully(signs * point)
            gradient = when(self.careful, careful, gradient)
        return dot(point, gradient) / 2, gradient

    def bend(self, change: Array, support: Array) -> Array:
        """The change of the gradient for a change of the weights."""
        return self.signs * self.gram.times(self.signs * change, support)

    def hessian(self, point: Array) -> Callable[[Array], Array]:
        return lambda change: self.bend(change, change != 0)

    def probe_gradient(self, point: Array, gradient: Array) -> Probe:
        return self.probe(point, (dot(point, gradient) / 2, gradient))

    def judge(self, probe: Probe) -> Verdict:
        gap = jnp.maximum(probe.gap, 0)
        # It aims at half the goal, so that the final gap, computed afresh, meets it too.
        enough = gap <= self.goal(probe.value) / 2
        blur = self.blur(probe.point)
        lost = (probe.value <= blur / 4) | ~self.is_clear(probe.point, probe.value) & (
            gap <= 4 * blur
        )
        return Verdict(probe.value, gap, enough | lost)

    def goal(self, value: Array) -> Array:
        """The gap that is good enough."""
        share = _FORGIVEN_LINEAR if isinstance(self.gram, Factored) else _FORGIVEN
        return self.tolerance.allowance(value) + jnp.minimum(self.noise, share * value)

    def blur(self, point: Array) -> Array:
        """About how far the rounding of K's entries, by ε·|xᵢ||xⱼ| each, moves the gap."""
        sizes = point * self.lengths
        if isinstance(self.gram, Factored):  # only X is rounded, so the error is squared
            return (epsilon(point) * jnp.sum(sizes)) ** 2
        return epsilon(point) * jnp.sum(sizes) * norm(sizes) / 4

    def is_clear(self, point: Array, value: Array) -> Array:
        """Whether the hulls are far enough apart for this precision to find their separator."""
        return value >= _CLEAR * self.blur(point)
