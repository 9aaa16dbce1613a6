"""The kernel ν-SVM."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import (
    as_scalar,
    cast,
    is_concrete,
    require_memory,
    require_type,
    working_dtype,
)
from jaxcara.core.implicit import minimiser, with_derivative
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import detach, dot, epsilon, largest, opaque
from jaxcara.core.operators import Matrix, Sparse, as_matrix, dense, times
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, final_status
from jaxcara.domains.base import Frame
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.methods import AcceleratedGradient, Method, MirrorDescent, Pairwise
from jaxcara.methods.common.base import iterate
from jaxcara.methods.common.problem import Tolerance
from jaxcara.primitives.reductions import all_finite
from jaxcara.solvers.derivative import finite
from jaxcara.solvers.driver import Options
from jaxcara.svm.gram import Factored, Gram, Lazy, Stored
from jaxcara.svm.kernels import Kernel, Linear, Precomputed, as_kernel
from jaxcara.svm.labels import Classes, read_labels
from jaxcara.svm.methods import SMO, HullDistance, KernelMirrorDescent, WorkingSet
from jaxcara.svm.model import KernelModel

_STORED_BYTES = 2**29
_DENSE_FEATURES = 2**14  # a working set's sparse rows are made dense up to this width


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
            `INFEASIBLE`.
        kernel: A `Kernel`, or a JAX function of two examples. By default `RBF()`.
        sample_weight: How many times each example counts. Zeros select a fold.
        method: By default `SMO()` if the kernel matrix takes at most 512 MiB, and otherwise
            `WorkingSet()`, which never stores it. `jc.methods.MirrorDescent()` is the algorithm of
            Mirrokni et al. Methods that project, such as `AcceleratedGradient()`, work too.
        tol: Stop once gap ≤ tol + rtol·value, beyond what rounding causes.
        rtol: See `tol`.
        max_steps: The most steps. One step of the default methods is many pairwise updates.
        history: Whether to record the value and gap of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        The model, and so its decision function, is differentiable in `nu`, `X`, the weights and
        the kernel's parameters, with the sets of free and bounded support vectors held fixed.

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
        size = copies * len(positive) ** 2 * nu.dtype.itemsize
        fits = size <= _STORED_BYTES and not isinstance(kernel, Linear)
        stored = isinstance(method, SMO) or (fits and not isinstance(method, WorkingSet))
        if stored and not isinstance(kernel, Precomputed):
            require_memory(2 * size, "The kernel matrix", "Use method=jc.svm.WorkingSet().")
        return _solve(*shared, *own, options, stored)

    inputs = detach(((kernel, centred), (domain, tolerance, method)))
    solution, gradient = with_batch_sizes(plan, *inputs)
    found = (solution.point, solution.value, gradient)
    point, value, gradient = with_derivative(found, _model, kernel, centred, domain, solution.point)
    solution = solution.replace(point=point, value=value)
    solution = solution.voided(solution.status == Status.INFEASIBLE)

    # Free support vectors lie on the margins, where the outputs ±gradient are the thresholds.
    void = jnp.isnan(solution.value)
    low, high = jnp.where(void, 1, finite(domain).thresholds(point, finite(gradient)))
    half_width, spoil = (high + low) / 2, lambda x: jnp.where(void, jnp.nan, x)
    coefficients = spoil(domain.signs * finite(point) / half_width)
    intercept, shift = spoil((low - high) / 2 / half_width), jnp.zeros_like(half_width)
    if centre is not None and isinstance(kernel, Linear):
        shift = dot(times(centred.T, coefficients), centre)
    return KernelModel(
        solution=solution,
        intercept=intercept - shift,
        margin=spoil(half_width / jnp.sqrt(2 * jnp.where(void, 1, value))),
        labels=classes,
        coefficients=coefficients,
        kernel=kernel,
        examples=None if isinstance(kernel, Precomputed) else examples,
        max_nu=2 * jnp.min(domain.class_sums(weights)) / jnp.sum(weights),
        centre=centre,
        centred_intercept=intercept,
    )


def _gram(kernel: Kernel, examples: Any, stored: bool) -> Gram:
    if isinstance(kernel, Precomputed):
        return Stored(examples)
    if stored:
        return Stored(kernel(dense(examples), dense(examples)))
    return Factored(examples) if isinstance(kernel, Linear) else Lazy(kernel, examples)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _solve(
    kernel: Kernel,
    examples: Matrix,
    domain: ReducedHulls,
    tolerance: Tolerance,
    method: Method | None,
    options: Options,
    stored: bool,
) -> tuple[Solution, Array]:
    gram, like = _gram(kernel, examples, stored), jnp.zeros_like(domain.caps)
    wide = isinstance(examples, Sparse) and examples.shape[1] > _DENSE_FEATURES
    if method is None:
        matrix_free = AcceleratedGradient() if wide else WorkingSet()
        method = SMO() if isinstance(gram, Stored) else matrix_free
    valid = all_finite(examples) & kernel.is_valid() & domain.is_valid() & tolerance.is_valid()
    # A sample of the kernel matrix gives the gap that rounding alone can cause.
    sample = gram.block(jnp.arange(0, len(like), 1 + len(like) // (2 if wide else 64)))
    noise = 8 * epsilon(like) * largest(sample)
    tolerance = tolerance._replace(absolute=tolerance.absolute + noise)
    problem = HullDistance(domain, Frame.identity(like), options.max_steps, gram, tolerance)
    # Start from the examples that lie furthest towards the other class, if that is cheap to find.
    heading = like if isinstance(gram, Lazy) else problem.evaluate(domain.centre(like))[1]
    start, runs = domain.best_atom(heading), valid & ~domain.is_empty()
    method = method.specialise(problem)
    state, stop, steps, log = iterate(method, problem, start, valid=runs, **options.watching)

    probe = problem.probe(state.probe.point)
    value, gap, solved = tolerance.judge(probe)
    status = final_status(valid & jnp.isfinite(value + gap), solved, stop)
    overlap = (value <= 2 * noise) & (status != Status.INVALID_INPUT)
    status = jnp.where(overlap | valid & domain.is_empty(), jnp.int32(Status.INFEASIBLE), status)
    return Solution(probe.point, value, gap, None, None, status, steps, log), probe.gradient


def _model(
    kernel: Kernel, examples: Matrix, domain: ReducedHulls, point: Array
) -> tuple[Array, Array, Array]:
    """The weights, value and gradient, as smooth functions of the input near an answer."""
    kernel, examples, domain, point = finite((kernel, examples, domain, point))
    small = len(point) ** 2 * point.dtype.itemsize <= _STORED_BYTES // 8
    gram = _gram(kernel, examples, stored=small and not isinstance(kernel, Linear))
    bend = Partial(_bend, gram, domain.signs, point > 0)
    point, value = minimiser(
        point, Partial(_half_square, bend), Partial(ReducedHulls.project_locally, domain), None
    )
    return point, value, bend(point)


def _bend(gram: Gram, signs: Array, support: Array, weights: Array) -> Array:
    return signs * gram.times(signs * weights, support)


def _half_square(bend: Any, weights: Array) -> Array:
    return dot(weights, bend(weights)) / 2
