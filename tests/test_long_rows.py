"""Hulls of a few long rows, against nonnegative least squares in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxcara as jc
from tests.support import statuses

LENGTH = 2**15 + 3


def gradients(span=0, shared=0.3, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(6, LENGTH)) + shared * rng.normal(size=(6, 1)) * rng.normal(size=LENGTH)
    return np.float32(rows * np.logspace(0, span, 6)[:, None])


def nearest(rows, target):
    offsets = np.float64(rows) - target
    sizes = np.linalg.norm(offsets, axis=1)
    system = np.vstack([np.linalg.qr(offsets.T / sizes)[1], sizes.min() / sizes])
    weights = nnls(system, np.eye(len(system))[-1])[0] / sizes
    return weights / weights.sum() @ rows


@pytest.mark.parametrize("span", [0, 2, 4, 6])
def test_the_min_norm_point_descends_on_every_task(path, span):
    rows = gradients(span)
    solution, best = jc.project(rows, np.zeros(LENGTH)).check(), nearest(rows, 0)
    point = np.float64(solution.point)
    assert np.linalg.norm(point - best) <= 1e-6 * np.linalg.norm(best)
    assert np.min(rows @ point) >= (1 - 1e-7 * 10**span - 1e-5) * (point @ point)
    assert solution.value - solution.gap <= best @ best / 2 * (1 + 1e-6)
    assert solution.gap <= 1e-5 * solution.value


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["project", "caratheodory"])
def test_dependent_and_bad_rows_go_the_general_way(solver):
    plain = gradients()
    tables = np.stack(
        [plain, 1e3 * plain[0] + plain, plain[[0, 1, 2, 2, 4, 5]], 1e-22 * plain, plain]
    )
    tables[-1, 2, 5] = np.nan
    options = {"max_atoms": 6} if solver == "caratheodory" else {}
    solve = lambda rows: getattr(jc, solver)(rows, rows[3] - rows[4], **options)
    solutions = jax.jit(jax.vmap(solve))(tables)
    assert statuses(solutions) == 4 * ["SUCCESS"] + ["INVALID_INPUT"]
    for rows, point in zip(tables[:-1], solutions.point, strict=False):
        best = nearest(rows, rows[3] - rows[4])
        assert np.linalg.norm(point - best) <= 1e-5 * np.linalg.norm(best)


@pytest.mark.slow
def test_derivatives_and_warm_starts_on_long_rows(x64):
    rng = np.random.default_rng(1)
    rows, change = np.float64(gradients(1, shared=1)), rng.normal(size=(6, LENGTH))
    rows[5] += 20 * rows[0]  # This row gets no weight.
    target, score = rng.normal(size=(2, LENGTH)) / 3
    cold = jc.project(rows, target).check()
    assert cold.support < 6

    def total(t):
        solution = jc.project(rows + t * change, (1 + t) * target, init=cold)
        return score @ solution.point + solution.value

    def expected(t):
        point = nearest(rows + t * change, (1 + t) * target)
        return score @ point + np.sum((point - (1 + t) * target) ** 2) / 2

    slope = (expected(1e-5) - expected(-1e-5)) / 2e-5
    assert float(jax.grad(total)(jnp.zeros(()))) == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
def test_a_projection_with_a_loose_tolerance_has_the_exact_derivative():
    rows, target, change = np.eye(3, 2**15, dtype=np.float32), *np.zeros((2, 2**15), np.float32)
    target[:4], change[:4] = [0.4, 0.35, 0.25, 1], [3, 0, 0, 1]
    point = lambda target: jc.project(rows, target, tol=10.0).point[:4]
    np.testing.assert_allclose(jax.jvp(point, (target,), (change,))[1], [2, -1, -1, 0], atol=1e-5)
