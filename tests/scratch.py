"""The scratch memory of every entry point at awkward shapes, over the size of its input and output.

This only compiles. `test_memory.py` runs it on the XLA path, in a process that has two devices.
Usage: python -m tests.scratch [name ...]
"""

import json
import math
import sys

import jax
import jax.numpy as jnp

import jaxcara as jc
from jaxcara import domains, problems, svm
from jaxcara.core import memory

TALL, WIDE, BATCH = (40_000, 20), (10, 40_000), (4_000, 12, 8)
KEY, KL = jax.random.key(0), jc.divergences.KL()


def uniform(n):
    return jnp.full(n, 1 / n, jnp.float32)


def plans(x):
    return domains.Transport(*map(uniform, x.shape))


def labels(x):
    return x[:, 0] > 0


def least_squares(x):
    loss = lambda w, x: jnp.sum((x @ w - x[:, 0]) ** 2)
    return jc.minimize(loss, domains.LpBall(x.shape[1], 1), (x,)).point


def chain(x):
    nodes = jnp.arange(x.size - 1)
    return jc.submodular.Cut(jnp.stack([nodes, nodes + 1], axis=1), 1, x.ravel())


def polyhedron(x):
    return jc.project(domains.Polyhedron(x, 1), x[0]).point


# Each takes a matrix.
CALLS = {
    "caratheodory": lambda x: jc.caratheodory(x, x.mean(axis=0), max_atoms=10).point,
    "coreset": lambda x: jc.caratheodory(domains.KernelHull(x), uniform(len(x)), max_atoms=8).point,
    "recombine": lambda x: jc.recombine(x).weights,
    "project onto a hull": lambda x: jc.project(x, 2 * x[0]).point,
    "project onto simplices": jax.vmap(lambda y: jc.project(domains.Simplex(len(y)), y).point),
    "project onto plans": lambda x: jc.project(plans(x), x, divergence=KL, mirrored=True).point,
    "project onto matchings": lambda x: jc.project(domains.PartialMatchings(*x.shape), x).point,
    "project onto a polyhedron": polyhedron,
    "minimize": least_squares,
    "minimize_nonsmooth": lambda x: problems.matrix_game(x).value,
    "minimize_submodular": lambda x: jc.minimize_submodular(chain(x), max_atoms=8).point,
    "soft_rank": jc.soft_rank,
    "soft_top_k": lambda x: jc.soft_top_k(x, 2),
    "isotonic_regression": jc.isotonic_regression,
    "perturbed_oracle": jax.vmap(
        lambda y: jc.losses.perturbed_oracle(domains.Simplex(len(y)), y, KEY, samples=4)
    ),
    "nu_svm": lambda x: svm.nu_svm(x, labels(x)).coefficients,
    "l1_svm": lambda x: svm.l1_svm(x, labels(x)).weights,
    "geometric_median": lambda x: problems.geometric_median(x).point,
}


def scratch(call, shape):
    """The bytes of scratch and their ratio to the input and output, or else the refusal."""
    call = jax.vmap(call) if len(shape) == 3 else call
    try:
        lowered = jax.jit(call).lower(jax.ShapeDtypeStruct(shape, jnp.float32))
    except ValueError as error:
        return str(error)
    analysis = lowered.compile().memory_analysis()
    size = analysis.temp_size_in_bytes
    return size, size / (4 * math.prod(shape) + analysis.output_size_in_bytes)


if __name__ == "__main__":
    memory.available_memory = lambda: 15 * 2**30  # A T4's, so that every machine refuses alike.
    for name in sys.argv[1:] or CALLS:
        shapes = {"tall": TALL, "wide": WIDE, "batched": BATCH}
        print(
            json.dumps([name, {k: scratch(CALLS[name], s) for k, s in shapes.items()}]), flush=True
        )
