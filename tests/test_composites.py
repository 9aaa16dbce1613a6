"""Pytrees of domains, unions and sums of objectives, against cvxpy."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxcara as jc
from jaxcara.domains import Birkhoff, Box, LpBall, Simplex, Union
from jaxcara.objectives import L1, LInf
from tests.support import assert_derivatives, hull_distance, solve_cvxpy, statuses

RNG = np.random.default_rng(0)
A, B, POINTS = (np.float32(RNG.normal(size=shape)) for shape in [(8, 3), (8,), (5, 3)])
SPACES = {"w": Simplex(3), "b": Box(-1, 1)}


def test_a_pytree_of_domains_with_a_second_output():
    def loss(params, b):
        residual = A @ params["w"] + params["b"] - b
        return residual @ residual, residual

    solution = jc.minimize(loss, SPACES, (B + 3,), has_aux=True).check()
    w, b = cp.Variable(3, nonneg=True), cp.Variable(bounds=[-1, 1])
    least = solve_cvxpy(cp.sum_squares(A @ w + b - B - 3), [cp.sum(w) == 1])
    assert solution.value == pytest.approx(least, rel=1e-5)
    np.testing.assert_allclose(solution.aux, A @ w.value + b.value - B - 3, atol=1e-3)
    assert solution.point["b"] == 1
    assert "float32[], float32[3]" in repr(solution)


@pytest.mark.slow
def test_each_array_is_projected_by_its_own_method_or_all_by_one():
    spaces = {"plan": Birkhoff(3), "rest": (Box(0, 1), Simplex(3))}
    y = {"plan": POINTS[:3], "rest": ({"a": A, "b": -2.0}, [0.2, 0.3, 0.9])}
    apart, joint = jc.project(spaces, y).check(), jc.project(spaces, y, max_atoms=40).check()
    np.testing.assert_array_equal(apart.point["rest"][0]["a"], A.clip(0, 1))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), apart.point, joint.point)
    assert joint.sample(jax.random.key(0), (7,))["plan"].shape == (7, 3, 3)
    assert jc.project(spaces, y, init=apart).steps <= 2
    with pytest.raises(ValueError, match=r"y\['plan'\]"):
        jc.project(spaces, y | {"plan": A})
    with pytest.raises(ValueError, match="`y` does not match"):
        jc.project(spaces, {"plan": A})


def test_an_equinox_model_is_fitted_within_a_box_and_an_ensemble_is_thinned():
    make = lambda key: eqx.nn.Linear(3, 1, key=key)
    loss = lambda model: jnp.sum((jax.vmap(model)(A)[:, 0] - B) ** 2)
    fitted = jc.minimize(loss, Box(-0.1, 0.1), init=make(jax.random.key(0))).check()
    x = cp.Variable(4, bounds=[-0.1, 0.1])
    assert loss(fitted.point) == pytest.approx(
        solve_cvxpy(cp.sum_squares(A @ x[:3] + x[3] - B), [])
    )

    ensemble = jax.vmap(make)(jax.random.split(jax.random.key(0), 50))
    mean = jax.tree.map(lambda leaf: leaf.mean(axis=0), ensemble)
    thin = jc.caratheodory(ensemble, mean, max_atoms=5).check()
    np.testing.assert_allclose(thin.point(A[0]), mean(A[0]), atol=1e-6)
    np.testing.assert_allclose(thin.dense_weights() @ ensemble.bias, mean.bias, atol=1e-6)


@pytest.mark.parametrize("name", ["projected_gradient", "fista", "frank_wolfe"])
def test_flax_parameters_learn_within_their_domains(name):
    graph, params = nnx.split(nnx.Linear(3, 1, rngs=nnx.Rngs(0)))
    spaces = jax.tree.map(lambda x: Box(0, 0.2) if x.ndim == 2 else Box(-9, 9), params)
    target = A @ np.float32([0.1, 5, -5])
    loss = lambda params: jnp.mean((nnx.merge(graph, params)(A)[:, 0] - target) ** 2)
    options = (0.1,) if name != "frank_wolfe" else (1e-3, jax.random.key(0))
    learner = getattr(jc.online, name)(spaces, *options)

    def step(carry, _):
        updates, state = learner.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), carry[0]

    (_, state), played = jax.lax.scan(step, (params, learner.init(params)), length=300)
    x = cp.Variable(4, bounds=[[0, 0, 0, -9], [0.2, 0.2, 0.2, 9]])
    least = solve_cvxpy(cp.sum_squares(A @ x[:3] + x[3] - target) / 8, [])
    assert state.rounds == 300
    assert loss(jax.tree.map(lambda x: x[100:].mean(axis=0), played)) == pytest.approx(
        least, rel=0.01
    )


def perspective():
    """Equations (99) to (101) of Ravi, Collins and Singh, for a ball, a box and a hull."""
    z, s, mix = cp.Variable((2, 3)), cp.Variable(2, nonneg=True), cp.Variable(5, nonneg=True)
    constraints = [cp.norm(z[0]) <= 1.5 * s[0], z[1] >= s[1], z[1] <= 2 * s[1]]
    return z[0] + z[1] + POINTS.T @ mix, [*constraints, cp.sum(s) + cp.sum(mix) == 1]


def union(radius=1.5):
    return Union(LpBall(3, 2, radius), Box(np.ones(3), 2), POINTS, Box(np.full(3, 9), 8))


@pytest.mark.slow
def test_a_union_is_its_perspective_formulation_and_slides_along_its_ball(x64):
    (x, constraints), y = perspective(), np.array([3.0, -1.5, 2.0])
    least = solve_cvxpy(cp.sum_squares(x - y) / 2, constraints)
    assert jc.project(union(), y).check().value == pytest.approx(least, rel=1e-6)

    def project(y, radius):
        solution = jc.project(union(radius), y)
        return solution.point, solution.value

    assert_derivatives(project, y, 1.5, step=1e-2, tolerance=2e-3)


@pytest.mark.slow
def test_a_sum_of_objectives_over_a_union():
    objective = np.float32(10) * L1(A[:4], 3 * B[:4]) + LInf(A[4:], B[4:]) / 2 + 1
    objective = (lambda x: x @ x) + objective
    x, constraints = perspective()
    model = 10 * cp.norm1(A[:4] @ x + 3 * B[:4]) + cp.norm_inf(A[4:] @ x + B[4:]) / 2
    least = solve_cvxpy(model + 1 + cp.sum_squares(x), constraints)
    solution = jc.minimize_nonsmooth(objective, union(), rtol=1e-3).check()
    assert solution.value - solution.gap <= least * (1 + 1e-5) <= solution.value * (1 + 2e-5)
    assert objective(solution.point) == pytest.approx(float(solution.value), rel=1e-5)
    with pytest.raises(ValueError, match="factor"):
        -1 * objective


@pytest.mark.slow
def test_the_derivative_in_a_terms_factor_is_that_term():
    def solve(factor):
        solution = jc.minimize_nonsmooth(factor * L1(A, B) + LInf(POINTS), Simplex(3))
        return solution.value, solution

    slopes, solutions = jax.vmap(jax.grad(solve, has_aux=True))(np.float32([0.2, -1]))
    x = cp.Variable(3, nonneg=True)
    solve_cvxpy(0.2 * cp.norm1(A @ x + B) + cp.norm_inf(POINTS @ x), [cp.sum(x) == 1])
    assert statuses(solutions) == ["SUCCESS", "INVALID_INPUT"]
    assert slopes[0] == pytest.approx(np.abs(A @ x.value + B).sum(), rel=1e-4)


def test_dense_weights_keep_row_zero():
    solve = lambda y: jc.caratheodory(POINTS, y, max_atoms=4)
    targets = np.stack([POINTS[0], POINTS[:2].mean(axis=0)])
    expected = [[1, 0, 0, 0, 0], [0.5, 0.5, 0, 0, 0]]
    np.testing.assert_allclose(jax.vmap(solve)(targets).dense_weights(), expected, atol=1e-6)
    inside = jax.jit(jax.vmap(lambda y: solve(y).dense_weights()))(targets)
    np.testing.assert_allclose(inside, expected, atol=1e-6)
    with pytest.raises(TypeError, match="num_rows"):
        jax.jit(lambda solution: solution.dense_weights())(jax.vmap(solve)(targets))


@pytest.mark.parametrize("p", [1, 1.5])
def test_norms_below_two(p):
    targets = np.float32([3 * A[0], POINTS.mean(axis=0)])
    solutions = jax.vmap(lambda y: jc.caratheodory(POINTS, y, max_atoms=4, p=p))(targets).check()
    distance = hull_distance(POINTS, targets[0], p)
    np.testing.assert_allclose(solutions.value, [distance, 0], rtol=1e-4, atol=1e-5)
    assert solutions.gap[0] < 1e-3 * distance


@pytest.mark.parametrize("name", ["hull", "box", "kernel"])
def test_caratheodory_goes_on_from_an_earlier_answer(name):
    cloud = np.float32(RNG.normal(size=(60, 20)))
    domain, target = {
        "hull": (cloud, cloud.mean(axis=0)),
        "box": (Box(np.zeros(20), 1), np.float32(RNG.random(20))),
        "kernel": (jc.domains.KernelHull(cloud), np.full(60, 1 / 60, np.float32)),
    }[name]
    first = jc.caratheodory(domain, target, max_atoms=6)
    more = jc.caratheodory(domain, target, max_atoms=12, init=first).check()
    assert more.value < 0.9 * first.value
    assert name == "kernel" or more.steps < 12
