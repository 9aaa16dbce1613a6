"""Every oracle against brute force or SciPy, and every projection against its optimality test."""

import itertools

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains
from tests.support import statuses

GRAPH = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4), (1, 3), (0, 1)]
VECTORS = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1], [2, 0, 0]], float)


def masks(n, keep):
    return [m for m in map(np.array, itertools.product([0, 1], repeat=n)) if keep(m)]


def orders(values):
    return list(itertools.permutations(values))


def subgraph(mask):
    graph = nx.MultiGraph([edge for edge, used in zip(GRAPH, mask, strict=True) if used])
    graph.add_nodes_from(range(5))
    return graph


def is_path(mask):
    supply = np.zeros(5)
    np.add.at(supply, np.array(GRAPH)[mask > 0], [1, -1])
    return supply.tolist() == [1, 0, 0, 0, -1]


def independent(mask):
    return jnp.linalg.matrix_rank(VECTORS * mask[:, None]) == mask.sum()


SIGNS = np.array(list(itertools.product([-1, 0, 1], repeat=4)))
POLYTOPES = {
    "simplex": (lambda: domains.Simplex(4), np.eye(4)),
    "capped": (lambda: domains.CappedSimplex(4, 0.4), orders([0.4, 0.4, 0.2, 0])),
    "subsets": (lambda: domains.Subsets(4, 2), orders([1, 1, 0, 0])),
    "permutahedron": (lambda: domains.Permutahedron([2, -1, 2, 5]), orders([2, -1, 2, 5])),
    "box": (lambda: domains.Box([0, -1], [2, 3]), list(itertools.product([0, 2], [-1, 3]))),
    "l1": (lambda: domains.LpBall(4, 1, 2), 2 * SIGNS[np.abs(SIGNS).sum(1) == 1]),
    "linf": (lambda: domains.LpBall(4, np.inf, 2), 2 * SIGNS[np.abs(SIGNS).sum(1) == 4]),
    "ksparse": (lambda: domains.KSparse(4, 2, 3), 3 * SIGNS[np.abs(SIGNS).sum(1) == 2]),
    "birkhoff": (lambda: domains.Birkhoff(4), orders(np.eye(4))),
    "partition": (
        lambda: domains.PartitionMatroid([1, 0, 1, 1, 0], [1, 2]),
        masks(5, lambda m: (m[[1, 4]].sum(), m.sum()) == (1, 3)),
    ),
    "trees": (lambda: domains.SpanningTrees(GRAPH, 5), masks(8, lambda m: nx.is_tree(subgraph(m)))),
    "matroid": (
        lambda: domains.Matroid(independent, 5),
        masks(5, lambda m: m.sum() == 3 and np.linalg.det(VECTORS[m > 0]) != 0),
    ),
    "paths": (lambda: domains.Paths(GRAPH, 5, 0, 4), masks(8, is_path)),
    "product": (
        lambda: domains.Product(domains.Simplex(2), domains.Box([3], [4])),
        [[1, 0, 3], [1, 0, 4], [0, 1, 3], [0, 1, 4]],
    ),
}


def directions(shape):
    rng = np.random.default_rng(0)
    return np.float32(
        [*rng.normal(size=(20, *shape)), *rng.integers(-1, 2, (10, *shape)), np.zeros(shape)]
    )


def flat(stack):
    return np.asarray(stack).reshape(len(stack), -1)


def check_atoms(domain, costs, vertices):
    """The compact form agrees with the vertices that it stands for."""
    atoms, weights = jax.vmap(domain.best_atom)(costs), jnp.linspace(-1, 2, len(costs))
    np.testing.assert_allclose(
        domain.combine(atoms, weights), np.tensordot(weights, vertices, 1), atol=1e-4
    )
    np.testing.assert_allclose(
        domain.inner(atoms, weights < 9, jnp.asarray(costs[0])),
        flat(vertices) @ costs[0].ravel(),
        atol=1e-4,
    )


def check_projection(domain, costs):
    if domain.can_project(jc.divergences.Euclidean()):
        solutions = jax.vmap(lambda y: jc.project(domain, y))(2 * costs).check()
        assert np.all(solutions.gap < 1e-4)
        return solutions.point
    return None


@pytest.mark.parametrize("name", POLYTOPES)
def test_polytopes_against_their_vertices(name):
    domain, vertices = POLYTOPES[name][0](), flat(np.array(POLYTOPES[name][1], float))
    costs = directions(domain.point_shape)
    found = jax.jit(jax.vmap(domain.oracle))(costs)
    assert np.all(np.abs(flat(found)[:, None] - vertices).max(axis=2).min(axis=1) < 1e-6)
    np.testing.assert_allclose(
        np.sum(flat(found * costs), axis=1), np.min(flat(costs) @ vertices.T, axis=1), atol=1e-5
    )
    if isinstance(domain, domains.CompactDomain):
        check_atoms(domain, costs, found)
    if (points := check_projection(domain, costs)) is not None:
        # A point is in the hull if no direction separates it from the vertices.
        normals = np.vstack(
            [
                np.random.default_rng(1).normal(size=(500, points.shape[1])),
                SIGNS[:, : points.shape[1]],
            ]
        )
        assert np.all(points @ normals.T <= np.max(vertices @ normals.T, axis=0)[None] + 1e-5)


@pytest.mark.parametrize("p", [1.01, 1.5, 2, 64])
def test_round_balls_attain_the_dual_norm_at_any_scale(p):
    costs = directions((5,))
    for scale in (1e-20, 1e20):
        found = np.asarray(jax.vmap(domains.LpBall(5, p, 3).oracle)(costs * scale), float)
        np.testing.assert_allclose(np.linalg.norm(found, p, axis=1), 3, rtol=1e-4)
        np.testing.assert_allclose(
            np.sum(found * costs, axis=1),
            -3 * np.linalg.norm(costs.astype(float), p / (p - 1), axis=1),
            rtol=1e-4,
        )


def test_spectral_domains():
    costs = directions((4, 4))
    found = jax.vmap(domains.Spectraplex(4).oracle)(costs)
    least = np.linalg.eigvalsh(costs + costs.transpose(0, 2, 1))[:, 0] / 2
    np.testing.assert_allclose(np.sum(flat(found * costs), axis=1), least, atol=1e-5)
    check_atoms(domains.Spectraplex(4), costs, found)
    values = np.linalg.eigvalsh(check_projection(domains.Spectraplex(4), costs))
    np.testing.assert_allclose(np.abs(values).sum(axis=1), 1, atol=1e-5)

    ball, costs = domains.NuclearBall((3, 5), 2), directions((3, 5))
    found = jax.vmap(ball.oracle)(costs)
    np.testing.assert_allclose(
        np.sum(flat(found * costs), axis=1), -2 * np.linalg.norm(costs, 2, axis=(1, 2)), atol=1e-5
    )
    check_atoms(ball, costs, found)
    assert np.all(np.linalg.norm(check_projection(ball, costs), "nuc", axis=(1, 2)) < 2 + 1e-5)
    assert statuses(jc.project(ball, np.full((3, 5), -np.inf))) == ["INVALID_INPUT"]


def test_a_cycle_is_refused_and_can_be_cancelled():
    edges, flow = [(0, 1), (1, 2), (2, 1), (2, 3), (3, 3), (3, 0)], [1.25, 2, 0.75, 1.25, 7, 0.25]
    with pytest.raises(ValueError, match="cancel_cycles"):
        domains.Paths(edges, 4, 0, 3)
    acyclic = domains.cancel_cycles(edges, flow)
    np.testing.assert_array_equal(acyclic, [1, 1, 0, 1, 0, 0])
    strip = lambda sink, allowed: jc.caratheodory(
        domains.Paths(edges, 4, 0, sink, allowed), acyclic, max_atoms=2
    )
    allowed = np.array([acyclic > 0, np.ones(6, bool), np.arange(6) < 1, acyclic > 0])
    solutions = jax.vmap(strip)(np.array([3, 3, 3, 9]), allowed)
    assert statuses(solutions) == ["SUCCESS", "INVALID_INPUT", "INFEASIBLE", "INVALID_INPUT"]


def test_empty_domains_are_infeasible():
    assert statuses(jc.project(domains.SpanningTrees([(0, 1), (2, 3)], 4), np.ones(2))) == [
        "INFEASIBLE"
    ]
    assert statuses(jc.project(domains.Box([0, 2], [1, 1]), np.ones(2))) == ["INFEASIBLE"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: domains.Simplex(0), "`n`"),
        (lambda: domains.CappedSimplex(4, 0.2), "`cap`"),
        (lambda: domains.Subsets(3, 4), "`k`"),
        (lambda: domains.LpBall(3, 0.5), "`p`"),
        (lambda: domains.LpBall(3, 2, -1), "`radius`"),
        (lambda: domains.Box([0, 0], [1, 1, 1]), "`lower` and `upper`"),
        (lambda: domains.NuclearBall((3,)), "`shape`"),
        (lambda: domains.SpanningTrees([(0, 5)], 3), "`edges`"),
        (lambda: domains.Paths([(0, 1)], 2, 0, 2), "`sink`"),
        (lambda: domains.Product(domains.Box(0, 1)), "`domains`"),
    ],
)
def test_wrong_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
