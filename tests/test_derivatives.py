"""Derivatives of the iterative solvers, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains, methods
from tests.support import assert_derivatives

pytestmark = pytest.mark.usefixtures("x64")
SQUARE = np.array([[0.0, 0], [1, 1], [1, 0], [0, 1]])
BOWTIE = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (4, 5)]


def normal(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape)


@pytest.mark.slow
@pytest.mark.parametrize("p", [2, 4])
def test_caratheodory_at_a_vertex_on_a_face_inside_and_short_of_atoms(p):
    points = normal(9, 3)

    def solve(points, targets):
        one = lambda u, k: jc.caratheodory(points, u, max_atoms=k, p=p)
        solutions = jax.vmap(lambda u: one(u, 4))(targets), one(targets[2], 2)
        return [(s.point, s.weights, s.value) for s in solutions[: 2 if p == 2 else 1]]

    targets = np.array([50 * points[0], [-2.0, 1.5, 0.5], points.mean(axis=0)])
    assert np.count_nonzero(solve(points, targets)[0][1], axis=1).tolist() in ([1, 2, 4], [1, 3, 4])
    assert_derivatives(solve, points, targets, step=1e-4, tolerance=2e-3 if p == 4 else 1e-5)


def test_averaging_moves_only_with_the_points():
    def solve(points, target):
        solution = jc.caratheodory(points, target, max_atoms=5, method=methods.MirrorDescent())
        return solution.point, solution.weights, solution.value

    assert_derivatives(solve, normal(9, 3), normal(3) / 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "y"),
    [
        (lambda: SQUARE, [0.5, 0.5]),
        (lambda: domains.Birkhoff(3), np.full((3, 3), 1 / 3)),
        (
            lambda: domains.Paths([(0, 1), (0, 1), (1, 2), (1, 2), (0, 2)], 3, 0, 2),
            [0.5, 0.5, 0.5, 0.5, -9],
        ),
        (lambda: domains.PartitionMatroid([0, 0, 1, 1], [1, 1]), [0.5] * 4),
        (lambda: domains.SpanningTrees(BOWTIE, 6), [2 / 3] * 6 + [1]),
    ],
    ids=["hull", "birkhoff", "paths", "partition", "trees"],
)
def test_the_active_set_may_span_less_than_the_face(domain, y):
    solve = lambda y: jc.project(domain(), y)
    jacobian = jax.jit(jax.jacobian(lambda y: solve(y).point.ravel()))(y := jnp.array(y))
    assert np.trace(jacobian.reshape(y.size, -1)) > solve(y).check().support - 0.5
    steps = 1e-4 * np.eye(y.size).reshape(-1, *y.shape)
    differences = [(solve(y + step).point - solve(y - step).point).ravel() / 2e-4 for step in steps]
    np.testing.assert_allclose(jacobian.reshape(y.size, -1), np.transpose(differences), atol=1e-6)


def test_caratheodorys_point_moves_within_the_whole_face():
    jacobian = jax.jacobian(lambda u: jc.caratheodory(SQUARE, u, max_atoms=3).point)(
        jnp.array([0.5, 0.5])
    )
    np.testing.assert_allclose(jacobian, np.eye(2), atol=1e-9)


DOMAINS = {
    "box": lambda size: domains.Box(-size * jnp.ones(6), size),
    "l1": lambda size: domains.LpBall(6, 1, size),
    "l2": lambda size: domains.LpBall(6, 2, size),
    "l3": lambda size: domains.LpBall(6, 3, size),
    "nuclear": lambda size: domains.NuclearBall((2, 3), size),
    "hull": lambda size: size * normal(10, 6) + size**2,
    "oracle": lambda size: domains.Oracle(lambda d: jnp.where(d < 0, size, -(size**2)), 6),
    "coverage": lambda size: jc.submodular.Coverage(
        normal(6, 9) > 0.3, size * jnp.linspace(0.1, 1, 9)
    ),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_minimize_in_arguments_closures_and_the_domain(name):
    def solve(matrix, centre, size):
        fun = lambda x, centre: jnp.sum(jnp.cosh(matrix @ x.ravel() - centre))
        solution = jc.minimize(fun, DOMAINS[name](size), (centre,))
        return solution.point, solution.value

    assert_derivatives(solve, normal(9, 6) / 3, normal(9), 0.7, step=1e-4, tolerance=1e-3)


def test_spectral_projections_with_repeated_eigenvalues_and_a_ball_below_two():
    def solve(y, radius):
        exact = jc.project(domains.Spectraplex(3), y).point
        return exact, jc.project(domains.LpBall(9, 1.5, radius), (y + 1).ravel()).point

    assert_derivatives(solve, np.diag([1.0, 1, -1]) + 0.3, 1.0, step=1e-4, tolerance=1e-3)


@pytest.mark.slow
def test_hessians_and_infinite_curvature_at_a_bound():
    fun = lambda x, c: jnp.sum(x**1.5 + c * x)
    solve = lambda c: jc.minimize(fun, domains.Box(np.zeros(3), 4), (c,))
    c = jnp.array([-1.0, -2.0, 1.0])  # x = (c/1.5)² where c < 0
    hessian = jax.jit(jax.hessian(lambda c: solve(c).point[0] + solve(c).value))(c)
    np.testing.assert_allclose(hessian, np.diag([8 / 9 - 8 / 9, -16 / 9, 0]), atol=1e-6)


def test_gradients_are_finite_at_zero_distance_and_beside_an_invalid_member():
    def loss(points, targets):
        solutions = jax.vmap(lambda u: jc.caratheodory(points, u, max_atoms=3))(targets)
        return jnp.sum(solutions.value + solutions.point[:, 0], where=solutions.success)

    targets = np.array([[1.0, 1], [np.nan, 0], [0.25, -1]])
    gradient = jax.jit(jax.grad(loss))(SQUARE, targets)
    assert np.all(np.isfinite(gradient))
    assert np.abs(gradient).sum() > 1


def test_the_gradients_memory_does_not_grow_with_the_steps():
    def memory(steps):
        loss = lambda y: jc.project(
            domains.Simplex(9), y, method=methods.AwayStep(), max_steps=steps
        ).point[0]
        return (
            jax.jit(jax.grad(loss))
            .lower(jnp.ones(9))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(100) == memory(1_000_000)


@pytest.mark.parametrize(
    ("ball", "y"), [(domains.LpBall(3, 1), [2.0, 0, 0]), (domains.KSparse(3, 2), [2.0, -3, 0])]
)
def test_a_zero_entry_stays_at_a_vertex_of_a_sparse_ball(ball, y):
    assert not jax.jacobian(lambda y: jc.project(ball, y).point)(jnp.array(y)).any()
