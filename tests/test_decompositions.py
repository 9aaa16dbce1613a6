"""Birkhoff-von Neumann decompositions, matroid rounding and path stripping."""

import jax
import networkx as nx
import numpy as np

import jaxcara as jc
from examples import decompositions
from tests.support import assert_decomposes, data_file, statuses


def test_the_election_is_a_lottery_over_at_most_seventeen_rankings():
    marginals = decompositions.election_marginals(data_file("apa_1980_rankings.csv"))
    solution = decompositions.birkhoff_von_neumann(marginals, 1e-5).check()
    assert solution.support <= 17
    assert_decomposes(solution, lambda columns: np.eye(5)[columns])
    np.testing.assert_allclose(solution.point, marginals, atol=1e-5)


def test_olm500_needs_few_permutations():
    matrix = decompositions.balanced_magnitudes(data_file("olm500.mtx"))
    solution = decompositions.birkhoff_von_neumann(matrix, 1e-2).check()
    assert np.linalg.norm(solution.point - matrix) <= 1e-2 * np.linalg.norm(matrix)
    assert solution.support < 100


def test_sums_that_are_slightly_off_end_with_their_residual():
    matrix = np.full((5, 5), 0.2) + 1e-7 * np.random.default_rng(0).normal(size=(5, 5))
    assert decompositions.birkhoff_von_neumann(matrix, 1e-5).check().value < 1e-6
    far = decompositions.birkhoff_von_neumann(matrix * 1.01, 1e-5)
    assert statuses(far) == ["INFEASIBLE"]
    np.testing.assert_allclose([far.value, far.value - far.gap], 0.01, rtol=1e-2)


def test_trees_keep_the_marginals():
    graph = nx.karate_club_graph()
    marginals, solution = decompositions.spanning_tree_lottery(graph)
    np.testing.assert_allclose(solution.check().point, marginals, atol=1e-4)
    trees = np.asarray(solution.sample(jax.random.key(0), (20,))) > 0
    assert all(
        nx.is_tree(nx.Graph(np.array(graph.edges)[tree].tolist())) and tree.sum() == 33
        for tree in trees
    )


def test_sampled_paths_average_to_each_commoditys_flow():
    pairs = np.array([[0, 33], [16, 26]])
    flows, solutions, draws = decompositions.route(nx.karate_club_graph(), pairs, jax.random.key(0))
    assert statuses(solutions) == [jc.Status.SUCCESS.name] * 2
    assert set(np.unique(draws)) == {0, 1}
    np.testing.assert_allclose(draws.mean(axis=1), flows, atol=0.06)
