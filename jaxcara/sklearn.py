"""scikit-learn estimators. Importing this module needs scikit-learn.

They fit in float64 on the CPU, since a TPU has no float64 and most GPUs run it slowly. To use an
accelerator, call `jc.svm` in float32. They leave JAX's configuration as it was, and keep only NumPy
arrays, so a pickled estimator predicts without compiling anything.
"""

import contextlib
import itertools
import numbers
import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.experimental
import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils import check_random_state, gen_batches
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxcara import svm
from jaxcara.core.status import SolverError, Status
from jaxcara.svm.probabilities import couple, fit_sigmoid

__all__ = ["L1SVC", "NuSVC"]

_float64: Any = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

_FOLDS = 5
_OVERLAP = "Two classes' reduced hulls overlap, so the best weights are all zero. Raise `nu`."


@contextlib.contextmanager
def _float64_on_cpu() -> Iterator[None]:
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` leaves the CPU out.
        device = None
    with _float64(True), jax.default_device(device):
        yield


class _OneVsOne(ClassifierMixin, BaseEstimator):
    """One classifier for each pair of classes, which vote."""

    class_weight: Any
    decision_function_shape = "ovr"
    break_ties = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = getattr(self, "kernel", None) == "precomputed"
        tags.input_tags.sparse = not tags.input_tags.pairwise
        return tags

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each example if there are two classes, else one for each class or pair."""
        scores = self._checked_scores(X)
        if len(self.classes_) == 2:
            return scores[:, 0]
        return scores if self.decision_function_shape == "ovo" else self._tally(scores, True)

    def predict(self, X: Any) -> np.ndarray:
        """The class with the most votes."""
        if self.break_ties and self.decision_function_shape == "ovo":
            raise ValueError("break_ties must be False when decision_function_shape is 'ovo'")
        scores = self._checked_scores(X)
        if len(self.classes_) == 2:
            return self.classes_[(scores[:, 0] > 0).astype(int)]
        return self.classes_[self._tally(scores, self.break_ties).argmax(axis=1)]

    def _scores(self, X: Any) -> np.ndarray:
        raise NotImplementedError

    def _checked_scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return self._scores(X)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The examples, the index of each one's class, and its weight."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_, indices = np.unique(y, return_inverse=True)
        weights = 1.0 if sample_weight is None else sample_weight
        weights = np.full(len(y), weights) if isinstance(weights, numbers.Real) else weights
        weights = check_array(
            weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        if weights.shape != y.shape or np.any(weights < 0) or not np.any(weights):
            raise ValueError(
                "`sample_weight` needs a nonnegative entry per example, and not all zero weights."
            )
        if len(self.classes_) < 2 or np.any(np.bincount(indices, weights) == 0):
            raise ValueError("`y` must have more than one class, and each class needs some weight.")
        self.class_weight_ = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        return X, indices, weights * self.class_weight_[indices]

    def _pairs(self) -> list[tuple[int, int]]:
        """The (positive, negative) class of each classifier, in libsvm's order and signs."""
        count = len(self.classes_)
        return [(1, 0)] if count == 2 else list(itertools.combinations(range(count), 2))

    def _subproblems(self, indices: np.ndarray, weights: np.ndarray) -> Any:
        """The rows, labels and weights of each pair.

        Rows are repeated with weight zero up to a round number, so that pairs and folds of about
        the same size share one compiled program.
        """
        for positive, negative in self._pairs():
            rows = np.flatnonzero(np.isin(indices, (positive, negative)) & (weights > 0))
            padded = np.resize(rows, _round_up(len(rows), 256))
            original = np.arange(len(padded)) < len(rows)
            yield padded, indices[padded] == positive, weights[padded] * original

    def _tally(self, scores: np.ndarray, with_confidence: bool) -> np.ndarray:
        first, second = np.eye(len(self.classes_))[np.transpose(self._pairs())]
        votes, confidence = (scores > 0) @ first + (scores <= 0) @ second, scores @ (first - second)
        fractions = confidence / (3 * (np.abs(confidence) + 1))  # These only break ties.
        return votes + with_confidence * fractions


def _round_up(size: int, least: int) -> int:
    step = max(least, 2 ** (size.bit_length() - 3))
    return -(-size // step) * step


def _rows_of(X: Any, rows: np.ndarray) -> Any:
    """Those rows, and zero columns up to a round number. Small sparse data is made dense."""
    X = X[rows]
    if scipy.sparse.issparse(X):
        if X.shape[0] * X.shape[1] > 2**20:
            return X
        X = X.toarray()
    return np.pad(X, ((0, 0), (0, _round_up(X.shape[1], 16) - X.shape[1])))


def _are_far(rows: Any, others: Any, gamma: float) -> bool:
    """Whether `pairwise_kernels`, which expands each squared distance, loses half its digits."""
    if scipy.sparse.issparse(rows) or scipy.sparse.issparse(others):
        return False
    return gamma * np.einsum("ij,ij->i", others, others).max() > np.finfo(float).eps ** -0.5


def _accept(model: Any) -> Any:
    """Raises if there is no classifier, and warns if it is inexact."""
    try:
        model.check()
    except SolverError as error:
        if model.solution.status in (Status.INFEASIBLE, Status.INVALID_INPUT):
            raise ValueError(str(error)) from None
        warnings.warn(str(error), ConvergenceWarning, stacklevel=3)
    return model


def _calibrated(
    model: Any, data: Any, labels: np.ndarray, shares: np.ndarray, options: Any, random: Any
) -> np.ndarray:
    """The sigmoid of one pair's scores, each from a model that did not see its example.

    A fold is selected by its weights, so the compiled program is reused. If a fold has no model,
    the model of the whole pair scores it.
    """
    folds, scores = np.empty(len(labels), int), np.array(model.decision_function(data))
    order = np.lexsort((random.permutation(len(labels)), labels, shares == 0))
    folds[order] = np.arange(len(labels)) % _FOLDS
    for fold in range(_FOLDS):
        totals = np.bincount(labels, kept := shares * (folds != fold), 2)
        if totals.min() > 0:
            nu = min(options["nu"], float(2 * totals.min() / totals.sum()))
            part = svm.nu_svm(data, labels, sample_weight=kept, **options | {"nu": nu})
            held_out = np.asarray(part.decision_function(data))
            scores = np.where((folds == fold) & np.isfinite(held_out), held_out, scores)
    return fit_sigmoid(scores, labels, shares)


class NuSVC(_OneVsOne):
    """A ν-SVM classifier with the parameters and attributes of `sklearn.svm.NuSVC`.

    The differences: `tol` is a relative duality gap; `max_iter` and `n_iter_` count steps of
    `jc.svm.nu_svm`; `class_weight` scales the examples' caps; `verbose` shows a progress bar;
    and `shrinking` and `cache_size` are accepted and ignored. With `probability=True`, each pair's
    scores are calibrated by five-fold cross-validation, as libsvm does.

    Example:
        >>> from jaxcara.sklearn import NuSVC
        >>> fitted = NuSVC().fit([[0], [1], [4], [5]], ["low", "low", "high", "high"])
        >>> fitted.predict([[3.5]]).tolist()
        ['high']
    """

    probability = False  # An estimator from an older pickle lacks this parameter.

    def __init__(
        self,
        *,
        nu: float = 0.5,
        kernel: Any = "rbf",
        degree: int = 3,
        gamma: Any = "scale",
        coef0: float = 0.0,
        shrinking: bool = True,
        tol: float = 1e-6,
        cache_size: float = 200,
        class_weight: Any = None,
        verbose: bool = False,
        max_iter: int = -1,
        decision_function_shape: str = "ovr",
        break_ties: bool = False,
        random_state: Any = None,
        probability: bool = False,
    ) -> None:
        self.nu, self.kernel, self.degree, self.gamma, self.coef0 = nu, kernel, degree, gamma, coef0
        self.shrinking, self.tol, self.cache_size = shrinking, tol, cache_size
        self.class_weight, self.verbose, self.max_iter = class_weight, verbose, max_iter
        self.decision_function_shape, self.break_ties = decision_function_shape, break_ties
        self.random_state, self.probability = random_state, probability

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits one ν-SVM for each pair of classes."""
        X, indices, weights = self._read(X, y, sample_weight)
        if self.decision_function_shape not in ("ovo", "ovr"):
            raise ValueError("`decision_function_shape` must be 'ovo' or 'ovr'.")
        if self.kernel == "precomputed" and X.shape[0] != X.shape[1]:
            raise ValueError(
                f"A precomputed kernel must be a square matrix, but has shape {X.shape}."
            )
        self._require_feasible(indices, weights)
        self._gamma = self._resolve_gamma(X)
        gram = self._given_gram(X)
        options: Any = {"nu": float(self.nu), "rtol": self.tol, "progress": bool(self.verbose)}
        options |= {"max_steps": self.max_iter} if self.max_iter > 0 else {}
        coefficients, fits = np.zeros((len(self._pairs()), len(indices))), []
        sigmoids, random = [], check_random_state(self.random_state)
        with _float64_on_cpu():
            options["kernel"] = self._jax_kernel()
            for pair, (rows, labels, shares) in enumerate(self._subproblems(indices, weights)):
                data = _rows_of(X, rows) if gram is None else gram[np.ix_(rows, rows)]
                model = _accept(svm.nu_svm(data, labels, sample_weight=shares, **options))
                np.add.at(coefficients[pair], rows, np.asarray(model.coefficients))
                if self._is_calibrated():
                    sigmoids.append(_calibrated(model, data, labels, shares, options, random))
                solution = model.solution
                fits.append((float(model.intercept), int(solution.steps), int(solution.status)))
        self.intercept_, self.n_iter_, statuses = map(np.array, zip(*fits, strict=True))
        self.fit_status_, self.shape_fit_ = int(statuses.any()), X.shape
        self._keep_support(X, indices, coefficients)
        self._sigmoids = np.reshape(sigmoids, (-1, 2))
        return self

    def _is_calibrated(self) -> bool:
        """The default of `sklearn.svm.NuSVC` is the string "deprecated", which stands for false."""
        return self.probability != "deprecated" and bool(self.probability)

    @available_if(_is_calibrated)
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class. Its greatest need not be the class that is predicted."""
        scores, sigmoids = self._checked_scores(X), getattr(self, "_sigmoids", ())
        if len(sigmoids) == 0:
            raise NotFittedError("`predict_proba` needs a fit with `probability=True`.")
        slopes, offsets = np.transpose(sigmoids)
        return couple(slopes * scores + offsets, self._pairs(), len(self.classes_))

    @available_if(_is_calibrated)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        return np.log(self.predict_proba(X))

    def _require_feasible(self, indices: np.ndarray, weights: np.ndarray) -> None:
        """ν cannot exceed twice the lighter class's share of any pair."""
        totals = np.bincount(indices, weights)
        most = 2 * totals.min() / (totals.min() + totals.max())
        if most > 0 and most * (1 + 1e-9) < self.nu <= 1:
            light, heavy = self.classes_[[totals.argmin(), totals.argmax()]].tolist()
            cause = "" if self.class_weight is None else ", counting `class_weight`,"
            raise ValueError(
                f"`nu` is {self.nu}, which is infeasible: class {heavy!r} outweighs class {light!r}"
                f"{cause} by {totals.max() / totals.min():.3g} to 1. The largest feasible `nu` is "
                f"{np.floor(most * 1e6 + 1e-4) / 1e6:g}."
            )

    def _given_gram(self, X: Any) -> Any:
        """The dense kernel matrix, if it is the user's to compute."""
        if self.kernel != "precomputed" and not callable(self.kernel):
            return None
        gram = self.kernel(X, X) if callable(self.kernel) else X
        return gram.toarray() if scipy.sparse.issparse(gram) else gram

    def _keep_support(self, X: Any, indices: np.ndarray, coefficients: np.ndarray) -> None:
        used = np.flatnonzero(coefficients.any(axis=0))
        self.support_ = used[np.argsort(indices[used], kind="stable")].astype(np.int32)
        precomputed = self.kernel == "precomputed"
        self.support_vectors_ = np.empty((0, 0)) if precomputed else X[self.support_]
        owners, self._coefficients = indices[self.support_], coefficients[:, self.support_]
        self.n_support_ = np.bincount(owners, minlength=len(self.classes_)).astype(np.int32)
        # libsvm's layout: a support vector has one row for each other class, in order.
        self.dual_coef_ = np.zeros((len(self.classes_) - 1, len(owners)))
        for line, pair in zip(self._coefficients, self._pairs(), strict=True):
            for own, other in (pair, pair[::-1]):
                self.dual_coef_[other - (other > own), owners == own] = line[owners == own]

    @property
    def coef_(self) -> np.ndarray:
        """The weights of the features, for the linear kernel."""
        if self.kernel != "linear":
            raise AttributeError("coef_ is only available when using a linear kernel")
        return safe_sparse_dot(self._coefficients, self.support_vectors_)

    def _resolve_gamma(self, X: Any) -> float:
        if self.gamma == "scale":
            variance = X.multiply(X).mean() - X.mean() ** 2 if scipy.sparse.issparse(X) else X.var()
            return 1 / (X.shape[1] * variance) if variance else 1.0
        if self.gamma != "auto" and not isinstance(self.gamma, numbers.Real):
            raise ValueError(f"`gamma` must be 'scale', 'auto' or a number, but is {self.gamma!r}.")
        return 1 / X.shape[1] if self.gamma == "auto" else float(self.gamma)

    def _jax_kernel(self) -> svm.Kernel:
        gamma, offset = float(self._gamma), float(self.coef0)
        kernels = {
            "linear": svm.Linear(),
            "poly": svm.Polynomial(self.degree, gamma, offset),
            "rbf": svm.RBF(gamma),
            "sigmoid": svm.Sigmoid(gamma, offset),
            "precomputed": svm.Precomputed(),
        }
        if not callable(self.kernel) and self.kernel not in kernels:
            raise ValueError(
                f"`kernel` must be a function or one of {list(kernels)}, but is {self.kernel!r}."
            )
        return kernels["precomputed" if callable(self.kernel) else self.kernel]

    def _scores(self, X: Any) -> np.ndarray:
        def similarities(rows: Any) -> Any:
            if self.kernel == "precomputed":
                return rows[:, self.support_]
            if callable(self.kernel):
                return self.kernel(rows, self.support_vectors_)
            if self.kernel == "rbf" and _are_far(rows, self.support_vectors_, self._gamma):
                return np.exp(-self._gamma * cdist(rows, self.support_vectors_, "sqeuclidean"))
            parameters = {"gamma": self._gamma, "degree": self.degree, "coef0": self.coef0}
            return pairwise_kernels(
                rows, self.support_vectors_, self.kernel, filter_params=True, **parameters
            )

        batches = gen_batches(X.shape[0], 1 + 2**23 // len(self.support_))
        sums = [similarities(X[batch]) @ self._coefficients.T for batch in batches]
        return np.vstack(sums) + self.intercept_


class L1SVC(_OneVsOne):
    """The sparse linear classifier of `jc.svm.l1_svm`, one for each pair of classes.

    Args:
        nu: The most examples that may violate the margin, as a share of the smaller class. That
            sets the reduction R of each pair. Zero gives the hard margin. If it is too small
            for any margin, the weights are zero, with a `ConvergenceWarning`.
        tol: The relative duality gap.
        class_weight: As in scikit-learn's SVMs.
        max_iter: The most steps.

    Attributes:
        coef_: A row of weights for each pair of classes.
        intercept_: A constant for each pair.
        support_: The indices of the support examples.
    """

    break_ties = True
    penalty = "l1"  # which tells `SelectFromModel` to keep every feature of nonzero weight

    def __init__(
        self,
        *,
        nu: float = 0.5,
        tol: float = 1e-6,
        class_weight: Any = None,
        max_iter: int = 10_000,
    ) -> None:
        self.nu, self.tol, self.class_weight, self.max_iter = nu, tol, class_weight, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits one ℓ1-SVM for each pair of classes."""
        X, indices, weights = self._read(X, y, sample_weight)
        if not 0 <= self.nu <= 1:
            raise ValueError(f"`nu` must lie in [0, 1], but is {self.nu}.")
        fitted, support = [], []
        options: Any = {"rtol": self.tol, "max_steps": self.max_iter}
        with _float64_on_cpu():
            for rows, labels, shares in self._subproblems(indices, weights):
                violators = self.nu * np.bincount(labels, shares).min()
                options["reduction"] = float(max(violators, shares[shares > 0].min()))
                model = svm.l1_svm(_rows_of(X, rows), labels, sample_weight=shares, **options)
                if model.solution.status == Status.INFEASIBLE:
                    warnings.warn(_OVERLAP, ConvergenceWarning, stacklevel=2)
                    line = np.zeros(X.shape[1])
                    intercept = np.average(2 * labels - 1, weights=shares)
                else:
                    line, intercept = np.asarray(_accept(model).weights), float(model.intercept)
                fitted.append((line[: X.shape[1]], intercept, int(model.solution.steps)))
                support.append(rows[model.support])
        self.coef_, self.intercept_, self.n_iter_ = map(np.array, zip(*fitted, strict=True))
        self.support_ = np.unique(np.concatenate(support))
        return self

    def _scores(self, X: Any) -> np.ndarray:
        return X @ self.coef_.T + self.intercept_
