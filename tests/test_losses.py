"""Structured losses, against optax and brute force."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest
import scipy.stats
from hypothesis import given

import jaxcara as jc
from jaxcara import domains, losses
from tests.support import assert_derivatives, hull_distance, seeded, seeds

KEY, KL, RNG = jax.random.key(0), jc.divergences.KL(), np.random.default_rng(0)
MATCHINGS = np.eye(4)[list(itertools.permutations(range(4)))]


@pytest.mark.parametrize(
    ("divergence", "peer"),
    [
        (None, optax.losses.multiclass_sparsemax_loss),
        (KL, optax.losses.softmax_cross_entropy_with_integer_labels),
    ],
    ids=["sparsemax", "cross-entropy"],
)
def test_on_a_simplex_it_is_optaxs_loss_at_any_scale_and_offset(x64, divergence, peer):
    scales, offsets = np.repeat([[1, 1, 1000, 1000], [0, 1000, 0, -1000]], 12, axis=1)
    scores = np.float32(scales[:, None] * RNG.normal(size=(48, 6)) + offsets[:, None])
    scores[:, 0], labels = scores.max(axis=1) - 0.25, RNG.integers(0, 2, 48)
    masked = np.where(np.arange(6) == 5, -np.inf, scores)
    loss = lambda scores, label: losses.fenchel_young(
        domains.Simplex(6), scores, label, divergence=divergence, strength=0.3
    )
    found = jax.vmap(jax.value_and_grad(loss))(masked, np.eye(6, dtype=np.float32)[labels])
    reference = lambda scores, label: 0.3 * peer(scores[None] / 0.3, label[None])[0]
    values, gradients = jax.vmap(jax.value_and_grad(reference))(np.float64(scores[:, :5]), labels)
    assert found[0].dtype == np.float32
    assert np.all(found[0] >= 0)
    np.testing.assert_allclose(found[0], values, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found[1], np.pad(gradients, ((0, 0), (0, 1))), atol=1e-6)


def test_on_matchings_it_is_sparsemaps_loss():
    scores = np.float32(RNG.normal(size=(5, 4, 4)))
    scores[1], scores[2, 0, 0], scores[3, 0, 1] = 1000 * scores[1], -np.inf, np.nan
    loss = lambda scores: losses.fenchel_young(domains.Birkhoff(4), scores, np.eye(4))
    values, gradients = jax.vmap(jax.value_and_grad(loss))(scores)
    distance = hull_distance(MATCHINGS.reshape(24, 16), scores[0].ravel())
    expected = (np.sum((scores[0] - np.eye(4)) ** 2) - distance**2) / 2
    margin = np.max(np.sum((MATCHINGS - np.eye(4)) * scores[1], axis=(1, 2)))
    np.testing.assert_allclose(values[:4], [expected, margin, np.inf, np.nan], rtol=1e-5)
    prediction = jc.project(domains.Birkhoff(4), scores[4]).point
    np.testing.assert_allclose(gradients[4], prediction - np.eye(4), atol=1e-6)


def test_its_derivatives_reach_everything_and_the_first_needs_no_solve(x64):
    def loss(scores, target, strength, values):
        domain = domains.Permutahedron(values)
        return losses.fenchel_young(domain, scores, target, strength=strength, divergence=KL)

    arguments = RNG.normal(size=4), np.array([1.0, 2, 3, 4]), 0.7, np.array([4.0, 3, 2, 1])
    assert_derivatives(lambda *a: (loss(*a), jax.grad(loss)(*a)), *arguments)
    on_hull = lambda scores: losses.fenchel_young(np.eye(4), scores, np.eye(4)[0])
    assert "linear_solve" not in str(jax.make_jaxpr(jax.grad(on_hull))(arguments[0]))


def test_the_perturbed_oracle_of_two_classes_is_the_normal_distribution():
    def first(lead, scale):
        scores = jnp.stack([lead, 0 * lead, -jnp.inf])
        return losses.perturbed_oracle(domains.Simplex(3), scores, KEY, samples=10**5, scale=scale)

    z = 0.5 / (0.8 * np.sqrt(2))
    share, slope = scipy.stats.norm.cdf(z), scipy.stats.norm.pdf(z) * z
    np.testing.assert_allclose(first(0.5, 0.8), [share, 1 - share, 0], atol=5e-3)
    derivatives = jax.grad(lambda *a: first(*a)[0], (0, 1))(0.5, 0.8)
    np.testing.assert_allclose(derivatives, [slope / 0.5, -slope / 0.8], atol=1e-2)


def test_the_perturbed_loss_has_the_oracle_less_the_target_for_its_gradient():
    domain, scores = domains.Birkhoff(4), np.float32(RNG.normal(size=(4, 4)))
    loss = lambda scores: losses.perturbed_fenchel_young(domain, scores, np.eye(4), KEY, samples=9)
    noisy = scores + np.asarray(jax.random.normal(KEY, (9, 4, 4)))
    expected = np.einsum("sij,mij->sm", noisy, MATCHINGS - np.eye(4)).max(axis=1).mean()
    value, gradient = jax.value_and_grad(loss)(scores)
    assert value == pytest.approx(expected, rel=1e-5)
    mean = losses.perturbed_oracle(domain, scores, KEY, samples=9)
    np.testing.assert_allclose(gradient, mean - np.eye(4), atol=1e-6)


@seeded
@given(seeds)
def test_spo_plus_is_its_definition_and_bounds_the_regret(seed):
    predicted, true = np.random.default_rng(seed).normal(size=(2, 4, 4))
    cost = lambda costs: np.sum(MATCHINGS * costs, axis=(1, 2))
    best = cost(true).argmin()
    expected = cost(true - 2 * predicted).max() + 2 * cost(predicted)[best] - cost(true)[best]
    value, gradient = jax.value_and_grad(losses.spo_plus, 1)(domains.Birkhoff(4), predicted, true)
    assert value == pytest.approx(expected, abs=1e-5)
    assert value >= cost(true)[cost(predicted).argmin()] - cost(true)[best] - 1e-5
    other = MATCHINGS[cost(2 * predicted - true).argmin()]
    np.testing.assert_array_equal(gradient, 2 * (MATCHINGS[best] - other))


@pytest.mark.slow
def test_shortest_paths_are_dijkstras_despite_free_cycles():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5)).to_directed()
    edges, costs = np.array(graph.edges), RNG.integers(-1, 4, (30, 80))
    domain = domains.ShortestPaths(edges, 25, 3, 21)
    for cost, path in zip(costs, np.asarray(jax.vmap(domain.oracle)(costs)), strict=True):
        nx.set_edge_attributes(graph, dict(zip(graph.edges, cost.clip(0), strict=True)), "weight")
        walk = nx.shortest_path(nx.DiGraph(edges[path > 0].tolist()), 3, 21)
        assert len(walk) == path.sum() + 1
        assert cost.clip(0) @ path == nx.dijkstra_path_length(graph, 3, 21)
    assert np.all(jax.vmap(losses.spo_plus, (None, 0, None))(domain, costs, np.ones(80)) >= 0)
    assert np.isnan(losses.spo_plus(domains.ShortestPaths([(1, 0)], 2, 0, 1), [1], [1]))
    with pytest.raises(TypeError, match="negative costs"):
        jc.project(domain, costs[0])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda d: losses.fenchel_young(d, [1, 2], [1, 0, 0]), "target"),
        (lambda d: losses.fenchel_young(d, [1, 2], [1, 0], strength=0), "strength"),
        (lambda d: losses.perturbed_oracle(d, [1, 2], 0), "key"),
        (lambda d: losses.perturbed_oracle(d, [1, 2], KEY, samples=0), "samples"),
        (lambda d: losses.spo_plus(d, [1], [1, 2]), "predicted_costs"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call(domains.Simplex(2))


GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)).to_directed()
ROUTES = np.array(
    [[e in path for e in GRID.edges] for path in nx.all_simple_edge_paths(GRID, 0, 8)]
)


@pytest.mark.slow
@seeded
@given(seeds)
def test_spo_plus_bounds_the_regret_on_a_graph_with_cycles(seed):
    rng, domain = np.random.default_rng(seed), domains.ShortestPaths(np.array(GRID.edges), 9, 0, 8)
    true = np.float32(rng.uniform(0.1, 4, 24))
    predicted = np.float32(rng.choice([0.1, 1, 3]) * rng.uniform(-0.2, 2, 24))
    value, gradient = jax.value_and_grad(losses.spo_plus, 1)(domain, predicted, true)
    best, acted_on = ROUTES[np.argmin(ROUTES @ true)], predicted.clip(0)
    exact = np.max((1.0 * best - ROUTES) @ (2 * acted_on - true))
    regret = true @ (np.asarray(domain.oracle(predicted)) - best)
    assert value >= exact - 1e-4 >= regret - 2e-4
    assert regret < 1e-4 or np.any(gradient != 0)
    assert losses.spo_plus(domain, true, true) == 0


def test_a_target_that_is_proved_outside_gives_nan_and_a_rounded_one_does_not():
    scores, simplex = np.float32([1, 2, 3, 4]), domains.Simplex(4)
    for loss in (losses.fenchel_young, lambda *a: losses.perturbed_fenchel_young(*a, KEY)):
        value, gradient = jax.value_and_grad(loss, 1)(simplex, scores, np.float32([0, 1, 0, 1]))
        assert np.isnan(value)
        np.testing.assert_array_equal(gradient, 0)
    rounded = jnp.asarray(jax.nn.softmax(scores), jnp.bfloat16)
    assert 0 <= losses.fenchel_young(simplex, scores + 100, rounded, divergence=KL) < 0.5


def test_rounding_does_not_make_a_free_cycle_negative():
    domain = domains.ShortestPaths([(0, 1), (1, 2), (2, 1), (2, 3), (1, 3), (0, 2)], 4, 0, 3)
    predicted, true = np.float32([[2.9, 0.5, 1.5, 1.1, 1.8, 1.9], [2.9, 1.3, 2.7, 1.1, 1.8, 1.9]])
    assert losses.spo_plus(domain, predicted, true) == 0


def test_spo_plus_follows_the_true_costs_on_a_curved_domain(x64):
    loss = lambda predicted, true: jc.losses.spo_plus(jc.domains.LpBall(3), predicted, true)
    assert_derivatives(loss, np.array([0.3, 1, -2]), np.array([1, 0.5, 0.2]))


def test_spo_plus_takes_an_oracle_with_a_loop_in_reverse_mode():
    def oracle(direction):
        is_off = lambda v: jnp.abs(v @ v - 1) > 1e-5
        return jax.lax.while_loop(is_off, lambda v: v / jnp.linalg.norm(v), -direction)

    loss = lambda costs: jc.losses.spo_plus(jc.domains.Oracle(oracle), *costs)
    gradient, _ = jax.grad(loss)((jnp.array([1.5, 2]), jnp.array([3.0, 0])))
    np.testing.assert_allclose(gradient, [-2, 2], atol=1e-5)


def test_an_infinite_strength_gives_no_loss():
    scores, target = jnp.array([2.0, 1, 0]), jnp.array([0.0, 0, 1])
    assert np.isnan(jc.losses.fenchel_young(jc.domains.Simplex(3), scores, target, strength=np.inf))
