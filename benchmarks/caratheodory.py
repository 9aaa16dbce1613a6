"""`jc.caratheodory` on the paper's experiment: 1000 Gaussian points in R^1000, 300 atoms."""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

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
from benchmarks.numpy_wolfe import Dense, Wolfe

ATOMS = 300


def instance(p, batch):
    points = jc.problems.gaussian(jax.random.key(0), p=p).points
    weights = jax.random.uniform(jax.random.key(1), (batch, len(points)))
    return points, weights / weights.sum(axis=1, keepdims=True) @ points


def ours(method, p, points, targets):
    solve = functools.partial(jc.caratheodory, max_atoms=ATOMS, p=p, method=method)
    if len(targets) == 1:
        return compiled(solve, points, targets[0])
    return compiled(jax.vmap(solve, (None, 0)), points, targets)


def numpy_mirror_descent(points, targets, p):
    """One matrix product per step for the whole batch, with no temporaries in the loop."""
    sums, y, work = -targets, np.empty_like(targets), np.empty_like(targets)
    scores = np.empty((len(targets), len(points)), points.dtype)
    picks = np.empty((ATOMS, len(targets)), np.intp)
    for step in range(ATOMS):
        if p == 8:  # sums**7, which needs no rescaling on this data
            np.multiply(sums, sums, out=work)
            np.multiply(work, sums, out=y)
            y *= work
            y *= work
        np.matmul(sums if p == 2 else y, points.T, out=scores)
        scores.argmin(axis=1, out=picks[step])
        sums += np.take(points, picks[step], axis=0, out=work, mode="clip")
        if step:
            sums -= targets
    return np.linalg.norm(sums / ATOMS, p, axis=1)


def numpy_corrective(points, target):
    nearest = np.argmin(np.einsum("ij,ij->i", points, points) / 2 - points @ target)
    wolfe = Wolfe(points[nearest], Dense(ATOMS, target.size))
    point, _ = wolfe.solve(target, lambda r: points[np.argmin(points @ r)], lambda r, v: False)
    return np.linalg.norm(point - target)


def error():
    """mean error over 100 instances, and the paper's Figure 1 in out/figure1.png"""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    header("p", "sampling", "mirror descent", "default", "default / sampling", "worst instance")
    for p, axes in zip((2, 8), figure.subplots(1, 2, sharey=True), strict=True):

        @jax.jit
        def curves(key, p=p):
            data_key, sample_key = jax.random.split(key)
            points, target, weights = jc.problems.gaussian(data_key, p=p)
            methods = (jc.methods.Sampling(weights, sample_key), jc.methods.MirrorDescent(), None)
            return [
                jc.caratheodory(points, target, max_atoms=ATOMS, p=p, method=m, history=True)
                for m in methods
            ]

        runs = [curves(key) for key in jax.random.split(jax.random.key(p), 100)]
        styles = [
            ("sampling", "tab:blue"),
            ("mirror descent", "tab:red"),
            ("corrective (default)", "tab:green"),
        ]
        for solutions, (label, colour) in zip(zip(*runs, strict=True), styles, strict=True):
            for solution in solutions:
                log = solution.check().history  # its NaN padding is not drawn
                axes.plot(log.support, log.value, color=colour, alpha=0.1, linewidth=0.8)
            axes.plot([], [], color=colour, label=label)
        axes.set(
            xlabel="atoms", ylabel=f"ℓ{p} error", yscale="log", title=f"p = {p}, 100 instances"
        )
        axes.legend()
        errors = np.array([[solution.value for solution in run] for run in runs], float)
        means = errors.mean(axis=0)
        row(p, *means, means[2] / means[0], np.max(errors[:, 2] / errors[:, 0]))
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/figure1.png", dpi=90)


def mirror_descent():
    """against a NumPy loop with one matrix product per step"""
    header("p", "targets", "jaxcara", "NumPy", "speed-up", "compile", "our error", "NumPy's")
    for p, batch in [(2, 256), (8, 256), (2, 1), (8, 1)]:
        points, targets = instance(p, batch)
        solve, compile_time = ours(jc.methods.MirrorDescent(), p, points, targets)
        peer = functools.partial(numpy_mirror_descent, np.asarray(points), np.asarray(targets), p)
        (mine, solution), (theirs, errors) = race(solve, peer)
        times = duration(mine), duration(theirs), theirs / mine, duration(compile_time)
        row(p, batch, *times, float(solution.value.mean()), float(errors.mean()))


def corrective():
    """time per target at p = 2, against Wolfe's method in NumPy and SciPy with Cholesky updates"""
    header("targets", "jaxcara", "NumPy", "speed-up", "compile", "our error", "NumPy's")
    for batch in (256, 32, 1):
        points, targets = instance(2, batch)
        solve, compile_time = ours(None, 2, points, targets)
        points, some = np.asarray(points), np.asarray(targets[:8])
        peer = lambda points=points, some=some: [
            numpy_corrective(points, target) for target in some
        ]
        (mine, solution), (theirs, errors), (serial, _) = race(
            solve, peer, one_thread(peer), rounds=3
        )
        mine, theirs = mine / batch, min(theirs, serial) / len(some)
        times = duration(mine), duration(theirs), theirs / mine, duration(compile_time)
        row(batch, *times, float(jnp.atleast_1d(solution.value)[:8].mean()), float(np.mean(errors)))


def measure_scale(n, name):
    shape = jax.ShapeDtypeStruct((n, 50), jnp.float32)
    solve = jax.jit(
        functools.partial(jc.caratheodory, max_atoms=51, method=getattr(jc.methods, name)())
    )
    program = solve.lower(shape, jnp.zeros(50)).compile()
    before = peak_megabytes()
    host = np.random.default_rng(0).standard_normal((n, 50), np.float32)
    points, target = jax.block_until_ready(jax.device_put((host, host[:1000].mean(axis=0))))
    del host
    times = [seconds(lambda: program(points, target).check())[0] for _ in range(3)]
    return min(times), (peak_megabytes() - before) / (points.nbytes / 1e6)


def scale():
    """many points in R^50, 51 atoms; memory is the peak above JAX's own, the points included"""
    header("method", "points", "time", "memory / points")
    for name in ("Corrective", "MirrorDescent"):
        for n in (10**5, 10**6):
            elapsed, memory = in_fresh_process(measure_scale, n, name)
            row(name, f"{n:,}", duration(elapsed), memory)


def measure_compile(name, steps):
    points, targets = instance(2, 1)
    solve = functools.partial(
        jc.caratheodory, max_atoms=ATOMS, max_steps=steps, method=getattr(jc.methods, name)()
    )
    yardstick = compiled(lambda x: jnp.linalg.norm(x - x.mean()), targets[0])[1]
    return compiled(solve, points, targets[0])[1], yardstick


def compile_time():
    """tracing and compiling the first call, beside that of norm(x - x.mean())"""
    header("method", "max_steps", "compile", "one-line function")
    for name in ("MirrorDescent", "Corrective"):
        for steps in (300, 300_000):
            row(name, steps, *map(duration, in_fresh_process(measure_compile, name, steps)))


CASES = [error, mirror_descent, corrective, scale, compile_time]
