"""Assignments, and least squares on the ℓ1 ball, in float32."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, one_thread, race, row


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


CASES = [assignment, lasso]
