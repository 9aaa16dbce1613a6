"""The kernel ν-SVM."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.core.batching import when, with_batch_sizes
from jaxcara.core.checks import (
    as_scalar,
    cast,
    is_concrete,
    require_memory,
    require_type,
    working_dtype,
)
from jaxcara.core.face import Face
from jaxcara.core.implicit import minimiser, with_derivative
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import detach, divide, dot, epsilon, opaque
from jaxcara.core.operators import Matrix, Sparse, as_matrix, dense, times
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.methods import Method, MirrorDescent, Pairwise
from jaxcara.methods.common.problem import Tolerance
from jaxcara.pipeline.differentiate import finite
from jaxcara.solvers.driver import Options
from jaxcara.svm.gram import Factored, Gram
from jaxcara.svm.kernels import Kernel, Linear, Precomputed, as_kernel
from jaxcara.svm.labels import Classes, read_labels
from jaxcara.svm.methods import SMO, KernelMirrorDescent, WorkingSet
from jaxcara.svm.model import KernelModel
from jaxcara.svm.nearest import corrected_normal, gram_of, nearest

_STORED_BYTES = 2**29
_TIGHT = 1e-6  # the relative gap that a derivative is taken at, where Newton steps cost too much
_VISIBLE = 2.0**-10  # an error in the decision values that is worth a Newton step


@on_any_mesh
def nu_svm(
    X: Any,
    y: Any,
    *,
    nu: ArrayLike = 0.5,
    kernel: Any = None,
    sample_weight: ArrayLike | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike = 1e-4,
    max_steps: int = 10_000,
    history: bool = False,
    progress: bool = False,
) -> KernelModel:
    """Fits a two-class ν-SVM, by finding the nearest points of the classes' reduced hulls.

    `vmap` works over `nu`, the kernel's parameters, the labels and the weights, and members with
    the same kernel and examples share one kernel matrix.

    Args:
        X: The examples, as rows. They may be sparse, and stay so under `Linear()`.
        y: Two distinct labels, of any type. The greater is the positive class.
        nu: At least this share of the examples are support vectors, and at most this share are
            inside the margin. It cannot exceed twice the share of the smaller class. If it is so
            small that the reduced hulls overlap, there is no classifier, and the status is
            `INFEASIBLE`. If they are too close for the precision to tell, it is `STALLED`, and the
            model is the best that was found.
        kernel: A `Kernel`, or a JAX function of two examples. By default `RBF()`.
        sample_weight: How many times each example counts. Zeros select a fold.
        method: By default `SMO()` if the kernel matrix takes at most 512 MiB, and otherwise
            `WorkingSet()`, which never stores it. `jc.methods.MirrorDescent()` is the algorithm of
            Mirrokni et al. Methods that project, such as `AcceleratedGradient()`, work too.
        tol: Stop once gap ≤ tol + rtol·value, beyond what rounding causes up to 1% of value.
        rtol: See `tol`.
        max_steps: The most steps. One step of the default methods is many pairwise updates.
        history: Whether to record the value and gap of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        The model, and so its decision function, is differentiable in `nu`, `X`, the weights and
        the kernel's parameters. The derivative is the exact model's, whatever `rtol` is.

    Example:
        >>> X, y = jnp.array([[-2.0], [-1.0], [1.0], [3.0]]), ["no", "no", "yes", "yes"]
        >>> model = jc.svm.nu_svm(X, y, nu=0.3, kernel=jc.svm.Linear()).check()
        >>> print(model.support, model.margin, model.predict([[0.5]]))
        [1 2] 1.0 ['yes']
    """
    examples, kernel = as_matrix("X", X), as_kernel(kernel)
    examples = examples if isinstance(kernel, Linear) else dense(examples)
    n = examples.shape[0]
    if isinstance(kernel, Precomputed) and examples.shape != (n, n):
        raise ValueError(
            f"`X` must be square for a precomputed kernel, but has shape {examples.shape}."
        )
    classes, positive, weights = read_labels(y, sample_weight, n)
    if isinstance(nu, int | float) and is_concrete((positive, sample_weight)):
        _require_feasible(nu, positive, sample_weight)
    numbers = (examples, weights, as_scalar("nu", nu, 0, 1, strict=True))
    examples, weights, nu = cast(numbers, working_dtype(examples))
    data = (kernel.prepared(examples), examples, classes, jnp.asarray(positive), weights, nu)
    options = Options.read(max_steps, history, progress)
    return _fit(*data, Tolerance.of(tol, rtol, nu), _as_method(method), options)


def _require_feasible(nu: float, positive: Any, sample_weight: Any) -> None:
    weights = np.ones(len(positive)) * np.asarray(
        1 if sample_weight is None else sample_weight, float
    )
    sums = [weights[side].sum() for side in (positive, ~positive)]
    usable = np.all(np.isfinite(weights) & (weights >= 0)) and min(sums) > 0
    if usable and nu > (most := 2 * min(sums) / sum(sums)) * (1 + 1e-9):
        raise ValueError(
            f"`nu` is {nu}, but the largest feasible value for these labels is {most:.6g}."
        )


def _as_method(method: Method | None) -> Method | None:
    if method is None:
        return None
    require_type("method", method, Method, "jc.svm.SMO()")
    method = {MirrorDescent: KernelMirrorDescent(), Pairwise: SMO()}.get(type(method), method)
    if method.keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which `nu_svm` does not take. Use SMO()."
        )
    return method


@functools.partial(jax.jit, static_argnames="options")
def _fit(
    kernel: Kernel,
    examples: Matrix,
    classes: Classes,
    positive: Array,
    weights: Array,
    nu: Array,
    tolerance: Tolerance,
    method: Method | None,
    options: Options,
) -> KernelModel:
    examples = opaque(examples)
    centre, centred = None, examples
    if kernel.ignores_shifts and not isinstance(examples, Sparse):
        centre = detach(jnp.mean(examples, axis=0))
        centred = examples - centre[None]
    domain = ReducedHulls(positive, 2 * weights / (nu * jnp.sum(weights)))

    def plan(shared: Any, own: Any, copies: int, members: int) -> tuple[Solution, Array]:
        stored = _is_stored(kernel, method, copies * len(positive) ** 2 * nu.dtype.itemsize)
        return nearest(*shared, *own, None, options=options, stored=stored)

    inputs = detach(((kernel, centred), (domain, tolerance, method)))
    solution, gradient = with_batch_sizes(plan, *inputs)
    found = _rough_answer(kernel, detach(centred), detach(domain), solution, gradient)
    model = functools.partial(_exact_answer, options.max_steps)
    point, value, normal, low, high = with_derivative(
        found, model, kernel, centred, domain, solution.point
    )
    solution = solution.replace(point=point, value=value)
    solution = solution.voided(solution.status == Status.INFEASIBLE)

    # Free support vectors lie on the margins, where the outputs ±gradient are the thresholds.
    void = jnp.isnan(solution.value)
    # At the optimum the half width is at least the value. Short of it, it could be negative.
    least = jnp.where(void, 1, detach(jnp.maximum(value / 2, epsilon(value) * jnp.abs(high - low))))
    half_width = jnp.where(void | ~((high + low) / 2 > least), least, (high + low) / 2)
    scaled = lambda x: jnp.where(void, jnp.nan, divide(finite(x), half_width))
    intercept, normal = scaled((low - high) / 2), None if normal is None else scaled(normal)
    shift = 0 if centre is None or normal is None else dot(normal, centre)
    apart = ~void & (value > 0)
    return KernelModel(
        solution=solution,
        intercept=intercept - shift,
        margin=jnp.where(
            void, jnp.nan, apart * half_width / jnp.sqrt(2 * jnp.where(apart, value, 1))
        ),
        labels=classes,
        coefficients=scaled(domain.signs * point),
        kernel=kernel,
        examples=None if isinstance(kernel, Precomputed) else examples,
        max_nu=2 * jnp.min(domain.class_sums(weights)) / jnp.sum(weights),
        centre=centre,
        centred_intercept=intercept,
        normal=normal,
    )


def _is_stored(kernel: Kernel, method: Method | None, size: int) -> bool:
    """Whether to store kernel matrices of this many bytes."""
    fits = size <= _STORED_BYTES and not isinstance(kernel, Linear)
    stored = isinstance(method, SMO) or (fits and not isinstance(method, WorkingSet))
    if stored and not isinstance(kernel, Precomputed):
        require_memory(2 * size, "The kernel matrix", "Use method=jc.svm.WorkingSet().")
    return stored


class _Answer(NamedTuple):
    """All that a model is made from."""

    point: Array
    value: Array
    normal: Array | None  # of the linear kernel's hyperplane
    low: Array  # the thresholds of the negative and the positive class
    high: Array


def _rough_answer(
    kernel: Kernel, examples: Matrix, domain: ReducedHulls, solution: Solution, gradient: Array
) -> _Answer:
    domain, point, gradient = finite((domain, solution.point, gradient))
    normal = None
    if isinstance(kernel, Linear):
        normal = times(examples.T, domain.signs * point)
        # Rounding moves the outputs by about ε|x|². The step is trusted only at an optimum.
        blur = epsilon(point) * dot(point, Factored(examples).lengths()) ** 2
        shows = solution.success & (blur > _VISIBLE * solution.value)
        normal = when(shows, lambda: corrected_normal(examples, domain, point), normal)
        gradient = domain.signs * times(examples, normal)
    return _Answer(
        solution.point, solution.value, normal, *domain.thresholds(point, finite(gradient))
    )


def _exact_answer(
    max_steps: int, kernel: Kernel, examples: Matrix, domain: ReducedHulls, start: Array
) -> _Answer:
    """The exact answer, as a smooth function of the input. A loose one has other free examples."""
    kernel, examples, domain, start = finite((kernel, examples, domain, start))
    stored = _is_stored(kernel, None, 8 * len(start) ** 2 * start.dtype.itemsize)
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
        return _Answer(point, value, None, *domain.thresholds(exact, bend(point)))
    normal = corrected_normal(examples, domain, point)
    gradient = domain.signs * times(examples, normal)
    return _Answer(point, value, normal, *domain.thresholds(exact, gradient))


def _onto_face(domain: ReducedHulls, anchor: Array, y: Array, _: Array, gradient: Array) -> Array:
    return domain.project_locally(y, anchor, gradient)


def _bend(gram: Gram, signs: Array, support: Array, weights: Array) -> Array:
    return signs * gram.times(signs * weights, support)


def _half_square(bend: Any, weights: Array) -> Array:
    return dot(weights, bend(weights)) / 2
