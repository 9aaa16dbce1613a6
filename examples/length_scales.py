"""Tunes one RBF length scale per feature, by differentiating through a ν-SVM."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import make_moons

import jaxcara as jc


def moons_with_noise(n, seed):
    """Two features that matter, and eight that do not."""
    X, y = make_moons(n, noise=0.2, random_state=seed)
    return jnp.asarray(
        np.c_[X / X.std(axis=0), np.random.default_rng(seed).normal(size=(n, 8))]
    ), jnp.asarray(2 * y - 1)


def margins(log_gamma, train, held_out):
    model = jc.svm.nu_svm(*train, nu=0.3, kernel=jc.svm.RBF(jnp.exp(log_gamma)))
    return held_out[1] * model.decision_function(held_out[0])


def tune(steps=40):
    """The test accuracy of the best single gamma and of the tuned ones, and those gammas."""
    train, validation, test = (moons_with_noise(n, seed) for seed, n in enumerate((200, 200, 2000)))
    loss = lambda log_gamma: jnp.mean(jax.nn.softplus(-2 * margins(log_gamma, train, validation)))
    grid = jnp.linspace(-6, 1, 15)
    accuracies = jax.vmap(lambda g: jnp.mean(margins(g, train, test) > 0))(grid)
    optimiser = optax.adam(0.15)

    def step(carry, _):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.full(10, -2.5, float)
    (tuned, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=steps)
    return accuracies.max(), jnp.mean(margins(tuned, train, test) > 0), jnp.exp(tuned)


if __name__ == "__main__":
    single, tuned, gammas = tune()
    print(
        f"Test accuracy: {single:.1%} with the best single gamma, {tuned:.1%} with one per feature"
    )
    print("Gammas:", np.round(gammas, 3))
