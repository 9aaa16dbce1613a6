"""Stacks and Minkowski sums, against cvxpy, the blocks by themselves and finite differences."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given

import jaxcara as jc
from examples.archetypes import archetypes
from jaxcara import domains
from tests.support import assert_derivatives, operations, seeded, seeds, solve_cvxpy, statuses

RNG = np.random.default_rng(0)
POINTS, TARGETS = np.float32(RNG.normal(size=(7, 6, 3))), np.float32(RNG.normal(size=(7, 3)))
MIXING = np.float32(RNG.normal(size=(25, 21)))
SCORES = np.float32(RNG.normal(size=(3, 4, 4)))
KL = jc.divergences.KL()


def hulls(points):
    return domains.Stack(jax.vmap(domains.ConvexHull)(points), len(points), batched=True)


def summed(points):
    return domains.MinkowskiSum(hulls(points))


def parts_in(points):
    weights = cp.Variable(points.shape[:2], nonneg=True)
    parts = cp.vstack([weights[i] @ np.float64(rows) for i, rows in enumerate(points)])
    return parts, [cp.sum(weights, 1) == 1]


def coupled(x, y):
    return jnp.sum((MIXING @ (x - y).ravel()) ** 2)


def squares(x, y):
    return jnp.sum((x - y) ** 2)


class Zonotope(jc.Domain):
    generators: jax.Array

    @property
    def point_shape(self):
        return self.generators.shape[1:]

    def oracle(self, direction):
        return jnp.sum(jnp.where((self.generators @ direction < 0)[:, None], self.generators, 0), 0)


@jax.jit
def minimise_coupled(points, y):
    return jc.minimize(coupled, hulls(points), (y,))


@seeded
@given(seeds)
def test_a_coupled_objective_on_hulls_is_minimised_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    points, y = np.float32(rng.normal(size=(7, 6, 3))), np.float32(rng.normal(size=(7, 3)))
    scale = np.float32(2.0 ** rng.integers(-30, 30))
    solution = minimise_coupled(scale * points, scale * y).check()
    x, constraints = parts_in(points)
    least = solve_cvxpy(cp.sum_squares(MIXING @ cp.vec(x - y, "C")), constraints)
    assert solution.value / scale**2 == pytest.approx(least, rel=1e-5)
    assert (solution.value - solution.gap) / scale**2 <= least * (1 + 1e-6)
    np.testing.assert_allclose(solution.point / scale, x.value, atol=1e-3)


def test_a_sum_is_projected_onto_and_gives_its_parts(path):
    targets = np.float32([0.3, 8, 100, np.nan])[:, None] * TARGETS[:4]
    solutions = jax.vmap(lambda y: jc.project(summed(POINTS), y))(targets)
    assert statuses(solutions) == ["SUCCESS"] * 3 + ["INVALID_INPUT"]
    assert np.isnan(solutions.parts[3]).all()
    x, constraints = parts_in(POINTS)
    for y, point, parts in zip(targets[:3], solutions.point, solutions.parts, strict=False):
        solve_cvxpy(cp.norm(cp.sum(x, 0) - y), constraints)
        np.testing.assert_allclose(point, x.value.sum(0), atol=2e-3)
        np.testing.assert_allclose(parts.sum(0), point, atol=1e-5)
        assert jc.project(hulls(POINTS), parts).value < 1e-10


@pytest.mark.parametrize("max_atoms", [1, 2, 10])
def test_like_blocks_get_lotteries_that_differ_and_add_up(max_atoms):
    domain = domains.MinkowskiSum(domains.Stack(domains.Simplex(6), 40))
    target = np.float32(40 * np.random.default_rng(1).dirichlet(np.ones(6)))
    solution = jc.caratheodory(domain, target, max_atoms=max_atoms).check()
    assert solution.weights.shape == (40, max_atoms)
    vertices = jax.vmap(jax.vmap(domains.Simplex(6).vertex))(solution.atoms)
    parts = np.einsum("bk,bkd->bd", solution.weights, vertices)
    np.testing.assert_allclose(parts, solution.parts, atol=1e-6)
    np.testing.assert_allclose(solution.weights.sum(1), 1, atol=1e-6)
    # One vertex for each block is an apportionment, which can be within one seat of each share.
    np.testing.assert_allclose(parts.sum(0), target, atol=1 if max_atoms == 1 else 3e-5)
    assert solution.sample(jax.random.key(0), (5,)).shape[:2] == (40, 5)


@pytest.mark.slow
def test_a_far_target_is_proved_outside_a_sum_in_any_norm():
    x, constraints = parts_in(POINTS)
    for p in (1, 3, np.inf):
        solution = jc.caratheodory(summed(POINTS), 30 * TARGETS[0], max_atoms=4, p=p, tol=0.1)
        least = solve_cvxpy(cp.norm(cp.sum(x, 0) - 30 * TARGETS[0], p), constraints)
        assert solution.status == jc.Status.INFEASIBLE
        assert solution.value - solution.gap - 1e-4 <= least <= solution.value + 1e-4


DIFFERENTIATED = {
    "stack": lambda points, y: jc.minimize(coupled, hulls(points), (y,), rtol=1e-13).point,
    "sum": lambda points, y: jc.project(summed(points), 6 * y[0]).point,
    "lotteries": lambda points, y: jc.caratheodory(summed(points), 6 * y[0], max_atoms=4).point,
    "a user's blocks": lambda points, y: (
        jc.minimize(coupled, domains.Stack(Zonotope(points / 3), 7, batched=True), (y,)).point
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_derivatives_reach_the_arguments_and_the_blocks(x64, name):
    assert_derivatives(DIFFERENTIATED[name], POINTS, TARGETS, step=1e-5, tolerance=1e-4)


@pytest.mark.slow
def test_the_gradient_after_a_rough_solve_is_that_of_the_exact_answer():
    domain, loss = domains.Stack(domains.Birkhoff(4), 3), lambda x: jnp.sum(jnp.cos(3 * x))
    rough = lambda y: loss(jc.minimize(squares, domain, (y,), rtol=1e-5).point)
    exact = lambda y: loss(jax.vmap(lambda y: jc.project(domains.Birkhoff(4), y).point)(y))
    np.testing.assert_allclose(jax.grad(rough)(SCORES / 2), jax.grad(exact)(SCORES / 2), atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("block", [domains.Simplex(16), domains.Birkhoff(4)], ids=str)
def test_projections_masks_and_losses_are_the_blocks(block):
    stack, scores = domains.Stack(block, 3), SCORES.reshape(3, *block.point_shape).copy()
    labels = jax.vmap(block.oracle)(scores)
    np.testing.assert_array_equal(stack.oracle(scores), labels)
    for loss in (jc.losses.fenchel_young, jc.losses.spo_plus):
        each = jax.vmap(loss, (None, 0, 0))(block, scores, labels)
        assert loss(stack, scores, labels) == pytest.approx(float(each.sum()), rel=1e-5)
    scores.flat[1] = -np.inf
    project = lambda domain, y: jc.project(domain, y, divergence=KL, mirrored=True)
    whole, each = project(stack, scores).check(), jax.vmap(project, (None, 0))(block, scores)
    np.testing.assert_allclose(whole.point, each.point, atol=1e-6)
    assert whole.value == pytest.approx(float(each.value.sum()), rel=1e-5)
    scores[0] = -np.inf
    assert project(stack, scores).status == jc.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("divergence", [None, KL], ids=["euclidean", "kl"])
def test_a_learner_on_a_stack_is_one_for_each_block(divergence):
    def learn(domain, gradient):
        learner = jc.online.mirror_descent(domain, 0.5, divergence=divergence)
        params = jnp.full_like(gradient, 0.25)

        def step(carry, sign):
            updates, state = learner.update(sign * gradient, *carry)
            return (state, optax.apply_updates(carry[1], updates)), None

        return jax.lax.scan(step, (learner.init(params), params), jnp.array([1.0, 3, -3.5]))[0][1]

    each = jax.vmap(learn, (None, 0))(domains.Birkhoff(4), SCORES)
    np.testing.assert_allclose(
        learn(domains.Stack(domains.Birkhoff(4), 3), SCORES), each, atol=1e-5
    )


@pytest.mark.slow
def test_other_solvers_and_named_methods_take_whole_vertices():
    domain, (x, constraints) = hulls(POINTS), parts_in(POINTS)
    inside = POINTS[:, :3].mean(axis=1)
    solution = jc.caratheodory(domain, inside, max_atoms=22).check()
    vertices = jax.vmap(domain.vertex)(solution.atoms)
    np.testing.assert_allclose(np.tensordot(solution.weights, vertices, 1), inside, atol=1e-5)

    named = jc.project(summed(POINTS), 8 * TARGETS[0], method=jc.methods.Corrective()).check()
    least = solve_cvxpy(cp.sum_squares(cp.sum(x, 0) - 8 * TARGETS[0]) / 2, constraints)
    assert named.value == pytest.approx(least, rel=1e-5)

    deviations = jc.objectives.L1(lambda x: x, -TARGETS)
    least = solve_cvxpy(cp.sum(cp.abs(x - TARGETS)), constraints)
    assert jc.minimize_nonsmooth(deviations, domain, rtol=1e-3).check().value <= least * 1.002


@pytest.mark.slow
def test_a_stored_solution_or_a_point_starts_a_solve_and_stale_columns_are_dropped():
    solve = lambda points, **more: jc.minimize(coupled, hulls(points), (TARGETS,), **more).check()
    first = pickle.loads(pickle.dumps(solve(POINTS, rtol=1e-5)))
    assert solve(POINTS, rtol=1e-5, init=first).steps == 1 < first.steps
    halved = solve(POINTS / 2, rtol=1e-5)
    assert solve(POINTS / 2, rtol=1e-5, init=first).value == pytest.approx(
        float(halved.value), rel=2e-5
    )

    entropy = lambda x: jnp.sum(x * (jnp.log(x) - SCORES))
    plans = domains.Stack(domains.Birkhoff(4), 3)
    found = jc.minimize(entropy, plans, init=np.full((3, 4, 4), 0.25)).check()
    expected = jc.project(plans, SCORES, divergence=KL, mirrored=True)
    np.testing.assert_allclose(found.point, expected.point, atol=1e-5)


def test_a_short_run_has_a_true_gap_and_a_wrong_oracle_is_caught():
    short = jc.minimize(coupled, hulls(POINTS), (TARGETS,), max_steps=3, history=True)
    assert short.status == jc.Status.MAX_STEPS
    assert short.value == pytest.approx(float(coupled(short.point, TARGETS)))
    assert np.all(
        short.history.value - short.history.gap <= minimise_coupled(POINTS, TARGETS).value
    )
    maximising = domains.Stack(domains.Oracle(lambda g: jnp.where(g > 0, 1.0, 0.0), 3), 7)
    assert jc.minimize(squares, maximising, (TARGETS,)).status == jc.Status.INCONSISTENT


@pytest.mark.parametrize("solve", [lambda d, y: jc.minimize(squares, d, (y,)), jc.project])
def test_the_program_does_not_grow_with_the_blocks(solve):
    def size(n):
        shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(n, 6, 3), (n, 3)])
        program = jax.make_jaxpr(lambda points, y: solve(hulls(points), y).point)(*shapes)
        return sum(1 for _ in operations(program.jaxpr))

    assert size(5000) <= 1.02 * size(10)


def test_rounding_is_no_proof_that_a_target_is_outside_a_sum():
    domain = domains.MinkowskiSum(domains.Stack(domains.Simplex(3), 40))
    solution = jc.caratheodory(domain, np.float32([20.5, 19.5, 0]), max_atoms=2, tol=1e-9)
    assert solution.status in (jc.Status.SUCCESS, jc.Status.STALLED)
    assert solution.gap == solution.value < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("block", [domains.Polyhedron([[1, 1, 1]], 0.0), domains.Box(0, np.inf)])
def test_unbounded_blocks_can_be_minimised_over(block):
    found = jc.minimize(squares, domains.Stack(block, 7), (TARGETS,), init=0 * TARGETS).check()
    expected = jax.vmap(lambda y: jc.project(block, y).point)(TARGETS)
    np.testing.assert_allclose(found.point, expected, atol=1e-5)


def test_bad_arguments_are_named():
    balls = jax.vmap(lambda radius: domains.LpBall(3, 2, radius))(jnp.arange(3.0))
    for domain in (balls, jax.vmap(domains.ConvexHull)(POINTS[:3])):
        with pytest.raises(ValueError, match="`batched` is False"):
            domains.Stack(domain, 3)
    with pytest.raises(ValueError, match="`batched` is True"):
        domains.Stack(domains.ConvexHull(TARGETS), 7, batched=True)
    with pytest.raises(ValueError, match="leading axis of length 6"):
        domains.Stack(jax.vmap(domains.ConvexHull)(POINTS), 6, batched=True)
    with pytest.raises(TypeError, match="`domain` must be"):
        domains.Stack(POINTS, 7, batched=True)
    with pytest.raises(TypeError, match="`stack` must be"):
        domains.MinkowskiSum(domains.Simplex(3))
    with pytest.raises(ValueError, match="a row for each of 4 blocks"):
        jc.project(domains.Stack(lambda g: -jnp.sign(g), 4), TARGETS)


@pytest.mark.slow
def test_archetypes_of_a_triangles_points_are_its_corners():
    corners = np.float32([[0, 0], [4, 0], [1, 3]])
    blends = np.float32(np.r_[np.eye(3), np.random.default_rng(0).dirichlet(np.ones(3), 30)])
    found, _, errors = archetypes(jnp.asarray(blends @ corners), 3, rounds=100)
    assert errors[-1] < 1e-3 * errors[0]
    assert np.linalg.norm(found[:, None] - corners[None], axis=2).min(axis=0).max() < 0.05


@pytest.mark.slow
def test_lotteries_that_hit_their_target_follow_it_in_any_norm():
    segments = summed(np.float32([[[0, 0], [1, 0]], [[0, 0], [0, 2]]]))

    def outputs(target):
        solution = jc.caratheodory(segments, target, max_atoms=2, p=3)
        return jnp.append(solution.point, solution.value)

    np.testing.assert_allclose(jax.jacfwd(outputs)(jnp.array([0.5, 1])), np.eye(3, 2), atol=1e-5)


@pytest.mark.slow
def test_a_sum_far_from_the_origin_has_the_derivative_of_the_box_that_it_equals():
    @jax.jit
    @jax.vmap
    @jax.jacfwd
    def jacobians(target, offset):
        half = domains.Box(jnp.full(4, offset / 2 - 0.5), offset / 2 + 0.5)
        return jc.project(domains.MinkowskiSum(domains.Stack(half, 2)), target).point

    rng = np.random.default_rng(0)
    offsets = np.repeat([0.3, 100.3, 1000.3, 10_000.3], 8)
    shifts = rng.choice([-3, 0, 0.3, 2], (32, 4)) + rng.uniform(-0.1, 0.1, (32, 4))
    expected = (np.abs(shifts) < 1)[:, :, None] * np.eye(4)
    found = jacobians(np.float32(offsets[:, None] + shifts), np.float32(offsets))
    np.testing.assert_allclose(found, expected, atol=1e-3)
