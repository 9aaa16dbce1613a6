"""From the ν-SVM's weights to its separating hyperplane, and that hyperplane's derivative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.batching import when
from jaxcara.core.numerics import detach, epsilon
from jaxcara.core.operators import Matrix, times
from jaxcara.core.solution import Solution
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.problem import Tolerance
from jaxcara.kernels import Kernel, Linear
from jaxcara.pipeline.differentiate import finite
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.minimiser import minimiser
from jaxcara.pipeline.newton_system import Face
from jaxcara.primitives.reductions import dot
from jaxcara.svm.gram import Factored, Gram
from jaxcara.svm.nearest import gram_of, is_stored, nearest

_TIGHT = 1e-6  # the relative gap that a derivative is taken at, where Newton steps cost too much
_VISIBLE = 2.0**-10  # an error in the decision values that is worth a Newton step


class Separator(NamedTuple):
    """All that a model is made from. Free examples have outputs ±gradient at the thresholds."""

    point: Array
    value: Array
    normal: Array | None  # of the linear kernel's hyperplane
    low: Array  # the thresholds of the negative and the positive class
    high: Array

    @property
    def half_width(self) -> Array:
        """Half the distance between the thresholds, by which a model is scaled."""
        # At the optimum it is at least the value. Short of that it could be negative.
        least = detach(jnp.maximum(self.value / 2, epsilon(self.low) * abs(self.high - self.low)))
        half_width = (self.high + self.low) / 2
        return jnp.where(half_width > least, half_width, least)


def separator_of(
    kernel: Kernel, examples: Matrix, domain: ReducedHulls, solution: Solution, gradient: Array
) -> Separator:
    """The separator of a solution, at which the gradient is known."""
    domain, point, gradient = finite((domain, solution.point, gradient))
    normal = None
    if isinstance(kernel, Linear):
        normal = times(examples.T, domain.signs * point)
        # Rounding moves the outputs by about ε|x|². The step is trusted only at an optimum.
        blur = epsilon(point) * dot(point, Factored(examples).lengths()) ** 2
        shows = solution.success & (blur > _VISIBLE * solution.value)
        normal = when(shows, lambda: _corrected_normal(examples, domain, point), normal)
        gradient = domain.signs * times(examples, normal)
    low, high = domain.thresholds(point, finite(gradient))
    return Separator(solution.point, solution.value, normal, low, high)


def exact_separator(
    max_steps: int, kernel: Kernel, examples: Matrix, domain: ReducedHulls, start: Array
) -> Separator:
    """The exact answer, as a smooth function of the input. A loose one has other free examples."""
    kernel, examples, domain, start = finite((kernel, examples, domain, start))
    stored = is_stored(kernel, None, 8 * len(start) ** 2 * start.dtype.itemsize)
    tight, options = Tolerance.of(0, _TIGHT, start), Options(max_steps, False, False)
    fixed = detach((kernel, examples, domain, tight, None, start))
    exact = finite(nearest(*fixed, options=options, stored=stored, exact=True)[0].point)

    # A kernel's decision function has two large derivatives that cancel, one through the kernel
    # and one through the weights. So both must be taken at the weights that the model holds.
    point = exact if isinstance(kernel, Linear) else detach(start)
    bend = Partial(_bend, gram_of(kernel, examples, stored), domain.signs, point + exact > 0)
    face = Face(Partial(_onto_face, domain, exact), flat=True)
    point, value = minimiser(point, Partial(_half_square, bend), face)
    if not isinstance(kernel, Linear):
        return Separator(point, value, None, *domain.thresholds(exact, bend(point)))
    normal = _corrected_normal(examples, domain, point)
    gradient = domain.signs * times(examples, normal)
    return Separator(point, value, normal, *domain.thresholds(exact, gradient))


def _onto_face(domain: ReducedHulls, anchor: Array, y: Array, _: Array, gradient: Array) -> Array:
    return domain.project_locally(y, anchor, gradient)


def _bend(gram: Gram, signs: Array, support: Array, weights: Array) -> Array:
    return signs * gram.times(signs * weights, support)


def _half_square(bend: Any, weights: Array) -> Array:
    return dot(weights, bend(weights)) / 2


def _corrected_normal(examples: Matrix, domain: ReducedHulls, point: Array) -> Array:
    """The linear kernel's Xᵀz, after a Newton step on the weights that is never rounded into them.

    On unscaled data, rounding the weights alone can change the normal by more than its length.
    """
    normal_of = lambda x, weights: times(x.T, domain.signs * weights)
    outputs = lambda x, normal: domain.signs * times(x, normal)
    normal = normal_of(examples, point)
    gradient, (fixed, anchor, hulls) = outputs(examples, normal), detach((examples, point, domain))
    system = Face(hulls.project_locally, flat=True).at(
        anchor, detach(gradient), lambda change: outputs(fixed, normal_of(fixed, change))
    )
    return normal - normal_of(fixed, system.response(gradient))
