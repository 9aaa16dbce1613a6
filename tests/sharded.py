"""Solves sharded over four CPU devices. `test_devices.py` runs this in one process, and in two.

Usage: python -m tests.sharded [coordinator address, process index]
"""

import re
import sys

import chex
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxcara as jc

RNG = np.random.default_rng(0)
POINTS, BATCH = np.float32(RNG.normal(size=(600, 9))), np.float32(RNG.normal(size=(12, 9)))
LABELS = POINTS[:, 0] > POINTS[:, 1] ** 2 - 1
UNIFORM = np.full(600, 1 / 600, np.float32)

BATCHED = {
    "soft_rank": jax.grad(lambda x: (jc.soft_rank(x) ** 2).sum()),
    "birkhoff": jax.vmap(lambda y: jc.project(jc.domains.Birkhoff(3), y.reshape(3, 3)).point),
    "greedy": jax.vmap(lambda y: jc.maximize_submodular(jc.submodular.Modular(y), 3).value),
}
BY_ROWS = {
    "caratheodory": lambda x: jc.caratheodory(x, np.full(9, 2.0), max_atoms=10).point,
    "recombine": lambda x: jc.recombine(x).point,
    "coreset": lambda x: jc.caratheodory(jc.domains.KernelHull(x), UNIFORM, max_atoms=5).value,
    "median": lambda x: jc.problems.geometric_median(x).point,
    "svm": lambda x: jc.svm.nu_svm(x, LABELS, method=jc.svm.WorkingSet(64), rtol=1e-5).margin,
}


def compare(name, mesh):
    solve, whole = (BATCHED[name], BATCH) if name in BATCHED else (BY_ROWS[name], POINTS)
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    split = jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)
    program = jax.jit(solve).lower(split).compile()
    gathers = re.findall(r"= \(?\w+\[([\d,]*)\]\S* all-gather", text := program.as_text())
    if name in BATCHED:
        assert not gathers, (name, gathers)
        assert "jaxcara_" in text or not jc.backend_info().native
    else:
        assert "600,9" not in gathers, name
    expected = np.asarray(jax.jit(solve)(whole))
    for shard in program(split).addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=2e-4)


def compare_by_hand(mesh):
    """`shard_map` gives the gradients of `vmap`, for what is split, shared or closed over."""

    def loss(y, shared):
        fitted = jc.minimize(lambda x: ((x - y * shared) ** 2).sum(), jc.domains.Simplex(9))
        cube = jc.domains.Oracle(lambda direction: shared * (direction < 0))
        terms = fitted.point, jc.project(cube, y).point, jc.soft_rank(y * shared) / 9
        return sum((term**3).sum() for term in terms)

    batched, specs = jax.vmap(loss, (0, None)), (PartitionSpec("devices"), PartitionSpec())
    by_hand = jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=specs[0])
    found, expected = (
        jax.jit(jax.value_and_grad(lambda *a, f=f: f(*a).sum(), (0, 1)))(BATCH, 1 + POINTS[0] ** 2)
        for f in (by_hand, batched)
    )
    chex.assert_trees_all_close(*jax.device_get((found, expected)), rtol=1e-4, atol=1e-4)


def read_a_batch(mesh):
    """Every process can print its members, and learns of a failure in any."""
    whole, sharding = BATCH.copy(), NamedSharding(mesh, PartitionSpec("devices"))
    whole[-1, 0] = np.nan
    split = jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)
    solutions = jax.jit(jax.vmap(lambda y: jc.project(jc.domains.Simplex(9), y)))(split)
    if jax.process_index() == 0:  # Printing must not wait for the others.
        assert ("6 SUCCESS" if jax.process_count() > 1 else "11 SUCCESS") in repr(solutions)
    with pytest.raises(jc.SolverError, match=r"1 of 12 batch members \(11\)"):
        solutions.check()


def main(address=None, index=0):
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 4 if address is None else 2)
    if address is not None:
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    automatic = Mesh(np.array(jax.devices()), ("devices",))
    explicit = jax.make_mesh((4,), ("devices",), axis_types=(AxisType.Explicit,))
    for name in (
        BATCHED | BY_ROWS if address is None else ("soft_rank", "caratheodory", "recombine")
    ):
        compare(name, automatic)
    read_a_batch(automatic)
    if address is None:
        compare("soft_rank", explicit)
        compare("caratheodory", explicit)
        rows = jax.device_put(POINTS, NamedSharding(explicit, PartitionSpec("devices")))
        np.testing.assert_allclose(jc.recombine(rows).point, POINTS.mean(axis=0), atol=1e-5)
        compare_by_hand(automatic)
    print("All match.")


if __name__ == "__main__":
    main(*sys.argv[1:])
