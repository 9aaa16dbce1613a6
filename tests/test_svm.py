"""The ν-SVM, against libsvm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_svmlight_file, make_classification
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel
from sklearn.svm import NuSVC

import jaxcara as jc
from examples import length_scales
from jaxcara import svm
from tests.support import assert_derivatives, data_file, statuses

X, Y = make_classification(90, 5, flip_y=0.1, random_state=0)
KERNELS = {
    "linear": (svm.Linear, {"kernel": "linear"}),
    "default": (lambda: None, {}),
    "homogeneous": (lambda: svm.Polynomial(3, 0.3), {"kernel": "poly", "gamma": 0.3}),
    "inhomogeneous": (
        lambda: svm.Polynomial(2, 0.3, 1.0),
        {"kernel": "poly", "degree": 2, "gamma": 0.3, "coef0": 1},
    ),
    "sigmoid": (
        lambda: svm.Sigmoid(0.02, -0.2),
        {"kernel": "sigmoid", "gamma": 0.02, "coef0": -0.2},
    ),
    "own": (lambda: lambda a, b: jnp.exp(-jnp.mean(jnp.abs(a - b))), {"kernel": laplacian_kernel}),
}


def libsvm(X=X, y=Y, sample_weight=None, **options):
    return NuSVC(**{"nu": 0.5, "tol": 1e-9} | options).fit(X, y, sample_weight)


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_gives_libsvms_model(x64, name):
    model = svm.nu_svm(X, Y, kernel=KERNELS[name][0](), rtol=1e-9).check()
    peer = libsvm(**KERNELS[name][1])
    np.testing.assert_allclose(
        model.decision_function(X + 0.1), peer.decision_function(X + 0.1), atol=2e-3
    )
    np.testing.assert_array_equal(model.support, np.sort(peer.support_))
    np.testing.assert_array_equal(model.support_vectors, X[model.support])
    np.testing.assert_allclose(
        model.dual_coef, peer.dual_coef_[0, np.argsort(peer.support_)], rtol=1e-2, atol=1e-2
    )
    np.testing.assert_allclose(model.intercept, peer.intercept_[0], atol=2e-3)
    if name == "linear":
        assert model.margin == pytest.approx(1 / np.linalg.norm(peer.coef_), rel=1e-4)


@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        (svm.WorkingSet(32), 1e-4),
        (jc.methods.AcceleratedGradient(), 1e-4),
        (jc.methods.MirrorDescent(), 0.1),
    ],
    ids=["working-set", "accelerated", "mirror"],
)
def test_each_method_certifies_libsvms_optimum(method, rtol):
    peer = libsvm()
    z = 2 * peer.dual_coef_[0] / np.abs(peer.dual_coef_).sum()
    optimum = z @ rbf_kernel(peer.support_vectors_, gamma=peer._gamma) @ z / 2
    model = svm.nu_svm(X, Y, method=method, rtol=rtol).check()
    assert model.solution.value - model.gap - 1e-7 <= optimum <= model.solution.value + 1e-7
    assert np.mean(model.predict(X) == peer.predict(X)) >= 0.97


def test_precomputed_sparse_and_far_off_data_with_any_labels():
    expected, names = libsvm(kernel="linear").decision_function(X), np.array(["cat", "dog"])[Y]
    for data, kernel in [
        (X @ X.T, svm.Precomputed()),
        (scipy.sparse.csr_array(X), svm.Linear()),
        (np.c_[X + 1e3, 0 * Y], svm.Linear()),
    ]:
        model = svm.nu_svm(data, names, kernel=kernel).check()
        np.testing.assert_allclose(model.decision_function(data), expected, atol=3e-2)
        assert set(model.predict(data)) == {"cat", "dog"}


def test_one_vmap_over_nu_gamma_labels_and_folds_with_bad_members():
    fit = jax.vmap(
        lambda nu, gamma, y, weights: svm.nu_svm(
            X, y, nu=nu, kernel=svm.RBF(gamma), sample_weight=weights
        )
    )
    labels, weights = np.tile(Y + 1, (7, 1)), np.ones((7, 90))
    labels[1], weights[1, ::3], weights[1, 1] = 2 - Y, 0, 3
    labels[2, :70], labels[3], labels[4, 0] = 1, 1, 3
    models = fit(
        np.array([0.3, 0.6, 0.5, 0.5, 0.5, 0.5, 0.01]),
        np.array([0.5, 0.1, 1, 1, 1, np.nan, 1e-4]),
        labels,
        weights,
    )
    assert statuses(models.solution) == ["SUCCESS"] * 2 + ["INFEASIBLE"] + ["INVALID_INPUT"] * 3 + [
        "INFEASIBLE"
    ]
    kept = weights[1] > 0
    peers = (
        libsvm(nu=0.3, gamma=0.5),
        libsvm(X[kept], labels[1, kept], weights[1, kept], nu=0.6, gamma=0.1),
    )
    scores = models.decision_function(X)
    np.testing.assert_allclose(scores[:2], [peer.decision_function(X) for peer in peers], atol=2e-2)
    assert np.all(np.isnan(scores[2:]))
    np.testing.assert_array_equal(models.predict(X)[1], peers[1].predict(X))
    assert models.max_nu[2] == pytest.approx(2 * np.mean(labels[2] == 2))
    with pytest.raises(jc.SolverError, match="reduced hulls overlap"):
        models.check()


def test_hopeless_data_gets_its_cause():
    with pytest.raises(ValueError, match=r"largest feasible value for these labels is 0\.2"):
        svm.nu_svm(X, np.arange(90) < 9)
    with pytest.raises(ValueError, match="two classes"):
        svm.nu_svm(X, np.ones(90))
    twins = np.r_[X[:45], X[:45]], np.arange(90) < 45
    assert (
        statuses(svm.nu_svm(*twins).solution)
        == statuses(svm.nu_svm(0 * X, Y).solution)
        == ["INFEASIBLE"]
    )
    nearly = svm.nu_svm([[1, 1], [1, 1 + 1e-6]], [0, 1], kernel=svm.Polynomial(3, 1.0, 10.0))
    assert statuses(nearly.solution) == ["INFEASIBLE"]


@pytest.mark.parametrize("name", ["heart_scale.libsvm", "ionosphere.csv", "phoneme.csv"])
def test_predictions_agree_on_real_data(name):
    if name.endswith("csv"):
        table = np.loadtxt(data_file(name), delimiter=",", dtype=str)
        X, y = table[:, :-1].astype(float), table[:, -1]
    else:
        X, y = load_svmlight_file(str(data_file(name)))
        X = X.toarray()
    assert np.mean(svm.nu_svm(X, y).check().predict(X) == NuSVC().fit(X, y).predict(X)) >= 0.995


@pytest.mark.parametrize("kernel", [svm.RBF, lambda gamma: svm.Linear()], ids=["rbf", "linear"])
def test_gradients_of_the_decision_function(x64, kernel):
    def scores(data, nu, gamma):
        model = svm.nu_svm(data, Y[:30], nu=nu, kernel=kernel(gamma), rtol=0.0)
        return model.decision_function(X[30:34]), model.intercept, model.margin

    assert_derivatives(scores, X[:30], 0.55, np.linspace(0.1, 0.3, 5), step=1e-5, tolerance=1e-4)


def test_tuned_length_scales_beat_any_single_one():
    single, tuned, gammas = length_scales.tune()
    assert tuned > single + 0.03
    assert gammas[:2].min() > gammas[2:].max()
