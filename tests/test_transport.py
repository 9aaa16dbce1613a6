"""Transport polytopes and their dual projections, against cvxpy, SciPy and Sinkhorn's limit."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given

import jaxcara as jc
from jaxcara import domains
from jaxcara.formulations.flows import newton, stages
from jaxcara.primitives.sinkhorn import euclidean_sweeps
from tests.support import (
    assert_decomposes,
    assert_derivatives,
    member,
    seeded,
    seeds,
    solve_cvxpy,
    statuses,
)

KL = jc.divergences.KL()
RNG = np.random.default_rng(0)
ROWS, COLUMNS = np.float32([3, 1, 2, 2]), np.float32([2, 2, 1, 0, 1.5, 1.5])
SCORES = np.float32(RNG.normal(size=(4, 6)))
SCALES = np.float32([0.01, 1, 10, 300, 1e5, 1e12])
SPARE = {None: (1, 1), "rows": (1.3, 1), "columns": (1, 1.3), "both": (0.9, 1.2)}
GRID = np.arange(25).reshape(5, 5)
EDGES = np.r_[np.c_[GRID[:, :-1].ravel(), GRID[:, 1:].ravel()], np.c_[0:20, 5:25], [[7, 25]]]


def plans(rows, columns, at_most=None):
    x = cp.Variable((len(rows), len(columns)), nonneg=True)
    sides = [("rows", cp.sum(x, 1), rows), ("columns", cp.sum(x, 0), columns)]
    return x, [got <= due if at_most in (side, "both") else got == due for side, got, due in sides]


def assert_feasible(point, rows, columns, at_most=None, atol=1e-5):
    point = np.asarray(point)
    assert np.all(point >= 0)
    for side, got, due in [("rows", point.sum(-1), rows), ("columns", point.sum(-2), columns)]:
        assert np.all((got - due <= atol) & ((at_most in (side, "both")) | (due - got <= atol)))


def sinkhorns_limit(scores, rows, columns):
    logs = np.asarray(scores, float)
    for _ in range(3000):
        logs += np.log(rows)[:, None] - scipy.special.logsumexp(logs, 1, keepdims=True)
        logs += np.log(columns) - scipy.special.logsumexp(logs, 0)
    return np.exp(logs)


ORACLE = jax.jit(lambda domain, costs: domain.oracle(costs))


@seeded
@given(seeds)
def test_the_oracle_finds_a_cheapest_vertex_despite_ties(seed):
    rng = np.random.default_rng(seed)
    at_most, plan = list(SPARE)[seed % 4], rng.integers(0, 3, (4, 6)) * (rng.random((4, 6)) < 0.4)
    rows, columns = plan.sum(1) * SPARE[at_most][0] / 7, plan.sum(0) * SPARE[at_most][1] / 7
    costs, masked = np.round(rng.normal(size=(4, 6)), seed % 3), (plan == 0) & (SCORES > 0.5)
    domain = domains.Transport(rows, columns, at_most=at_most)
    vertex = np.asarray(ORACLE(domain, np.where(masked, np.inf, costs)))
    x, constraints = plans(rows, columns, at_most)
    least = solve_cvxpy(cp.sum(cp.multiply(costs, x)), [*constraints, cp.multiply(masked, x) == 0])
    assert_feasible(vertex, rows, columns, at_most)
    assert np.sum(vertex * costs) == pytest.approx(least, abs=1e-5)
    assert np.count_nonzero(vertex) <= 10
    assert vertex[masked].sum() <= 1e-6


@pytest.mark.parametrize("at_most", SPARE)
@pytest.mark.parametrize("divergence", [None, KL], ids=["euclidean", "kl"])
def test_projections_are_optimal_from_mild_scores_to_a_linear_program(at_most, divergence):
    rows, columns = ROWS * SPARE[at_most][0], COLUMNS * SPARE[at_most][1]
    masked = np.eye(4, 6, dtype=bool)
    scores = np.where(masked, -np.inf, SCALES[:, None, None] * SCORES)
    domain = domains.Transport(rows, columns, at_most=at_most)
    project = lambda y: jc.project(domain, y, divergence=divergence, mirrored=True)
    solutions = jax.vmap(project)(scores).check()
    assert_feasible(solutions.point, rows, columns, at_most)
    assert not solutions.point[:, masked].any()
    x, constraints = plans(rows, columns, at_most)
    potential = cp.sum_squares(x) / 2 if divergence is None else -cp.sum(cp.entr(x) + x)
    for scale, value, gap in zip(SCALES, solutions.value, solutions.gap, strict=True):
        unit = max(float(scale), 1)
        objective = potential / unit - cp.sum(cp.multiply(scale / unit * SCORES, x))
        least = solve_cvxpy(objective, [*constraints, x[masked] == 0])
        assert value / unit == pytest.approx(least, abs=3e-5)
        assert 0 <= gap / unit <= 3e-5


@pytest.mark.slow
def test_logits_give_sinkhorns_limit_whatever_their_offset_and_the_total(path):
    rows, columns = RNG.dirichlet(np.ones(40)), RNG.dirichlet(np.ones(33))
    scores = np.round(RNG.normal(size=(40, 33)) * 1024) / 256

    def project(shift, total):
        domain = domains.Transport(total * np.float32(rows), total * np.float32(columns))
        return jc.project(domain, np.float32(scores) + shift, divergence=KL, mirrored=True)

    totals = np.float32([1, 1e-20, 1e20])
    points = jax.vmap(project)(np.float32([0, 1e4, -500]), totals).check().point
    expected = sinkhorns_limit(scores, rows, columns)
    np.testing.assert_allclose(points / totals[:, None, None], [expected] * 3, atol=2e-7)


def test_a_euclidean_projection_onto_birkhoff_is_wolfes(path):
    scores = np.float32(RNG.normal(size=(12, 12)))
    expected = jc.project(domains.Birkhoff(12), scores, method=jc.methods.Corrective())
    solution = jc.project(domains.Birkhoff(12), scores).check()
    np.testing.assert_allclose(solution.point, expected.point, atol=1e-5)
    np.testing.assert_array_equal(solution.point > 0, expected.point > 0)
    assert solution.value == pytest.approx(float(expected.value), rel=1e-6)
    assert_decomposes(solution, lambda columns: np.eye(12)[columns])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_euclidean_sweeps_meet_the_sums(path, x64, dtype):
    rng = np.random.default_rng(1)
    rows, columns = 1 + rng.random(19), 1 + rng.random(37)
    columns *= rows.sum() / columns.sum()
    scores = np.where(rng.random((3, 19, 37)) < 0.1, -np.inf, rng.random((3, 19, 37)))
    sweeps = lambda scores: euclidean_sweeps(scores, dtype(np.r_[rows, columns]), 100)
    shifts = np.float64(jax.jit(jax.vmap(sweeps))(dtype(scores)))
    flows = np.maximum(dtype(scores) + shifts[:, :19, None] + shifts[:, None, 19:], 0)
    assert_feasible(flows, rows, columns, atol=64 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["native"], indirect=True)
@pytest.mark.parametrize("divergence", [None, KL], ids=["euclidean", "kl"])
def test_mild_scores_need_no_newton_step_and_keep_their_answer_in_any_batch(
    path, divergence, monkeypatch
):
    calls, solve = [], stages.solve_by_newton
    monkeypatch.setattr(stages, "solve_by_newton", lambda *parts: calls.append(1) or solve(*parts))
    rng = np.random.default_rng(2)
    rows, columns = np.float32([1, 2] * 8), np.float32([1] * 18 + [2] * 3)
    mild = np.float32(np.where(rng.random((16, 21)) < 0.1, -np.inf, rng.random((16, 21))))
    options = {"divergence": divergence, "mirrored": True}
    project = lambda y, **more: jc.project(domains.Transport(rows, columns), y, **options, **more)
    alone = jax.vmap(project)(np.stack([mild] * 4)).check()
    assert not calls

    offset = np.round(mild * 256) / 256 + np.float32(1000 * np.arange(21))[None]
    mixed = jax.vmap(project)(np.stack([mild, 100 * mild, offset, mild * np.nan]))
    assert statuses(mixed) == ["SUCCESS"] * 3 + ["INVALID_INPUT"]
    np.testing.assert_array_equal(mixed.point[0], alone.point[0])
    x, constraints = plans(rows, columns)
    for point, scores in [(mixed.point[0], mild), (mixed.point[2], np.round(mild * 256) / 256)]:
        distance = cp.sum_squares(x - np.nan_to_num(scores, neginf=0))
        solve_cvxpy(
            distance, [*constraints, x[mild == -np.inf] == 0], tol_gap_abs=1e-12, tol_gap_rel=1e-12
        )
        expected = x.value if divergence is None else sinkhorns_limit(scores, rows, columns)
        np.testing.assert_allclose(point, expected, atol=2e-5)

    # The potentials serve as a start for Newton's method, and give the same derivative as its own.
    assert project(mild, init=member(alone, 0)).steps <= 2
    loss = lambda y, **more: jnp.sum(project(y, **more).point ** 3)
    by_newton = jax.grad(loss)(mild, history=True)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(mild), by_newton, atol=1e-5)


def test_sharp_scores_on_paths():
    scores = SCALES[:4, None] * np.float32(RNG.normal(size=len(EDGES)))
    domain = domains.Paths(EDGES, 26, 0, 24)  # with a dead end
    solutions = jax.vmap(lambda y: jc.project(domain, y, divergence=KL, mirrored=True))(scores)
    x, balance = cp.Variable(len(EDGES), nonneg=True), np.eye(26)[EDGES].transpose(1, 2, 0)
    constraints = [(balance[1] - balance[0]) @ x == np.eye(26)[24] - np.eye(26)[0]]
    for y, point, value in zip(scores, solutions.check().point, solutions.value, strict=True):
        least = solve_cvxpy(-cp.sum(cp.entr(x) + x) - y @ x, constraints)
        assert value == pytest.approx(least, rel=2e-6)
        np.testing.assert_allclose(point, x.value, atol=2e-3)
    assert_decomposes(member(solutions, 1), lambda path: path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("divergence", "at_most"), [(None, None), (KL, None), (None, "both"), (KL, "columns")]
)
def test_derivatives_reach_the_scores_and_the_sums(x64, divergence, at_most):
    def project(scores, rows, columns):
        columns *= SPARE[at_most][1] * jnp.sum(rows) / jnp.sum(columns)
        domain = domains.Transport(rows, columns, at_most=at_most)
        y = scores + 1 if divergence is None else jnp.exp(scores)
        solution = jc.project(domain, y, divergence=divergence)
        return solution.point, solution.value

    def with_gradient(*arguments):  # which makes this a test of second derivatives too
        loss = lambda *arguments: jnp.sum(project(*arguments)[0] ** 3) + project(*arguments)[1]
        return project(*arguments), jax.grad(loss, (0, 1))(*arguments)

    tested = with_gradient if at_most is None else project
    assert_derivatives(tested, SCORES, ROWS + 0.13, COLUMNS + 0.41, step=1e-5)


@pytest.mark.slow
def test_other_solvers_move_with_the_sums(x64):
    def solve(scores, rows):
        domain = domains.Transport(rows, jnp.sum(rows) * np.array([0.5, 0.3, 0.2]))
        return jc.minimize(lambda x: jnp.sum(jnp.exp(x - scores)), domain).point

    assert_derivatives(solve, SCORES[:3, :3], np.array([1.0, 0.7, 1.4]))


@pytest.mark.slow
def test_bad_members_get_their_status_at_once_and_spare_the_rest():
    scores, columns = np.stack([SCORES] * 8), np.stack([COLUMNS] * 8)
    scores[1, 0, 0], scores[2, 1, 1], scores[3, 2], scores[4, :3, 1:] = (
        np.nan,
        np.inf,
        *[-np.inf] * 2,
    )
    columns[5, 3], columns[6, 3], columns[7] = 0.01, -1e-9, COLUMNS * (1 + 2e-6)

    def project(y, columns, rows=ROWS):
        return jc.project(domains.Transport(rows, columns), y)

    def loss(rows):
        solutions = jax.vmap(project, (0, 0, None))(scores, columns, rows)
        return jnp.sum(jnp.where(solutions.success, solutions.value, 0)), solutions

    gradient, solutions = jax.grad(loss, has_aux=True)(ROWS)
    bad = ["INVALID_INPUT"] * 2 + ["INFEASIBLE"] * 3 + ["INVALID_INPUT"]
    assert statuses(solutions) == ["SUCCESS", *bad, "SUCCESS"]
    assert np.all(np.isfinite(gradient))
    assert np.all(np.isnan(solutions.point[1:7]))
    assert solutions.steps.max() < 20
    np.testing.assert_allclose(solutions.point[7], solutions.point[0], atol=1e-5)
    assert np.all(np.isnan(solutions.weights[1:7]))
    assert_decomposes(member(solutions, 0), lambda vertex: vertex, atol=3e-5)


def test_a_run_that_is_cut_short_is_feasible_with_a_true_gap():
    domain, scores = domains.Birkhoff(12), np.float32(30 * RNG.normal(size=(12, 12)))
    short = jc.project(domain, scores, max_steps=2, history=True)
    x, constraints = plans(np.ones(12), np.ones(12))
    least = solve_cvxpy(cp.sum_squares(x - scores) / 2, constraints)
    assert statuses(short) == ["MAX_STEPS"]
    assert_feasible(short.point, 1, 1)
    assert short.value - short.gap <= least * (1 + 1e-6) < short.value
    assert np.all(short.history.value - short.history.gap <= least * (1 + 1e-6))


@pytest.mark.slow
def test_the_repair_runs_only_if_needed_and_agrees_with_jit(monkeypatch):
    calls, repair = [], newton._repair
    monkeypatch.setattr(newton, "_repair", lambda *parts: calls.append(1) or repair(*parts))
    scores = np.float32([1, 30])[:, None, None] * SCORES[None, :, :4]

    def loss(scores, max_steps):
        project = lambda y: jc.project(domains.Birkhoff(4), y, max_steps=max_steps)
        solutions = jax.vmap(project)(scores)
        return jnp.sum(solutions.point**3), (solutions.point, solutions.gap, solutions.status)

    gradient = jax.grad(loss, has_aux=True)
    gradient(scores, 100)
    assert not calls
    eager = gradient(scores, 2)
    assert calls
    jitted = jax.jit(gradient, static_argnums=1)(scores, 2)
    for one, other in zip(*map(jax.tree.leaves, (eager, jitted)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-5)


def test_a_solution_can_be_sampled_stored_and_started_from():
    domain, scores = domains.Birkhoff(12), np.float32(RNG.normal(size=(12, 12)))
    first = pickle.loads(pickle.dumps(jc.project(domain, scores)))
    assert not first.holds_atoms
    draws = jax.jit(lambda first: first.sample(jax.random.key(0), (4000,)))(first)
    np.testing.assert_allclose(np.eye(12)[draws].mean(axis=0), first.point, atol=0.04)
    again = jc.project(domain, scores, init=first, tol=1e-4).check()
    assert again.steps <= 2 < first.steps


@pytest.mark.slow
def test_partial_matchings_are_transport_under_unit_bounds():
    matchings, ones = domains.PartialMatchings(4, 6), (np.ones(4), np.ones(6))
    x, constraints = plans(*ones, "both")
    least = solve_cvxpy(cp.sum(cp.multiply(SCORES + 0.7, x)), constraints)
    assert np.sum(matchings.oracle(SCORES + 0.7) * (SCORES + 0.7)) == pytest.approx(least)
    solution = jc.project(matchings, SCORES).check()
    assert solution.value == pytest.approx(solve_cvxpy(cp.sum_squares(x - SCORES) / 2, constraints))
    assert_decomposes(solution, lambda columns: np.eye(7)[columns, :6])


@pytest.mark.parametrize(
    ("arguments", "options", "name"),
    [
        (([[1]], [1]), {}, "row_sums"),
        (([1], []), {}, "column_sums"),
        (([1], [1]), {"at_most": True}, "at_most"),
    ],
)
def test_bad_arguments_are_named(arguments, options, name):
    with pytest.raises(ValueError, match=name):
        domains.Transport(*arguments, **options)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_sums_in_half_precision_may_differ_by_their_rounding(dtype):
    rows, columns = jnp.array([0.1, 0.2, 0.3, 0.4], dtype), jnp.array([0.5, 0.5], dtype)
    plan = jc.project(domains.Transport(rows, columns), np.zeros((4, 2))).check().point
    np.testing.assert_allclose(plan.sum(axis=1), np.float32(rows), rtol=1e-5)
    assert domains.Transport(rows, 1.05 * columns).is_empty()
    np.testing.assert_allclose(
        jc.project(domains.CappedSimplex(10, rows[0]), np.ones(10)).check().point, 0.1
    )
