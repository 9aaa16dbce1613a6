"""Archetypal analysis (Cutler and Breiman): each example as a blend of a few extreme examples.

It minimises ‖X − ABX‖², where each row of A and of B sums to one. The rows of BX are the
archetypes. The problem is convex in A and in B, so they take turns.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_wine

import jaxcara as jc
from jaxcara.domains import Simplex, Stack


def archetypes(X, count, rounds=20):
    """The archetypes, each example's blend of them, and the error after each round."""
    error = lambda A, B: jnp.sum((X - A @ (B @ X)) ** 2)
    blends, choices = Stack(Simplex(count), len(X)), Stack(Simplex(len(X)), count)

    def improve(carry, _):
        A, B = carry
        A = jc.minimize(error, blends, (B,), init=A, rtol=1e-3).point
        B = jc.minimize(lambda B: error(A, B), choices, init=B, rtol=1e-3).point
        return (A, B), error(A, B)

    rows = jax.random.choice(jax.random.key(0), len(X), (count,), replace=False)
    start = jnp.full((len(X), count), 1 / count), jax.nn.one_hot(rows, len(X))
    (A, B), errors = jax.lax.scan(improve, start, length=rounds)
    return B @ X, A, errors


if __name__ == "__main__":
    data, cultivars = load_wine(return_X_y=True)
    X = jnp.asarray((data - data.mean(axis=0)) / data.std(axis=0))
    _, A, errors = archetypes(X, 3)
    print(f"Three archetypes explain {1 - errors[-1] / jnp.sum(X**2):.0%} of the variance.")
    for cultivar in range(3):
        blend = jnp.array_str(A[cultivars == cultivar].mean(axis=0), precision=2)
        print(f"The mean blend of cultivar {cultivar} is {blend}")
