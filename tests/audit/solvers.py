"""The solvers on awkward matrices. Each gives a fit, which is differentiated in a vector."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from scipy.special import softmax

import jaxcara as jc
from jaxcara import domains
from tests.audit.family import Family
from tests.audit.references import nearest

ROWS, COLUMNS = 30, 9
PERMUTATIONS = np.eye(3)[list(itertools.permutations(range(3)))].reshape(6, 9)
SPOILERS = {
    "plain": lambda a, rng: a,
    "columns": lambda a, rng: a * rng.permutation(np.logspace(-3, 3, a.shape[1])),
    "collinear": lambda a, rng: a * np.logspace(0, -4, a.shape[1]) @ rotation(a.shape[1], rng),
    "twins": lambda a, rng: np.r_[a[: ROWS // 2], a[: ROWS // 2] + 1e-4 * a[ROWS // 2 :]],
    "offset": lambda a, rng: a + 1000,
    "sharp": lambda a, rng: 100 * a,
}


def family(target, solve, reference, kinds=tuple(SPOILERS)):
    """The functions take a matrix, and then a generator or the vector that `target` makes."""

    def make(rng, kind):
        matrix = SPOILERS[kind](rng.normal(size=(ROWS, COLUMNS)), rng)
        return target(matrix, rng), matrix

    size = lambda fit, *_: np.linalg.norm(fit - fit.mean())
    return Family(make, lambda b, a: solve(a, b), lambda b, a: reference(a, b), kinds, size=size)


def rotation(n, rng):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def response(vertices):
    """Makes noisy observations of a point of the hull of some vertices."""

    def target(matrix, rng):
        clean = matrix @ (rng.dirichlet(np.full(len(vertices), 0.3)) @ vertices)
        return clean + 0.3 * clean.std() * rng.normal(size=len(clean))

    return target


def least_squares(domain, vertices):
    def solve(matrix, observed):
        solution = jc.minimize(lambda x: jnp.sum((matrix @ x.ravel() - observed) ** 2), domain)
        return solution, matrix @ solution.point.ravel()

    return family(response(vertices), solve, lambda a, b: nearest(vertices @ a.T, b))


def hull(points, target):
    solution = jc.project(points, target)
    return solution, solution.point


def deviations(matrix, observed):
    solution = jc.minimize_nonsmooth(jc.objectives.L1(matrix, -observed), domains.Simplex(COLUMNS))
    return solution, matrix @ solution.point


def least_deviations(matrix, observed):
    level, unit, eye = matrix.mean(), matrix.std(), np.eye(ROWS)
    system = np.r_[
        np.c_[(matrix - level) / unit, eye, -eye], [np.arange(COLUMNS + 2 * ROWS) < COLUMNS]
    ]
    costs = np.r_[np.zeros(COLUMNS), np.ones(2 * ROWS)]
    return (
        matrix @ linprog(costs, A_eq=system, b_eq=np.r_[(observed - level) / unit, 1]).x[:COLUMNS]
    )


def entropy(matrix, scores):
    loss = lambda x: jnp.sum(jax.scipy.special.xlogy(x, x)) - scores @ x
    solution = jc.minimize(loss, domains.Simplex(COLUMNS))
    return solution, solution.point


def task_gradients(solver):
    """The shortest combination of some rows, whose lengths span a range."""

    def make(rng, kind):
        lengths = rng.permutation(np.logspace(0, {"plain": 0, "1e4": 4, "1e8": 8}[kind], 6))
        return np.zeros(ROWS), lengths[:, None] * rng.normal(size=(6, ROWS))

    def solve(target, rows):
        solution = solver(rows, target)
        return solution, solution.point

    return Family(make, solve, lambda y, rows: nearest(rows, y), ("plain", "1e4", "1e8"))


def equilibrium():
    """Two trips on Braess's network, with link times of t + x. That makes it a projection of −t."""
    edges = [(0, 3), (3, 2), (0, 1), (1, 2), (3, 1), (1, 3)]
    routes = [[0, 1], [2, 3], [0, 4, 3], [2, 5, 1]], [[3], [5, 1]]
    first, second = (np.array([np.isin(range(6), route) for route in trip]) for trip in routes)

    def make(rng, kind):
        size = {"tiny": 1e-10, "huge": 1e10}.get(kind, 1)
        return size * rng.uniform(0, 1, 6), size * rng.uniform(1, 3, 2)

    def solve(times, trips):
        flows = domains.Flows(edges, 4, jnp.zeros((3, 3), trips.dtype).at[:2, 2].set(trips))
        solution = jc.minimize(lambda x: jnp.sum(times * x + x**2 / 2), flows)
        return solution, solution.point

    def reference(times, trips):
        vertices = np.array([trips[0] * a + trips[1] * b for a in first for b in second])
        return trips[0] * nearest(vertices / trips[0], -times / trips[0])

    return Family(make, solve, reference, ("plain", "tiny", "huge"), (0, 1))


FAMILIES = {
    "minimize on Flows": equilibrium(),
    "minimize on a simplex": least_squares(domains.Simplex(COLUMNS), np.eye(COLUMNS)),
    "minimize on matchings": least_squares(domains.Birkhoff(3), PERMUTATIONS),
    "minimize by an oracle": least_squares(
        domains.Oracle(domains.Birkhoff(3).oracle, (3, 3)), PERMUTATIONS
    ),
    "minimize an entropy": family(
        lambda a, rng: 5 * a[0], entropy, lambda a, b: softmax(b), ("plain", "collinear", "offset")
    ),
    "project onto a hull": family(
        lambda a, rng: a.mean(0) + rng.normal(size=ROWS) @ (a - a.mean(0)) / 3, hull, nearest
    ),
    "minimize_nonsmooth": family(
        response(np.eye(COLUMNS)), deviations, least_deviations, ("plain", "columns", "offset")
    ),
    "project onto unequal rows": task_gradients(jc.project),
    "caratheodory on unequal rows": task_gradients(lambda *a: jc.caratheodory(*a, max_atoms=6)),
    "minimize on unequal rows": task_gradients(
        lambda rows, y: jc.minimize(lambda x: jnp.sum((x - y) ** 2), rows)
    ),
}
