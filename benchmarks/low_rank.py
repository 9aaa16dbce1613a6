"""Large spectral domains, matrix completion, and hulls of a few long rows."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxcara as jc
from benchmarks.harness import (
    compiled,
    duration,
    header,
    in_fresh_process,
    one_thread,
    peak_megabytes,
    race,
    row,
    seconds,
)

SHAPE, NOISE, SHARE_OF_NORM = (1000, 1500), 0.3, 0.8


def observations(shape, rank, count, noise=NOISE):
    """Noisy entries of a random matrix of low rank, and a radius a little below its norm."""
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((n, rank), np.float32) for n in shape)
    rows, columns = np.unravel_index(np.unique(rng.integers(np.prod(shape), size=count)), shape)
    values = np.einsum("ek,ek->e", left[rows], right[columns])
    values += noise * rng.standard_normal(len(values), np.float32)
    core = np.linalg.qr(left, "r") @ np.linalg.qr(right, "r").T
    radius = SHARE_OF_NORM * float(np.linalg.norm(core, "nuc"))
    return scipy.sparse.coo_array((values, (rows, columns)), shape), radius


def oracles():
    """against ARPACK on the same dense matrix, with its best number of BLAS threads"""
    header("domain", "direction", "jaxcara", "SciPy", "speed-up", "compile")
    noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    sample = observations(SHAPE, 10, 77_000)[0].toarray()
    top_pair = lambda g: scipy.sparse.linalg.svds(g, 1)
    least = lambda g: scipy.sparse.linalg.eigsh(g, 1, which="SA")
    cases = [
        (jc.domains.NuclearBall(SHAPE), "sampled rank 10", sample, top_pair),
        (jc.domains.NuclearBall(SHAPE), "Gaussian", noise, top_pair),
        (jc.domains.Spectraplex(1000), "Gaussian", noise[:, :1000] + noise[:, :1000].T, least),
    ]
    for domain, name, direction, arpack in cases:
        ours, wait = compiled(domain.oracle, jnp.asarray(direction))
        peer = lambda arpack=arpack, direction=direction: arpack(direction)
        mine, *others = (t for t, _ in race(ours, peer, one_thread(peer), rounds=3))
        times = duration(mine), duration(min(others)), min(others) / mine, duration(wait)
        row(type(domain).__name__, name, *times)


def numpy_fista(observed, radius, goal, width=30):
    """FISTA with one step of subspace iteration for a projection, until it meets a goal."""
    x = ahead = np.zeros(observed.shape, np.float32)
    seen = observed.row, observed.col
    right = np.random.default_rng(0).standard_normal((SHAPE[1], width), np.float32)
    for step in range(2000):
        ahead[seen] -= 1.3 * (ahead[seen] - observed.data)
        basis = np.linalg.qr(ahead @ right)[0]
        left, values, rotation = np.linalg.svd(basis.T @ ahead, full_matrices=False)
        level = np.max((np.cumsum(values) - radius) / np.arange(1, width + 1))
        values = np.float32(np.maximum(values - max(level, 0), 0))
        x, previous, right = (basis @ left * values) @ rotation, x, rotation.T
        if np.sum(np.float64(x[seen] - observed.data) ** 2) / 2 <= goal:
            return x
        ahead = x + step / (step + 3) * (x - previous)
    raise RuntimeError("FISTA did not reach the goal.")


def dense_completion():
    """rank 10, 1000 x 1500, 5% seen, to a relative gap of 1e-3; NumPy is told when to stop"""
    observed, radius = observations(SHAPE, 10, 77_000)
    loss = lambda x, values: jnp.sum((x[observed.row, observed.col] - values) ** 2) / 2
    ball = jc.domains.NuclearBall(SHAPE, radius)
    dense = lambda values, **goal: jc.minimize(loss, ball, (values,), **goal)
    sparse = lambda radius: jc.problems.matrix_completion(observed, radius, rtol=1e-3).solution
    ours = (
        compiled(lambda values: dense(values, rtol=1e-3), observed.data),
        compiled(sparse, radius),
    )
    goal = float(ours[0][0]().check().value) * (1 + 1e-5)
    peer = lambda: numpy_fista(observed, radius, goal)
    calls = [call for call, _ in ours]
    *mine, (every, _), (single, _) = race(*calls, peer, one_thread(peer), rounds=2)
    header("call", "steps", "time", "on one BLAS thread", "NumPy", "speed-up", "compile")
    for name, (call, wait), (elapsed, found) in zip(
        ("minimize", "matrix_completion"), ours, mine, strict=True
    ):
        serial = seconds(one_thread(lambda call=call: jax.block_until_ready(call())))[0]
        times = map(duration, (elapsed, serial, min(every, single)))
        row(name, found.check().steps, *times, min(every, single) / elapsed, duration(wait))
    for noise in (NOISE, 0):
        elapsed, found = seconds(lambda n=noise: dense(observations(SHAPE, 10, 77_000, n)[0].data))
        print(
            f"\nDefault options, noise {noise}, outside jit: {duration(elapsed)}, {found.check()}"
        )


def max_cut():
    """the semidefinite relaxation for 500 nodes, with a penalty on the diagonal, against SCS"""
    import cvxpy as cp

    n, weight = 500, 5
    edges = np.triu(np.random.default_rng(0).random((n, n)) < 0.02, 1)
    laplacian = scipy.sparse.csgraph.laplacian(np.float32(edges | edges.T))
    loss = lambda x, c: weight * jnp.sum((n * jnp.diag(x) - 1) ** 2) - n / 4 * jnp.vdot(c, x)
    solve = lambda c: jc.minimize(loss, jc.domains.Spectraplex(n), (c,), rtol=1e-3)
    ours, wait = compiled(solve, laplacian)
    ((mine, found),) = race(ours, rounds=2)
    y = cp.Variable((n, n), PSD=True)  # n times the point, which suits SCS better
    cost = weight * cp.sum_squares(cp.diag(y) - 1) - cp.sum(cp.multiply(laplacian, y)) / 4
    problem = cp.Problem(cp.Minimize(cost), [cp.trace(y) == n])
    problem.solve("SCS", eps=1e-3)
    theirs = problem.solver_stats.solve_time
    header("steps", "value", "gap", "jaxcara", "SCS's value", "SCS", "speed-up", "compile")
    figures = found.check().steps, f"{found.value:.2f}", f"{found.gap:.2f}", duration(mine)
    row(*figures, f"{problem.value:.2f}", duration(theirs), theirs / mine, duration(wait))


def complete_large():
    observed, radius = observations((40_000, 15_000), 5, 4_013_000)
    start = time.perf_counter()
    fit = jc.problems.matrix_completion(observed, radius, rtol=1e-2)
    steps = int(fit.solution.check().steps)
    return steps, int(fit.rank), time.perf_counter() - start, peak_megabytes()


def large_completion():
    """rank 5, 40,000 x 15,000, 4 million entries, to a relative gap of 1e-2, with compilation"""
    steps, rank, elapsed, memory = in_fresh_process(complete_large)
    header("steps", "rank", "time", "peak memory")
    row(int(steps), int(rank), duration(elapsed), f"{memory:.0f} MB")


def min_norm_point():
    """of 8 gradients with a million entries, against a solve on their Gram matrix"""
    rng = np.random.default_rng(0)
    gradients = rng.standard_normal((8, 10**6), np.float32)
    gradients = jnp.asarray(gradients + 0.3 * gradients[0])

    def by_hand(rows):
        gram = rows @ rows.T
        return jc.minimize(lambda w: w @ gram @ w, jc.domains.Simplex(8)).point @ rows

    ours, wait = compiled(lambda rows: jc.project(rows, 0 * rows[0]).point, gradients)
    (mine, x), (theirs, y) = race(ours, compiled(by_hand, gradients)[0])
    header("jaxcara", "by hand", "speed-up", "difference", "compile")
    difference = float(jnp.linalg.norm(x - y) / jnp.linalg.norm(x))
    row(duration(mine), duration(theirs), theirs / mine, difference, duration(wait))


CASES = [oracles, dense_completion, max_cut, large_completion, min_norm_point]
