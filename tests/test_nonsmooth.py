"""`minimize_nonsmooth`, against cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcara as jc
from jaxcara import objectives
from jaxcara.domains import Simplex
from jaxcara.methods import ConditionalSubgradient, PrimalDual, RandomizedSmoothing
from tests.support import assert_decomposes, assert_derivatives, solve_cvxpy, statuses

RNG = np.random.default_rng(0)
A, B, POINTS = RNG.normal(size=(6, 40)), RNG.normal(size=6), RNG.normal(size=(5, 40)) / 4
OBJECTIVES = {
    "max": (lambda: objectives.MaxAffine(A, B), lambda x: cp.max(A @ x + B)),
    "linf-sparse": (
        lambda: objectives.LInf(scipy.sparse.csr_array(A), 2 * B),
        lambda x: cp.norm_inf(A @ x + 2 * B),
    ),
    "l1-free-smooth": (
        lambda: objectives.L1(lambda x: A @ x, 2 * B) + (lambda x: jnp.sum(x**2)),
        lambda x: cp.norm1(A @ x + 2 * B) + cp.sum_squares(x),
    ),
    "distances": (
        lambda: objectives.Distances(POINTS),
        lambda x: sum(cp.norm(x - p) for p in POINTS) / 5,
    ),
}


def optimum(expression, allowed=range(40)):
    x = cp.Variable(40, nonneg=True)
    return solve_cvxpy(expression(x), [cp.sum(x) == 1, cp.sum(x[list(allowed)]) == 1])


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize(
    ("method", "tol"),
    [(PrimalDual(), 1e-5), (ConditionalSubgradient(), 1e-2)],
    ids=["default", "paper"],
)
def test_the_gap_is_a_true_bound_and_the_coreset_suffices(name, method, tol):
    objective, expression = OBJECTIVES[name][0](), OBJECTIVES[name][1]
    solution = jc.minimize_nonsmooth(
        objective, Simplex(40), method=method, tol=tol, history=True
    ).check()
    best = optimum(expression)
    assert solution.value == pytest.approx(float(objective(solution.point)), abs=1e-5)
    assert np.nanmax(solution.history.value - solution.history.gap) <= best + 1e-5
    assert (
        solution.value - solution.gap - 1e-5
        <= best
        <= optimum(expression, solution.coreset) + 1e-5
        <= solution.value + 2e-5
    )
    assert len(solution.coreset) <= (25 if name == "distances" else 16)
    if solution.weights is not None:
        assert_decomposes(solution, lambda i: np.eye(40)[i])


def test_it_converges_where_plain_subgradients_stall():
    # Nesterov's example: the subgradients of max(x₁, x₂) only ever lead to −e₁ and −e₂.
    solve = lambda method: jc.minimize_nonsmooth(
        objectives.MaxAffine(np.eye(2), [0, 1e-3]),
        jc.domains.LpBall(2, 2),
        method=method,
        tol=2e-2,
        max_steps=600,
    )
    key = jax.random.key(0)
    plain = solve(RandomizedSmoothing(key, spread=0.0))
    assert statuses(plain) == ["MAX_STEPS"]
    assert plain.value > -0.51
    assert solve(RandomizedSmoothing(key)).value < -0.65
    assert solve(ConditionalSubgradient(line_search=False)).check().value < -np.sqrt(0.5) + 2e-2


def test_the_curvature_bounds_and_theorem_one():
    widths = np.ptp(A, axis=1)
    assert jc.curvature_bound(objectives.L1(A), Simplex(40), 0.5) == pytest.approx(
        4 * widths.sum() ** 2
    )
    corners = np.array([[0, 0], [3, 4]])
    assert jc.curvature_bound(objectives.Distances(corners), corners, 0.5) == pytest.approx(
        2 * 5**2
    )
    objective = objectives.MaxAffine(A, B)
    curvature = jc.curvature_bound(objective, Simplex(40))
    assert curvature == pytest.approx(2 * widths.max() ** 2)
    method = ConditionalSubgradient(line_search=False)
    log = jc.minimize_nonsmooth(
        objective, Simplex(40), method=method, tol=0.0, max_steps=60, history=True
    ).history
    radius = (
        0.1 * widths.max()
    )  # at least the first radius; the objective is 1-Lipschitz in its image
    errors = log.value - optimum(OBJECTIVES["max"][1])
    assert np.all(errors <= jc.convergence_bound(np.arange(60), radius, curvature / radius))
    assert errors[-1] < errors[0] / 10


@pytest.mark.slow
def test_scale_and_bad_members_under_vmap():
    solve = jax.vmap(
        lambda scale: jc.minimize_nonsmooth(objectives.MaxAffine(scale * A, scale * B), Simplex(40))
    )
    solutions = solve(scales := np.array([1, 1e-10, 1e10, np.nan, 0]))
    assert statuses(solutions) == ["SUCCESS"] * 3 + ["INVALID_INPUT", "SUCCESS"]
    np.testing.assert_allclose(
        solutions.value[:3] / scales[:3], optimum(OBJECTIVES["max"][1]), atol=1e-4
    )


@pytest.mark.slow
def test_the_value_point_and_dual_are_differentiable(x64):
    def solve(matrix, offset, radius):
        solution = jc.minimize_nonsmooth(
            objectives.LInf(matrix, offset), jc.domains.LpBall(8, 1, radius), tol=1e-12
        )
        return solution.value, solution.point, solution.dual

    assert_derivatives(solve, A[:, :8], 2 * B, 0.9, step=1e-5, tolerance=1e-4)


SITES, ROWS = (np.random.default_rng(3).normal(size=(n, 3)) for n in (9, 6))
VANISHING = {
    "point": lambda c: objectives.Distances(SITES, jnp.ones(9).at[2].set(c)),
    "penalty": lambda c: c * objectives.L1(ROWS, B) + (lambda x: jnp.sum((x - SITES[4]) ** 2)),
    "sum": lambda c: (
        c * (objectives.MaxAffine(ROWS, B) + objectives.LInf(ROWS, 1)) + objectives.Distances(SITES)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VANISHING)
def test_a_weight_of_zero_has_the_one_sided_derivative(name, x64):
    @jax.jit
    def solve(weight):
        solution = jc.minimize_nonsmooth(VANISHING[name](weight), jc.domains.Box(-np.ones(3), 1))
        return jnp.append(solution.point, solution.value)

    expected = (4 * solve(1e-5) - solve(2e-5) - 3 * solve(0.0)) / 2e-5
    assert np.abs(expected[:3]).max() > 0.1
    np.testing.assert_allclose(jax.jacrev(solve)(0.0), expected, atol=2e-3)


@pytest.mark.slow
def test_a_factor_of_zero_has_a_second_derivative_and_a_constant_dual(x64):
    def solve(c):  # The minimiser is −c/2, and the value is 2c − c²/4.
        objective = c * objectives.L1([[1.0]], 2.0) + (lambda x: jnp.sum(x**2))
        return jc.minimize_nonsmooth(objective, jc.domains.Box(-np.ones(1), 1))

    def slopes(c):
        slope = jax.jvp(solve, (c,), (1.0,))[1]
        return slope.value, slope.dual

    (first, of_dual), (second, _) = jax.jit(lambda c: jax.jvp(slopes, (c,), (1.0,)))(0.0)
    np.testing.assert_allclose([first, second, of_dual[0]], [2, -0.5, 0], atol=1e-9)


@pytest.mark.slow
def test_the_value_on_a_hull_moves_with_its_points(x64):
    solve = lambda points: (
        jc.minimize_nonsmooth(objectives.L1(np.eye(2), -3.0), points, tol=1e-9).value
    )
    np.testing.assert_allclose(
        jax.grad(solve)(jnp.array([[0.0, 0], [1, 2], [2, 0]])),
        [[0, 0], [-1, -1], [0, 0]],
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"objective": jnp.max}, TypeError, "`objective`"),
        ({"domain": Simplex(3)}, ValueError, "`A` has shape"),
        ({"method": jc.methods.AwayStep()}, TypeError, "needs a smooth"),
    ],
)
def test_wrong_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        jc.minimize_nonsmooth(**{"objective": objectives.L1(A), "domain": Simplex(40)} | change)
