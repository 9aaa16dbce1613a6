"""The papers' theorems that describe a rate or a probability, and not a routine."""

import itertools

import jax
import numpy as np
import scipy.optimize
from sklearn.metrics.pairwise import rbf_kernel

import jaxcara as jc
from jaxcara import toolkit
from tests.test_svm import X, Y, libsvm
from tests.test_toolkit import RANKS

HEXAGON = jc.domains.Permutahedron(np.array([3.0, 2.0, 1.0]))
SUBSETS = np.array(list(itertools.product([0, 1], repeat=3)))[1:-1]


def in_ball(seed, count=4000):
    normals = np.random.default_rng(seed).normal(size=(count, 5))
    return normals[:, :3] / np.linalg.norm(normals, axis=1, keepdims=True)


def tight_sets(targets):
    """Which proper subsets are tight at each target's projection onto the hexagon."""
    points = np.asarray(jax.vmap(lambda y: jc.project(HEXAGON, y).point)(targets))
    return np.abs(points @ SUBSETS.T - np.array([0, 3, 5])[SUBSETS.sum(axis=1)]) < 1e-9


def nearest_ranks(y):
    order = np.argsort(-y)
    excess = y[order] - np.arange(len(y), 0, -1)
    return y - scipy.optimize.isotonic_regression(excess, increasing=False).x[np.argsort(order)]


def test_most_of_a_large_ball_projects_to_vertices(x64):
    for radius in (10, 100, 1000):
        targets = radius * in_ball(0)
        at_vertex = tight_sets(targets).sum(axis=1) == 2
        np.testing.assert_array_equal(at_vertex, np.diff(np.sort(targets)).min(axis=1) >= 1)
        # The rest lies in three slabs of width √2, each with under 3√2/4R of the ball.
        assert 1 - at_vertex.mean() <= 3.2 / radius + 2e-3


def test_far_targets_keep_their_face_under_noise(x64):
    noise, faces = 0.01, 13
    least = np.sqrt(2 * np.pi) * faces**2 * 3**1.5 * noise
    shares = []
    for radius in (least, 100 * least):
        targets = radius * in_ball(0)
        same = tight_sets(targets) == tight_sets(targets + noise * in_ball(1))
        shares.append(same.all(axis=1).mean())
    assert 1 - 1 / 3 <= shares[0] < shares[1] == 1


def test_adaptive_away_steps_converge_linearly(x64):
    y = 6.5 + 4 * np.random.default_rng(0).normal(size=12)
    method, steps = jc.methods.AdaptiveAwayStep(relax=False, round=False), []
    for digits in (3, 6, 9):
        solution = jc.project(RANKS, y, method=method, tol=10.0**-digits).check()
        assert np.sum((solution.point - nearest_ranks(y)) ** 2) / 2 <= 10.0**-digits
        steps.append(int(solution.steps))
    assert steps[2] - steps[1] <= 2 * (steps[1] - steps[0])


def test_rounding_to_a_tight_face_moves_no_further_from_the_optimum(x64):
    rng = np.random.default_rng(0)
    for _ in range(5):
        y = 6.5 + 8 * rng.normal(size=12)
        best, iterate = nearest_ranks(y), nearest_ranks(y + 3 * rng.normal(size=12))
        gradient = np.round(best - y, 9)
        levels = np.sum(gradient[None] < gradient[:, None], axis=1)
        face = lambda costs, levels=levels: toolkit.greedy_on_face(RANKS, costs, levels)
        rounded = jc.project(face, iterate).check().point
        assert np.linalg.norm(rounded - best) <= np.linalg.norm(iterate - best) + 1e-9


def test_mirror_descent_meets_its_bound_on_the_svm():
    peer = libsvm()
    z = 2 * peer.dual_coef_[0] / np.abs(peer.dual_coef_).sum()
    distance = np.sqrt(z @ rbf_kernel(peer.support_vectors_, gamma=peer._gamma) @ z)
    method = jc.methods.MirrorDescent()
    model = jc.svm.nu_svm(X, Y, method=method, rtol=0, max_steps=400, history=True)
    errors = np.sqrt(2 * np.asarray(model.solution.history.value[:400])) - distance
    # Under an RBF kernel, two points of the hulls are at most R = √2 apart.
    assert np.all((errors >= -1e-5) & (errors <= 2 * np.sqrt(2 / np.arange(1, 401))))
    assert errors[-1] <= errors[3] / 10
