"""`minimize` on boxes with infinite bounds, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxcara as jc
from jaxcara import domains
from tests.support import statuses

RNG = np.random.default_rng(0)
FEATURES, NOISE = np.float32(RNG.normal(size=(40, 4))), np.float32(RNG.normal(size=40) / 10)
FREE = domains.Box(-np.inf, np.inf)
SIMPLICES = {
    "newton": domains.Simplex(4),
    "projection": domains.CappedSimplex(4, 1.0),
    "oracle": domains.ConvexHull(np.eye(4)),
    "constraints": domains.Polyhedron(
        np.zeros((0, 4)), 0, equalities=(np.ones((1, 4)), 1), lower=0
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMPLICES)
def test_a_model_can_have_a_free_bias(name):
    def bias(labels):
        loss = lambda params: jnp.sum((FEATURES @ params["w"] + params["b"] - labels) ** 2)
        solution = jc.minimize(loss, {"w": SIMPLICES[name], "b": FREE})
        return solution.point["b"], solution

    offsets, labels = np.float32([0, 3, -50]), FEATURES @ np.float32([0.4, 0.3, 0.2, 0.1]) + NOISE
    slopes, solutions = jax.vmap(jax.grad(bias, has_aux=True))(labels + offsets[:, None])
    # No weight is zero, so the last one can be eliminated.
    design = np.c_[FEATURES[:, :3] - FEATURES[:, 3:], np.ones(40)]
    inverse = np.linalg.pinv(design)
    expected = inverse @ (labels - FEATURES[:, 3])
    np.testing.assert_allclose(solutions.check().point["b"], expected[3] + offsets, atol=5e-4)
    np.testing.assert_allclose(solutions.point["w"][:, :3], [expected[:3]] * 3, atol=5e-4)
    np.testing.assert_allclose(slopes, [inverse[3]] * 3, atol=1e-4)


def test_a_loose_tolerance_does_not_stop_far_from_the_minimiser():
    solve = lambda c: jc.minimize(
        lambda x: jnp.sum((x - c) ** 2 + c**2 / 100), FREE, init=jnp.zeros(2), rtol=0.1
    )
    centres = np.float32([[1e3, -2e3], [1e-6, 0], [0, 0], [1e8, 1]])
    np.testing.assert_allclose(jax.vmap(solve)(centres).check().point, centres, rtol=1e-5)


def test_bounds_may_be_infinite_on_one_side_and_traced():
    lower, upper = np.float32([0, 0, -np.inf, -np.inf]), np.float32([np.inf, np.inf, 0, np.inf])
    labels = FEATURES @ np.float32([5, -1, 2, -70]) + NOISE
    loss = lambda x: jnp.sum((FEATURES @ x - labels) ** 2)
    solution = jax.jit(lambda *bounds: jc.minimize(loss, domains.Box(*bounds)))(lower, upper)
    expected = lsq_linear(np.float64(FEATURES), labels, (lower, upper), method="bvls").x
    np.testing.assert_allclose(solution.check().point, expected, atol=1e-4)


def test_unbounded_means_that_the_objective_falls_without_end():
    loss = lambda x, slope: slope * x[0] + (x[1] - 1) ** 2
    solve = lambda slope: jc.minimize(loss, domains.Box(np.zeros(2), np.inf), (slope,))
    solutions = jax.vmap(solve)(np.float32([1, -1]))
    assert statuses(solutions) == ["SUCCESS", "UNBOUNDED"]
    np.testing.assert_allclose(solutions.point[0], [0, 1], atol=1e-6)
    assert solutions.gap[1] == np.inf


@pytest.mark.slow
def test_unscaled_columns_are_solved_or_else_not_called_a_success():
    rng = np.random.default_rng(0)
    matrices = np.float32(rng.normal(size=(30, 60, 6)) * np.logspace(-3, 4, 6))
    sides = np.float32(2 * rng.normal(size=(30, 60)))
    least = [
        np.linalg.lstsq(*map(np.float64, pair))[1][0] for pair in zip(matrices, sides, strict=True)
    ]

    def solve(bound, matrix, side):
        loss = lambda x: jnp.sum((matrix @ x - side) ** 2)
        return jc.minimize(loss, domains.Box(-bound, bound), init=jnp.zeros(6))

    known = jax.vmap(solve, (None, 0, 0))(np.inf, matrices, sides)
    np.testing.assert_allclose(known.check().value, least, rtol=1e-5)
    traced = jax.vmap(solve)(np.full(30, np.inf), matrices, sides)
    assert np.all(~traced.success | (traced.value < 1.01 * np.array(least)))


def test_a_singular_quadratic_with_a_slope_is_unbounded():
    rng = np.random.default_rng(0)
    roots, slopes = (
        np.float32(rng.integers(-3, 4, (50, 3, 5))),
        np.float32(rng.normal(size=(50, 5))),
    )
    loss = lambda x, root, slope: jnp.sum((root @ x) ** 2) + slope @ x
    solve = lambda *arrays: jc.minimize(loss, FREE, arrays, init=jnp.zeros(5))
    assert set(statuses(jax.vmap(solve)(roots, slopes))) == {"UNBOUNDED"}
