"""The lasso and logistic regression on the ℓ1 ball, against celer at the matching penalty."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.experimental.sparse import BCOO
from sklearn.datasets import load_svmlight_file

import jaxcara as jc
from benchmarks.harness import DATA, compiled, duration, header, race, row
from benchmarks.svm import load

RTOL = 1e-4
LOSSES = {
    "lasso": lambda x, matrix, b: jnp.sum((matrix @ x - b) ** 2) / 2,
    "logistic": lambda x, matrix, b: jnp.sum(jax.nn.softplus(-b * (matrix @ x))),
}


def leukemia():
    X, y = load("leukemia")
    X = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    return X, jnp.float32(X), 2.0 * y - 1


def w8a():
    X, y = load_svmlight_file(str(DATA / "w8a.libsvm"))
    X.indices, X.indptr = np.int32(X.indices), np.int32(X.indptr)
    return X.tocsc(), BCOO.from_scipy_sparse(X.astype(np.float32)), y


def relative_gap(loss, X, y, x):
    """The Frank-Wolfe gap on the ball through x, over the value, in float64."""
    image = X @ x
    if loss == "lasso":
        value, slopes = np.sum((image - y) ** 2) / 2, image - y
    else:
        value, slopes = np.logaddexp(0, -y * image).sum(), -y * scipy.special.expit(-y * image)
    gradient = X.T @ slopes
    return (gradient @ x + np.abs(x).sum() * np.abs(gradient).max()) / value


def celer_fit(loss, X, y, share, tol):
    import celer

    penalty = share * np.abs(X.T @ y).max()
    if loss == "lasso":
        model = celer.Lasso(penalty / len(y), fit_intercept=False, tol=tol)
    else:
        model = celer.LogisticRegression(C=2 / penalty, fit_intercept=False, tol=tol)
    return model.fit(X, y).coef_.ravel()


def celer():
    """to a relative gap of 1e-4; the penalty is a share of the least that gives zero"""
    warnings.simplefilter("ignore")
    header("data", "loss", "penalty", "nonzeros", "jaxcara", "celer", "speed-up", "compile")
    for data in (leukemia, w8a):
        X, matrix, y = data()
        for loss, function in LOSSES.items():

            def solve(matrix, b, radius, function=function):
                ball = jc.domains.LpBall(matrix.shape[1], 1, radius)
                return jc.minimize(function, ball, (matrix, b), rtol=RTOL)

            for share in (0.1, 0.01):
                fits = (
                    functools.partial(celer_fit, loss, X, y, share, 10.0**-k) for k in range(2, 12)
                )
                peer = next(fit for fit in fits if relative_gap(loss, X, y, fit()) <= RTOL)
                jax.clear_caches()
                ours, compile_time = compiled(solve, matrix, jnp.float32(y), np.abs(peer()).sum())
                (mine, solution), (theirs, x) = race(ours, peer, rounds=3)
                solution.check()
                times = duration(mine), duration(theirs), theirs / mine, duration(compile_time)
                row(data.__name__, loss, share, np.count_nonzero(x), *times)


CASES = [celer]
