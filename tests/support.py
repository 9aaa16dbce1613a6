"""Independent references, and checks that many tests share."""

import contextlib
import os
from pathlib import Path

import cvxpy as cp
import hypothesis
import jax
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr

import jaxcara as jc

DATA = Path(os.environ.get("JAXCARA_DATA", Path(__file__).parents[2] / "shared" / "data"))

seeded = hypothesis.settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = hypothesis.strategies.integers(0, 2**31)


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not distributed with jaxcara; set JAXCARA_DATA to its folder")
    return DATA / name


def statuses(solution):
    return [jc.Status(code).name for code in np.ravel(solution.status)]


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def solve_cvxpy(objective, constraints, **options):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zero
        problem.solve(cp.HIGHS if problem.is_lp() else cp.CLARABEL, **options)
    assert problem.status == cp.OPTIMAL
    return problem.value


def hull_distance(points, target, p=2):
    weights = cp.Variable(len(points), nonneg=True)
    residual = np.asarray(points, float).T @ weights - np.asarray(target, float)
    return solve_cvxpy(cp.norm(residual, p), [cp.sum(weights) == 1])


def assert_decomposes(solution, vertex, atol=1e-5):
    """The atoms in use come first, are distinct, and combine into the point."""
    weights = np.asarray(solution.weights, float)
    size = np.count_nonzero(weights)
    assert np.all(weights[:size] > 0)
    np.testing.assert_allclose(weights.sum(), 1, atol=1e-5)
    assert not any(np.any(leaf[size:]) for leaf in map(np.asarray, jax.tree.leaves(solution.atoms)))
    atoms = jax.tree.map(np.asarray, solution.atoms)
    vertices = np.array([vertex(member(atoms, i)) for i in range(size)], float)
    labels = np.hstack([leaf[:size].reshape(size, -1) for leaf in jax.tree.leaves(atoms)])
    assert len(np.unique(labels, axis=0)) == size
    np.testing.assert_allclose(np.tensordot(weights[:size], vertices, 1), solution.point, atol=atol)


def assert_derivatives(function, *arguments, step=1e-6, tolerance=1e-5, reverse=True):
    """Forward and reverse derivatives match central differences, along a random direction.

    It returns the function's values.
    """
    rng = np.random.default_rng(0)
    like = lambda tree: jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    arguments = jax.tree.map(lambda leaf: np.asarray(leaf, float), arguments)
    tangents = like(arguments)
    cotangents = like(jax.eval_shape(function, *arguments))

    @jax.jit
    def derivatives(arguments):
        values, forward = jax.linearize(function, *arguments)
        back = jax.linear_transpose(forward, *arguments)(cotangents) if reverse else None
        return values, forward(*tangents), back

    at = lambda t: derivatives(jax.tree.map(lambda x, dx: x + t * dx, arguments, tangents))
    expected = (flat(at(step)[0]) - flat(at(-step)[0])) / (2 * step)
    values, forward, back = at(0.0)
    close = {
        "rtol": tolerance,
        "atol": tolerance * max(1, np.abs(expected).max()),
        "equal_nan": False,
    }
    np.testing.assert_allclose(flat(forward), expected, **close)
    if reverse:
        np.testing.assert_allclose(
            flat(back) @ flat(tangents), flat(cotangents) @ flat(forward), **close
        )
    return values


@contextlib.contextmanager
def no_compilation():
    events = []

    def listen(name, *_, **__):
        events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    assert not [name for name in events if "backend_compile" in name]


def with_slow(names, *slow):
    """Parameters for a test, of which some are left to `make test-slow`."""
    assert set(slow) <= set(names)
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def operations(jaxpr):
    """The names of a program's operations, with those in its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield from operations(getattr(inner, "jaxpr", inner))
