"""Recombination and kernel herding, in float32."""

import functools
import itertools
import logging

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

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

ATOMS = 128


def monomials(rng):
    nodes = rng.random((10**5, 3))
    powers = [p for p in itertools.product(range(9), repeat=3) if 0 < sum(p) <= 8]
    return np.stack([np.prod(nodes**p, axis=1) for p in np.array(powers)], axis=1)


def recombination():
    """against PyRecombine, which has only float64; the error is the worst column's, relative"""
    import pyrecombine

    header("points", "type", "jaxcara", "PyRecombine", "speed-up", "compile", "error", "its error")
    for name, make in [
        ("10^5 x 200, Gaussian", lambda rng: rng.standard_normal((10**5, 200))),
        ("10^5 x 164, monomials", monomials),
        ("10^6 x 20, Gaussian", lambda rng: rng.standard_normal((10**6, 20))),
    ]:
        points = np.float64(np.float32(make(np.random.default_rng(0))))
        peer = functools.partial(pyrecombine.recombine, points)

        def error(atoms, weights, points=points):
            mean = np.float64(weights) @ points[atoms] / np.sum(np.float64(weights))
            return np.max(np.abs(mean - points.mean(axis=0)) / np.abs(points).mean(axis=0))

        for dtype in ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                solve, compile_time = compiled(jc.recombine, jnp.asarray(points, dtype))
                (mine, found), (theirs, rule), (serial, _) = race(
                    solve, peer, one_thread(peer), rounds=2
                )
            theirs = min(theirs, serial)
            times = duration(mine), duration(theirs), theirs / mine, duration(compile_time)
            row(name, dtype, *times, error(found.check().atoms, found.weights), error(*rule))


def coreset(points):
    hull = jc.domains.KernelHull(points, jc.kernels.RBF(1 / points.shape[1]))
    return jc.caratheodory(hull, jnp.full(len(points), 1 / len(points)), max_atoms=ATOMS)


def herding():
    """128 of 16,384 Gaussian points, against coreax at its best block size; MMDs are in float64"""
    from coreax.data import Data
    from coreax.kernels import SquaredExponentialKernel
    from coreax.solvers import KernelHerding

    logging.disable(logging.INFO)
    header("features", "jaxcara", "coreax", "speed-up", "compile", "our MMD", "coreax's")
    for d in (2, 16):
        points = np.random.default_rng(0).standard_normal((2**14, d), np.float32)
        kernel = lambda x, y, d=d: np.exp(-cdist(x, y, "sqeuclidean") / d)
        mean = np.concatenate([kernel(x, points).mean(axis=1) for x in np.split(points, 16)])

        def mmd(atoms, weights, points=points, kernel=kernel, mean=mean):
            own = weights @ kernel(points[atoms], points[atoms]) @ weights
            return np.sqrt(own - 2 * weights @ mean[atoms] + mean.mean())

        def picks(block, points, d=d):
            solver = KernelHerding(
                ATOMS, SquaredExponentialKernel((d / 2) ** 0.5), block_size=block
            )
            return solver.reduce(Data(points))[0].unweighted_indices

        solve, compile_time = compiled(coreset, jnp.asarray(points))
        peers = [compiled(functools.partial(picks, b), jnp.asarray(points))[0] for b in (128, 512)]
        (mine, found), *others = race(solve, *peers, rounds=2)
        theirs, atoms = min(others, key=lambda run: run[0])
        errors = (
            mmd(found.check().atoms, np.float64(found.weights)),
            mmd(atoms, np.ones(ATOMS) / ATOMS),
        )
        row(d, duration(mine), duration(theirs), theirs / mine, duration(compile_time), *errors)


def measure_large():
    points = np.random.default_rng(0).standard_normal((10**5, 16), np.float32)
    solve, _ = compiled(coreset, jnp.asarray(points))
    return seconds(lambda: solve().check())[0], peak_megabytes()


def large():
    """128 of 10^5 points with 16 features, whose kernel matrix would take 40 GB"""
    elapsed, memory = in_fresh_process(measure_large)
    header("time", "peak memory, JAX's own included")
    row(duration(elapsed), f"{memory:.0f} MB")


CASES = [recombination, herding, large]
