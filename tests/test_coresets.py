"""`KernelHull`, against the stored kernel matrix in float64."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics.pairwise import rbf_kernel

import jaxcara as jc
from jaxcara.domains import KernelHull
from jaxcara.kernels import RBF, Linear
from tests.support import assert_derivatives, hull_distance, solve_cvxpy, statuses

RNG = np.random.default_rng(0)
POINTS = np.float32(np.round(RNG.normal(size=(1100, 3)) * 512) / 512)
TARGET = np.float32(RNG.dirichlet(np.ones(1100)))
GRAM = rbf_kernel(np.float64(POINTS), gamma=0.5)


def mmd(point):
    return np.sqrt((np.float64(point) - TARGET) @ GRAM @ (np.float64(point) - TARGET))


def test_mirror_descent_is_herding():
    hull, method = KernelHull(POINTS, RBF(0.5)), jc.methods.MirrorDescent()
    solution, counts = jc.caratheodory(hull, TARGET, max_atoms=30, method=method), np.zeros(1100)
    for picks in range(30):
        counts[np.argmin(GRAM @ (counts - max(picks, 1) * TARGET))] += 1
    np.testing.assert_allclose(solution.check().point, counts / 30, atol=1e-7)
    assert solution.value == pytest.approx(mmd(counts / 30), rel=1e-4)


def test_the_weights_are_optimal_wherever_the_points_lie(path):
    solve = lambda points: jc.caratheodory(KernelHull(points, RBF(0.5)), TARGET, max_atoms=30)
    solutions = jax.vmap(solve)(np.stack([POINTS, POINTS + 1000, POINTS * np.nan]))
    assert statuses(solutions) == ["SUCCESS", "SUCCESS", "INVALID_INPUT"]
    atoms, w = np.asarray(solutions.atoms[0]), cp.Variable(30, nonneg=True)
    squared = cp.quad_form(w, GRAM[atoms][:, atoms]) - 2 * (GRAM @ TARGET)[atoms] @ w
    least = np.sqrt(solve_cvxpy(squared, [cp.sum(w) == 1]) + TARGET @ GRAM @ TARGET)
    assert len(set(atoms)) == 30
    np.testing.assert_allclose(solutions.value[:2], least, rtol=1e-4)
    assert mmd(solutions.point[1]) == pytest.approx(least, rel=1e-4)


def test_a_tolerance_is_met_truly_or_not_claimed():
    solve = lambda tol: jc.caratheodory(
        KernelHull(POINTS, RBF(0.05)), TARGET, max_atoms=90, tol=tol
    )
    solutions = jax.vmap(solve)(np.float32([1e-2, 1e-3, 1e-5]))
    errors = np.float64(solutions.point) - TARGET
    assert statuses(solutions) == ["SUCCESS", "SUCCESS", "STALLED"]
    assert np.all(np.diag(errors @ GRAM**0.1 @ errors.T) ** 0.5 <= [1e-2, 1e-3, 5e-4])


def test_a_linear_kernel_gives_the_plain_hull_and_its_certificate():
    points = np.r_[POINTS[:20], POINTS[:20]] + 100
    outside = np.float32(np.r_[6, -5, np.zeros(38)])
    solve = lambda target: jc.caratheodory(KernelHull(points, Linear()), target, max_atoms=8)
    solutions = jax.vmap(solve)(np.stack([outside, np.full(40, 1 / 40, np.float32)])).check()
    distance = hull_distance(points, outside @ np.float64(points))
    np.testing.assert_allclose(solutions.value, [distance, 0], atol=1e-3)
    assert distance * 0.999 <= solutions.value[0] - solutions.gap[0] <= distance


def test_derivatives_reach_the_points_the_kernel_and_the_target(x64):
    def solve(points, gamma, target):
        laplace = lambda x, y: jnp.exp(-gamma * jnp.sqrt(jnp.sum((x - y) ** 2) + 1))
        solution = jc.caratheodory(KernelHull(points, laplace), target, max_atoms=6)
        return solution.point, solution.value

    assert_derivatives(solve, POINTS[:40], 0.7, np.full(40, 1 / 40))


def test_what_cannot_work_through_a_kernel_is_refused():
    hull = KernelHull(POINTS)
    with pytest.raises(ValueError, match="`p`"):
        jc.caratheodory(hull, TARGET, max_atoms=3, p=4)
    with pytest.raises(TypeError, match="`method`"):
        jc.caratheodory(hull, TARGET, max_atoms=3, method=jc.methods.AwayStep())
    with pytest.raises(TypeError, match="caratheodory"):
        jc.project(hull, TARGET)
    indefinite = jc.caratheodory(KernelHull(POINTS, lambda x, y: -x @ y), TARGET, max_atoms=9)
    assert statuses(indefinite) == ["INCONSISTENT"]
