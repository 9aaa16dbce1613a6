"""Recombination, against means in float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxcara as jc
from tests.support import assert_decomposes, assert_derivatives, seeded, seeds, statuses

RECOMBINE = jax.jit(jc.recombine)


def assert_keeps_the_mean(points, weights, digits=4e-6):
    solution, weights = RECOMBINE(points, weights).check(), weights / np.float64(weights).sum()
    atoms, kept = np.asarray(solution.atoms), np.float64(solution.weights)
    assert len(atoms) == points.shape[1] + 1
    assert np.all(weights[atoms[kept > 0]] > 0)
    centred = np.float64(points) - weights @ np.float64(points)
    is_far = np.min(abs(points), axis=0) > 8 * np.ptp(points, axis=0)  # then its offset is free
    sizes = weights @ abs(np.where(is_far, centred, points)) + 1e-9 * abs(weights @ points)
    assert np.all(abs(kept @ centred[atoms]) <= digits * sizes)
    return solution


@seeded
@given(seeds)
def test_every_column_keeps_its_mean_whatever_its_scale_and_rank(seed):
    rng, n = np.random.default_rng(seed), (5, 100, 2011)[seed % 3]
    points = rng.standard_t(1 + seed % 5, (n, 8)) * 10.0 ** rng.integers(-9, 20, 8)
    points[:, 0], points[:, 1], points[:, 2] = 0, points[:, 3], 1e6 + rng.normal(size=n)
    points = points[rng.integers(0, rng.choice([2, n, n]), n)]  # with duplicates
    weights = rng.random(n) ** rng.choice([0, 1, 30]) * (rng.random(n) < rng.choice([0.02, 2]))
    weights[0] = 0.1
    assert_keeps_the_mean(np.float32(points), np.float32(weights))


def test_a_cubature_rule_of_degree_eight_in_float64(x64):
    nodes = np.random.default_rng(0).random((9001, 2))
    powers = [p for p in itertools.product(range(9), repeat=2) if 0 < sum(p) <= 8]
    moments = np.prod(nodes[:, None] ** np.array(powers), axis=2)
    solution = assert_keeps_the_mean(moments, np.ones(9001), digits=1e-14)
    assert_decomposes(solution, moments.__getitem__, atol=1e-14)


def test_derivatives_in_the_points_and_the_weights(x64):
    def solve(points, weights):
        solution = jc.recombine(points, weights)
        return solution.point, solution.weights

    def with_gradient(*arguments):
        return solve(*arguments), jax.grad(lambda *a: jnp.sum(solve(*a)[1] ** 3))(*arguments)

    rng = np.random.default_rng(0)
    assert_derivatives(with_gradient, rng.normal(size=(30, 3)), rng.random(30) + 0.1)


def test_bad_members_are_invalid_and_spare_the_rest():
    points, weights = np.ones((6, 400, 2), np.float32), np.ones((6, 400), np.float32)
    points[1, 7, 0], points[2, 399, 1], weights[3, 5], weights[4] = np.nan, np.inf, -1, 0
    weights[5, 0] = np.inf
    solutions = jax.vmap(jc.recombine)(points, weights)
    assert statuses(solutions) == ["SUCCESS"] + ["INVALID_INPUT"] * 5
    np.testing.assert_array_equal(solutions.point, [[1, 1]] + [[np.nan] * 2] * 5)
    for arguments, name in [((points[0, :0],), "points"), ((points[0], [1, 2]), "weights")]:
        with pytest.raises(ValueError, match=name):
            jc.recombine(*arguments)
