"""Masks in iterative projections, against projections onto the vertices that respect them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains, methods
from tests.entry_points import COVERS
from tests.support import assert_derivatives, hull_distance, member, statuses

COVERAGE = jc.submodular.Coverage(COVERS)
ORDERS = np.array(list(itertools.permutations(range(4))))
BASES = [COVERAGE.greedy(order) for order in ORDERS]
ROUTES = domains.Paths([(0, 1), (1, 3), (0, 2), (2, 3), (1, 2), (0, 3)], 4, 0, 3)
CASES = {
    "simplex": (domains.Simplex(4), np.eye(4), methods.AwayStep()),
    "coverage": (COVERAGE, BASES, methods.AdaptiveAwayStep()),
    "birkhoff": (domains.Birkhoff(4), np.eye(4)[ORDERS], None),
    "paths": (
        ROUTES,
        [[1, 1, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0], [1, 0, 0, 1, 1, 0], [0, 0, 0, 0, 0, 1]],
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_masked_coordinates_get_zero_and_the_rest_ignore_them(name):
    domain, vertices, method = CASES[name]
    shape, rng = np.shape(vertices[0]), np.random.default_rng(0)
    vertices = np.reshape(vertices, (len(vertices), -1))
    scores = np.float32(rng.normal(size=(20, vertices.shape[1])) / 2)
    masks = rng.random(scores.shape) < np.linspace(0, 1, 20)[:, None]

    def follow(previous, y):  # each start is for another mask, and so may break this one
        solution = jc.project(domain, y.reshape(shape), method=method, tol=1e-5, init=previous)
        kept = jax.tree.map(lambda a, b: jnp.where(solution.success, a, b), solution, previous)
        return kept, solution

    first = jc.project(domain, scores[0].reshape(shape), method=method, tol=1e-5)
    solutions = jax.lax.scan(follow, first, np.where(masks, -np.inf, scores))[1]
    assert {"SUCCESS", "INFEASIBLE"} == set(statuses(solutions))
    for index, (y, mask) in enumerate(zip(scores, masks, strict=True)):
        solution, allowed = member(solutions, index), vertices[~(vertices[:, mask] != 0).any(1)]
        assert statuses(solution) == ["SUCCESS" if len(allowed) else "INFEASIBLE"]
        if len(allowed):
            assert not solution.point.ravel()[mask].any()
            distance = hull_distance(allowed[:, ~mask], y[~mask])
            assert solution.value == pytest.approx(distance**2 / 2, abs=2e-5)


def test_a_kl_projection_with_zeros_is_sinkhorns_limit():
    matrix = scaled = np.float32([[0, 1, 2], [1, 2, 3], [3, 2, 0]])
    for _ in range(200):
        scaled = scaled / scaled.sum(axis=0)
        scaled = scaled / scaled.sum(axis=1, keepdims=True)
    solution = jc.project(domains.Birkhoff(3), matrix, divergence=jc.divergences.KL()).check()
    np.testing.assert_allclose(solution.point, scaled, atol=1e-4)
    assert not solution.point[matrix == 0].any()


def test_derivatives_leave_masked_coordinates_at_zero(x64):
    def project(y):
        solution = jc.project(COVERAGE, jnp.where(np.arange(4) == 1, -np.inf, y))
        return solution.point, solution.value

    assert_derivatives(project, np.array([1.2, 9, 1.5, 1.1]))


@pytest.mark.parametrize(
    ("domain", "vertices", "divergence"),
    [
        (domains.Subsets(4, 2), ORDERS < 2, jc.divergences.Logistic()),
        (domains.Permutahedron([1, 2, 3, 4]), ORDERS + 1, jc.divergences.KL()),
        (COVERAGE, BASES, jc.divergences.KL()),
        (np.float32(BASES) + 1, np.float32(BASES) + 1, jc.divergences.Euclidean()),
    ],
    ids=["logistic", "exact", "iterative", "euclidean"],
)
def test_mirror_images_give_the_same_point_and_cannot_overflow(domain, vertices, divergence):
    theta = np.float32([0.5, -1, 0.25, 1.5])
    project = lambda y: jc.project(domain, y, divergence=divergence, mirrored=True)
    solutions = jax.vmap(project)(np.stack([theta, theta + 1000, theta * np.nan]))
    vertices = np.float32(vertices)
    assert statuses(solutions) == ["SUCCESS", "SUCCESS", "INVALID_INPUT"]
    for point, value, shift in zip(solutions.point, solutions.value, (0, 1000), strict=False):
        assert np.max((point[None] - vertices) @ (divergence.mirror(point) - theta)) < 2e-4
        expected = float(jnp.sum(divergence.potential(point)) - (theta + shift) @ point)
        assert value == pytest.approx(expected, rel=1e-5)
