"""`jc.svm.nu_svm` in float32, against scikit-learn's NuSVC, which is libsvm."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_svmlight_file, make_classification
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.svm import NuSVC

import jaxcara as jc
from benchmarks.harness import (
    DATA,
    compiled,
    duration,
    header,
    in_fresh_process,
    peak_megabytes,
    race,
    row,
    seconds,
)


def load(name):
    """The examples and labels of a data set."""
    if name in ("heart_scale", "w8a"):
        X, y = load_svmlight_file(str(DATA / f"{name}.libsvm"))
        return X.toarray(), y
    table = np.loadtxt(DATA / f"{name}.csv", delimiter=",", dtype=str)
    return table[:, :-1].astype(float), table[:, -1] == table[0, -1]


def synthetic(d):
    X, y = make_classification(4000, d, n_informative=15, flip_y=0.05, random_state=0)
    return (X / X.std(axis=0)).astype(np.float32), y


def objective(X, coefficients, **kernel):
    """The dual objective in float64, with each class's weights scaled to sum to one."""
    used = np.flatnonzero(coefficients)
    z = np.asarray(coefficients, float)[used]
    z *= 2 / np.abs(z).sum()
    return z @ pairwise_kernels(np.asarray(X[used], float), **kernel) @ z / 2


def coefficients_of(estimator):
    full = np.zeros(estimator.shape_fit_[0])
    full[estimator.support_] = estimator.dual_coef_[0]
    return full


def agreement():
    """RBF kernel and default options, on the training examples"""
    header("data", "ν", "status", "predictions that agree", "objective, relative to libsvm's")
    for name, nu in [("heart_scale", 0.5), ("ionosphere", 0.5), ("phoneme", 0.5), ("phoneme", 0.1)]:
        X, y = load(name)
        model, peer = jc.svm.nu_svm(X, y, nu=nu), NuSVC(nu=nu).fit(X, y)
        value = functools.partial(objective, X, metric="rbf", gamma=peer._gamma)
        figures = ["-", "-"]
        if model.solution.success:
            figures = [
                f"{np.mean(model.predict(X) == peer.predict(X)):.2%}",
                value(model.coefficients) / value(coefficients_of(peer)) - 1,
            ]
        row(name, nu, jc.Status(int(model.solution.status)).name, *figures)


def speed():
    """n = 4000, RBF, with the kernel matrix's time included, against scikit-learn-intelex"""
    from sklearnex.svm import NuSVC as IntelNuSVC

    header(
        "d",
        "ν",
        "jaxcara",
        "intelex",
        "speed-up",
        "over libsvm",
        "compile",
        "worst objective, relative to libsvm's",
    )
    for d, nus in [(30, [0.3]), (300, [0.3]), (30, np.linspace(0.15, 0.9, 16))]:
        X, y = synthetic(d)
        fit = lambda X, y, nu, d=d: jc.svm.nu_svm(X, y, nu=nu, kernel=jc.svm.RBF(1 / d)).solution
        grid = (
            jax.vmap(fit, (None, None, 0))
            if len(nus) > 1
            else lambda X, y, nu, fit=fit: fit(X, y, nu[0])
        )
        solve, compile_time = compiled(grid, jnp.asarray(X), jnp.asarray(y), jnp.asarray(nus))
        peer = lambda X=X, y=y, d=d, nus=nus, kind=NuSVC: [
            kind(nu=nu, gamma=1 / d, cache_size=1000).fit(X, y) for nu in nus
        ]
        intel = functools.partial(peer, kind=IntelNuSVC)
        (mine, solution), (plain, fitted), (theirs, _) = race(solve, peer, intel, rounds=2)
        value = functools.partial(objective, X, metric="rbf", gamma=1 / d)
        points = np.atleast_2d(solution.check().point) * (2 * y - 1)
        excess = max(
            value(z) / value(coefficients_of(other)) - 1
            for z, other in zip(points, fitted, strict=True)
        )
        row(
            d,
            nus[0] if len(nus) == 1 else "16 values",
            duration(mine),
            duration(theirs),
            theirs / mine,
            plain / mine,
            duration(compile_time),
            excess,
        )


def methods():
    """the candidates for the default, at n = 4000, d = 30 and ν = 0.3"""
    X, y = synthetic(30)
    header("method", "time", "steps")
    for method in (
        jc.svm.SMO(),
        jc.svm.WorkingSet(),
        jc.svm.BarzilaiBorwein(),
        jc.methods.AcceleratedGradient(),
        jc.methods.SpectralGradient(),
    ):
        solve, _ = compiled(
            lambda X, m=method: jc.svm.nu_svm(X, y, nu=0.3, method=m).solution, jnp.asarray(X)
        )
        elapsed, solution = race(solve, rounds=2)[0]
        row(type(method).__name__, duration(elapsed), int(solution.check().steps))


def measure_w8a(kernel, library):
    X, y = load_svmlight_file(str(DATA / "w8a.libsvm"))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    options = (
        {"metric": "rbf", "gamma": 1 / (300 * (X.mean() - X.mean() ** 2))}
        if kernel == "rbf"
        else {"metric": "linear"}
    )
    if library == "libsvm":
        elapsed, fitted = seconds(lambda: NuSVC(nu=0.05, kernel=kernel, cache_size=1000).fit(X, y))
        status, coefficients = fitted.fit_status_, np.zeros(len(y))
        coefficients[fitted.support_] = fitted.dual_coef_.toarray()[0]
    else:
        chosen = jc.svm.RBF(options["gamma"]) if kernel == "rbf" else jc.svm.Linear()
        elapsed, model = seconds(lambda: jc.svm.nu_svm(X, y, nu=0.05, kernel=chosen))
        status, coefficients = int(model.solution.status), np.asarray(model.coefficients)
    return elapsed, peak_megabytes(), status, objective(X.toarray(), coefficients, **options)


def w8a():
    """49,749 x 300 at ν = 0.05, from sparse input, compilation included"""
    header("kernel", "library", "time", "peak memory", "status", "objective")
    for kernel in ("rbf", "linear"):
        for library in ("jaxcara", "libsvm"):
            elapsed, memory, status, value = in_fresh_process(measure_w8a, kernel, library)
            row(
                kernel,
                library,
                duration(elapsed),
                f"{memory:.0f} MB",
                jc.Status(int(status)).name,
                f"{value:.6g}",
            )


CASES = [agreement, speed, methods, w8a]
