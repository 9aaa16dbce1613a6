"""The ℓ1-SVM, the geometric median and multiway cuts, in float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxcara as jc
from benchmarks.harness import (
    compiled,
    duration,
    header,
    in_fresh_process,
    peak_megabytes,
    race,
    row,
    seconds,
)
from benchmarks.svm import load
from jaxcara.core.operators import as_matrix

REDUCTIONS = {"ionosphere": 50, "colon_cancer": 10, "leukemia": 1, "w8a": 1000}


def scaled(name):
    X, y = load(name)
    X = X / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    return scipy.sparse.csr_array(X) if name == "w8a" else X - X.mean(axis=0), y == y.max()


def highs(X, y, reduction, method):
    """The least t with |A·weights| ≤ t over the two reduced hulls."""
    signed = scipy.sparse.csr_array(X).multiply(np.where(y, 1.0, -1.0)[:, None]).T
    limit = -np.ones((signed.shape[0], 1))
    inequalities = scipy.sparse.block_array([[signed, limit], [-signed, limit]], format="csr")
    sums, bounds = (
        np.c_[np.array([y, ~y]), np.zeros(2)],
        [(0, 1 / reduction)] * len(y) + [(0, None)],
    )
    costs = np.eye(1, len(y) + 1, len(y))[0]
    return scipy.optimize.linprog(
        costs, inequalities, np.zeros(inequalities.shape[0]), sums, np.ones(2), bounds, method
    ).fun


def l1_svm():
    """features of unit variance and default options, against the faster of HiGHS's two solvers"""
    header(
        "data", "R", "jaxcara", "HiGHS", "speed-up", "compile", "our value", "HiGHS's", "features"
    )
    cases = [(name, [reduction]) for name, reduction in REDUCTIONS.items()]
    for name, path in [*cases, ("colon_cancer", np.linspace(1, 16, 16))]:
        X, y = scaled(name)
        fit = lambda X, reduction, y=y: jc.svm.l1_svm(X, y, reduction=reduction)
        # One after another, since the members of a `vmap` would all wait for the slowest.
        solve, compile_time = compiled(
            lambda X, path, fit=fit: jax.lax.map(functools.partial(fit, X), path),
            as_matrix("X", X),
            jnp.asarray(path, float),
        )
        mine, model = race(solve, rounds=2)[0]
        theirs, optima = min(
            seconds(lambda m=m, X=X, y=y, path=path: [highs(X, y, r, m) for r in path])
            for m in ("highs-ds", "highs-ipm")
        )
        np.testing.assert_allclose(model.check().solution.value, optima, rtol=1e-3)
        values = f"{model.solution.value[-1]:.6f}", f"{optima[-1]:.6f}"
        row(
            name,
            path[0] if len(path) == 1 else "1 to 16",
            duration(mine),
            duration(theirs),
            theirs / mine,
            duration(compile_time),
            *values,
            int(np.count_nonzero(model.weights[-1])),
        )


def numpy_weiszfeld(points, rtol):
    """Two matrix-vector products a step, by expanding the squares, with the same stopping rule."""
    squares, x = (
        np.einsum("ij,ij->i", points, points),
        np.full(len(points), 1 / len(points), points.dtype) @ points,
    )
    for _ in range(1000):
        distances = np.sqrt(squares - 2 * (points @ x) + x @ x)
        scales, value = 1 / distances, distances.mean()
        force = scales @ points - scales.sum() * x
        if np.linalg.norm(force) / len(points) * min(distances.max(), 2 * value) <= rtol * value:
            return value
        x = x + force / scales.sum()
    raise RuntimeError("Weiszfeld's iteration did not converge")


def cloud(n):
    return np.random.default_rng(0).standard_normal((n, 50), np.float32)


def median():
    """Gaussian points in R^50 to a relative gap of 1e-6, against a NumPy Weiszfeld"""
    header(
        "points",
        "coreset",
        "with coreset",
        "without",
        "NumPy",
        "speed-up with",
        "without",
        "compile",
    )
    for n in (10**3, 10**4, 10**5, 10**6):
        points = cloud(n)
        solve, compile_time = compiled(jc.problems.geometric_median, jnp.asarray(points))
        bare, _ = compiled(
            functools.partial(jc.problems.geometric_median, coreset=False), jnp.asarray(points)
        )
        (mine, solution), (quick, _), (theirs, value) = race(
            solve, bare, functools.partial(numpy_weiszfeld, points, 1e-6), rounds=3
        )
        np.testing.assert_allclose(solution.check().value, value, rtol=1e-5)
        row(
            f"{n:,}",
            len(solution.coreset),
            duration(mine),
            duration(quick),
            duration(theirs),
            theirs / mine,
            theirs / quick,
            duration(compile_time),
        )


def measure_cut():
    rng, nodes, labels, steps = np.random.default_rng(0), 2200, 9168, 6
    edges = np.c_[np.repeat(np.arange(nodes), 2), rng.integers(nodes, size=2 * nodes)]
    seeds = np.where(rng.random(nodes) < 0.3, rng.integers(labels, size=nodes), -1)
    options = {"num_labels": labels, "method": jc.methods.PrimalDual(sweep=1), "max_steps": steps}
    solve, compile_time = compiled(
        lambda weights: jc.problems.multiway_cut(edges, weights, seeds, **options),
        jnp.asarray(rng.random(len(edges))),
    )
    elapsed, cut = seconds(solve)
    return elapsed / int(cut.solution.steps), peak_megabytes(), compile_time


def multiway_cut():
    """2,200 nodes, 4,400 edges and 9,168 labels; a step is one iteration with its gap"""
    step, memory, compile_time = in_fresh_process(measure_cut)
    header("time per step", "peak memory", "compile")
    row(duration(step), f"{memory:.0f} MB", duration(compile_time))


CASES = [l1_svm, median, multiway_cut]
