"""Birkhoff decompositions, and least squares on the ℓ1 ball, in float32."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, one_thread, race, row
from benchmarks.numpy_wolfe import Wolfe


class Permutations:
    """Atoms for the NumPy Wolfe: each permutation is held as the flat indices of its ones."""

    def __init__(self, n, capacity):
        self.rows, self.n = np.empty((capacity, n), np.intp), n

    def dense(self, atom):
        vertex = np.zeros(self.n**2, np.float32)
        vertex[atom] = 1
        return vertex

    def combine(self, weights):
        flat = self.rows[: len(weights)].ravel()
        return np.bincount(flat, np.repeat(weights, self.n), self.n**2).astype(np.float32)

    def inner(self, size, vector):
        return vector.take(self.rows[:size]).sum(axis=1)


def numpy_birkhoff(matrix, tol):
    n, target = len(matrix), matrix.ravel()
    oracle = lambda costs: (
        scipy.optimize.linear_sum_assignment(costs.reshape(n, n))[1] + n * np.arange(n)
    )
    wolfe = Wolfe(oracle(-target), Permutations(n, 1000))
    wolfe.solve(target, oracle, lambda residual, atom: residual @ residual <= tol**2)
    return wolfe.size


def greedy_error(matrix, count):
    """The relative error of the `birkhoff` package's first permutations."""
    import networkx

    # The package uses two names that have since been removed.
    networkx.from_numpy_matrix, np.float = networkx.from_numpy_array, float  # noqa: NPY001
    import birkhoff

    rest = matrix.astype(float)
    # Its loop, with its own helpers, stopped early: run to the end it needs about n² matchings.
    for _ in range(count):
        graph = birkhoff.from_numpy_matrix(
            birkhoff.to_bipartite_matrix(birkhoff.to_pattern_matrix(rest))
        )
        matching = birkhoff.maximum_matching(graph, range(len(rest)))
        chosen = birkhoff.to_permutation_matrix(
            {u: v % len(rest) for u, v in matching.items() if u < len(rest)}
        )
        rest -= rest[chosen > 0].min() * chosen
        rest[np.abs(rest) < birkhoff.TOLERANCE] = 0
    return np.linalg.norm(rest) / np.linalg.norm(matrix)


def dense_doubly_stochastic(n=100):
    matrix = np.random.default_rng(0).random((n, n))
    for _ in range(100):
        matrix /= matrix.sum(axis=0)
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix, 0.01 * np.linalg.norm(matrix)


def birkhoff_speed():
    """dense n = 100 to 1% error, against the same method in NumPy on SciPy's assignment solver"""
    matrix, tol = dense_doubly_stochastic()
    matrix = matrix.astype(np.float32)
    solve, compile_time = compiled(
        functools.partial(jc.caratheodory, jc.domains.Birkhoff(100), max_atoms=1000, tol=tol),
        matrix,
    )
    peer = lambda: numpy_birkhoff(matrix, tol)
    (mine, solution), (theirs, count), (serial, _) = race(solve, peer, one_thread(peer), rounds=3)
    theirs = min(theirs, serial)
    header("jaxcara", "NumPy", "speed-up", "compile", "our permutations", "NumPy's")
    row(
        duration(mine),
        duration(theirs),
        theirs / mine,
        duration(compile_time),
        int(solution.check().support),
        count,
    )


def birkhoff_greedy():
    """the error that the greedy method of the package `birkhoff` leaves on that matrix"""
    header("permutations", "relative error")
    row(500, greedy_error(dense_doubly_stochastic()[0], 500))


def assignment():
    """the Birkhoff oracle, one problem at a time, against scipy.optimize.linear_sum_assignment"""
    header("n", "jaxcara", "SciPy", "speed-up")
    for n in (30, 100, 200, 1000):
        costs = np.random.default_rng(0).standard_normal((32 if n < 1000 else 2, n, n), np.float32)
        solve, _ = compiled(
            functools.partial(jax.lax.map, jc.domains.Birkhoff(n).best_atom), jnp.asarray(costs)
        )
        (mine, columns), (theirs, expected) = race(
            solve, lambda c=costs: [scipy.optimize.linear_sum_assignment(x)[1] for x in c], rounds=3
        )
        np.testing.assert_array_equal(columns, expected)
        row(n, duration(mine / len(costs)), duration(theirs / len(costs)), theirs / mine)


def lasso_data(batch):
    """200 noisy measurements of 20-sparse signals, and a ball somewhat too small to hold them."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((200, 1000)) / np.sqrt(200)
    signals = rng.permuted(np.pad(rng.choice([-1.0, 1.0], (batch, 20)), ((0, 0), (0, 980))), axis=1)
    return (
        np.float32(matrix),
        np.float32(signals @ matrix.T + 0.05 * rng.standard_normal((batch, 200))),
        16.0,
    )


def copt_methods(matrix, b, radius, rtol):
    """Each method as a function of its step limit and a callback."""
    import copt

    def evaluate(x):
        residual = matrix @ x.astype(matrix.dtype, copy=False) - b
        return residual @ residual / 2, residual @ matrix

    def done(x):
        value, gradient = evaluate(x)
        return gradient @ x + radius * np.abs(gradient).max() <= rtol * value

    ball, zero = copt.constraint.L1Ball(radius), np.zeros(1000, matrix.dtype)
    proximal = functools.partial(
        copt.minimize_proximal_gradient, evaluate, zero, ball.prox, jac=True, tol=0
    )
    frank = functools.partial(copt.minimize_frank_wolfe, evaluate, jac=True, tol=0)
    vertex = radius * np.eye(1, 1000, dtype=matrix.dtype)[0]
    return done, {
        "projected gradient": proximal,
        "accelerated": functools.partial(proximal, accelerated=True),
        "Frank-Wolfe": functools.partial(frank, zero, ball.lmo),
        "pairwise": functools.partial(
            frank, vertex, ball.lmo_pairwise, x0_rep=(1.0, 0), variant="pairwise"
        ),
    }


def copt_run(matrix, b, radius, name):
    """A run of just the steps that reach the gap, so that copt pays nothing for the test."""
    done, methods = copt_methods(matrix, b, radius, 1e-4)
    reached = []

    def watch(state):
        reached.append(done(state["x"]))
        return not reached[-1]

    with contextlib.redirect_stdout(None), np.errstate(all="ignore"):
        methods[name](max_iter=5000, callback=watch)
    return functools.partial(methods[name], max_iter=reached.index(True)) if any(reached) else None


def lasso():
    """200 x 1000 to a relative gap of 1e-4, against copt's fastest method"""
    warnings.filterwarnings("ignore", "minimize_proximal_gradient did not reach")
    matrix, sides, radius = lasso_data(64)
    choices = [
        (name, dtype)
        for name in copt_methods(matrix, sides[0], radius, 0)[1]
        for dtype in ("float32", "float64")
    ]
    runs = {
        (name, dtype): copt_run(matrix.astype(dtype), sides[0].astype(dtype), radius, name)
        for name, dtype in choices
    }
    runs = {choice: run for choice, run in runs.items() if run}
    times = [t for t, _ in race(*runs.values(), rounds=2)]
    name, dtype = list(runs)[np.argmin(times)]

    def solve(matrix, b):
        return jc.minimize(
            lambda x: jnp.sum((matrix @ x - b) ** 2) / 2,
            jc.domains.LpBall(1000, 1, radius),
            rtol=1e-4,
        )

    def with_gradient(matrix, b):
        point, pullback = jax.vjp(lambda b: solve(matrix, b).point, b)
        return point, pullback(jnp.cos(point))

    header(
        "problems",
        "jaxcara",
        f"copt ({name}, {dtype})",
        "speed-up",
        "with gradient / without",
        "compile",
        "steps",
    )
    for batch in (1, 64):
        lift = (lambda f: jax.vmap(f, (None, 0))) if batch > 1 else (lambda f: f)
        data = jnp.asarray(matrix), jnp.asarray(sides if batch > 1 else sides[0])
        ours, compile_time = compiled(lift(solve), *data)
        peers = [
            copt_run(matrix.astype(dtype), b.astype(dtype), radius, name) for b in sides[:batch]
        ]
        peers = [run for run in peers if run]
        peer = lambda peers=peers: [run().x for run in peers]
        results = race(
            ours, compiled(lift(with_gradient), *data)[0], peer, one_thread(peer), rounds=3
        )
        (mine, solution), (both, _), *others = results
        theirs = min(t for t, _ in others) * batch / len(peers)
        row(
            batch,
            duration(mine),
            duration(theirs),
            theirs / mine,
            both / mine,
            duration(compile_time),
            int(solution.check().steps.max()),
        )


CASES = [birkhoff_speed, birkhoff_greedy, assignment, lasso]
