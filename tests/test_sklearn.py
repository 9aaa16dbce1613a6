"""The scikit-learn estimators."""

import pickle
import warnings

import jax
import numpy as np
import pytest
import sklearn.svm
from sklearn.datasets import load_iris, load_wine
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxcara as jc
from jaxcara.sklearn import L1SVC, NuSVC


def expected_failures(estimator):
    inexact = "They agree to the solver's tolerance, and the check asks for 1e-7."
    scale = " Also, gamma='scale' ignores the weights, as scikit-learn's does."
    reason = inexact + scale * isinstance(estimator, NuSVC)
    equal_classes = {"check_class_weight_classifiers": "Both classes get the same total weight."}
    return {
        "check_sample_weight_equivalence_on_dense_data": reason,
        "check_sample_weight_equivalence_on_sparse_data": reason,
    } | (equal_classes if isinstance(estimator, NuSVC) else {})


@pytest.mark.filterwarnings("ignore:Two classes' reduced hulls overlap")  # on random labels
@parametrize_with_checks([NuSVC(), L1SVC()], expected_failed_checks=expected_failures)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_three_classes_have_libsvms_attributes(kernel):
    X, y = load_iris(return_X_y=True)
    X = X + 1e-2 * np.random.default_rng(0).normal(size=X.shape)
    for shape in ("ovo", "ovr"):
        ours, theirs = (
            cls(kernel=kernel, tol=1e-9, decision_function_shape=shape).fit(X, y)
            for cls in (NuSVC, sklearn.svm.NuSVC)
        )
        np.testing.assert_allclose(
            ours.decision_function(X), theirs.decision_function(X), atol=1e-3
        )
    for name in ["support_", "n_support_", "support_vectors_", "dual_coef_", "intercept_"] + [
        "coef_"
    ] * (kernel == "linear"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-2)
    assert not jax.config.jax_enable_x64


def test_a_grid_search_over_a_pipeline_on_a_data_frame_pickles():
    data = load_iris(as_frame=True)
    labels = data.target_names[data.target]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), NuSVC()), {"nusvc__nu": [0.2, 0.9]}, cv=3
    ).fit(data.data, labels)
    assert pickle.loads(pickle.dumps(search)).score(data.data, labels) > 0.95


def test_probabilities_are_libsvms_and_weights_that_bar_nu_are_named():
    X, y = load_wine(return_X_y=True)
    X = scale(X)
    ours = NuSVC(probability=True, random_state=0).fit(X[::2], y[::2]).predict_proba(X[1::2])
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        peer = sklearn.svm.NuSVC(probability=True, random_state=0).fit(X[::2], y[::2])
        assert np.abs(ours - peer.predict_proba(X[1::2])).mean() < 0.02
    assert not hasattr(NuSVC(), "predict_proba")
    with pytest.raises(ValueError, match=r"`class_weight`.* is 0\.4\."):
        NuSVC(class_weight={0: 1, 1: 4, 2: 1}).fit(X[:150], np.arange(150) % 3)


def test_feature_selection_keeps_every_nonzero_weight():
    fitted = L1SVC()
    fitted.coef_, fitted.n_features_in_ = np.array([[3, 0, 0.01]]), 3
    assert SelectFromModel(fitted, prefit=True).get_support().tolist() == [True, False, True]


def test_it_reads_the_parameters_of_scikit_learns_own_estimator():
    x, y = np.arange(12.0)[:, None], np.arange(12) // 4
    assert not hasattr(NuSVC(**sklearn.svm.NuSVC().get_params()), "predict_proba")
    for estimator in (NuSVC, sklearn.svm.NuSVC):
        fitted = estimator(break_ties=True, decision_function_shape="ovo").fit(x, y)
        with pytest.raises(ValueError, match="break_ties must be False"):
            fitted.predict(x)


def test_far_clusters_get_the_scores_of_near_ones():
    rng = np.random.default_rng(0)
    x, shifted = np.round(64 * rng.normal(size=(40, 2))) / 64, (np.arange(40) % 2)[:, None]
    y = x[:, 0] * x[:, 1] > 0
    expected = sklearn.svm.NuSVC(gamma=1.0, tol=1e-9).fit(x + 100 * shifted, y)
    expected = expected.decision_function(x + 100 * shifted)
    far = x + 2.0**30 * shifted
    np.testing.assert_allclose(
        NuSVC(gamma=1.0).fit(far, y).decision_function(far), expected, atol=1e-2
    )
    far = np.float32(x + 2.0**14 * shifted)
    model = jc.svm.nu_svm(far, y, kernel=jc.svm.RBF(1.0), rtol=1e-5).check()
    np.testing.assert_allclose(model.decision_function(far), expected, atol=1e-2)
