"""Optimisers for a network's weights, against the step that one would write on the oracle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, race, row

RATE, MOMENTUM, STEPS = 0.01, 0.9, 10
SHAPES = [(784, 512), (512, 512), (512, 10)]


def by_hand(domain, params, gradients):
    def step(carry, gradient):
        average = jax.tree.map(lambda d, g: MOMENTUM * d + (1 - MOMENTUM) * g, carry[1], gradient)
        moved = jax.tree.map(lambda x, d: x + RATE * (domain.oracle(d) - x), carry[0], average)
        return (moved, average), None

    return jax.lax.scan(step, (params, jax.tree.map(jnp.zeros_like, params)), gradients)[0][0]


def by_learner(domain, params, gradients):
    learner = jc.online.stochastic_frank_wolfe(domain, RATE, momentum=MOMENTUM)

    def step(carry, gradient):
        updates, state = learner.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, learner.init(params)), gradients)[0][0]


def oracle_steps():
    """one step of `stochastic_frank_wolfe` on 670,000 weights in three layers"""
    header("ball", "jaxcara", "by hand", "speed-up", "compile")
    rng, params = np.random.default_rng(0), [jnp.zeros(shape) for shape in SHAPES]
    gradients = [jnp.asarray(rng.standard_normal((STEPS, *shape), np.float32)) for shape in SHAPES]
    balls = {f"ℓ{p}": jc.domains.LpBall(p=p) for p in (1, 2, np.inf)}
    for name, domain in (balls | {"spectral": jc.domains.SpectralBall()}).items():
        (ours, wait), (peer, _) = (
            compiled(functools.partial(run, domain), params, gradients)
            for run in (by_learner, by_hand)
        )
        (mine, _), (theirs, _) = race(ours, peer, rounds=3)
        row(name, duration(mine / STEPS), duration(theirs / STEPS), theirs / mine, duration(wait))


CASES = [oracle_steps]
