"""Default calls on a modelled Tesla T4. It needs `jax[cuda12]`, but no GPU, and times nothing."""

import importlib
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from benchmarks import quadratic
from benchmarks.census import bill_of
from benchmarks.coresets import coreset
from benchmarks.harness import duration, header, row
from benchmarks.traffic import toll_scenarios
from jaxcara import domains
from jaxcara.divergences import KL

RNG = np.random.default_rng(0)
normal = lambda *shape: RNG.standard_normal(shape, np.float32)
RING = np.c_[0:256, np.roll(np.arange(256), 1)]
NODES = np.arange(900).reshape(30, 30)
GRID = np.r_[np.c_[NODES[:-1].flat, NODES[1:].flat], np.c_[NODES[:, :-1].flat, NODES[:, 1:].flat]]


def sharing(solve):
    """A batch of solves that share their first argument."""
    return jax.vmap(solve, (None, 0))


def lasso(matrix, observed):
    loss = lambda x, matrix, observed: jnp.sum((matrix @ x - observed) ** 2)
    return jc.minimize(loss, domains.LpBall(matrix.shape[1], 1, 10), (matrix, observed), rtol=1e-4)


def nu_svm(x):
    return jc.svm.nu_svm(x, x[:, 0] + x[:, 1] ** 2 > 1, nu=0.3).solution


# Each is a batch size, a function of the whole batch, and its arguments.
CALLS = {
    "caratheodory, 1000 x 200, 100 atoms": (
        64,
        sharing(lambda points, y: jc.caratheodory(points, y, max_atoms=100)),
        normal(1000, 200),
        normal(64, 200) / 30,
    ),
    "project, a hull of 100 x 20": (64, sharing(jc.project), normal(100, 20), normal(64, 20)),
    "soft_rank, n = 1000": (128, jc.soft_rank, normal(128, 1000)),
    "the same with its gradient": (
        128,
        jax.grad(lambda x: jnp.sum(jc.soft_rank(x) ** 2)),
        normal(128, 1000),
    ),
    "soft_top_k, n = 1000": (128, lambda x: jc.soft_top_k(x, 10), normal(128, 1000)),
    "isotonic_regression, n = 100,000": (
        1,
        jc.isotonic_regression,
        normal(100_000) + np.linspace(0, 5, 100_000, dtype=np.float32),
    ),
    "project, Birkhoff(30)": (
        8,
        jax.vmap(lambda y: jc.project(domains.Birkhoff(30), y)),
        normal(8, 30, 30) / 4,
    ),
    "the oracle of Birkhoff(100)": (8, jax.vmap(domains.Birkhoff(100).oracle), normal(8, 100, 100)),
    "the oracle of Paths, a 30 x 30 grid": (
        8,
        jax.vmap(lambda costs: domains.Paths(GRID, 900, 0, 899).oracle(costs)),
        normal(8, len(GRID)),
    ),
    "the oracle of SpanningTrees, the same": (
        8,
        jax.vmap(lambda costs: domains.SpanningTrees(GRID, 900).oracle(costs)),
        normal(8, len(GRID)),
    ),
    "minimize, lasso 200 x 1000": (16, sharing(lasso), normal(200, 1000) / 14, normal(16, 200)),
    "minimize, a portfolio of 60 assets": (
        128,
        jax.vmap(quadratic.ours, (None, None, 0)),
        *map(jnp.float32, quadratic.market(60, 128)),
    ),
    "matrix_game, 100 x 100": (
        4,
        jax.vmap(lambda payoff: jc.problems.matrix_game(payoff, tol=1e-3).solution),
        normal(4, 100, 100),
    ),
    "minimize_submodular, a ring of 256": (
        16,
        jax.vmap(lambda unary: jc.minimize_submodular(jc.submodular.Cut(RING, 5, unary))),
        np.round(4 * normal(16, 256)),
    ),
    "nu_svm, 2000 x 30": (1, nu_svm, normal(2000, 30)),
    "nu_svm, 15,000 x 30": (1, nu_svm, normal(15_000, 30)),
    "geometric_median, 10,000 x 50": (1, jc.problems.geometric_median, normal(10_000, 50)),
    "project, Birkhoff(100), KL from logits of size 10": (
        8,
        jax.vmap(lambda y: jc.project(domains.Birkhoff(100), y, divergence=KL(), mirrored=True)),
        10 * normal(8, 100, 100),
    ),
    "recombine, 100,000 x 50": (1, jc.recombine, normal(100_000, 50)),
    "project, a hull of 300 x 50, near targets": (
        32,
        sharing(jc.project),
        normal(300, 50),
        normal(32, 50) / 3,
    ),
    "a kernel coreset, 128 of 16,384 x 16": (1, coreset, normal(2**14, 16)),
}


def calls():
    """launches and waits as compiled for a T4, and the time that a roofline puts on them"""
    tabulate(CALLS)


def traffic():
    """the same for a call that needs real data"""
    tabulate({"minimize, the traffic of Anaheim": (64, *toll_scenarios())})


def greedy():
    """the same for facility location, with 100 picks"""
    from benchmarks.maximisation import choose, digits, gaussian

    name = lambda benefits: "maximize_submodular, {:,} x {:,}".format(*benefits.shape)
    tabulate({name(benefits): (1, choose, benefits) for benefits in (gaussian(), digits())})


def tabulate(calls):
    importlib.import_module("jax_cuda12_plugin")
    header("call", "batch", "kernels", "launches", "waits", "scratch", "modelled time", "solved")
    for name, (batch, function, *arguments) in calls.items():
        bill, scratch, result = bill_of(function, *arguments)
        counts = (f"{round(count):,}" for count in (bill.kernels, bill.launches, bill.waits))
        solved = np.mean(getattr(result, "success", True))
        row(
            name,
            batch,
            *counts,
            f"{math.ceil(scratch / 1e6)} MB",
            duration(bill.seconds),
            f"{solved:.0%}",
        )


CASES = [calls, traffic, greedy]
