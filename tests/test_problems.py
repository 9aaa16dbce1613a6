"""The applications of the nonsmooth solver, against cvxpy, HiGHS and published optima."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jaxcara as jc
from jaxcara import problems
from tests.support import (
    assert_decomposes,
    assert_derivatives,
    data_file,
    member,
    solve_cvxpy,
    statuses,
)


def standardised(name):
    table = np.loadtxt(data_file(f"{name}.csv"), delimiter=",", dtype=str)
    X = table[:, :-1].astype(float)
    return X / np.where(X.std(axis=0) > 0, X.std(axis=0), 1), table[:, -1]


@pytest.mark.parametrize(
    ("name", "reduction", "optimum"),
    [("ionosphere", 50, 0.0874745), ("colon_cancer", 10, 0.492721), ("leukemia", 1, 1.066247)],
)
@pytest.mark.slow
def test_the_l1_svm_reaches_highs_optimum_with_few_features(name, reduction, optimum):
    X, y = standardised(name)
    model = jc.svm.l1_svm(X, y, reduction=reduction).check()
    assert model.solution.value == pytest.approx(optimum, rel=1e-3)
    assert model.solution.gap <= 1e-3 * model.solution.value
    assert np.count_nonzero(model.weights) < min(X.shape)
    margins = np.where(y == model.classes[1], 1, -1) * model.decision_function(X)
    assert np.sum(margins < 0.99) <= 2 * (reduction - 1)
    if name == "ionosphere":
        with pytest.raises(jc.SolverError, match=r"(?s)INFEASIBLE.*no hyperplane separates"):
            jc.svm.l1_svm(X, y, reduction=1).check()


def test_the_hard_margin_has_the_least_l1_norm():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 20)) + 100
    signs, w, b = np.sign(X[:, 0] - X[:, 1]), cp.Variable(20), cp.Variable()
    solve_cvxpy(cp.norm1(w), [cp.multiply(signs, X @ w + b) >= 1])
    model = jc.svm.l1_svm(X, signs, rtol=1e-4).check()
    np.testing.assert_allclose(model.weights, w.value, atol=2e-2)
    np.testing.assert_allclose(model.decision_function(X), X @ w.value + b.value, atol=5e-2)
    np.testing.assert_array_equal(model.predict(X), signs)


def test_the_l1_svm_meets_a_relative_tolerance_that_is_near_rounding():
    y = np.arange(30) % 2
    X = np.random.default_rng(0).normal(size=(32, 30, 20)) + 0.6 * y[:, None]
    solutions = jax.vmap(lambda X: jc.svm.l1_svm(X, y, rtol=2e-4).solution)(X).check()
    assert np.all(solutions.gap <= 2e-4 * solutions.value)


@pytest.mark.slow
def test_the_l1_hyperplane_moves_as_the_linear_programs_does(x64):
    rng = np.random.default_rng(0)
    X, change, signs = rng.normal(size=(6, 4)), rng.normal(size=(6, 4)), np.array([1, -1] * 3)

    def exact(X):
        w, b = cp.Variable(4), cp.Variable()
        solve_cvxpy(cp.norm1(w), [cp.multiply(signs, X @ w + b) >= 1])
        return w.value

    weights = lambda X: jc.svm.l1_svm(X, signs, rtol=1e-10).weights
    expected = (exact(X + 1e-4 * change) - exact(X - 1e-4 * change)) / 2e-4
    found = jax.jit(lambda X: jax.jvp(weights, (X,), (change,))[1])(X)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_medians_of_awkward_point_sets():
    rng = np.random.default_rng(0)
    cloud, weights = rng.normal(size=(200, 3)).round(2), rng.uniform(0, 1, 200)
    line = np.outer(rng.normal(size=200), [1, 2, 0])
    heavy, twins = np.r_[60, weights[1:]], cloud[np.r_[[0] * 90, 90:200]]
    cases = [
        (cloud, weights),
        (cloud, heavy),
        (twins, weights),
        (line, weights),
        (cloud[[0] * 200], weights),
        (np.exp(3 * cloud), weights),
    ]
    for points, shares in cases:
        x = cp.Variable((1, 3))
        best = solve_cvxpy(
            shares @ cp.norm(points - np.ones((200, 1)) @ x, axis=1) / shares.sum(), []
        )
        solution = problems.geometric_median(points, shares).check()
        assert solution.value == pytest.approx(best, rel=1e-5, abs=1e-7)
        assert_decomposes(solution, lambda i, points=points: points[i], atol=1e-3)
    np.testing.assert_array_equal(
        problems.geometric_median(twins, weights).point, np.float32(cloud[0])
    )
    plain = problems.geometric_median(grid := 100 * cloud, weights)
    for scale, shift in [(1e-25, 0), (1e25, 0), (1, 1e6)]:
        moved = problems.geometric_median(grid * scale + shift, weights).check()
        assert float(moved.value) / scale == pytest.approx(float(plain.value), rel=1e-5)
    assert (
        statuses(problems.geometric_median(cloud, weights - 0.5))
        == statuses(problems.geometric_median(cloud * np.nan, weights))
        == ["INVALID_INPUT"]
    )
    paper = problems.geometric_median(
        grid, weights, method=jc.methods.ConditionalSubgradient(), rtol=1e-3
    ).check()
    assert paper.value - paper.gap <= plain.value <= paper.value * (1 + 1e-6)
    assert len(paper.coreset) < 30


def test_the_coreset_finds_the_few_rows_that_enclose_an_outlying_median():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(3000, 4)), np.ones(3000)
    points[[7, 1001, 2999]] = 30 + 5 * rng.normal(size=(3, 4))
    weights[[7, 1001, 2999]] = 3000
    solution = problems.geometric_median(points, weights).check()
    assert {7, 1001, 2999} & set(solution.atoms.tolist())
    assert_decomposes(solution, lambda row: points[int(row)], atol=2e-4)


def test_the_median_is_differentiable_off_and_on_a_data_point(x64):
    def solve(points, weights):
        solutions = jax.vmap(
            lambda w: problems.geometric_median(points, w, rtol=1e-13, coreset=False)
        )(weights)
        return solutions.point, solutions.value

    assert_derivatives(
        solve,
        np.random.default_rng(0).normal(size=(6, 3)),
        np.array([[1] * 6, [9] + [1] * 5]),
        step=1e-5,
    )


def test_multiway_cuts_against_the_linear_program_and_brute_force():
    seeds = np.array([0, 1, 2, -1, -1, -1, -1, -1])
    edges = np.array([(u, v) for u, v in itertools.combinations(range(8), 2) if v > 2])
    labellings = np.array([(0, 1, 2, *rest) for rest in itertools.product(range(3), repeat=5)])
    for weights in np.random.default_rng(0).exponential(size=(4, len(edges))) * np.where(
        edges[:, 0] < 3, 2, 1
    ):
        cut, x = problems.multiway_cut(edges, weights, seeds), cp.Variable((8, 3), nonneg=True)
        relaxed = solve_cvxpy(
            cp.sum(weights @ cp.abs(x[edges[:, 0]] - x[edges[:, 1]])) / 2,
            [cp.sum(x, axis=1) == 1, x[:3] == np.eye(3)],
        )
        best = np.min((labellings[:, edges[:, 0]] != labellings[:, edges[:, 1]]) @ weights)
        assert cut.solution.check().value == pytest.approx(relaxed, rel=1.1e-3)
        assert cut.value == pytest.approx(
            (cut.labels[edges[:, 0]] != cut.labels[edges[:, 1]]) @ weights
        )
        assert cut.labels[:3].tolist() == [0, 1, 2]
        assert cut.value - cut.gap - 1e-4 <= best <= cut.value + 1e-4 <= 1.5 * relaxed
    assert statuses(problems.multiway_cut(edges, -weights, seeds).solution) == ["INVALID_INPUT"]


def test_stiglers_diet():
    amounts = pd.read_csv(data_file("stigler_foods.csv")).to_numpy()[:, -9:].astype(float)
    needs = pd.read_csv(data_file("stigler_requirements.csv")).to_numpy()[0, -9:].astype(float)
    plan = problems.balanced_development(amounts, needs)
    plan.solution.check()
    assert plan.value == pytest.approx(1 / 0.1086622782, rel=2e-5)
    assert np.sum(plan.allocation > 1e-4) == 5
    np.testing.assert_array_equal(
        plan.binding, plan.allocation @ amounts / needs < 1.001 * plan.value
    )
    assert plan.binding.sum() == 5


def test_game_strategies_are_sparse_and_guarantee_the_value():
    payoff = np.random.default_rng(0).normal(size=(8, 200))
    game, x = problems.matrix_game(payoff, tol=1e-4), cp.Variable(200, nonneg=True)
    value = solve_cvxpy(cp.max(payoff @ x), [cp.sum(x) == 1])
    assert (
        value - 1e-4 <= np.min(game.rows @ payoff) <= np.max(payoff @ game.columns) <= value + 1e-4
    )
    assert np.count_nonzero(game.columns) <= 10


@pytest.mark.slow
def test_sparse_components_of_pitprops_match_cvxpy():
    covariance = np.genfromtxt(data_file("pitprops.csv"), delimiter=",", skip_header=1)[:, -13:]
    rates = np.linspace(0, 0.2, 13)
    found = problems.sparse_pca(covariance, 0.2, components=2, failure_rates=rates, reliability=0.5)
    costs = 0.2 - 0.5 * np.log(1 - rates[:, None] * (1 - np.eye(13)))
    for index, loading in enumerate(np.asarray(found.loadings, float)):
        u = cp.Variable((13, 13), PSD=True)
        best = solve_cvxpy(
            cp.sum(cp.multiply(costs, cp.abs(u))) - cp.trace(covariance @ u), [cp.trace(u) == 1]
        )
        assert member(found.solution, index).check().value == pytest.approx(best, abs=2e-4)
        assert abs(loading @ np.linalg.eigh(u.value)[1][:, -1]) > 0.999
        assert np.count_nonzero(loading) <= 7
        assert found.variances[index] == pytest.approx(loading @ covariance @ loading, rel=1e-5)
        away = np.eye(13) - np.outer(loading, loading)
        covariance = away @ covariance @ away


@pytest.mark.parametrize(
    ("name", "reduction", "optimum"),
    [("ionosphere", 50, 0.0874745), ("colon_cancer", 10, 0.492721), ("leukemia", 1, 1.066247)],
)
@pytest.mark.slow
def test_algorithm_one_solves_the_l1_svm_in_about_the_papers_steps(name, reduction, optimum):
    method = jc.methods.ConditionalSubgradient()
    model = jc.svm.l1_svm(*standardised(name), reduction=reduction, method=method, max_steps=60)
    solution = model.check().solution
    assert solution.value - solution.gap - 1e-6 <= optimum <= solution.value + 1e-6
    assert solution.gap <= 1e-3 * solution.value


@pytest.mark.slow
def test_algorithm_one_finds_a_median_to_the_papers_gap(x64):
    points = np.random.default_rng(0).standard_normal((100, 5))
    method = jc.methods.ConditionalSubgradient()
    solution = problems.geometric_median(points, method=method, tol=1e-6, rtol=0).check()
    x = cp.Variable(5)
    best = solve_cvxpy(sum(cp.norm(x - point) for point in points) / 100, [])
    assert solution.value == pytest.approx(best, abs=1e-6)


def l1_decisions(X, signs, reduction, queries):
    """The decision function at some queries, from the linear program in the hyperplane."""
    w, levels = cp.Variable(X.shape[1]), cp.Variable(2)
    wanted = np.where(signs > 0, 1, 0) * levels[0] + np.where(signs < 0, 1, 0) * levels[1]
    shortfall = cp.sum(cp.pos(wanted - cp.multiply(signs, X @ w))) / reduction
    solve_cvxpy(shortfall - cp.sum(levels), [cp.norm1(w) <= 1])
    high, low = levels.value
    return (queries @ w.value - (high - low) / 2) / ((high + low) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "reduction"), [("ionosphere", 45.5), ("leukemia", 5.5)])
def test_the_l1_gradient_finds_its_face_on_unscaled_data_in_float32(name, reduction):
    table = np.loadtxt(data_file(f"{name}.csv"), delimiter=",", dtype=str)
    X, signs = np.float32(table[:, :-1]), np.where(table[:, -1] == table[0, -1], 1, -1)
    rng, step = np.random.default_rng(0), 1e-6
    way = np.float32(rng.normal(size=X.shape) * X.std(axis=0))

    def change(order):  # each order of the examples is rounded in its own way
        labels, examples, way_in_order = (jax.numpy.asarray(a)[order] for a in (signs, X, way))
        fit = lambda examples: jc.svm.l1_svm(examples, labels, reduction=reduction)
        return jax.jvp(lambda Z: fit(Z).decision_function(X), (examples,), (way_in_order,))[1]

    ends = [l1_decisions(X + t * np.float64(way), signs, reduction, X) for t in (step, -step)]
    expected = (ends[0] - ends[1]) / (2 * step)
    orders = np.array([np.arange(len(X)), *(rng.permutation(len(X)) for _ in range(3))])
    for found in jax.jit(jax.vmap(change))(orders):
        assert np.linalg.norm(found - expected) <= 0.01 * np.linalg.norm(expected)


CORNER = np.float32([[0, 0], [1, 0], [0, 1]])


@pytest.mark.slow
def test_the_median_has_a_one_sided_derivative_in_a_weight_of_zero():
    value = lambda weights: problems.geometric_median([*CORNER, [10, 0]], weights).value
    # The median stays at the origin, so the value is (2 + 10w)/(7 + w).
    assert jax.grad(value)(np.float32([5, 1, 1, 0]))[3] == pytest.approx(68 / 49, rel=1e-5)


@pytest.mark.slow
def test_the_median_ignores_a_copy_of_weight_zero_with_the_papers_method_too():
    method = jc.methods.ConditionalSubgradient()
    point = lambda points: problems.geometric_median(points, [0, 5, 1, 1], method=method).point
    expected = np.einsum("ik,j->ijk", np.eye(2), [0, 1, 0, 0])
    np.testing.assert_allclose(jax.jacobian(point)(CORNER[[0, 0, 1, 2]]), expected, atol=1e-6)


@pytest.mark.slow
def test_the_median_has_the_exact_derivative_after_a_rough_solve():
    # A weight above √2 holds the median at the first point.
    point = lambda points: problems.geometric_median(points, [1.5, 1, 1], tol=10.0).point
    expected = np.einsum("ik,j->ijk", np.eye(2), [1, 0, 0])
    np.testing.assert_allclose(jax.jacobian(point)(CORNER), expected, atol=1e-6)


@pytest.mark.slow
def test_a_translation_has_no_second_order_effect_on_the_medians_value():
    value = lambda t: problems.geometric_median(CORNER + t).value
    assert jax.jacfwd(jax.jacfwd(value))(0.0) == pytest.approx(0, abs=1e-5)
