"""Fitted classifiers."""

import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.checks import cast, is_concrete
from jaxcara.core.implicit import with_derivative
from jaxcara.core.meshes import on_any_mesh, on_every_host
from jaxcara.core.module import Module
from jaxcara.core.nonfinite import finite_if
from jaxcara.core.numerics import detach
from jaxcara.core.operators import Matrix, Sparse, as_matrix, dense, take_rows, times
from jaxcara.core.solution import Solution
from jaxcara.core.status import SolverError, Status
from jaxcara.kernels import Kernel, Linear, Precomputed, zeroed_if_invalid
from jaxcara.svm.gram import kernel_times
from jaxcara.svm.labels import Classes


class Classifier(Module):
    """What both SVMs return. A batch of them, from `vmap`, works as one does.

    Attributes:
        solution: The dual solution. Its `point` weights the examples, and sums to one per class.
        intercept: The constant of the decision function.
        margin: The distance from the decision boundary to either margin.
    """

    solution: Solution
    intercept: Array
    margin: Array
    labels: Classes

    @property
    def gap(self) -> Array:
        """The duality gap."""
        return self.solution.gap

    @property
    def classes(self) -> Any:
        """The two labels. The second is the one with a positive decision value."""
        return np.asarray(self.labels.names) if self.labels.numbers is None else self.labels.numbers

    @property
    def support(self) -> np.ndarray:
        """The indices of the support examples. Their number varies, so read it outside `jit`."""
        if self.solution.point.ndim != 1:
            raise ValueError(
                "A batch has no one support. Use `solution.point > 0`, or index the batch."
            )
        return np.flatnonzero(np.asarray(self.solution.point) > 0)

    @on_any_mesh
    def decision_function(self, X: Any) -> Array:
        """A score for each row of X: ±1 on the margins, and positive for the second class."""
        return _decide(self, cast(as_matrix("X", X), self.margin.dtype))

    def predict(self, X: Any) -> Any:
        """A label for each row of X. One that is not finite gets the first, and a warning."""
        scores = self.decision_function(X)
        lost = jnp.isnan(scores) & ~jnp.isnan(self.margin)[..., None]  # a failed fit has a status
        if is_concrete(lost) and (count := int(lost.sum())):
            message = f"{count} labels mean nothing, since their rows of `X` are not finite."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.labels.pick(scores > 0)

    def check(self) -> Self:
        """Returns the model if every member succeeded, else raises a `SolverError`."""
        try:
            self.solution.check()
        except SolverError as error:
            if not np.any(on_every_host(self.solution.status) == Status.INFEASIBLE):
                raise
            raise SolverError(f"{error}\n{self._infeasibility()}") from None
        return self

    def _infeasibility(self) -> str:
        raise NotImplementedError

    def _score(self, x: Matrix) -> Array:
        raise NotImplementedError


@jax.jit
def _decide(model: Classifier, x: Matrix) -> Array:
    if model.margin.ndim:
        return jax.vmap(_decide, (0, None))(model, x)
    has_failed = jnp.isnan(model.margin)
    return jnp.where(has_failed, jnp.nan, finite_if(has_failed, model)._score(x))


def require_features(x: Matrix, count: int) -> None:
    if x.shape[1] != count:
        raise ValueError(f"`X` has {x.shape[1]} columns, but the model needs {count}.")


class KernelModel(Classifier):
    """A ν-SVM, whose decision function is Σ coefficients[i]·kernel(examples[i], x) + intercept.

    Attributes:
        coefficients: One for each training example, with libsvm's scale and sign.
        kernel: The kernel, with any default parameters filled in.
        examples: The training examples.
        max_nu: The largest feasible ν for these labels.
        normal: With `Linear()`, the weight of each feature. On unscaled data it is more accurate
            than the sum over the examples.
    """

    coefficients: Array
    kernel: Kernel
    examples: Any
    max_nu: Array
    # The decision function on examples less `centre` has this constant. It stays accurate for
    # data that is far from the origin.
    centre: Array | None
    centred_intercept: Array
    normal: Array | None = None

    @property
    def support_vectors(self) -> Array:
        """The support examples, as dense rows."""
        if self.examples is None:
            raise ValueError("A precomputed kernel has no examples. Use `support`.")
        return take_rows(self.examples, jnp.asarray(self.support))

    @property
    def dual_coef(self) -> Array:
        """The coefficients of the support examples."""
        return self.coefficients[self.support]

    def _score(self, x: Matrix) -> Array:
        if isinstance(self.kernel, Precomputed):
            require_features(x, len(self.coefficients))
            return times(x, self.coefficients) + self.intercept
        require_features(x, self.examples.shape[1])
        examples = self.examples if self.centre is None else self.examples - self.centre[None]
        if not isinstance(self.kernel, Linear):
            x = dense(x) if self.centre is None else dense(x) - self.centre[None]
            sums = _kernel_sums(zeroed_if_invalid(self.kernel), x, examples, self.coefficients)
            return sums + self.centred_intercept
        normal = times(examples.T, self.coefficients) if self.normal is None else self.normal
        if self.centre is None or isinstance(x, Sparse):  # centring would fill a sparse matrix
            return times(x, normal) + self.intercept
        return times(x - self.centre[None], normal) + self.centred_intercept

    def _infeasibility(self) -> str:
        return (
            f"Either `nu` is above the largest feasible value, {np.min(self.max_nu):.6g}, or it is "
            "so small that the classes' reduced hulls overlap. In that case raise `nu`."
        )


def _kernel_sums(kernel: Kernel, x: Array, examples: Array, coefficients: Array) -> Array:
    """`kernel(x, examples) @ coefficients`. Only its derivative reads examples outside the support.

    A coefficient of zero can have a derivative that is not, since that is the exact answer's.
    """

    def on_support(kernel: Kernel, x: Array, examples: Array, z: Array) -> Array:
        return kernel_times(kernel, x, examples, z, z != 0)

    def on_all(kernel: Kernel, x: Array, examples: Array, z: Array) -> Array:
        rest = kernel_times(detach(kernel), detach(x), detach(examples), z, z == 0)
        return on_support(kernel, x, examples, z) + rest

    inputs = kernel, x, examples, coefficients
    return with_derivative(on_support(*detach(inputs)), on_all, *inputs)
