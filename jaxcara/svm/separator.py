"""From the ν-SVM's weights to its separating hyperplane, and that hyperplane's derivative."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.module import Module
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach, epsilon
from jaxcara.core.operators import Matrix, times
from jaxcara.core.solution import Solution
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.newton_system import Face
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.kernels import Kernel, Linear, zeroed_if_invalid
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.driver import Options, stage
from jaxcara.primitives.reductions import dot
from jaxcara.svm.gram import Gram
from jaxcara.svm.nearest import Run, certified, gram_of, is_stored, nearest

_DERIVATIVE_RTOL = 1e-6  # Where Newton steps cost too much, a derivative is taken at this gap.
_MAX_OUTPUT_ERROR = 2.0**-10  # A larger error in the decision values is worth a Newton step.


class Separator(Module):
    """The hyperplane, before it is scaled into a model.

    Attributes:
        solution: The solution, which carries no derivative.
        point: Its weights.
        value: Its value.
        normal: The hyperplane's normal if the kernel is linear, and otherwise `None`.
        low: The multiplier of the negative class's sum, which is its free examples' gradient.
        high: The same for the positive class.
    """

    solution: Solution
    point: Array
    value: Array
    normal: Any
    low: Array
    high: Array

    @property
    def half_width(self) -> Array:
        """Half the distance between the margins, by which a model is scaled."""
        # At the optimum it is at least the value. Short of that it could be negative.
        least = detach(jnp.maximum(self.value / 2, epsilon(self.low) * abs(self.high - self.low)))
        half_width = (self.high + self.low) / 2
        return jnp.where(half_width > least, half_width, least)


def separate(
    options: Options,
    kernel: Kernel,
    examples: Matrix,
    domain: ReducedHulls,
    tolerance: Tolerance,
    method: Method | None,
) -> Separator:
    """Runs the ν-SVM's stages, and attaches the derivative."""
    stages, refine = functools.partial(_stages, options), functools.partial(_refine, options)
    inputs = (kernel, examples, domain)
    return solve_differentiably(stages, _model, inputs, tolerance, method, refine=refine)


def _stages(
    options: Options, kernel: Kernel, examples: Matrix, domain: ReducedHulls, *fixed: Any
) -> Any:
    run = nearest(options, kernel, examples, domain, *fixed)
    solution = certified(examples, run)
    separator, wanted, is_needed = _separator(kernel, examples, run, solution)
    if separator.normal is not None:
        correct = functools.partial(_corrected, examples, domain, separator, wanted)
        separator = run_stage(is_needed, correct, separator)
    return separator, solution.point


@stage
def _separator(kernel: Kernel, examples: Matrix, run: Run, solution: Solution) -> Any:
    """The separator, whether this member's normal needs correcting, and whether any does."""
    problem, gradient, normal = run.problem, run.answer.estimate.predicted_gradient, None
    domain, point = finite((problem.domain, solution.point))
    if isinstance(kernel, Linear):
        normal = times(examples.T, domain.signs * point)
        gradient = domain.signs * times(examples, normal)
    low, high = domain.thresholds(point, finite(gradient))
    separator = Separator(solution, solution.point, solution.value, normal, low, high)
    # Rounding moves the outputs by about ε|x|². A Newton step is trusted only at an optimum.
    error = epsilon(point) * dot(point, problem.lengths) ** 2
    wanted = solution.success & (error > _MAX_OUTPUT_ERROR * solution.value)
    return separator, wanted, any_in_batch(wanted)


@stage
def _corrected(
    examples: Matrix, domain: ReducedHulls, rough: Separator, wanted: Array
) -> Separator:
    domain, point = finite((domain, rough.point))
    normal = jnp.where(wanted, _corrected_normal(examples, domain, point), rough.normal)
    low, high = domain.thresholds(point, finite(domain.signs * times(examples, normal)))
    return rough.replace(normal=normal, low=low, high=high)


def _refine(
    options: Options, kernel: Kernel, examples: Matrix, domain: ReducedHulls, point: Array
) -> Any:
    """The model's weights, and the exact ones. A loose answer has other free examples."""
    tolerance = Tolerance.of(0, _DERIVATIVE_RTOL, point)
    options = Options(options.max_steps, False, False)
    exact = nearest(options, kernel, examples, domain, tolerance, None, point)
    return point, exact.answer.estimate.point


@stage
def _model(*inputs: Any) -> dict[str, Any]:
    """The exact answer, as a smooth function of the input."""
    kernel, examples, domain, (rough, exact) = finite(inputs)
    kernel = zeroed_if_invalid(kernel)
    stored, normal = is_stored(kernel, None, 8 * len(rough) ** 2 * rough.dtype.itemsize), None

    # A kernel's decision function has two large derivatives that cancel, one through the kernel
    # and one through the weights. So both must be taken at the weights that the model holds.
    point = exact if isinstance(kernel, Linear) else rough
    gram = gram_of(kernel, examples, stored)
    anchor = _with_absent_examples(*detach((gram, domain, exact)))
    gradient_of = Partial(_gradient, gram, domain.signs, point + anchor > 0)
    face = Face(Partial(_onto_face, domain, anchor), flat=True)
    point, value = minimiser(point, Partial(_half_square, gradient_of), face)
    if isinstance(kernel, Linear):
        normal = _corrected_normal(examples, domain, point)
    gradient = gradient_of(point) if normal is None else domain.signs * times(examples, normal)
    low, high = domain.thresholds(exact, gradient)
    return {"point": point, "value": value, "normal": normal, "low": low, "high": high}


def _with_absent_examples(gram: Gram, domain: ReducedHulls, exact: Array) -> Array:
    """The exact weights, with a one for each example of cap zero that violates its margin.

    Such an example is at both of its bounds. If its cap grows, its weight follows the cap. The one
    shows that to `onto_face`, which takes any weight above half of the cap to be at the cap.
    """
    gradient = _gradient(gram, domain.signs, exact > 0, exact)
    violates = gradient < domain.spread(domain.thresholds(exact, gradient))
    return jnp.where((domain.caps == 0) & violates, 1, exact)


def _onto_face(domain: ReducedHulls, anchor: Array, y: Array, _: Array, gradient: Array) -> Array:
    return domain.onto_face(y, anchor, gradient)


def _gradient(gram: Gram, signs: Array, support: Array, weights: Array) -> Array:
    return signs * gram.times(signs * weights, support)


def _half_square(gradient_of: Any, weights: Array) -> Array:
    return dot(weights, gradient_of(weights)) / 2


def _corrected_normal(examples: Matrix, domain: ReducedHulls, point: Array) -> Array:
    """The linear kernel's Xᵀz, after a Newton step on the weights that is never rounded into them.

    On unscaled data, rounding the weights alone can change the normal by more than its length.
    """
    normal_of = lambda x, weights: times(x.T, domain.signs * weights)
    outputs = lambda x, normal: domain.signs * times(x, normal)
    normal = normal_of(examples, point)
    gradient, (fixed, anchor, hulls) = outputs(examples, normal), detach((examples, point, domain))
    system = Face(hulls.onto_face, flat=True).at(
        anchor, detach(gradient), lambda change: outputs(fixed, normal_of(fixed, change))
    )
    return normal - normal_of(fixed, system.solve_linearly(gradient))
