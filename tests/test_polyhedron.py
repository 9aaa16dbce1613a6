"""Linear constraints, against HiGHS and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given

import jaxcara as jc
from jaxcara.domains import Box, Polyhedron
from tests.support import assert_derivatives, data_file, seeded, seeds, solve_cvxpy, statuses

RNG = np.random.default_rng(0)


def awkward(seed):
    """Small integers, with a degenerate vertex, and rows that are zero, repeated or implied."""
    rng = np.random.default_rng(seed)
    A, C, inside = rng.integers(-2, 3, (14, 6)), rng.integers(-2, 3, (3, 6)), rng.integers(-1, 2, 6)
    A[0], A[1], A[2], C[2] = 0, A[3], A[4] + A[5], C[0] + C[1]
    C = C * (seed % 2)
    b = A @ inside + rng.integers(0, 3, 14) * rng.integers(0, 2, 14) - (rng.random(14) < 0.03)
    b = np.where(rng.random(14) < rng.choice([0, 0.6]), np.inf, b)
    lower = np.where(rng.random(6) < 0.5, inside - rng.integers(0, 2, 6), -np.inf)
    upper = np.where(rng.random(6) < 0.3, inside + rng.integers(0, 2, 6), np.inf)
    return A, b, C, C @ inside, lower, upper, rng.integers(-1, 2, 6), 3 * rng.normal(size=6)


def polyhedron(A, b, C, d, lower, upper):
    return Polyhedron(A, b, equalities=(C, d), lower=lower, upper=upper)


def highs(A, b, C, d, lower, upper, cost):
    rows, options = np.isfinite(b), {"presolve": False}
    return scipy.optimize.linprog(
        cost, A[rows], b[rows], C, d, np.c_[lower, upper], options=options
    )


def assert_inside(x, A, b, C, d, lower, upper):
    assert np.all(np.r_[A @ x - b, abs(C @ x - d)] <= 3e-5 * (1 + abs(x).max()))
    assert np.all((lower <= x) & (x <= upper))


@jax.jit
def ask(arrays, cost):
    domain = polyhedron(*arrays)
    return domain.oracle(cost), domain.is_empty(), domain.is_bounded()


@seeded
@given(seed=seeds)
def test_the_oracle_is_highs_in_any_units(path, seed):
    A, b, C, d, lower, upper, cost, _ = awkward(seed)
    units, rows = (2.0 ** np.random.default_rng(seed).integers(-15, 15, n) for n in (6, 14))
    scaled = rows[:, None] * A / units, rows * b, C / units, d, lower * units, upper * units
    vertex, is_empty, is_bounded = ask(scaled, cost / units)
    expected = highs(A, b, C, d, lower, upper, cost)
    assert is_empty == (highs(A, b, C, d, lower, upper, 0 * cost).status == 2)
    if not is_empty:
        sides = [highs(A, b, C, d, lower, upper, c).status for c in np.r_[np.eye(6), -np.eye(6)]]
        assert is_bounded == (not any(sides))
        assert (expected.status != 0) == np.any(np.isinf(vertex))
    if expected.status == 0:
        assert_inside(np.asarray(vertex) / units, A, b, C, d, lower, upper)
        assert cost @ (np.asarray(vertex) / units) == pytest.approx(expected.fun, abs=1e-4)
        rows, limits = np.r_[A, C, -np.eye(6), np.eye(6)], np.r_[b, d, -lower, upper]
        binds = abs(rows @ (np.asarray(vertex) / units) - limits) < 1e-3
        assert np.linalg.matrix_rank(rows[binds]) == np.linalg.matrix_rank(
            rows[np.isfinite(limits)]
        )


def test_projections_are_clarabels(path):
    *arrays, _, ys = map(np.stack, zip(*map(awkward, range(60)), strict=True))
    solutions = jax.vmap(lambda arrays, y: jc.project(polyhedron(*arrays), y))(arrays, ys)
    assert set(statuses(solutions)) == {"SUCCESS", "INFEASIBLE"}
    for seed, (point, value, gap) in enumerate(zip(*jax.tree.leaves(solutions)[:3], strict=True)):
        A, b, C, d, lower, upper, cost, y = awkward(seed)
        assert solutions.success[seed] == (highs(A, b, C, d, lower, upper, 0 * cost).status == 0)
        if solutions.success[seed]:
            x = cp.Variable(6, bounds=[lower, upper])
            least = solve_cvxpy(cp.sum_squares(x - y) / 2, [A @ x <= b.clip(max=1e3), C @ x == d])
            assert_inside(np.asarray(point), A, b, C, d, lower, upper)
            assert value == pytest.approx(least, rel=2e-5, abs=1e-5)
            assert gap <= 2e-5 * (1 + least)


@pytest.mark.slow
def test_stiglers_diet_is_a_linear_program_over_an_unbounded_set():
    foods, needs = (
        pd.read_csv(data_file(f"stigler_{name}.csv")).to_numpy()[:, -9:].astype(float)
        for name in ("foods", "requirements")
    )
    diets = Polyhedron(-foods.T, -needs[0], lower=0)
    assert float(diets.oracle(np.ones(77)).sum()) == pytest.approx(0.1086622782, rel=1e-6)
    solve = lambda sign: jc.minimize(lambda x, sign: sign * jnp.sum(x), diets, (sign,))
    solutions = jax.vmap(solve)(np.float32([1, -1, np.nan]))
    assert statuses(solutions) == ["SUCCESS", "UNBOUNDED", "INVALID_INPUT"]
    assert solutions.value[0] == pytest.approx(0.1086622782, rel=1e-5)


@pytest.mark.slow
def test_derivatives_reach_every_array(path, x64):
    def solve(y, *arrays):
        solution = jc.project(polyhedron(*arrays), y)
        return solution.point, solution.value, polyhedron(*arrays).oracle(y)

    def with_gradient(*arguments):
        cubes = lambda *arguments: sum(jnp.sum(part**3) for part in solve(*arguments))
        return solve(*arguments), jax.grad(cubes, (0, 1))(*arguments)

    y, A, C = 2 * RNG.normal(size=6), RNG.normal(size=(4, 6)), RNG.normal(size=(1, 6))
    assert_derivatives(with_gradient, y, A, np.ones(4), C, np.array([0.2]), -0.7, 1.1)


def test_a_portfolio_moves_as_its_constraints_turn(path, x64):
    factors, returns = RNG.normal(size=(9, 6)), RNG.normal(size=6)

    def solve(sectors, caps):
        allowed = Polyhedron(sectors, caps, equalities=(np.ones((1, 6)), 1), lower=0)
        solution = jc.minimize(lambda x: jnp.sum((factors @ x) ** 2) - 3 * returns @ x, allowed)
        return solution.point, solution.value, solution.dual

    assert_derivatives(solve, np.eye(2).repeat(3, 1) + RNG.random((2, 6)) / 9, np.array([0.4, 0.9]))


def test_masks_and_bad_arrays():
    def project(A, y):
        return jc.project(Polyhedron(A, 1, lower=np.array([0.5, -1, -1])), y)

    ys, As = np.float32([[2, 2, -np.inf], [-np.inf, 2, 2], [2, 2, 2]]), np.ones((3, 1, 3))
    As[2, 0, 0] = np.nan
    solutions = jax.vmap(project)(As, ys)
    assert statuses(solutions) == ["SUCCESS", "INFEASIBLE", "INVALID_INPUT"]
    np.testing.assert_allclose(solutions.point[0], [0.5, 0.5, 0], atol=1e-6)
    for options, name in [
        ({"equalities": (np.eye(2), 0)}, "equalities"),
        ({"upper": [1]}, "upper"),
    ]:
        with pytest.raises(ValueError, match=name):
            Polyhedron(As[0], 1, **options)


def test_an_open_box_projects_but_has_no_vertices():
    box, y = Box(np.array([0, -np.inf, -np.inf]), np.array([np.inf, np.inf, 1])), [-3.0, -1e6, 4.0]
    quartic = jc.divergences.Separable(lambda x: x**4 / 4 + x**2 / 2)
    for divergence in (None, quartic):
        solution = jc.project(box, y, divergence=divergence).check()
        np.testing.assert_allclose(solution.point, [0, -1e6, 1], rtol=1e-6)
    jacobian = jax.jacobian(lambda y: jc.project(box, y).point)(jnp.array(y))
    np.testing.assert_array_equal(jacobian, np.diag([0, 1, 0]))
    logits = jc.project(Box(0, np.inf), [0.0, 1.0], divergence=jc.divergences.KL(), mirrored=True)
    np.testing.assert_allclose(logits.check().point, [1, np.e], rtol=1e-6)
    with pytest.raises(ValueError, match="infinite bound"):
        jax.jit(lambda: jc.caratheodory(Box(0, np.inf), np.ones(2), max_atoms=2))()


def test_a_learner_stays_feasible_in_mixed_units(path):
    units, rng = np.repeat([1e6, 1], [4, 8]), np.random.default_rng(0)
    A = np.zeros((100, 30, 12))
    A[:, :10, :4], A[:, 10:, 4:] = rng.normal(size=(100, 10, 4)), rng.normal(size=(100, 20, 8))
    sizes = np.repeat([1e6, 1], [10, 20])
    b, steps = (rng.random((100, 30)) + 0.1) * sizes, 3 * units * rng.normal(size=(100, 12))

    def move(A, b, step):
        learner = jc.online.constrain(Polyhedron(A, b, lower=-5 * units, upper=5 * units))
        update, state = learner.update(step, learner.init(0 * step), 0 * step)
        return update, state.status

    points, found = jax.jit(jax.vmap(move))(*map(np.float32, (A, b, steps)))
    assert not found.any()
    assert np.all(np.einsum("kmn,kn->km", A, points) - b < 1e-3 * sizes)


def test_a_learner_whose_projection_stalls_outside_stays_where_it_was():
    class Stalling(Box):
        def capabilities(self):
            with_gap = lambda y, divergence: (y, jnp.where(jnp.all(abs(y) <= 1), 0.0, jnp.inf))
            return (jc.domains.Projection(lambda y, _: y, with_gap=with_gap, is_formula=False),)

    learner, params = jc.online.constrain(Stalling(-1, 1)), jnp.zeros(2)
    update, state = learner.update(jnp.array([3.0, 0.0]), learner.init(params), params)
    assert (update.tolist(), state.status) == ([0, 0], jc.Status.STALLED)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [jc.domains.Simplex(3), Polyhedron([[1, 1, 1]], 1, lower=0)])
def test_a_method_that_leaves_the_domain_does_not_succeed(domain):
    class Leaping(jc.methods.AcceleratedGradient):
        def step(self, problem, state, running):
            return state._replace(probe=problem.probe(jnp.arange(3.0)))

    solution = jc.minimize(
        lambda x: jnp.sum((x - jnp.arange(3.0)) ** 2), domain, method=Leaping(), tol=1e-3
    )
    assert (solution.gap, statuses(solution)) == (0, ["STALLED"])


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.methods.Corrective(), jc.methods.SpectralGradient()])
def test_named_methods_use_the_oracle_and_the_projection(method):
    A, y = RNG.normal(size=(8, 5)), 2 * RNG.normal(size=5)
    x = cp.Variable(5, bounds=[-1, 1])
    least = solve_cvxpy(cp.sum_squares(x - y), [A @ x <= 1])
    domain = Polyhedron(A, 1, lower=-1, upper=1)
    solution = jc.minimize(lambda x: jnp.sum((x - y) ** 2), domain, method=method, rtol=1e-4)
    assert solution.check().value == pytest.approx(least, rel=2e-4)
