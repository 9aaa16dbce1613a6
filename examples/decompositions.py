"""Three classical roundings, each a call of `jc.caratheodory` on a different polytope.

Usage: python examples/decompositions.py [folder with apa_1980_rankings.csv and olm500.mtx]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import scipy.io

import jaxcara as jc


def election_marginals(path):
    """The share of ballots that gave each candidate each rank (APA 1980; Diaconis 1988)."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, dtype=int)
    return np.tensordot(table[:, -1], np.eye(5)[table[:, :5] - 1], 1) / table[:, -1].sum()


def balanced_magnitudes(path):
    """A sparse matrix's magnitudes, scaled to be nearly doubly stochastic by Sinkhorn's method."""
    matrix = abs(scipy.io.mmread(path, spmatrix=False)).tocsr()
    rows = np.ones(matrix.shape[0])
    for _ in range(20_000):
        columns = 1 / (matrix.T @ rows)
        rows = 1 / (matrix @ columns)
    return rows[:, None] * matrix.toarray() * columns


def birkhoff_von_neumann(matrix, error):
    """A lottery over permutations whose mean is within a relative `error` of the matrix."""
    tol = error * np.sqrt((matrix * matrix).sum())  # the matrix may be a sparse array
    return jc.caratheodory(jc.domains.Birkhoff(matrix.shape[0]), matrix, max_atoms=500, tol=tol)


def spanning_tree_lottery(graph):
    """Trees that hold each edge as often as a uniformly random spanning tree does."""
    incidence = nx.incidence_matrix(graph, oriented=True).toarray()
    marginals = np.diag(np.linalg.pinv(incidence, rcond=1e-10) @ incidence)  # effective resistances
    trees = jc.domains.SpanningTrees(graph.edges, len(graph))
    return marginals, jc.caratheodory(trees, marginals, max_atoms=len(marginals), tol=1e-4)


def route(graph, pairs, key):
    """Raghavan and Thompson's rounding: one path for each pair, drawn from its electrical flow."""
    incidence = nx.incidence_matrix(graph, oriented=True).toarray()
    supplies = np.eye(len(graph))[pairs[:, 1]] - np.eye(len(graph))[pairs[:, 0]]
    currents = supplies @ np.linalg.pinv(incidence, rcond=1e-10).T
    edges = np.array([*graph.edges, *[edge[::-1] for edge in graph.edges]])
    flows = np.maximum(np.hstack([currents, -currents]), 0)  # downhill, so without cycles

    def strip(flow, pair):
        paths = jc.domains.Paths(edges, len(graph), *pair, allowed=flow > 1e-9)
        return jc.caratheodory(paths, flow, max_atoms=len(edges) // 2, tol=1e-4)

    solutions = jax.vmap(strip)(jnp.asarray(flows), pairs)
    return flows, solutions, solutions.sample(key, (1000,))


def main(folder=None):
    graph = nx.karate_club_graph()
    print("Spanning trees of the karate club:", spanning_tree_lottery(graph)[1].check())
    pairs = np.array([[0, 33], [16, 26], [4, 29], [11, 24]])
    flows, solutions, draws = route(graph, pairs, jax.random.key(0))
    print("Paths for four commodities:", solutions.check())
    congestion = draws.sum(axis=0).max(axis=1)
    print(f"  worst edge load: {flows.sum(axis=0).max():.2f} split, {congestion.min():.0f} unsplit")
    if folder is not None:
        election = election_marginals(Path(folder) / "apa_1980_rankings.csv")
        print("Rankings in the APA election:", birkhoff_von_neumann(election, 1e-5).check())
        matrix = balanced_magnitudes(Path(folder) / "olm500.mtx")
        print("Permutations in olm500:", birkhoff_von_neumann(matrix, 1e-2).check())


if __name__ == "__main__":
    main(*sys.argv[1:])
