"""Projections onto the Birkhoff polytope, and decompositions of its points."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

import jaxcara as jc
from benchmarks.harness import DATA, compiled, duration, header, one_thread, race, row
from examples.decompositions import balanced_magnitudes

ACCURACY = 1e-5  # that a peer's sums must reach. Ours are within 4e-6


def scores(n):
    return np.random.default_rng(n).standard_normal((n, n), np.float32)


def miss(plan):
    return max(np.abs(np.sum(plan, axis, float) - 1).max() for axis in (0, 1))


def projection(n, y, **options):
    project = lambda y: jc.project(jc.domains.Birkhoff(n), y, **options)
    project(y).check()
    return compiled(lambda y: project(y).point, jnp.asarray(y))


def mild_scores():
    """n = 200, against POT's `smooth_ot_dual` and `sinkhorn` in float64, at their own tolerances"""
    import ot

    warnings.simplefilter("ignore")
    n, rng = 200, np.random.default_rng(0)
    ones, gaussian = np.ones(n), rng.standard_normal((n, n))
    kinds = {"uniform": rng.random((n, n)), "Gaussian": gaussian, "small": gaussian / n}
    in_kl = {"divergence": jc.divergences.KL(), "mirrored": True}
    jobs = [("Euclidean", {}, ot.smooth.smooth_ot_dual), ("KL", in_kl, ot.sinkhorn)]
    header(
        "divergence", "scores", "float64", "speed-up", "float32", "speed-up", "compile", "errors"
    )
    for (name, options, solver), (kind, y) in itertools.product(jobs, kinds.items()):
        peer = functools.partial(solver, ones, ones, -y, 1.0)
        single, _ = projection(n, np.float32(y), **options)
        with jax.enable_x64():
            double, wait = projection(n, y, **options)
            times, plans = zip(*race(double, single, peer, one_thread(peer)), strict=True)
        ours = [cell for mine in times[:2] for cell in (duration(mine), min(times[2:]) / mine)]
        errors = "{:.0e}, {:.0e}, POT's {:.0e}".format(*(miss(np.asarray(x)) for x in plans))
        row(name, kind, *ours, duration(wait), errors)


def sinkhorns(logits):
    """Each package's variants, with just the iterations that reach the accuracy."""
    import ot
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    n = len(logits)

    def pot(dtype, count):
        ones, costs = np.ones(n, dtype), -logits.astype(dtype)
        return lambda: ot.sinkhorn(ones, ones, costs, 1.0, numItermax=count, stopThr=0, warn=False)

    def ott(in_logs, count):
        limits = {"min_iterations": count, "max_iterations": count, "inner_iterations": count}

        def plan(z):
            geometry = Geometry(cost_matrix=-z, epsilon=1.0)
            return solve(geometry, jnp.ones(n), jnp.ones(n), lse_mode=in_logs, **limits).matrix

        return compiled(plan, jnp.asarray(logits))[0]

    def enough(variant):
        for count in np.unique(np.geomspace(3, 40_000, 30).astype(int)):
            if (error := miss(np.asarray((run := variant(int(count)))()))) <= ACCURACY:
                return run
            if np.isnan(error):
                return None
        return None

    variants = {
        "POT, float32": functools.partial(pot, np.float32),
        "POT, float64": functools.partial(pot, np.float64),
        "ott-jax": functools.partial(ott, False),
    }
    runs = {name: run for name, variant in variants.items() if (run := enough(variant))}
    return runs or {"ott-jax, in logarithms": enough(functools.partial(ott, True))}


def self_stopping(logits):
    """The same packages as users run them, with their own tests for when to stop."""
    import ot
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    n = len(logits)

    def pot(dtype):
        ones, costs = np.ones(n, dtype), -logits.astype(dtype)
        return lambda: ot.sinkhorn(ones, ones, costs, 1.0, numItermax=40_000, stopThr=ACCURACY)

    def ott(in_logs):
        def plan(z):
            options = {
                "lse_mode": in_logs,
                "threshold": ACCURACY * n**0.5,
                "max_iterations": 40_000,
            }
            return solve(
                Geometry(cost_matrix=-z, epsilon=1.0), jnp.ones(n), jnp.ones(n), **options
            ).matrix

        return compiled(plan, jnp.asarray(logits))[0]

    runs = pot(np.float32), pot(np.float64), ott(False), ott(True)
    return [run for run in runs if miss(np.asarray(run())) <= 3 * ACCURACY]


def entropic():
    """KL from logits, against the fastest Sinkhorn of POT and ott-jax"""
    warnings.simplefilter("ignore")
    header("n", "size of scores", "jaxcara", "speed-up", "if the peer is told its steps", "compile")
    for size in (1, 10):
        for n in (20, 100, 300):
            logits = size * scores(n)
            solve, wait = projection(n, logits, divergence=jc.divergences.KL(), mirrored=True)
            usual, told = self_stopping(logits), sinkhorns(logits).values()
            mine, *others = (elapsed for elapsed, _ in race(solve, *usual, *told, rounds=2))
            best = min(others[: len(usual)]), min(others[len(usual) :])
            row(n, size, duration(mine), *(theirs / mine for theirs in best), duration(wait))


def greedy_bottleneck(matrix, tol):
    """Dufossé and Uçar's rule, by bisection on SciPy's sparse matching. No package has it."""
    n, rows, columns, left = matrix.shape[0], matrix.row, matrix.col, matrix.data.copy()

    def matching(least):
        kept = left >= least
        starts = np.r_[0, np.cumsum(np.bincount(rows[kept], minlength=n))].astype(np.int32)
        graph = scipy.sparse.csr_array((kept[kept], columns[kept], starts), (n, n))
        return maximum_bipartite_matching(graph, "column")

    count = 0
    while left @ left > tol**2:
        levels = np.unique(left[left > 0])
        low, high = 0, len(levels) - 1
        while low <= high:
            middle = (low + high) // 2
            if np.all((found := matching(levels[middle])) >= 0):
                best, low = found, middle + 1
            else:
                high = middle - 1
        on = best[rows] == columns
        left[on] -= left[on].min()
        count += 1
    return count


def dense_doubly_stochastic(n=100):
    matrix = np.random.default_rng(0).random((n, n))
    for _ in range(100):
        matrix /= matrix.sum(axis=0)
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix, 0.01 * np.linalg.norm(matrix)


def decomposition():
    """permutations for a relative error, against the greedy bottleneck rule"""
    header("matrix", "error", "ours", "the rule's", "jaxcara", "rule", "speed-up", "compile")
    for name, make, error, atoms in [
        ("dense, n = 100", lambda: dense_doubly_stochastic()[0], 1e-2, 500),
        ("olm500", lambda: balanced_magnitudes(DATA / "olm500.mtx"), 1e-4, 100),
    ]:
        matrix = make()
        tol, domain = error * np.linalg.norm(matrix), jc.domains.Birkhoff(len(matrix))
        ours = functools.partial(jc.caratheodory, domain, max_atoms=atoms, tol=tol)
        solve, compile_time = compiled(ours, jnp.asarray(matrix))
        peer = functools.partial(greedy_bottleneck, scipy.sparse.coo_array(matrix), tol)
        (mine, solution), (theirs, count) = race(solve, peer, rounds=3)
        times = duration(mine), duration(theirs), theirs / mine, duration(compile_time)
        row(name, error, int(solution.check().support), count, *times)


def many_small():
    """32,768 KL projections of 4 x 4 Gaussian logits, against 20 steps of Sinkhorn in JAX"""
    logits = jnp.asarray(np.random.default_rng(0).standard_normal((2**15, 4, 4), np.float32))
    birkhoff, kl = jc.domains.Birkhoff(4), jc.divergences.KL()
    project = lambda logits: jc.project(birkhoff, logits, divergence=kl, mirrored=True).point

    def sinkhorn(logits):
        def sweep(plan, _):
            plan /= plan.sum(axis=1, keepdims=True)
            return plan / plan.sum(axis=0, keepdims=True), None

        return jax.lax.scan(sweep, jnp.exp(logits - logits.max()), length=20)[0]

    (ours, wait), (peer, _) = (compiled(jax.vmap(solve), logits) for solve in (project, sinkhorn))
    (mine, x), (theirs, y) = race(ours, peer)
    error = lambda plans: max(float(abs(plans.sum(axis) - 1).max()) for axis in (1, 2))
    header("jaxcara", "worst sum", "Sinkhorn", "worst sum", "speed-up", "compile")
    row(duration(mine), error(x), duration(theirs), error(y), theirs / mine, duration(wait))


CASES = [mild_scores, entropic, many_small, decomposition]
