"""SUCCESS means a settled answer, and what cannot change the answer does not."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.datasets import load_breast_cancer

import jaxcara as jc
from jaxcara import domains
from jaxcara.core.numerics import careful_sum
from jaxcara.primitives.conjugate_gradients import conjugate_gradients
from tests.audit.references import nearest
from tests.support import solve_cvxpy, statuses

RNG = np.random.default_rng(0)


def test_least_squares_on_raw_features_reaches_the_optimum():
    features, labels = (np.float32(part) for part in load_breast_cancer(return_X_y=True))
    loss = lambda x: jnp.sum((features @ x - labels) ** 2) / 2
    solution = jc.minimize(loss, domains.LpBall(30, 1)).check()
    fit = nearest(np.r_[features.T, -features.T].astype(float), labels)
    assert solution.value == pytest.approx(np.sum((fit - labels) ** 2) / 2, rel=1e-4)


def test_a_constant_added_to_all_scores_moves_no_projection():
    scores = np.float32(np.round(64 * RNG.normal(size=(5, 5))) / 256)  # so that shifts are exact
    project = jax.vmap(lambda shift: jc.project(domains.Birkhoff(5), scores + shift))
    solution = project(jnp.array([0.0, 1000, -30_000])).check()
    vertices = np.eye(5)[list(itertools.permutations(range(5)))].reshape(-1, 25)
    for point in solution.point:
        np.testing.assert_allclose(point.ravel(), nearest(vertices, scores.ravel()), atol=1e-5)


def test_enough_atoms_match_every_moment_to_its_own_rounding():
    moments = np.float32(RNG.uniform(1, 50, (300, 1)) ** np.arange(1, 7) * np.logspace(-4, 2, 6))
    mean = moments.mean(axis=0, dtype=float)
    solution = jc.caratheodory(moments, np.float32(mean), max_atoms=7).check()
    np.testing.assert_allclose(np.float64(solution.weights) @ moments[solution.atoms], mean, 1e-5)


def test_the_mean_of_a_thin_cloud_moves_with_its_target():
    turn = np.linalg.qr(RNG.normal(size=(4, 4)))[0]
    cloud = np.float32(RNG.normal(size=(60, 4)) * np.logspace(0, -4, 4) @ turn)
    jacobian = jax.jacfwd(lambda y: jc.caratheodory(cloud, y, max_atoms=5).point)(cloud.mean(0))
    np.testing.assert_allclose(jacobian, np.eye(4), atol=1e-2)


def test_a_loose_solve_has_the_exact_answers_derivative():
    weights, y = np.float32([1, 30, 900, 5]), jnp.array([0.5, 0.3, 0.4, -1])
    loss = lambda x, y: jnp.sum(weights * (x - y) ** 2)
    loose = lambda y: jc.minimize(loss, domains.Simplex(4), (y,), tol=100.0).point
    ease = np.r_[1 / weights[:3], 0]
    expected = np.diag(ease > 0) - np.outer(ease, ease > 0) / ease.sum()
    np.testing.assert_allclose(jax.jacfwd(loose)(y), expected, atol=1e-4)


def test_an_oracle_that_maximises_is_named():
    class Backwards(jc.Domain):
        point_shape = (3,)

        def oracle(self, direction):
            return jax.nn.one_hot(jnp.argmax(direction), 3)

    solution = jc.project(Backwards(), jnp.array([0.9, 0.1, 0.0]))
    assert statuses(solution) == ["INCONSISTENT"]
    with pytest.raises(jc.SolverError, match="negate the direction"):
        solution.check()


@pytest.mark.slow
def test_development_takes_attributes_of_any_scale():
    scales = np.array([np.logspace(-3, 3, 6), [1, 1, 1, 1e3, 1e6, 1e12]])
    amounts = RNG.random((2, 20, 6)) ** 3 * (RNG.random((2, 20, 6)) < 0.6) * scales[:, None]
    plans = jax.vmap(lambda a: jc.problems.balanced_development(a, 1))(np.float32(amounts))
    plans.solution.check()
    values = plans.value.tolist()
    for table, value, allocation in zip(amounts, values, plans.allocation, strict=True):
        needs = table.max(0).min() / table.max(0)
        cost = linprog(np.ones(20), A_ub=-(table / table.max(0)).T, b_ub=-needs).fun
        assert value == pytest.approx(table.max(0).min() / cost, rel=1e-4)
        assert np.min(np.asarray(allocation) @ table) == pytest.approx(value, rel=1e-5)


def test_a_careful_sum_is_rounded_once():
    terms = np.float32(np.r_[RNG.random(5000), -RNG.random(5000)])
    terms[-1] -= terms.sum(dtype=float)
    found = jax.jit(careful_sum)(terms, np.abs(terms).sum())
    assert found == pytest.approx(terms.sum(dtype=float), abs=1e-7)


def test_a_kl_projection_ignores_the_size_of_its_target():
    paths = domains.Paths([(0, 1), (0, 2), (1, 3), (2, 3), (0, 3)], 4, source=0, sink=3)
    scores, rises = np.array([0.3, -1, 0.5, 2, 0]), np.array([1, 1, 1, 1, 2])
    project = jax.vmap(lambda y: jc.project(paths, y, divergence=jc.divergences.KL()))
    solution = project(np.float32([np.exp(scores + t * rises) for t in (0, 12)])).check()
    # With a multiplier m, the two-edge paths carry m·√(yy') each, and the direct edge m²·y.
    roots = np.exp([0.4, 0.5])
    multiplier = np.roots([1, roots.sum(), -1]).max()
    expected = np.r_[multiplier * roots, multiplier * roots, multiplier**2]
    np.testing.assert_allclose(solution.point, [expected] * 2, atol=1e-4)


def test_large_systems_are_solved_whether_or_not_they_are_well_conditioned():
    rng, n = np.random.default_rng(1), 200
    turn, truth = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
    roots = np.float32([np.logspace(0, -decades, n)[:, None] * turn for decades in (0.5, 2)])

    def solve(root):
        matvec = lambda x: root.T @ (root @ x)
        return conjugate_gradients(matvec, matvec(np.float32(truth)), rtol=1e-10).solution

    for found in jax.vmap(solve)(roots):
        assert np.linalg.norm(found - truth) < 2e-3 * np.linalg.norm(truth)


def test_an_almost_linear_loss_on_unscaled_columns_is_minimised_over_a_hull():
    loss = lambda x, matrix, shifts: jnp.sum(jax.nn.softplus(matrix @ x - shifts))
    for seed in (6, 9, 15):  # The first Newton steps have lengths of 10²⁴ and more.
        rng = np.random.default_rng(seed)
        points, matrix = rng.normal(size=(25, 12)), rng.normal(size=(30, 12))
        matrix, shifts = matrix * np.logspace(-3, 3, 12), rng.normal(size=30)
        points, matrix, shifts = map(np.float32, (points, matrix, shifts))
        weights, images = cp.Variable(25, nonneg=True), np.float64(matrix) @ points.T
        optimum = solve_cvxpy(
            cp.sum(cp.logistic(images @ weights - shifts)), [cp.sum(weights) == 1]
        )
        solution = jc.minimize(loss, points, (matrix, shifts)).check()
        assert solution.value == pytest.approx(optimum, rel=1e-4)


def test_an_entropy_is_found_behind_a_steep_quadratic():
    def loss(x, matrix, side):
        return jnp.sum((matrix @ x - side) ** 2) / 2 + jnp.sum(jax.scipy.special.xlogy(x, x))

    for seed in (0, 7):
        rng = np.random.default_rng(seed)
        matrix = np.float32(rng.normal(size=(30, 12)) * np.logspace(-3, 3, 12))
        side, x = np.float32(2 * rng.normal(size=30)), cp.Variable(12)
        objective = cp.sum_squares(np.float64(matrix) @ x - side) / 2 - cp.sum(cp.entr(x))
        solution = jc.minimize(loss, jc.domains.Simplex(12), (matrix, side)).check()
        assert solution.value == pytest.approx(solve_cvxpy(objective, [cp.sum(x) == 1]), rel=1e-5)


def test_the_least_combination_of_unequal_gradients_raises_no_loss():
    rng = np.random.default_rng(0)
    lengths = np.array([rng.permutation(np.logspace(0, 6, 8)) for _ in range(10)])
    gradients = np.float32(lengths[..., None] * rng.normal(size=(10, 8, 50)))
    grams = np.float32(np.float64(gradients) @ gradients.swapaxes(1, 2))
    solutions = jax.vmap(lambda k: jc.minimize(lambda w: w @ k @ w, domains.Simplex(8)))(grams)
    slopes = np.einsum("bij,bj->bi", np.float64(grams), np.float64(solutions.check().point))
    np.testing.assert_allclose(slopes.min(axis=1), solutions.value, rtol=0.1)
    assert np.all(solutions.gap < 0.1 * solutions.value)


def test_a_design_has_exact_zeros_and_a_softmax_keeps_its_tiny_entries():
    rows = np.float32(np.random.default_rng(1).normal(size=(300, 5)))
    information = lambda w: rows.T @ (w[:, None] * rows)
    design = jc.minimize(lambda w: -jnp.linalg.slogdet(information(w))[1], domains.Simplex(300))
    # By Kiefer and Wolfowitz's theorem, the support is where the variance reaches the dimension.
    inverse = np.linalg.inv(information(np.float64(design.check().point)))
    variances = np.einsum("ij,jk,ik->i", rows, inverse, rows)
    np.testing.assert_array_equal(design.coreset, np.flatnonzero(variances > 5 - 1e-3))
    logits = np.float32([0, -10, -20, -30])
    entropy = lambda x: jnp.sum(jax.scipy.special.xlogy(x, x)) - logits @ x
    np.testing.assert_allclose(
        np.log(jc.minimize(entropy, domains.Simplex(4)).point), logits, atol=0.1
    )


@pytest.mark.slow
def test_the_centre_of_a_face_moves_over_all_of_it_given_only_an_oracle():
    cube = domains.Oracle(lambda direction: jnp.where(direction < 0, 1.0, -1.0), 30)
    y, inside = np.float32([3] * 10 + [0] * 20), np.diag(np.arange(30) >= 10)
    assert jc.project(cube, y).support < 5
    solvers = [
        lambda y: jc.project(cube, y),
        lambda y: jc.caratheodory(cube, y, max_atoms=5),
        lambda y: jc.minimize(lambda x: jnp.sum(jnp.cosh(x - y)), cube),
    ]
    for solve in solvers:
        jacobian = jax.jacfwd(lambda y, solve=solve: solve(y).point)(y)
        np.testing.assert_allclose(jacobian, inside, atol=1e-3)
