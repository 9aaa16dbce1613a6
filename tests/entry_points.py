"""Every solver as a function of one 6 x 4 table, with an independent reference for its optimum.

With one shape for all, each solver compiles once, however many tables it is given.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from jaxcara import domains, problems, submodular
from tests.support import hull_distance, solve_cvxpy

EDGES = np.array([(0, 1), (1, 2), (2, 3), (0, 2)])
MASKS = np.array(list(itertools.product([False, True], repeat=4)))
COVERS = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [1, 0, 1, 0]])
SIDES = np.array([0, 1, 0, 1, 0, 1]) == 1


class Entry(NamedTuple):
    solve: Callable  # from a table to a `Solution`
    optimum: Callable
    degree: int  # the power of the table's scale in the optimum
    ignores_shifts: bool = False
    rtol: float = 1e-4


def distribution(n):
    x = cp.Variable(n, nonneg=True)
    return x, [cp.sum(x) == 1]


def cut_values(table):
    return (MASKS[:, EDGES[:, 0]] != MASKS[:, EDGES[:, 1]]) @ np.abs(table[1])


def coverage_projection(table):
    x, values = cp.Variable(4), (MASKS @ COVERS > 0) @ np.abs(table[1])
    constraints = [1.0 * MASKS @ x <= values, cp.sum(x) == values[-1]]
    return solve_cvxpy(cp.sum_squares(x - table[0]) / 2, constraints)


def least_over_simplex(objective):
    def optimum(table):
        x, constraints = distribution(4)
        return solve_cvxpy(objective(table @ x), constraints)

    return optimum


def class_distance(table, p):
    (u, first), (v, second) = distribution(3), distribution(3)
    difference = table[SIDES].T @ u - table[~SIDES].T @ v
    return solve_cvxpy(cp.norm(difference, p), first + second)


def mean_distance(table):
    x = cp.Variable(4)
    return solve_cvxpy(sum(cp.norm(x - row) for row in table) / 6, [])


def covariance(table):
    return jnp.matmul(table.T, table) if table.dtype == np.float32 else table.T @ table


def penalised_variance(table):
    u = cp.Variable((4, 4), PSD=True)
    penalty = np.trace(covariance(table)) / 50
    return solve_cvxpy(
        penalty * cp.sum(cp.abs(u)) - cp.trace(covariance(table) @ u), [cp.trace(u) == 1]
    )


def squared_distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def half_square(distance):
    return lambda table: distance(table) ** 2 / 2


def from_first_row(table):
    return hull_distance(table[1:], table[0])


def box(table):
    xp = jnp if isinstance(table, jax.Array) else np  # the reference stays in float64
    return xp.minimum(table[1], table[2]), xp.maximum(table[1], table[2])


ENTRIES = {
    "caratheodory": Entry(
        lambda a: jc.caratheodory(a[1:], a[0], max_atoms=5), from_first_row, 1, True
    ),
    "project onto a permutahedron": Entry(
        lambda a: jc.project(domains.Permutahedron(a[1]), a[0]),
        half_square(lambda a: hull_distance(list(itertools.permutations(a[1])), a[0])),
        2,
    ),
    "project onto a base polytope": Entry(
        lambda a: jc.project(submodular.Coverage(COVERS, abs(a[1])), a[0]), coverage_projection, 2
    ),
    "minimize over a box": Entry(
        lambda a: jc.minimize(squared_distance, domains.Box(*box(a)), (a[0],)),
        half_square(lambda a: np.linalg.norm(a[0] - np.clip(a[0], *box(a)))),
        2,
        True,
    ),
    "minimize over a hull": Entry(
        lambda a: jc.minimize(squared_distance, a[1:], (a[0],)), half_square(from_first_row), 2
    ),
    "minimize_nonsmooth": Entry(
        lambda a: jc.minimize_nonsmooth(jc.objectives.L1(a), domains.Simplex(4)),
        least_over_simplex(cp.norm1),
        1,
    ),
    "minimize_submodular": Entry(
        lambda a: jc.minimize_submodular(submodular.Cut(EDGES, abs(a[1]), a[0])),
        lambda a: np.min(cut_values(a) + MASKS @ a[0]),
        1,
    ),
    "nu_svm": Entry(
        lambda a: jc.svm.nu_svm(a, SIDES, nu=1 / 3, kernel=jc.svm.Linear()).solution,
        half_square(lambda a: class_distance(a, 2)),
        2,
        True,
    ),
    "l1_svm": Entry(
        lambda a: jc.svm.l1_svm(a, SIDES).solution,
        lambda a: class_distance(a, "inf"),
        1,
        True,
        2e-3,
    ),
    "geometric_median": Entry(problems.geometric_median, mean_distance, 1, True),
    "matrix_game": Entry(lambda a: problems.matrix_game(a).solution, least_over_simplex(cp.max), 1),
    "balanced_development": Entry(
        lambda a: problems.balanced_development(abs(a), 1).solution,
        lambda a: least_over_simplex(cp.max)(abs(a)),
        1,
    ),
    "multiway_cut": Entry(
        lambda a: problems.multiway_cut(EDGES, abs(a[1]), [0, -1, -1, 1]).solution,
        lambda a: np.min(cut_values(a)[MASKS[:, 0] != MASKS[:, 3]]),
        1,
        rtol=2e-3,
    ),
    "sparse_pca": Entry(
        lambda a: problems.sparse_pca(covariance(a), covariance(a).trace() / 50).solution,
        penalised_variance,
        2,
    ),
}
