"""The Euclidean projection onto every domain, with its derivative in the target and in a size."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from jaxcara import domains
from tests.audit.family import Family
from tests.audit.references import nearest, onto_lp_ball, onto_simplex, vertices_of
from tests.test_domains import POLYTOPES, orders

ROWS = np.float32(np.random.default_rng(0).normal(size=(7, 3)))
CUBE = np.array(list(itertools.product([-1, 1], repeat=5)))
COVERS = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 0, 1, 0]])
SHARES = np.float32([0.125, 0.375, 0.5])
MARGINS = np.r_[np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))]


class Set(NamedTuple):
    """A domain as a function of its size, and its vertices or else its projection at size one."""

    domain: Callable
    vertices: np.ndarray | None = None
    project: Callable | None = None
    is_sized: bool = True
    takes_masks: bool = False


def fixed(domain, vertices, takes_masks=False):
    vertices = np.reshape(vertices, (len(vertices), -1)).astype(float)
    return Set(lambda size: domain, vertices, is_sized=False, takes_masks=takes_masks)


def listed(name, takes_masks=False):
    return fixed(POLYTOPES[name][0](), POLYTOPES[name][1], takes_masks)


def sized(domain, name, size):
    return Set(domain, np.array(POLYTOPES[name][1]) / size)


def greedy_vertex(order):
    covered = np.logical_or.accumulate(COVERS[list(order)]) @ np.arange(1, 5)
    return np.diff(covered, prepend=0)[np.argsort(order)]


def onto_spectraplex(y):
    values, vectors = np.linalg.eigh((y + y.T) / 2)
    return vectors * onto_simplex(values) @ vectors.T


def onto_nuclear_ball(y):
    left, values, right = np.linalg.svd(y, full_matrices=False)
    return left * (onto_simplex(values) if values.sum() > 1 else values) @ right


def onto_spectral_ball(y):
    left, values, right = np.linalg.svd(y, full_matrices=False)
    return left * np.minimum(values, 1) @ right


SETS = {
    "Simplex": listed("simplex", takes_masks=True),
    "CappedSimplex": listed("capped", takes_masks=True),
    "Subsets": listed("subsets", takes_masks=True),
    "TruncatedPermutations": fixed(domains.TruncatedPermutations(4, 2), orders([2, 2, 2, 1])),
    "Birkhoff": listed("birkhoff", takes_masks=True),
    "PartitionMatroid": listed("partition"),
    "SpanningTrees": listed("trees", takes_masks=True),
    "Matroid": listed("matroid"),
    "Paths": listed("paths", takes_masks=True),
    "PartialMatchings": fixed(
        domains.PartialMatchings(2, 3),
        vertices_of(np.r_[MARGINS, -np.eye(6)], np.r_[np.ones(5), np.zeros(6)]),
        takes_masks=True,
    ),
    "Permutahedron": sized(
        lambda size: domains.Permutahedron(size * np.float32([2, -1, 2, 5])), "permutahedron", 1
    ),
    "Box": sized(
        lambda size: domains.Box(size * np.float32([0, -1]), size * np.float32([2, 3])), "box", 1
    ),
    "KSparse": sized(lambda size: domains.KSparse(4, 2, size), "ksparse", 3),
    "LpBall 1": sized(lambda size: domains.LpBall(4, 1, size), "l1", 2),
    "LpBall inf": sized(lambda size: domains.LpBall(4, np.inf, size), "linf", 2),
    "LpBall 2": Set(lambda size: domains.LpBall(4, 2, size), None, lambda y: onto_lp_ball(y, 2, 1)),
    "LpBall 3": Set(lambda size: domains.LpBall(4, 3, size), None, lambda y: onto_lp_ball(y, 3, 1)),
    "Spectraplex": Set(lambda size: domains.Spectraplex(3), None, onto_spectraplex, is_sized=False),
    "NuclearBall": Set(lambda size: domains.NuclearBall((2, 3), size), None, onto_nuclear_ball),
    "SpectralBall": Set(lambda size: domains.SpectralBall((2, 3), size), None, onto_spectral_ball),
    "LpBall 1 of matrices": sized(lambda size: domains.LpBall((2, 2), 1, size), "l1", 2),
    "ConvexHull": Set(lambda size: domains.ConvexHull(size * ROWS), np.float64(ROWS)),
    "Oracle": Set(lambda size: domains.Oracle(lambda d: jnp.where(d < 0, size, -size), 5), CUBE),
    "Oracle curved": Set(
        lambda size: domains.Oracle(lambda d: -size * d / jnp.linalg.norm(d), 4),
        project=lambda y: onto_lp_ball(y, 2, 1),
    ),
    "BasePolytope": Set(
        lambda size: domains.BasePolytope(
            jc.submodular.Coverage(COVERS, size * np.float32([1, 2, 3, 4]))
        ),
        np.array([greedy_vertex(order) for order in orders(range(4))]),
    ),
    "Transport": Set(
        lambda size: domains.Transport(size * np.float32([0.25, 0.75]), size * SHARES),
        vertices_of(-np.eye(6), np.zeros(6), MARGINS[:4], np.r_[0.25, 0.75, SHARES[:2]]),
    ),
    "Polyhedron": Set(
        lambda size: domains.Polyhedron(ROWS, size, lower=-size, upper=size),
        vertices_of(np.r_[ROWS, np.eye(3), -np.eye(3)], np.ones(13)),
    ),
    "Product": Set(
        lambda size: domains.Product(size * ROWS[:4], domains.Box(0, size[None])),
        np.array([[*row, end] for row in ROWS[:4] for end in (0, 1)], float),
    ),
    "Stack": Set(
        lambda size: domains.Stack(size * ROWS[:4], 2),
        np.array([[*first, *second] for first in ROWS[:4] for second in ROWS[:4]], float),
    ),
    "MinkowskiSum": Set(
        lambda size: domains.MinkowskiSum(
            domains.Stack(
                jax.vmap(domains.ConvexHull)(size * ROWS[:6].reshape(2, 3, 3)), 2, batched=True
            )
        ),
        np.array([first + second for first in np.float64(ROWS[:3]) for second in ROWS[3:6]]),
    ),
    "Union": Set(
        lambda size: domains.Union(size * ROWS[:3], domains.LpBall(3, np.inf, size)),
        np.r_[ROWS[:3], CUBE[:8, 2:]],
    ),
}


def family(domain, vertices, project, is_sized, takes_masks):
    shape = domain(jnp.float32(1)).point_shape
    centre = np.zeros(shape) if vertices is None else vertices.mean(axis=0).reshape(shape)
    width = 1 if vertices is None else np.ptp(vertices, axis=0).max()

    def make(rng, kind):
        noise, size = width * rng.normal(size=shape), {"tiny": 1e-10, "huge": 1e10}.get(kind, 1)
        y = centre + {"inside": 0.01, "sharp": 100}.get(kind, 0.5) * noise
        y = {"offset": y + 1000, "ties": np.round(2 * y) / 2}.get(kind, y)
        if kind == "masks":
            y.flat[1] = -np.inf
        return size * y, size

    def solve(y, size):
        solution = jc.project(domain(size), y)
        return solution, solution.point

    def reference(y, size):
        if vertices is None:
            return size * project(y / size)
        masked = y.ravel() == -np.inf
        allowed = vertices[np.all(np.abs(vertices[:, masked]) < 1e-12, axis=1)]
        return size * nearest(allowed, np.where(masked, 0, y.ravel() / size)).reshape(shape)

    kinds = ("plain", "inside", "ties", "sharp", "offset")
    kinds += ("tiny", "huge") * is_sized + ("masks",) * takes_masks
    moving = (0, 1) if is_sized else (0,)
    return Family(make, solve, reference, kinds, moving, lambda _, y, size: width * size)


FAMILIES = {name: family(*entry) for name, entry in SETS.items()}
