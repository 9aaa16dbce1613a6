"""The wait for a first answer, beside that of JAXopt's projected gradient."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from benchmarks.harness import duration, header, in_fresh_process, row
from jaxcara import domains

RNG = np.random.default_rng(0)
MATRIX, ROWS, SIDE = (RNG.standard_normal(s, np.float32) for s in [(40, 20), (100, 20), (40,)])
RING = np.c_[0:40, np.roll(np.arange(40), 1)]


def squares(x, side):
    return jnp.sum((MATRIX @ x - side) ** 2)


def least_squares(domain, side):
    return jc.minimize(squares, domain, (side,)).point


def on_simplex(side):
    return least_squares(domains.Simplex(20), side)


def by_jaxopt(side):
    import jaxopt

    solver = jaxopt.ProjectedGradient(squares, jaxopt.projection.projection_simplex)
    return solver.run(jnp.full(20, 1 / 20), 1.0, side).params


CALLS = {
    "`minimize`, on a simplex": on_simplex,
    "the same with its gradient": jax.grad(lambda side: on_simplex(side)[0]),
    "`minimize`, on a hull": functools.partial(least_squares, ROWS[:10]),
    "`minimize`, on a `Polyhedron`": lambda side: least_squares(
        domains.Polyhedron(ROWS[:10], 1.0, lower=0.0, upper=1.0), side
    ),
    "`minimize_nonsmooth`, on a simplex": lambda side: (
        jc.minimize_nonsmooth(jc.objectives.L1(MATRIX, side), domains.Simplex(20)).point
    ),
    "`caratheodory`": lambda side: jc.caratheodory(ROWS, side[:20], max_atoms=10).point,
    "`minimize_submodular`": lambda side: (
        jc.minimize_submodular(jc.submodular.Cut(RING, 1, side)).value
    ),
    "`nu_svm`": lambda side: jc.svm.nu_svm(MATRIX + side[:, None], SIDE > 0).margin,
}


def measure(name, is_jitted):
    """The processor time of a first call. With no name, it is the peer's."""
    if name is None:
        import jaxopt  # noqa: F401

    function, side = CALLS.get(name, by_jaxopt), jnp.asarray(SIDE)
    start = time.process_time()
    jax.block_until_ready((jax.jit(function) if is_jitted else function)(side))
    return [time.process_time() - start]


def first_call():
    """processor time in a fresh process, without imports, on problems of 20 to 40 variables"""
    peer = min(in_fresh_process(measure, None, True)[0] for _ in range(3))
    print(f"JAXopt's projected gradient on the simplex takes {duration(peer)}.\n")
    header("call", "outside `jit`", "over JAXopt", "inside `jit`", "over JAXopt")
    for name in CALLS:
        times = [in_fresh_process(measure, name, is_jitted)[0] for is_jitted in (False, True)]
        row(name, *(cell for spent in times for cell in (duration(spent), f"{spent / peer:.1f}")))


CASES = [first_call]
