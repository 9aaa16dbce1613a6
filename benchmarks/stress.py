"""Each solver at ten times its benchmark's size."""

import jax
import numpy as np

import jaxcara as jc
from benchmarks.harness import duration, header, in_fresh_process, peak_megabytes, row, seconds
from benchmarks.submodular import camera
from benchmarks.transport import dense_doubly_stochastic

CAP = 8 * 2**30


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def many_points():
    """As a JAX array, since JAX may hold a spare copy of a NumPy array until the solve is on."""
    return jax.device_put(normal(10**7, 50)).block_until_ready()


def birkhoff():
    matrix, tol = dense_doubly_stochastic(316)
    return jc.caratheodory(jc.domains.Birkhoff(316), matrix, max_atoms=2000, tol=tol)


def coverage():
    f = jc.submodular.Coverage(normal(500, 500) > 2)
    return jc.project(f, 1 + normal(500) / 2, tol=1e-3)


def least_squares():
    matrix = normal(630, 3160)
    return jc.minimize(
        lambda x: ((matrix @ x - matrix[:, :60].sum(axis=1)) ** 2).sum(),
        jc.domains.LpBall(3160, 1, 48),
        rtol=1e-4,
    )


def classify(fit, n, d, **options):
    X = normal(n, d)
    return fit(X, X[:, 0] + X[:, 1] ** 2 > 1, **options).solution


SOLVES = {
    "caratheodory, 10^7 x 50": lambda: jc.caratheodory(many_points(), np.zeros(50), max_atoms=20),
    "caratheodory, Birkhoff(316)": birkhoff,
    "project, 10^7": lambda: jc.project(
        jc.domains.Permutahedron(np.arange(1e7)), 1e6 * normal(10**7)
    ),
    "project, coverage 500 x 500": coverage,
    "minimize, 630 x 3160": least_squares,
    "minimize_submodular, 256 x 256": lambda: jc.minimize_submodular(
        jc.submodular.Cut(*camera(256))
    ),
    "nu_svm, 40,000 x 30": lambda: classify(jc.svm.nu_svm, 40_000, 30),
    "l1_svm, 72 x 71,290": lambda: classify(jc.svm.l1_svm, 72, 71_290),
    "geometric_median, 10^7 x 50": lambda: jc.problems.geometric_median(many_points()),
}


def measure(name):
    import resource

    jax.devices()
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    elapsed, solution = seconds(SOLVES[name])
    return elapsed, peak_megabytes(), solution.status


def tenfold():
    """under a cap of 8 GiB, with compilation and the making of the data included"""
    header("solve", "time", "peak memory", "status")
    for name in SOLVES:
        elapsed, memory, status = in_fresh_process(measure, name)
        row(name, duration(elapsed), f"{memory:.0f} MB", jc.Status(int(status)).name)


CASES = [tenfold]
