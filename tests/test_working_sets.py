"""Problems that are large enough for working sets, judged by certificates in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxcara as jc
from jaxcara.core.closure import Closure
from jaxcara.core.products import Restricted, image_size, matrices_of
from tests.support import assert_decomposes, member, statuses

RNG = np.random.default_rng(0)
TIMES = np.linspace(0, 3, 40_000)
CURVE = np.float32(np.cos(np.outer(TIMES, np.arange(1, 7))))  # whose neighbouring rows are alike
MATRIX, SIDE = np.float32(RNG.normal(size=(40, 4000))), np.float32(RNG.normal(size=40))


def test_a_hull_is_solved_over_all_its_rows():
    targets = np.float32([CURVE.mean(axis=0), RNG.normal(size=6), CURVE[777], [np.nan] * 6])
    solutions = jax.vmap(lambda y: jc.caratheodory(CURVE, y, max_atoms=7))(targets)
    assert statuses(solutions) == ["SUCCESS"] * 3 + ["INVALID_INPUT"]
    assert solutions.value[0] < 1e-6
    assert solutions.value[2] < 1e-4
    assert_decomposes(member(solutions, 1), CURVE.__getitem__)
    residual = np.float64(solutions.point[1]) - targets[1]
    assert np.max((np.float64(solutions.point[1]) - CURVE) @ residual) < 1e-5


def test_a_general_objective_goes_on_from_a_warm_start():
    solve = lambda y, init: jc.minimize(
        lambda x, y: jnp.sum(jnp.cosh(x - y)), CURVE, (y,), init=init
    )
    y = np.float32(RNG.normal(size=6))
    solution = solve(y, np.zeros(6, np.float32)).check()
    point = np.float64(solution.point)
    assert np.max((point - CURVE) @ np.sinh(point - y)) < 1e-4


@pytest.mark.slow
def test_the_lasso_is_scikit_learns_even_if_its_answer_outgrows_the_working_set():
    def loss(x, ridge):
        return jnp.sum((MATRIX @ x - SIDE) ** 2) / 2 + ridge * jnp.sum(x**2)

    expected = (
        Lasso(0.05, fit_intercept=False, tol=1e-10, max_iter=10**5)
        .fit(np.float64(MATRIX), SIDE)
        .coef_
    )
    ball = jc.domains.LpBall(4000, 1, np.abs(expected).sum())
    solutions = jax.vmap(lambda ridge: jc.minimize(loss, ball, (ridge,)))(np.float32([0, 1e4]))
    np.testing.assert_allclose(solutions.check().point[0], expected, atol=2e-4)
    dense = np.float64(solutions.point[1])
    gradient = MATRIX.T @ (MATRIX @ dense - SIDE) + 2e4 * dense
    assert np.count_nonzero(dense) > 500
    assert gradient @ dense + ball.radius * np.abs(gradient).max() < 1e-4


def test_a_restricted_function_is_the_function():
    def function(x, matrix):
        moving = jnp.outer(x[:2], x)  # which depends on x, and so must stay as it is
        return jnp.sum(jnp.sin(matrix @ x)) * jnp.sum(x @ MATRIX.T) + jnp.sum(moving @ x) + x @ x

    zeros, chosen, entries = jnp.zeros(4000), jnp.array([1, 3999, 0]), jnp.array([1.0, -2.0, 0.5])
    closure = Closure(function, zeros, MATRIX[:7])
    blocks = [matrix[chosen] for matrix in matrices_of(closure, zeros, MATRIX[:7])]
    assert image_size(closure) == 47
    expected = float(function(zeros.at[chosen].set(entries), MATRIX[:7]))
    assert Restricted(closure, zeros, chosen, blocks)(entries, MATRIX[:7]) == pytest.approx(
        expected
    )
