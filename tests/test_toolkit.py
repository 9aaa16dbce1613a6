"""The six tools, the method that combines them, and the online learners."""

import cvxpy as cp
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special

import jaxcara as jc
from jaxcara import toolkit
from jaxcara.methods import AdaptiveAwayStep
from tests.support import assert_decomposes, member, seeded, seeds, solve_cvxpy
from tests.test_submodular import MASKS, N

RANKS = jc.submodular.Cardinality(np.cumsum(np.r_[0, 12:0:-1]))
COVERAGE = jc.submodular.Coverage(np.random.default_rng(0).random((N, 12)) < 0.35)
OFF = dict.fromkeys(["infer_previous", "infer", "reuse", "restrict", "relax", "round"], False)


def exact(y):
    return jc.project(RANKS, y).point


def slacks(levels, x):
    sets = np.asarray(toolkit.tight_sets(levels))
    return np.asarray(RANKS.values)[sets.sum(axis=1)] - sets @ np.asarray(x, float)


@pytest.mark.slow
def test_inferred_sets_are_tight_in_float32():
    found = []

    @hypothesis.settings(seeded, max_examples=100)
    @hypothesis.given(
        seeds,
        hypothesis.strategies.sampled_from([0, 1e-6, 1e-2, 0.3]),
        hypothesis.strategies.sampled_from([0, 1e4]),
    )
    def check(seed, noise, offset):
        rng = np.random.default_rng(seed)
        y = jnp.asarray(offset + 6 * rng.normal(size=12))
        near = y + noise * rng.normal(size=12)
        x, z = exact(y), exact(near)
        gap = (z - y) @ (z - RANKS.greedy(z - y))
        for levels in (
            toolkit.infer_from_projection(near, z, y),
            toolkit.infer_from_iterate(z, z - y, gap),
        ):
            assert np.abs(slacks(levels, x)).max() < 1e-4
            found.append(len(np.unique(levels)) - 1)

    check()
    assert np.mean(found) > 1


def test_greedy_on_a_face_matches_a_linear_program():
    levels, costs = jnp.array([3, 0, 3, 0, 0, 6, 3]), np.random.default_rng(1).normal(size=N)
    x, sets = cp.Variable(N), np.asarray(toolkit.tight_sets(levels))
    values = lambda masks: np.asarray(jax.vmap(COVERAGE)(masks))
    optimum = solve_cvxpy(
        costs @ x, [1.0 * MASKS @ x <= values(MASKS), 1.0 * sets @ x == values(sets)]
    )
    vertex = toolkit.greedy_on_face(COVERAGE, jnp.asarray(costs), levels)
    assert vertex @ costs == pytest.approx(optimum, abs=1e-5)
    np.testing.assert_array_equal(sets @ vertex, values(sets))


@pytest.mark.slow
def test_reuse_relax_round_and_the_same_face():
    y = jnp.array([30.0, 30, 0, 1, 1, 2, 9, -20, 3, 3, -7, 10])
    x, solution = exact(y), jc.project(RANKS, y, method=jc.methods.Corrective()).check()
    levels, vertices = toolkit.split_at_jumps(x - y, 1e-3), solution.atoms[: solution.support]
    np.testing.assert_allclose(
        toolkit.round_integer(x + 3e-3 * jnp.cos(jnp.arange(12.0))), x, atol=1e-6
    )

    point, enclosed = toolkit.relax(RANKS, y, levels, vertices)
    np.testing.assert_allclose(point, x, atol=1e-5)
    assert enclosed
    assert not toolkit.relax(RANKS, y, 0 * levels, vertices)[1]

    along, far = y + 5 + 0.1 * (vertices[0] - x), y[::-1]
    point, gap = toolkit.reuse_active_set(RANKS, solution, along)
    np.testing.assert_allclose(point, exact(along), atol=1e-4)
    assert gap < 1e-3 < 1 < toolkit.reuse_active_set(RANKS, solution, far)[1]
    moved, same = toolkit.same_face(RANKS, x, levels, along)
    np.testing.assert_allclose(moved, exact(along), atol=1e-5)
    assert same
    assert not toolkit.same_face(RANKS, x, levels, y.at[0].add(2))[1]  # leaves the face
    assert not toolkit.same_face(RANKS, x, levels, y.at[7].add(40))[1]  # leaves its normal cone


def stream(method):
    ys = jnp.asarray(
        6 * np.random.default_rng(0).normal(size=12)
        + np.cumsum(0.02 * np.random.default_rng(1).normal(size=(12, 12)), axis=0)
    )
    step = lambda previous, y: (
        new := jc.project(RANKS, y, method=method, tol=1e-3, init=previous),
        new,
    )
    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: jc.project(RANKS, ys[0], method=method, tol=1e-3))
    )
    solutions = jax.lax.scan(step, blank, ys)[1].check()
    assert np.all(
        np.linalg.norm(solutions.point - jax.vmap(exact)(ys), axis=1)
        <= np.sqrt(solutions.gap + 1e-4)
    )
    assert_decomposes(member(solutions, -1), lambda vertex: vertex, atol=1e-4)
    return int(solutions.steps[1:].sum())


@pytest.mark.slow
def test_each_of_the_papers_variants_projects_and_the_tools_save_steps():
    switches = [OFF, OFF | {"reuse": True}, {"reuse": False}, {}]
    plain, reused, inferred, adaptive = (stream(AdaptiveAwayStep(**s)) for s in switches)
    assert adaptive < reused < plain
    assert adaptive < inferred < plain


def test_relaxing_ends_a_projection_exactly_where_away_steps_only_approach_it():
    y = jnp.array([40.0, 41, 40.5, 40.2, 0, 1, 0.5, 0.2, -40, -41, -40.5, -40.2])
    switches = (OFF, OFF | {"infer": True, "restrict": True, "relax": True})
    plain, relaxed = (
        jc.project(RANKS, y, method=AdaptiveAwayStep(**s), tol=1e-3).check() for s in switches
    )
    np.testing.assert_allclose(relaxed.point, exact(y), atol=2e-5)
    assert relaxed.steps < plain.steps


def test_a_strongly_convex_function_over_a_base_polytope():
    scales, x = np.linspace(1, 3, N), cp.Variable(N)
    values = np.asarray(jax.vmap(COVERAGE)(MASKS))
    optimum = solve_cvxpy(
        scales @ (x - np.arange(N)) ** 2, [1.0 * MASKS @ x <= values, cp.sum(x) == values[-1]]
    )
    method = AdaptiveAwayStep(smoothness=6.0, strong_convexity=2.0)
    solution = jc.minimize(
        lambda x: scales @ (x - jnp.arange(N)) ** 2, COVERAGE, method=method, tol=1e-3
    ).check()
    assert solution.value == pytest.approx(optimum, abs=1e-3)


def play(learner, start, gradient, rounds):
    def step(carry, t):
        updates, state = learner.update(gradient(carry[0], t), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), carry[0]

    (_, state), points = jax.lax.scan(step, (start, learner.init(start)), jnp.arange(rounds))
    return points, state


def test_entropic_mirror_descent_is_hedge_even_after_a_weight_underflows_in_the_update():
    costs = jnp.array([[40.0, 0, 1], [-40, 0, 1], [0, 1, 0], [0, 0, 0]])
    learner = jc.online.mirror_descent(jc.domains.Simplex(3), 1.0, divergence=jc.divergences.KL())
    points, _ = play(learner, jnp.full(3, 1 / 3, float), lambda x, t: costs[t], 4)
    np.testing.assert_allclose(
        points[1:], scipy.special.softmax(-np.cumsum(costs, axis=0), axis=1)[:-1], atol=1e-5
    )


@pytest.mark.parametrize("name", ["euclidean", "kl", "perturbed"])
def test_regret_is_far_below_that_of_standing_still(name):
    costs = jnp.asarray(np.random.default_rng(0).random((300, N)) + np.linspace(0, 0.5, N))
    learner = {
        "euclidean": lambda: optax.chain(
            optax.clip(5.0), jc.online.mirror_descent(COVERAGE, optax.constant_schedule(0.3))
        ),
        "kl": lambda: jc.online.mirror_descent(
            COVERAGE, 0.3, divergence=jc.divergences.KL(), tol=1e-3
        ),
        "perturbed": lambda: jc.online.frank_wolfe(COVERAGE, 5.0, jax.random.key(0), block=2),
    }[name]()
    start = jnp.mean(jax.vmap(COVERAGE.greedy)(-jnp.eye(N)), axis=0)
    points, _ = play(learner, start, lambda x, t: costs[t], 300)
    assert np.all(points @ MASKS.T <= jax.vmap(COVERAGE)(MASKS)[None] + 1e-4)
    assert jc.online.regret(COVERAGE, points, costs) < 0.25 * jc.online.regret(
        COVERAGE, jnp.tile(start, (300, 1)), costs
    )


@pytest.mark.slow
def test_fista_beats_projected_gradient_on_warm_projections():
    scales, centre = jnp.geomspace(0.01, 1, N), jnp.linspace(0, 3, N)
    loss = lambda x, centre: scales @ (x - centre) ** 2 / 2
    excess = []
    for learner in (jc.online.projected_gradient(COVERAGE, 1.0), jc.online.fista(COVERAGE, 1.0)):
        _, state = play(
            learner, COVERAGE.greedy(centre[::-1] * -1), lambda x, t: jax.grad(loss)(x, centre), 25
        )
        assert state.solution.check().steps <= 3
        excess.append(jc.online.regret(COVERAGE, state.point[None], centre[None], loss))
    assert -1e-6 <= excess[1] < excess[0] / 2
