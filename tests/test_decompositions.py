"""Birkhoff-von Neumann decompositions, matroid rounding and path stripping."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse

import jaxcara as jc
from examples import decompositions
from jaxcara import domains
from jaxcara.primitives.bottleneck import bottleneck
from tests.support import assert_decomposes, data_file, statuses


def test_the_election_is_a_lottery_over_at_most_seventeen_rankings():
    marginals = decompositions.election_marginals(data_file("apa_1980_rankings.csv"))
    solution = decompositions.birkhoff_von_neumann(marginals, 1e-5).check()
    assert solution.support <= 17
    assert_decomposes(solution, lambda columns: np.eye(5)[columns])
    np.testing.assert_allclose(solution.point, marginals, atol=1e-5)


def test_olm500_needs_few_permutations():
    matrix = decompositions.balanced_magnitudes(data_file("olm500.mtx"))
    solution = decompositions.birkhoff_von_neumann(matrix, 1e-4).check()
    assert np.linalg.norm(solution.point - matrix) <= 1e-4 * np.linalg.norm(matrix)
    assert solution.support <= 14
    assert not solution.point[matrix == 0].any()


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


@pytest.mark.slow
def test_sampled_paths_average_to_each_commoditys_flow():
    pairs = np.array([[0, 33], [16, 26]])
    flows, solutions, draws = decompositions.route(nx.karate_club_graph(), pairs, jax.random.key(0))
    assert statuses(solutions) == [jc.Status.SUCCESS.name] * 2
    assert set(np.unique(draws)) == {0, 1}
    np.testing.assert_allclose(draws.mean(axis=1), flows, atol=0.06)


def doubly_stochastic(rng, n, count):
    orders = [rng.permutation(n) for _ in range(count)]
    return np.tensordot(rng.dirichlet(np.ones(count)), np.eye(n)[orders], 1)


def test_the_bottleneck_is_the_best_of_all_permutations_and_breaks_its_ties(path):
    rng = np.random.default_rng(0)
    matrices = np.float32(rng.integers(0, 9, (60, 5, 5)) * (rng.random((60, 5, 5)) < 0.7))
    orders = np.array(list(itertools.permutations(range(5))))
    for matrix, columns in zip(matrices, jax.vmap(bottleneck)(matrices), strict=True):
        entries, found = matrix[np.arange(5), orders], matrix[np.arange(5), columns]
        assert sorted(columns) == list(range(5))
        least = found.min()
        assert least == entries.min(axis=1).max()
        if least > 0:
            cost = lambda x, least=least: np.sum(least / x * (1 - least / x), axis=-1)
            assert cost(found) == pytest.approx(cost(entries[entries.min(1) == least]).min())


EDGES = list(itertools.combinations(range(7), 2))
FACES = {
    "birkhoff": (domains.Birkhoff(9), {}),
    "birkhoff by mirror descent": (domains.Birkhoff(9), {"method": jc.methods.MirrorDescent()}),
    "paths": (domains.Paths(EDGES, 7, 0, 6), {}),
    "trees": (domains.SpanningTrees(EDGES, 7), {"p": 4}),
    "product": (domains.Product(domains.Subsets(9, 3), domains.Birkhoff(4)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FACES)
def test_atoms_avoid_the_zeros_of_a_target_inside(name):
    (domain, options), rng = FACES[name], np.random.default_rng(0)
    directions = np.float32(rng.normal(size=(16, 4, *domain.point_shape)))
    vertices = jax.jit(jax.vmap(jax.vmap(domain.oracle)))(directions)
    targets = np.einsum("bk,bk...->b...", rng.dirichlet(np.ones(4), 16), vertices)
    targets[-1] = np.where(targets[-1] > 0, -directions[0, 0], 0)  # which is outside
    solutions = jax.vmap(lambda y: jc.caratheodory(domain, y, max_atoms=30, **options))(targets)
    assert not np.any(solutions.check().point[:-1][targets[:-1] == 0])
    assert np.any(solutions.point[-1][targets[-1] == 0])
    if "method" not in options:
        assert np.max(solutions.value[:-1]) < 1e-5
        assert solutions.gap[-1] < 1e-3 * solutions.value[-1]


@pytest.mark.slow
def test_a_sparse_target_needs_no_more_permutations_than_made_it():
    matrix = doubly_stochastic(np.random.default_rng(0), 200, 6)
    solution = decompositions.birkhoff_von_neumann(scipy.sparse.csr_array(matrix), 1e-5).check()
    assert solution.support == 6
