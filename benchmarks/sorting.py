"""Exact projections and soft ranks, in float32."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, in_fresh_process, race, row

SHAPES = [(1024, 128), (128, 1000), (1, 10**6)]


def noise(batch, n):
    """Scores as wide as the permutahedron, so that there are blocks of many sizes."""
    return np.random.default_rng(0).standard_normal((batch, n), np.float32) * np.float32(n / 4)


def project(domain, y):
    return jax.vmap(lambda y: jc.project(domain, y).point)(y)


def value_and_gradient(domain, y):
    point, pullback = jax.vjp(lambda y: project(domain, y), y)
    return point, pullback(y)


def ranks(n):
    return jc.domains.Permutahedron(np.arange(1, n + 1, dtype=np.float32))


def numpy_project(y, ascending):
    order = np.argsort(y, axis=1)
    rows = np.take_along_axis(y, order, axis=1)
    for line in rows:
        line -= scipy.optimize.isotonic_regression(line - ascending).x
    np.put_along_axis(result := np.empty_like(y), order, rows, axis=1)
    return result


def permutahedron():
    """against NumPy's batched argsort with SciPy's isotonic regression per row"""
    header(
        "shape",
        "jaxcara",
        "NumPy",
        "speed-up",
        "with gradient / without",
        "compile",
        "difference / n",
    )
    for batch, n in SHAPES:
        y, ascending = noise(batch, n), np.arange(1, n + 1, dtype=np.float32)
        solve, compile_time = compiled(project, ranks(n), jnp.asarray(y))
        both, _ = compiled(value_and_gradient, ranks(n), jnp.asarray(y))
        peer = lambda y=y, ascending=ascending: numpy_project(y, ascending)
        (mine, point), (theirs, expected), (with_gradient, _) = race(solve, peer, both)
        difference = float(np.abs(point - expected).max() / n)
        row(
            f"{batch} x {n}",
            duration(mine),
            duration(theirs),
            theirs / mine,
            with_gradient / mine,
            duration(compile_time),
            difference,
        )


def simplex():
    """128 x 1000, against optax.projections.projection_simplex under vmap"""
    y = jnp.asarray(noise(128, 1000) / 250)
    solve, compile_time = compiled(project, jc.domains.Simplex(1000), y)
    peer, _ = compiled(jax.vmap(optax.projections.projection_simplex), y)
    (mine, point), (theirs, expected) = race(solve, peer)
    header("jaxcara", "optax", "speed-up", "compile", "difference")
    row(
        duration(mine),
        duration(theirs),
        theirs / mine,
        duration(compile_time),
        float(jnp.abs(point - expected).max()),
    )


def input_order():
    """time relative to random input"""
    header("shape", "function", "sorted", "reversed", "constant", "sawtooth", "ramp and cliff")
    for batch, n in SHAPES[1:]:
        ramp = np.arange(n, dtype=np.float32)
        patterns = [
            2 * ramp,
            -2 * ramp,
            0 * ramp,
            20 * (ramp % 37),
            np.append(2 * ramp[1:], -1.0 * n * n),
        ]
        inputs = [jnp.asarray(noise(batch, n))] + [
            jnp.tile(jnp.float32(p), (batch, 1)) for p in patterns
        ]
        domain = ranks(n)
        programs = {
            "project": jax.jit(lambda y, d=domain: project(d, y)),
            "isotonic_regression": jc.isotonic_regression,
        }
        for name, program in programs.items():
            times = [t for t, _ in race(*[lambda y=y, f=program: f(y) for y in inputs], rounds=2)]
            row(f"{batch} x {n}", name, *[t / times[0] for t in times[1:]])


def measure_xla(batch, n):
    import os

    os.environ["JAXCARA_NATIVE"] = "0"
    solve, compile_time = compiled(project, ranks(n), jnp.asarray(noise(batch, n)))
    return race(solve, rounds=2)[0][0], compile_time


def xla_path():
    """the permutahedron with JAXCARA_NATIVE=0"""
    header("shape", "time", "compile")
    for batch, n in SHAPES:
        row(f"{batch} x {n}", *map(duration, in_fresh_process(measure_xla, batch, n)))


def torchsort():
    """`soft_rank` against torchsort's, if that is installed"""
    if importlib.util.find_spec("torchsort") is None:
        print("torchsort is not installed.")
        return
    import torch
    import torchsort

    header("shape", "divergence", "jaxcara", "torchsort", "speed-up", "difference / n")
    for batch, n in SHAPES:
        for name, divergence, y in [
            ("l2", None, noise(batch, n)),
            ("kl", jc.divergences.KL(), noise(batch, n) * 4 / n),
        ]:
            solve, _ = compiled(
                lambda y, d=divergence: jc.soft_rank(y, divergence=d), jnp.asarray(y)
            )
            peer = lambda y=y, name=name: torchsort.soft_rank(torch.from_numpy(y), name).numpy()
            (mine, point), (theirs, expected) = race(solve, peer, rounds=3)
            row(
                f"{batch} x {n}",
                name,
                duration(mine),
                duration(theirs),
                theirs / mine,
                float(np.abs(point - expected).max() / n),
            )


CASES = [permutahedron, simplex, input_order, xla_path, torchsort]
