"""Every solver on the default device. It needs no other package and no data."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from benchmarks.gpu_model import CALLS
from benchmarks.harness import compiled, duration, header, race, row
from jaxcara import domains, methods

RNG = np.random.default_rng(0)
normal = lambda *shape: RNG.standard_normal(shape, np.float32)
POINTS, MATRIX, EXAMPLES = normal(1000, 200), normal(200, 1000) / 14, normal(2000, 30)
LABELS = EXAMPLES[:, 0] + EXAMPLES[:, 1] ** 2 > 1
RING = np.c_[0:256, np.roll(np.arange(256), 1)]


def lasso(observed):
    loss = lambda x: jnp.sum((MATRIX @ x - observed) ** 2)
    return jc.minimize(loss, domains.LpBall(1000, 1, 10), rtol=1e-4)


# Each is a solver for one problem, and a batch of its inputs.
SOLVES = {
    "caratheodory, 1000 x 200, 100 atoms": (
        lambda y: jc.caratheodory(POINTS, y, max_atoms=100),
        normal(256, 200) / 30,
    ),
    "the same by MirrorDescent": (
        lambda y: jc.caratheodory(POINTS, y, max_atoms=100, method=methods.MirrorDescent()),
        normal(256, 200) / 30,
    ),
    "project, Simplex(1000)": (lambda y: jc.project(domains.Simplex(1000), y), normal(256, 1000)),
    "project, Birkhoff(10)": (lambda y: jc.project(domains.Birkhoff(10), y), normal(64, 10, 10)),
    "soft_rank, n = 1000": (jc.soft_rank, normal(256, 1000)),
    "minimize, lasso 200 x 1000": (lasso, normal(64, 200)),
    "minimize_nonsmooth, 100 x 100 game": (
        lambda payoff: jc.problems.matrix_game(payoff, tol=1e-3).solution,
        normal(16, 100, 100),
    ),
    "minimize_submodular, a ring of 256": (
        lambda unary: jc.minimize_submodular(jc.submodular.Cut(RING, 5, unary)),
        np.round(4 * normal(64, 256)),
    ),
    "nu_svm, 2000 x 30": (
        lambda nu: jc.svm.nu_svm(EXAMPLES, LABELS, nu=nu).solution,
        np.linspace(0.2, 0.6, 8, dtype=np.float32),
    ),
    "geometric_median, 10,000 x 50": (jc.problems.geometric_median, normal(8, 10_000, 50)),
}


def compiled_for(device, solve, batch):
    with jax.default_device(device):  # which also picks the algorithms that suit it
        return compiled(jax.vmap(solve), jax.device_put(batch, device))


def solvers():
    """one `vmap` of each solver; on an accelerator, beside this machine's CPU"""
    devices = list(dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]))
    header("solve", "batch", *(device.device_kind for device in devices), "compile", "solved")
    for name, (solve, batch) in SOLVES.items():
        programs = [compiled_for(device, solve, batch) for device in devices]
        runs = race(*(program for program, _ in programs), rounds=2)
        solved = np.mean(getattr(runs[0][1], "success", True))
        times = [duration(elapsed) for elapsed, _ in (*runs, programs[0][::-1])]
        row(name, len(batch), *times, f"{solved:.0%}")


def modelled_times():
    """The manual's modelled time of each call on a T4, in seconds."""
    manual = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| ([^|]+) \|.* ([\d.]+) ms \|$", manual, re.MULTILINE)
    return {name: float(milliseconds) / 1e3 for name, milliseconds in rows}


def beside_the_model(names=CALLS):
    """the calls of `gpu_model` on this device, beside their modelled times on a T4"""
    header("call", f"measured on {jax.devices()[0].device_kind}", "modelled", "ratio", "compile")
    modelled, found = modelled_times(), {}
    for name in names:
        _, function, *arguments = CALLS[name]
        program, compiling = compiled(function, *jax.device_put(arguments))
        ((measured, _),) = race(program, rounds=2)
        times = duration(measured), duration(modelled[name]), measured / modelled[name]
        row(name, *times, duration(compiling))
        found[name] = {"measured": measured, "modelled": modelled[name], "compile": compiling}
    return found


CASES = [solvers, beside_the_model]
