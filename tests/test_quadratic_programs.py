"""`minimize` on a polyhedron, against Clarabel, HiGHS and known optima."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from jax.scipy.special import xlogy

import jaxcara as jc
from jaxcara.domains import Box, Polyhedron
from tests.support import assert_derivatives, data_file, solve_cvxpy, statuses
from tests.test_polyhedron import assert_inside, awkward, highs, polyhedron

pytestmark = pytest.mark.usefixtures("path")


def quadratic(x, P, q):
    return x @ P @ x / 2 + q @ x


@jax.jit
@jax.vmap
def solve_all(P, q, arrays, init=None):
    return jc.minimize(quadratic, polyhedron(*arrays), (P, q), init=init)


def stacked(cases):
    return jax.tree.map(lambda *leaves: np.float32(leaves), *cases)


def as_cvxpy(A, b, C, d, lower, upper):
    x, rows = cp.Variable(len(lower)), np.isfinite(b)
    low, high = np.isfinite(lower), np.isfinite(upper)
    return x, [A[rows] @ x <= b[rows], C @ x == d, x[low] >= lower[low], x[high] <= upper[high]]


def portfolios(count, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        root, sectors = rng.normal(size=(9, 6)), rng.random((14, 6))
        arrays = sectors, np.full(14, 0.65), rng.normal(size=(3, 6)), np.zeros(3)
        arrays[2][0], arrays[2][1:] = 1, arrays[2][1:] - arrays[2][1:].mean(1, keepdims=True)
        limits = np.maximum(arrays[1], sectors.mean(1) + 0.01), np.float64([1, 0, 0])
        bounds = np.zeros(6), np.full(6, 0.3)
        yield (
            root.T @ root,
            5 * rng.normal(size=6),
            (sectors, limits[0], arrays[2], limits[1], *bounds),
        )


@pytest.mark.parametrize("rank", [0, 2, 6])
def test_degenerate_empty_and_unbounded_programs_get_the_right_status_and_value(rank):
    roots = np.random.default_rng(rank).integers(-2, 3, (60, rank, 6))
    cases = [(root.T @ root, awkward(i)[6], awkward(i)[:6]) for i, root in enumerate(roots)]
    solutions = solve_all(*stacked(cases))
    for i, (root, (_, q, arrays)) in enumerate(zip(roots, cases, strict=True)):
        A, b, C, _, lower, upper = arrays
        # The objective falls without end if it does so linearly along some ray of the set.
        cone = [np.where(np.isfinite(limit), 0, limit) for limit in (b, lower, upper)]
        flat = np.r_[C, root]
        rays = highs(A, cone[0], flat, np.zeros(len(flat)), *cone[1:], q)
        expected = "UNBOUNDED" if rays.status else "SUCCESS"
        expected = "INFEASIBLE" if highs(*arrays, 0 * q).status == 2 else expected
        assert statuses(solutions)[i] == expected, i
        if expected != "INFEASIBLE":
            assert_inside(np.asarray(solutions.point[i]), *arrays)
        if expected == "SUCCESS":
            x, constraints = as_cvxpy(*arrays)
            least = solve_cvxpy(q @ x + (rank and cp.sum_squares(root @ x) / 2), constraints)
            assert solutions.value[i] == pytest.approx(least, rel=1e-4, abs=1e-4), i


@pytest.mark.slow
def test_the_multipliers_are_clarabels_and_a_warm_start_keeps_them():
    cases = list(portfolios(60))
    cold = solve_all(*stacked(cases)).check()
    warm = solve_all(*stacked(cases), jax.tree.map(lambda leaf: leaf[::-1], cold)).check()
    assert np.all(cold.steps == 1)
    for i, (P, q, arrays) in enumerate(cases):
        x, constraints = as_cvxpy(*arrays)
        solve_cvxpy(
            cp.quad_form(x, P) / 2 + q @ x, constraints, tol_gap_abs=1e-11, tol_gap_rel=1e-11
        )
        for solutions in (cold, warm):
            np.testing.assert_allclose(solutions.point[i], x.value, atol=1e-5)
            for found, constraint in zip(solutions.dual, constraints, strict=True):
                np.testing.assert_allclose(found[i], constraint.dual_value, atol=2e-3, rtol=1e-4)


def test_an_objective_of_zero_gives_a_feasible_point():
    cases = [(np.zeros((6, 6)), np.zeros(6), arrays) for _, _, arrays in portfolios(60)]
    for point, (_, _, arrays) in zip(solve_all(*stacked(cases)).check().point, cases, strict=True):
        assert_inside(np.asarray(point), *map(np.float32, arrays))


def test_a_projection_has_multipliers_too():
    _, y, arrays = next(portfolios(1))
    x, constraints = as_cvxpy(*arrays)
    solve_cvxpy(cp.sum_squares(x - y) / 2, constraints)
    cold = jc.project(polyhedron(*arrays), y)
    for solution in (cold, jc.project(polyhedron(*arrays), y, init=cold)):
        for found, constraint in zip(solution.check().dual, constraints, strict=True):
            np.testing.assert_allclose(found, constraint.dual_value, atol=1e-3)


def test_units_change_nothing():
    cases, rng = list(portfolios(60)), np.random.default_rng(1)
    plain, units = solve_all(*stacked(cases)), 10 ** rng.uniform(-4, 4, (60, 6))
    sizes, rows = 10 ** rng.uniform(-9, 9, 60), 10 ** rng.uniform(-4, 4, (60, 14))
    scaled = [
        (
            s * P / np.outer(u, u),
            s * q / u,
            (r[:, None] * A / u, r * b, C / u, d, low * u, high * u),
        )
        for (P, q, (A, b, C, d, low, high)), u, s, r in zip(cases, units, sizes, rows, strict=True)
    ]
    found = solve_all(*stacked(scaled)).check()
    np.testing.assert_allclose(found.point / units, plain.point, atol=2e-5)


@pytest.mark.parametrize("bound", [100, np.inf])
def test_an_ill_conditioned_hessian_gives_the_right_point_in_every_order(bound):
    """This is problem 268 of Hock and Schittkowski's collection. Its condition number is 10⁶."""
    upper = [[10197, -12454, -1013, 1948, 329], [0, 20909, -1733, -4914, -186]]
    upper += [[0, 0, 1755, 1089, -174], [0, 0, 0, 1515, -22], [0, 0, 0, 0, 27]]
    P, best = 2 * (upper + np.triu(upper, 1).T), np.array([1, 2, -1, 3, -4])
    A = np.array(
        [[1] * 5, [-10, -10, 3, -5, -4], [8, -1, 2, 5, -3], [-8, 1, -2, -5, 3], [4, 2, -3, 5, -1]]
    )
    rest = (
        np.array([5, -20, 40, -11, 30]),
        np.zeros((0, 5)),
        np.zeros(0),
        *np.outer([-1, 1], [bound] * 5),
    )
    orders = np.array(list(itertools.permutations(range(5))))
    cases = [(P[order][:, order], -(P @ best)[order], (A[:, order], *rest)) for order in orders]
    np.testing.assert_allclose(solve_all(*stacked(cases)).check().point, best[orders], atol=1e-2)


@pytest.mark.slow
def test_an_equality_written_as_two_rounded_inequalities_is_met():
    rng, box = np.random.default_rng(0), (np.full(12, -5.0), np.full(12, 5.0))
    halves, costs = rng.normal(size=(50, 4, 12)), rng.normal(size=(50, 12))
    rest = np.zeros(8), np.zeros((0, 12)), np.zeros(0), *box
    cases = [
        (np.zeros((12, 12)), c, (np.r_[B, -B.round(4)], *rest))
        for B, c in zip(halves, costs, strict=True)
    ]
    solutions = solve_all(*stacked(cases)).check()
    for i, (_, cost, (A, *arrays)) in enumerate(cases):
        assert np.max(A @ solutions.point[i]) < 5e-4
        least = highs(np.float64(np.float32(A)), *arrays, cost).fun
        assert solutions.value[i] - solutions.gap[i] <= least + 1e-4 * abs(least)


LOSSES = {
    "logistic": (lambda x, z: jnp.sum(jax.nn.softplus(z)), lambda x, z: cp.sum(cp.logistic(z))),
    "entropy": (lambda x, z: jnp.sum(xlogy(x, x)) + z[0], lambda x, z: z[0] - cp.sum(cp.entr(x))),
    "huber": (
        lambda x, z: jnp.sum(jnp.where(abs(z) < 1, z**2, 2 * abs(z) - 1)),
        lambda x, z: cp.sum(cp.huber(z)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_other_smooth_objectives_take_newton_steps_from_feasible_points(name):
    (loss, reference), rng = LOSSES[name], np.random.default_rng(0)
    matrices = rng.normal(size=(12, 20, 6)) * np.geomspace(0.1, 100, 12)[:, None, None]
    arrays = [case[2] for case in portfolios(12)]

    def solve(matrix, arrays):
        is_inside = lambda x: (
            jnp.all(arrays[0] @ x <= arrays[1] + 1e-4) & (abs(jnp.sum(x) - 1) < 1e-4)
        )
        function = lambda x: loss(x, matrix @ x) * jnp.where(is_inside(x), 1, jnp.nan)
        return jc.minimize(function, polyhedron(*arrays), history=True, max_steps=60)

    solutions = jax.vmap(solve)(np.float32(matrices), stacked(arrays)).check()
    for i, matrix in enumerate(matrices):
        x, constraints = as_cvxpy(*arrays[i])
        least = solve_cvxpy(reference(x, matrix @ x), constraints)
        assert solutions.value[i] == pytest.approx(least, rel=1e-5, abs=1e-5)
        lower = (solutions.history.value - solutions.history.gap)[i, : solutions.steps[i]]
        assert np.all(lower <= least + 1e-4 * (1 + abs(least)))


@pytest.mark.slow
def test_a_long_linear_piece_is_not_a_ray():
    def solve(slope):
        function = lambda x: jnp.sum(jnp.logaddexp(x - 1e6, 1e6 - x)) + slope * x[0]
        return jc.minimize(function, Polyhedron([[1, -1]], 5e6))

    solutions = jax.vmap(solve)(np.float32([0, 2]))
    assert statuses(solutions) == ["SUCCESS", "UNBOUNDED"]
    np.testing.assert_allclose(solutions.point[0], 1e6, rtol=1e-6)


def test_a_bounded_objective_with_no_minimiser_is_not_called_unbounded():
    solution = jc.minimize(lambda x: jnp.sum(x**-0.5), Polyhedron([[1, -1]], 0, lower=1))
    assert statuses(solution) != ["UNBOUNDED"]
    assert solution.value < 1e-3


@pytest.mark.slow
def test_a_bad_member_spoils_neither_the_answers_nor_the_gradients_of_the_rest():
    P, q, (A, b, *rest) = stacked([next(portfolios(1))])
    P, q, A, b, *rest = (leaf[0] for leaf in (P, q, A, b, *rest))

    def total(P, qs, bs):
        solve = lambda q, b: jc.minimize(quadratic, polyhedron(A, b, *rest), (P, q))
        solutions = jax.vmap(solve)(qs, bs)
        return jnp.sum(jnp.where(solutions.success[:, None], solutions.point, 0) ** 2), solutions

    gradient = jax.jit(jax.grad(total, has_aux=True))
    mixed, solutions = gradient(
        P, np.stack([q, np.nan * q, q, q]), np.stack([b, b, -b, np.nan * b])
    )
    assert statuses(solutions) == ["SUCCESS", "INVALID_INPUT", "INFEASIBLE", "INVALID_INPUT"]
    np.testing.assert_allclose(
        4 * mixed, gradient(P, np.stack([q] * 4), np.stack([b] * 4))[0], atol=1e-6
    )


@pytest.mark.slow
def test_first_and_second_derivatives_of_a_smooth_objective(x64):
    _, q, (A, b, C, d, lower, upper) = next(portfolios(1))

    def solve(q, A, b, C, d, upper):
        function = lambda x: jnp.sum(jnp.exp(4 * x)) + q @ x
        solution = jc.minimize(function, polyhedron(A, b, C, d, lower, upper))
        return solution.point, solution.value, solution.dual

    cubes = lambda *arrays: jnp.sum(solve(*arrays)[0] ** 3)
    both = lambda *arrays: (solve(*arrays), jax.grad(cubes, (0, 3))(*arrays))
    assert_derivatives(both, q, A, b, C, d, upper)


def test_an_objective_need_only_be_convex_on_the_domain():
    area = lambda d: jc.minimize(
        lambda x: -x[0] * x[1], Polyhedron(np.zeros((0, 2)), 0, equalities=([[1, 1]], d))
    )
    np.testing.assert_allclose(area(3.0).check().point, [1.5, 1.5], rtol=1e-4)
    np.testing.assert_allclose(jax.jacobian(lambda d: area(d).point)(3.0), [0.5, 0.5], rtol=1e-4)


def test_a_pytree_of_polyhedra_and_boxes_is_one_polyhedron():
    domain = {"a": Polyhedron([[1, 1]], 1), "b": Box(0, np.inf), "c": Polyhedron([[1]], -2)}
    loss = lambda p: jnp.sum((p["a"] - 2) ** 2) + (p["b"] + 1) ** 2 + jnp.sum(p["c"] ** 2)
    solution = jc.minimize(loss, domain).check()
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(solution.point)), [0.5, 0.5, 0, -2], atol=1e-6
    )
    np.testing.assert_allclose(solution.dual.inequalities, [3, 4], rtol=1e-5)
    np.testing.assert_allclose(solution.dual.lower, [0, 0, 2, 0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CVXQP1_S", "DUALC1", "HS51", "QAFIRO", "QPCBLEND"])
def test_programs_of_maros_and_meszaros_in_float32(name):
    file = scipy.io.loadmat(data_file(f"programs/{name}.mat"), spmatrix=False)
    q, low, high = (file[key].ravel().astype(float) for key in "qlu")
    low[low < -9e19], high[high > 9e19], n = -np.inf, np.inf, len(q)
    P, rows = file["P"].toarray().astype(float), file["A"].toarray()[:-n]
    same = low[:-n] == high[:-n]
    A, b = np.r_[rows[~same], -rows[~same]], np.r_[high[:-n][~same], -low[:-n][~same]]
    arrays = A, b, rows[same], high[:-n][same], low[-n:], high[-n:]
    x, constraints = as_cvxpy(*arrays)
    least = solve_cvxpy(
        cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, [c for c in constraints if c.size]
    )
    solution = solve_all(*stacked([(P, q, arrays)])).check()
    assert solution.value[0] == pytest.approx(least, rel=1e-5, abs=1e-5)
