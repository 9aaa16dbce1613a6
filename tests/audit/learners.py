"""Every learner, on a sequence of linear losses, against a loop in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import expit, softmax

import jaxcara as jc
from jaxcara import domains, online
from tests.audit.family import Family
from tests.audit.references import onto_simplex, sinkhorn, with_sum

ROUNDS, RATE, SIMPLEX, KL = 6, 0.25, domains.Simplex(4), jc.divergences.KL()
START = np.float32([0.125, 0.375, 0.375, 0.125])
KINDS = ("plain", "offset", "reversal")


def gradients(rng, kind):
    """In a reversal, the first half of the rounds is undone by the second, but for a little."""
    plain = 0.5 * rng.normal(size=(ROUNDS, 4))
    swing = np.repeat([[1], [-1]], ROUNDS // 2, axis=0) * rng.permutation([0, 0, 256, 512])
    return ({"offset": plain + 100, "reversal": plain + swing}.get(kind, plain),)


def played(learner, shape=(4,), start=START):
    def solve(gradients):
        def step(carry, gradient):
            updates, state = learner.update(gradient.reshape(shape), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        x = jnp.asarray(start).reshape(shape)
        return jax.lax.scan(step, (x, learner.init(x)), gradients)[0][0].ravel()

    return solve


def projected(gradients, project=onto_simplex, momentum=False):
    x = ahead = np.float64(START)
    for k, gradient in enumerate(gradients):
        last, x = x, project(ahead - RATE * gradient)
        ahead = x + momentum * k / (k + 3) * (x - last)
    return ahead


def logits(gradients):
    """With only equalities to meet, mirror descent is one projection of the summed steps."""
    return np.log(np.float64(START)) - RATE * gradients.sum(axis=0)


def in_logistic(gradients):
    return with_sum(expit, logits(gradients) - np.log1p(-np.float64(START)), 1)


def averaged(gradients):
    x, average = np.float64(START), 0
    for gradient in gradients:
        average = 0.9 * average + 0.1 * gradient
        x += RATE * (-average / np.linalg.norm(average) - x)
    return x


def regret(gradients):
    return np.sum(gradients @ START) - gradients.sum(axis=0).min()


def descent(domain, divergence):
    return online.mirror_descent(domain, RATE, divergence=divergence)


TWO_SIMPLICES = domains.Product(domains.Simplex(2), domains.Simplex(2))
FLOORED = optax.chain(optax.sgd(RATE), online.constrain(domains.Box(1e-8, 0.5)))
FAMILIES = {
    name: Family(gradients, solve, reference, KINDS, size=lambda *_: 1)
    for name, (solve, reference) in {
        "projected_gradient": (played(online.projected_gradient(SIMPLEX, RATE)), projected),
        "projected_gradient on a hull": (
            played(online.projected_gradient(np.eye(4, dtype=np.float32), RATE)),
            projected,
        ),
        "fista": (played(online.fista(SIMPLEX, RATE)), lambda g: projected(g, momentum=True)),
        "constrain": (played(FLOORED), lambda g: projected(g, lambda y: y.clip(1e-8, 0.5))),
        "mirror_descent": (played(descent(SIMPLEX, KL)), lambda g: softmax(logits(g))),
        "mirror_descent on a product": (
            played(descent(TWO_SIMPLICES, KL)),
            lambda g: softmax(logits(g).reshape(2, 2), axis=1).ravel(),
        ),
        "mirror_descent on matchings": (
            played(descent(domains.Birkhoff(2), KL), (2, 2)),
            lambda g: 2 * sinkhorn(logits(g).reshape(2, 2), np.ones(2), np.ones(2)).ravel(),
        ),
        "mirror_descent in logits": (
            played(descent(SIMPLEX, jc.divergences.Logistic())),
            in_logistic,
        ),
        "frank_wolfe": (
            played(online.frank_wolfe(SIMPLEX, 0, jax.random.key(0))),
            lambda g: np.eye(4)[g.sum(axis=0).argmin()],
        ),
        "stochastic_frank_wolfe": (
            played(online.stochastic_frank_wolfe(domains.LpBall(), RATE)),
            averaged,
        ),
        "regret": (lambda g: online.regret(SIMPLEX, np.tile(START, (ROUNDS, 1)), g), regret),
    }.items()
}
