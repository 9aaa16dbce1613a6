"""How much a first call compiles: the size of each default solver's program, and its stages."""

import collections
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains, problems, svm
from tests.support import operations

RNG = np.random.default_rng(0)
A, B, POINTS = (np.float32(RNG.normal(size=shape)) for shape in [(40, 20), (40,), (100, 20)])
RING = np.c_[0:40, np.roll(np.arange(40), 1)]
LABELS = POINTS[:40, 0] > 0


def squares(x, b, matrix=A):
    return jnp.sum((matrix @ x - b) ** 2)


def gradient(solve):
    return jax.grad(lambda b: jnp.sum(solve(b) ** 2))


def on_simplex(b, matrix=A):
    return jc.minimize(squares, domains.Simplex(20), (b, matrix)).point


def on_polyhedron(b):
    return jc.minimize(squares, domains.Polyhedron(POINTS[:10], 1, lower=0), (b,)).point


def onto_hull(b):
    return jc.project(POINTS, b[:20]).point


# Each takes 40 numbers. Then comes the number of operations in its program.
SOLVERS = {
    "caratheodory": (lambda b: jc.caratheodory(POINTS, b[:20] / 9, max_atoms=10).point, 1055),
    "hull": (onto_hull, 1110),
    "hull gradient": (gradient(onto_hull), 3070),
    "birkhoff": (lambda b: jc.project(domains.Birkhoff(6), b[:36].reshape(6, 6)).point, 1228),
    "simplex": (on_simplex, 1983),
    "simplex gradient": (gradient(on_simplex), 3153),
    "ball": (lambda b: jc.minimize(squares, domains.LpBall(20, 1), (b,)).point, 3867),
    "oracle only": (lambda b: jc.minimize(squares, POINTS[:10], (b,)).point, 2228),
    "polyhedron": (on_polyhedron, 1311),
    "polyhedron gradient": (gradient(on_polyhedron), 1918),
    "nonsmooth": (
        lambda b: jc.minimize_nonsmooth(jc.objectives.L1(A, b), domains.Simplex(20)).point,
        3391,
    ),
    "submodular": (lambda b: jc.minimize_submodular(jc.submodular.Cut(RING, 1, b)).value, 1532),
    "nu_svm": (lambda b: svm.nu_svm(POINTS[:40] + b[:, None], LABELS).solution.value, 3143),
    "l1_svm": (lambda b: svm.l1_svm(POINTS[:40] + b[:, None], LABELS).solution.value, 7432),
    "matrix_game": (lambda b: problems.matrix_game(b.reshape(5, 8)).value, 3575),
    "geometric_median": (lambda b: problems.geometric_median(A + b[:, None]).point, 1391),
}


@pytest.mark.parametrize("path", ["native"], indirect=True)
@pytest.mark.parametrize("name", SOLVERS)
def test_the_size_of_each_default_program_is_pinned(name, path):
    solve, expected = SOLVERS[name]
    count = sum(1 for _ in operations(jax.make_jaxpr(solve)(B).jaxpr))
    assert count == pytest.approx(expected, rel=0.04)  # releases of JAX differ by a little


@pytest.mark.parametrize("name", ["hull gradient", "birkhoff", "simplex gradient", "nonsmooth"])
def test_stages_that_python_chooses_agree_with_one_program(name):
    solve, targets = SOLVERS[name][0], np.stack([B, B[::-1], B / 100])
    staged, whole = jax.vmap(solve)(targets), jax.jit(jax.vmap(solve))(targets)
    np.testing.assert_allclose(staged, whole, rtol=1e-4, atol=1e-5)


@pytest.fixture
def compiled(caplog):
    """A function that makes a call afresh, and counts the programs compiled, by name."""

    def names(function, *arguments):
        jax.clear_caches()
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            result = function(*arguments)
        return result, collections.Counter(
            re.findall(r"XLA compilation of jit\((\w+)", caplog.text)
        )

    return names


@pytest.mark.parametrize(
    "call",
    [on_simplex, gradient(on_simplex), lambda b: jax.vmap(on_simplex)(np.stack([b, -b]))],
    ids=["plain", "grad", "vmap"],
)
def test_an_easy_problem_never_compiles_the_polish(call, compiled):
    _, counts = compiled(call, B)
    assert counts["_iterate"] == 1
    assert counts["_attempt"] == 0


def test_one_hard_member_gets_the_polish_and_the_others_keep_their_answers(compiled):
    scaled = A * np.float32(np.geomspace(1e-3, 1e3, 20))
    solve = lambda matrix: jc.minimize(squares, domains.Simplex(20), (B, matrix))
    easy = jax.vmap(solve)(np.stack([A, A]))
    mixed, counts = compiled(jax.vmap(solve), np.stack([A, scaled]))
    assert counts["_attempt"] == 1
    assert mixed.success.all()
    np.testing.assert_array_equal(mixed.point[0], easy.point[0])
