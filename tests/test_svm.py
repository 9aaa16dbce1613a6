"""The ν-SVM, against libsvm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer, load_svmlight_file, make_classification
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


@pytest.mark.slow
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
        "STALLED"
    ]
    assert np.mean(models.predict(X)[6] == Y + 1) > 0.5
    kept = weights[1] > 0
    peers = (
        libsvm(nu=0.3, gamma=0.5),
        libsvm(X[kept], labels[1, kept], weights[1, kept], nu=0.6, gamma=0.1),
    )
    scores = models.decision_function(X)
    np.testing.assert_allclose(scores[:2], [peer.decision_function(X) for peer in peers], atol=2e-2)
    assert np.all(np.isnan(scores[2:6]))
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
    assert statuses(nearly.solution) == ["STALLED"]  # they differ, by less than K's rounding


@pytest.mark.parametrize("name", ["heart_scale.libsvm", "ionosphere.csv", "phoneme.csv"])
def test_predictions_agree_on_real_data(name):
    if name.endswith("csv"):
        table = np.loadtxt(data_file(name), delimiter=",", dtype=str)
        X, y = table[:, :-1].astype(float), table[:, -1]
    else:
        X, y = load_svmlight_file(str(data_file(name)))
        X = X.toarray()
    assert np.mean(svm.nu_svm(X, y).check().predict(X) == NuSVC().fit(X, y).predict(X)) >= 0.995


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [svm.RBF, lambda gamma: svm.Linear()], ids=["rbf", "linear"])
def test_gradients_of_the_decision_function(x64, kernel):
    def scores(data, nu, gamma):
        model = svm.nu_svm(data, Y[:30], nu=nu, kernel=kernel(gamma), rtol=0.0)
        return model.decision_function(X[30:34]), model.intercept, model.margin

    assert_derivatives(scores, X[:30], 0.55, np.linspace(0.1, 0.3, 5), step=1e-5, tolerance=1e-4)


@pytest.mark.slow
def test_an_example_that_only_the_exact_answer_uses_still_moves_the_decision_function(x64):
    labels = np.arange(1500) % 2
    data = np.random.default_rng(0).normal(size=(1500, 2)) + labels[:, None]

    def scores(gamma, **options):
        model = svm.nu_svm(data, labels, nu=0.7, kernel=svm.RBF(gamma), **options)
        return model.decision_function(data), model.coefficients

    (_, coefficients), (slope, changes) = jax.jvp(scores, (1.0,), (1.0,))
    assert np.any((coefficients == 0) & (changes != 0))
    below, above = (scores(1 + step, rtol=0.0)[0] for step in (-1e-6, 1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=5e-3)


@pytest.mark.slow
def test_tuned_length_scales_beat_any_single_one():
    single, tuned, gammas = length_scales.tune()
    assert tuned > single + 0.03
    assert gammas[0] > 3 * gammas[2:].max()
    # The second feature acts almost linearly, so libsvm too gives it little more than the noise.
    peer = libsvm_length_scales()
    np.testing.assert_allclose(np.log(gammas[:2]), np.log(peer[:2]), atol=0.3)  # two steps of Adam
    assert gammas[1] > gammas[2:].max()


def libsvm_length_scales():
    """The example's tuning, by finite differences of libsvm."""
    sets = [length_scales.moons_with_noise(200, seed) for seed in (0, 1)]
    (train, labels), (held_out, truth) = jax.tree.map(np.float64, sets)

    def loss(log_gamma):
        scale = np.exp(np.float64(log_gamma) / 2)
        model = libsvm(train * scale, labels, nu=0.3, gamma=1, tol=1e-7)
        return np.mean(np.logaddexp(0, -2 * truth * model.decision_function(held_out * scale)))

    log_gamma, optimiser = np.full(10, -2.5), optax.adam(0.15)
    state = optimiser.init(log_gamma)
    for _ in range(40):
        slopes = [(loss(log_gamma + h) - loss(log_gamma - h)) / 2e-3 for h in 1e-3 * np.eye(10)]
        update, state = optimiser.update(np.array(slopes), state)
        log_gamma = log_gamma + np.asarray(update)
    return np.exp(log_gamma)


@pytest.mark.parametrize(
    ("kernel", "name", "nu"), [(svm.Linear(), "linear", 0.15), (svm.Polynomial(3), "poly", 0.2)]
)
@pytest.mark.slow
def test_raw_features_in_float32_give_libsvms_model_and_its_derivative(path, kernel, name, nu):
    raw, labels = load_breast_cancer(return_X_y=True)
    raw = np.float32(raw)

    def scores(nu):
        model = svm.nu_svm(raw, labels, nu=nu, kernel=kernel)
        return model.decision_function(raw), model.solution

    found, slope, solution = jax.jvp(scores, (nu,), (1.0,), has_aux=True)
    solution.check()
    # libsvm rounds its kernel to float32, so it is given one that centring has made small.
    gram = raw.astype(float) @ raw.T.astype(float)
    gram = gram if name == "linear" else (gram / (30 * raw.var(dtype=float))) ** 3
    centred = gram - gram.mean(0) - gram.mean(1)[:, None] + gram.mean()
    peer = libsvm(centred, labels, nu=nu, kernel="precomputed", tol=1e-6)
    expected = peer.decision_function(centred)
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)

    # On libsvm's face the optimality conditions are linear in the cap, 2/(nu·n).
    signs, weights = 2 * labels - 1, np.zeros(len(labels))
    weights[peer.support_] = np.abs(peer.dual_coef_[0])
    full = weights > weights.max() * (1 - 1e-9)
    free, sides, bent = (weights > 0) & ~full, np.eye(2)[labels], centred * np.outer(signs, signs)
    system = np.block([[bent[free][:, free], -sides[free]], [sides[free].T, np.zeros((2, 2))]])

    def exact(nu):
        point = full * 2 / (nu * len(labels))
        unknowns = np.linalg.solve(system, np.r_[-bent[free] @ point, 1 - point @ sides])
        point[free], (low, high) = unknowns[:-2], unknowns[-2:]
        return (2 * signs * (bent @ point) + low - high) / (low + high)

    change = (exact(nu + 1e-7) - exact(nu - 1e-7)) / 2e-7
    assert np.linalg.norm(slope - change) < 0.05 * np.linalg.norm(change)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [svm.Linear(), svm.RBF(0.3)], ids=["linear", "rbf"])
def test_a_sample_weight_of_zero_has_the_one_sided_derivative(kernel, x64):
    labels = np.arange(14) % 2
    points = np.random.default_rng(1).normal(size=(14, 2)) + np.outer(labels, [2.5, 0])
    points[:2] = [2, 1], [5, 0]  # The first is on the wrong side, and the second on the right one.

    @jax.jit
    def scores(first_two):
        weights = jnp.ones(14).at[:2].set(first_two)
        model = svm.nu_svm(
            points, labels, nu=0.55, kernel=kernel, sample_weight=weights, rtol=1e-12
        )
        return model.decision_function(points)

    zero = np.zeros(2)
    expected = [(4 * scores(h) - scores(2 * h) - 3 * scores(zero)) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jacfwd(scores)(zero).T, expected, atol=1e-3)
