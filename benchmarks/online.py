"""Streams of projections, as in Moondra, Mortagy and Gupta, "Reusing Combinatorial Structure"."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcara as jc
from benchmarks.harness import (
    compiled,
    duration,
    header,
    one_thread,
    race,
    row,
)
from benchmarks.numpy_wolfe import Dense, Wolfe
from jaxcara.methods import AwayStep

ROUNDS, TOL = 1000, 1e-3


def inferred_sets():
    """section 7.1: the share of tight sets seen before, and inferred by T1, over 500 projections"""
    domain = jc.domains.Permutahedron(np.arange(1.0, 101))

    @jax.jit
    def shares(key):
        centre_key, noise_key = jax.random.split(key)
        ys = (
            100
            + 100 * jax.random.normal(centre_key, (1, 100))
            + jax.random.normal(noise_key, (501, 100)) / 50
        )
        xs = jax.vmap(lambda y: jc.project(domain, y).point)(ys)
        levels = jax.vmap(lambda g: jc.toolkit.split_at_jumps(g, 1e-4))(xs - ys)
        hashes = jax.random.bits(key, (100,))

        def describe(levels):  # a hash of the tight set of each size, or zero if there is none
            masks = jc.toolkit.tight_sets(levels)
            return jnp.where(
                masks.sum(axis=1) == jnp.arange(1, 101), (masks * hashes).sum(axis=1), 0
            )

        tight = jax.vmap(describe)(levels)
        earlier = jnp.tri(501, k=-1, dtype=bool)
        seen = jnp.any((tight[:, None] == tight[None]) & earlier[..., None], axis=1) & (tight != 0)
        nearest = jnp.argmin(
            jnp.where(earlier, jnp.linalg.norm(ys[:, None] - ys[None], axis=2), jnp.inf), axis=1
        )
        inferred = jax.vmap(describe)(
            jax.vmap(jc.toolkit.infer_from_projection)(ys[nearest], xs[nearest], ys)
        )
        counts = jnp.array([seen, inferred != 0, (inferred != 0) & (inferred != tight)])[:, 1:].sum(
            axis=(1, 2)
        )
        return counts / jnp.sum(tight[1:] != 0)

    runs = np.array([shares(key) for key in jax.random.split(jax.random.key(0), 100)], float)
    header("seen before", "inferred by T1", "inferred but not tight")
    row(*runs.mean(axis=0))


def losses(seed, n, preferences):
    """Click-through rates that follow one of a few rankings, at most `preferences` swaps apart."""
    rng = np.random.default_rng(seed)
    rankings = np.tile(rng.permutation(n), (preferences, 1))
    for ranking in rankings[1:]:
        for _ in range(preferences // 2):
            i, j = rng.choice(n, 2, replace=False)
            ranking[[i, j]] = ranking[[j, i]]
    rates = np.take_along_axis(
        np.sort(rng.random((ROUNDS, n))), rankings[rng.integers(preferences, size=ROUNDS)], 1
    )
    return jnp.asarray(rates / rates.sum(axis=1, keepdims=True))


def coverage(seed):
    return jc.submodular.Coverage(np.random.default_rng(seed).random((50, 50)) < 0.2)


def learning_rate(domain, costs):
    """The diameter over G√T, with the diameter taken between two opposite vertices."""
    diameter = jnp.linalg.norm(domain.oracle(costs[0]) - domain.oracle(-costs[0]))
    return diameter / (jnp.linalg.norm(costs, axis=1).max() * np.sqrt(ROUNDS))


def play(domain, costs):
    """One scan over all the rounds. Returns the regret, the solver's steps and its failures."""
    rate = learning_rate(domain, costs)
    learner = jc.online.mirror_descent(domain, rate, tol=TOL, max_steps=200_000)

    def round_(carry, cost):
        x, state = carry
        updates, state = learner.update(cost, state, x)
        steps, failed = state.solution.steps, ~state.solution.success
        return (optax.apply_updates(x, updates), state), (x, steps, failed)

    start = domain.oracle(jnp.cos(jnp.arange(costs.shape[1]) * 1.0))
    points, steps, failures = jax.lax.scan(round_, (start, learner.init(start)), costs)[1]
    return jc.online.regret(domain, points, costs), steps.sum(), failures.sum()


def numpy_play(incidence, costs, rate):
    def greedy(x):
        order = np.argsort(x, kind="stable")
        return np.bincount(order[incidence[order].argmax(axis=0)], minlength=len(x)).astype(x.dtype)

    x, calls = greedy(np.cos(np.arange(50, dtype=costs.dtype))), 0
    wolfe = Wolfe(x, Dense(51, 50, costs.dtype))
    for cost in costs:
        y = x - rate * cost
        x, used = wolfe.solve(
            y, greedy, lambda residual, vertex, y=y: residual @ (residual + y - vertex) <= TOL
        )
        calls += used
    return calls


def warm_projections():
    """1000 rounds on coverage to a gap of 1e-3, against cold AwayStep and a warm NumPy Wolfe"""
    domain = jc.domains.BasePolytope(coverage(0))
    header(
        "losses",
        "default",
        "cold AwayStep",
        "speed-up",
        "NumPy Wolfe",
        "speed-up",
        "20 seeds, each",
        "compile",
    )

    def cold(domain, costs):
        rate = learning_rate(domain, costs)
        step = lambda x, cost: (
            jc.project(domain, x - rate * cost, method=AwayStep(), tol=TOL).point,
            None,
        )
        return jax.lax.scan(step, domain.oracle(jnp.cos(jnp.arange(50.0))), costs)[0]

    for preferences in (1, 6):
        costs = losses(0, 50, preferences)
        jax.clear_caches()
        solve, compile_time = compiled(play, domain, costs)
        many, _ = compiled(
            jax.vmap(play, (None, 0)),
            domain,
            jnp.stack([losses(seed, 50, preferences) for seed in range(20)]),
        )
        peer = functools.partial(
            numpy_play,
            np.asarray(domain.function.incidence),
            np.asarray(costs, float),
            float(learning_rate(domain, costs)),
        )
        (mine, result), (away, _), (theirs, _), (batch, _) = race(
            solve, compiled(cold, domain, costs)[0], one_thread(peer), many, rounds=3
        )
        assert result[2] == 0
        row(
            f"a = {preferences}",
            duration(mine),
            duration(away),
            away / mine,
            duration(theirs),
            theirs / mine,
            duration(batch / 20),
            duration(compile_time),
        )


CASES = [inferred_sets, warm_projections]
