"""Default float32 answers and gradients on awkward data, against float64 references.

`test_audit.py` runs this in a process of its own, where XLA optimises as it does for users.
It prints, for each family and kind of data, the status and errors of every instance.
"""

import itertools
import json
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog, nnls
from scipy.special import softmax

import jaxcara as jc
from jaxcara import domains

ROWS, COLUMNS, INSTANCES = 30, 9, 4
PERMUTATIONS = np.eye(3)[list(itertools.permutations(range(3)))].reshape(6, 9)
SPOILERS = {
    "plain": lambda a, rng: a,
    "columns": lambda a, rng: a * rng.permutation(np.logspace(-3, 3, a.shape[1])),
    "collinear": lambda a, rng: a * np.logspace(0, -4, a.shape[1]) @ rotation(a.shape[1], rng),
    "twins": lambda a, rng: np.r_[a[: ROWS // 2], a[: ROWS // 2] + 1e-4 * a[ROWS // 2 :]],
    "offset": lambda a, rng: a + 1000,
    "sharp": lambda a, rng: 100 * a,
}


class Family(NamedTuple):
    """A map from a matrix and a vector to a fit. Its gradient is taken in the vector."""

    target: Any  # makes the vector for a matrix
    solve: Any  # gives the solution and the fit
    reference: Any  # gives the fit
    kinds: tuple = tuple(SPOILERS)


def rotation(n, rng):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def nearest(points, target):
    """The projection onto a hull. With the target at the origin, the weights' sum is free."""
    offsets = (points - target).T
    system = np.r_[offsets / np.abs(offsets).max(), np.ones((1, len(points)))]
    weights = nnls(system, np.eye(len(system))[-1], maxiter=10_000)[0]
    return target + offsets @ weights / weights.sum()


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

    return Family(response(vertices), solve, lambda a, b: nearest(vertices @ a.T, b))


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


FAMILIES = {
    "simplex": least_squares(domains.Simplex(COLUMNS), np.eye(COLUMNS)),
    "birkhoff": least_squares(domains.Birkhoff(3), PERMUTATIONS),
    "hull": Family(
        lambda a, rng: a.mean(0) + rng.normal(size=ROWS) @ (a - a.mean(0)) / 3, hull, nearest
    ),
    "deviations": Family(
        response(np.eye(COLUMNS)), deviations, least_deviations, ("plain", "columns", "offset")
    ),
    "softmax": Family(
        lambda a, rng: 5 * a[0], entropy, lambda a, b: softmax(b), ("plain", "collinear", "offset")
    ),
}


def errors(family, matrix, target, direction, fit, slope):
    """The errors of the fit and of its derivative along a direction, relative to their sizes."""
    at = lambda t: family.reference(matrix, target + t * direction)
    step, size = 1e-6 * np.std(target), np.linalg.norm(at(0) - at(0).mean())
    expected = (at(step) - at(-step)) / (2 * step)
    floor = 1e-2 * np.linalg.norm(direction)
    return (
        np.linalg.norm(fit - at(0)) / size,
        np.linalg.norm(slope - expected) / max(np.linalg.norm(expected), floor),
    )


def run(family):
    def solve(matrix, target, direction):
        fitted = lambda target: family.solve(matrix, target)[::-1]
        fit, slope, solution = jax.jvp(fitted, (target,), (direction,), has_aux=True)
        return solution.status, fit, slope

    batched, rng, rows = jax.jit(jax.vmap(solve)), np.random.default_rng(0), {}
    for kind in family.kinds:
        matrices = [SPOILERS[kind](rng.normal(size=(ROWS, COLUMNS)), rng) for _ in range(INSTANCES)]
        targets = np.float32([family.target(matrix, rng) for matrix in matrices])
        inputs = (np.float32(matrices), targets, rng.standard_normal(targets.shape, np.float32))
        statuses, *found = batched(*inputs)
        cases = zip(*(np.asarray(part, float) for part in (*inputs, *found)), strict=True)
        rows[kind] = [
            (jc.Status(status).name, *errors(family, *case))
            for status, case in zip(statuses.tolist(), cases, strict=True)
        ]
    return rows


if __name__ == "__main__":
    print(json.dumps(run(FAMILIES[sys.argv[1]])))
