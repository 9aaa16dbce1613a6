"""The kernel ν-SVM."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.checks import as_scalar, cast, is_concrete, require_type, working_dtype
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.nonfinite import detach_if, detached_unless, finite
from jaxcara.core.numerics import divide
from jaxcara.core.operators import Matrix, Sparse, as_matrix, dense
from jaxcara.core.status import Status
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Traits
from jaxcara.kernels import Kernel, Linear, Precomputed, as_kernel
from jaxcara.methods import Method, MirrorDescent, Pairwise
from jaxcara.pipeline.driver import Options, stage
from jaxcara.primitives.reductions import dot
from jaxcara.svm.labels import read_labels
from jaxcara.svm.methods import SMO, KernelMirrorDescent
from jaxcara.svm.model import KernelModel
from jaxcara.svm.separator import Separator, separate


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
        method: By default `WorkingSet()`, which never stores the kernel matrix, if that would take
            over 512 MiB or is slower. Otherwise `SMO()` on a CPU, and `BarzilaiBorwein()` on an
            accelerator. `jc.methods.MirrorDescent()` is the algorithm of Mirrokni et al. Methods
            that project, such as `AcceleratedGradient()`, work too.
        tol: Stop once gap ≤ tol + rtol·value, beyond what rounding causes up to 1% of value.
        rtol: See `tol`.
        max_steps: The most steps. One step of the default methods is many updates.
        history: Whether to record the value and gap of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        The model, and so its decision function, is differentiable in `nu`, `X`, the weights and
        the kernel's parameters. The derivative holds fixed the exact model's sets of free and
        bounded support vectors. Except with `Linear()`, it is taken at the model's own weights.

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
    kernel, options = kernel.prepared(examples), Options.read(max_steps, history, progress)
    domain, centre, centred = _prepare(kernel, examples, jnp.asarray(positive), weights, nu)
    inputs = (kernel, examples if centred is None else centred, domain)
    separator = separate(options, *inputs, Tolerance.of(tol, rtol, nu), _as_method(method))
    model = _fitted(separator, domain, weights, centre)
    kept = None if isinstance(kernel, Precomputed) else examples
    return model.replace(labels=classes, kernel=kernel, examples=kept)


def _require_feasible(nu: float, positive: Any, sample_weight: Any) -> None:
    weights = np.full(len(positive), 1 if sample_weight is None else sample_weight, float)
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
    if Traits.of(method).keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which `nu_svm` does not take. Use SMO()."
        )
    return method


@stage
def _prepare(kernel: Kernel, examples: Matrix, positive: Array, weights: Array, nu: Array) -> Any:
    """The domain. If centring the examples changes nothing, also their centre and the result."""
    hulls = lambda weights, nu: ReducedHulls(positive, 2 * weights / (nu * jnp.sum(weights)))
    domain = detached_unless(ReducedHulls.is_valid, hulls, weights, nu)
    if not kernel.ignores_shifts or isinstance(examples, Sparse):
        return domain, None, None
    centre = kernel.centre(examples)
    return domain, centre, examples - centre[None]


@stage
def _fitted(found: Separator, domain: ReducedHulls, weights: Array, centre: Any) -> KernelModel:
    """The model without its labels, kernel and examples, which a jitted function would copy."""
    solution = found.solution.replace(point=found.point, value=found.value)
    solution = solution.voided(solution.status == Status.INFEASIBLE)

    void, found = jnp.isnan(solution.value), finite(found)
    weights = detach_if(void, weights)
    scaled = lambda x: jnp.where(void, jnp.nan, divide(x, found.half_width))
    intercept = scaled((found.low - found.high) / 2)
    normal = None if found.normal is None else scaled(found.normal)
    shift = 0 if centre is None or normal is None else dot(normal, centre)
    apart = found.value > 0
    margin = jnp.where(apart, found.half_width, 0) / jnp.sqrt(2 * jnp.where(apart, found.value, 1))
    return KernelModel(
        solution=solution,
        intercept=intercept - shift,
        margin=jnp.where(void, jnp.nan, margin),
        labels=None,
        coefficients=scaled(domain.signs * found.point),
        kernel=None,
        examples=None,
        max_nu=2 * jnp.min(domain.class_sums(weights)) / jnp.sum(weights),
        centre=centre,
        centred_intercept=intercept,
        normal=normal,
    )
