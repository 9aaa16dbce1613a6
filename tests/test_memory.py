"""Scratch memory is in proportion to the input, and what cannot fit is refused with its size."""

import json
import math
import os
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from scipy.optimize import linear_sum_assignment

import jaxcara as jc
from jaxcara import domains
from jaxcara.core import blocks
from jaxcara.core.memory import require_memory, spread_over
from tests.audit.references import sinkhorn
from tests.scratch import CALLS
from tests.support import seeded, seeds, statuses

RNG = np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_no_entry_point_needs_scratch_out_of_proportion(half):
    environment = os.environ | {"JAXCARA_NATIVE": "0", "JAX_NUM_CPU_DEVICES": "2"}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command, root = [sys.executable, "-m", "tests.scratch", *list(CALLS)[half::2]], Path(__file__)
    run = subprocess.run(
        command, cwd=root.parents[1], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    for name, shapes in map(json.loads, run.stdout.splitlines()):
        for shape, found in shapes.items():
            if isinstance(found, str):
                assert (name, shape) == ("project onto a polyhedron", "wide"), found
                assert "GiB" in found
            else:  # A block of a kernel matrix has a fixed size.
                assert found[1] < 40 or found[0] < 200 * 2**20, (name, shape)


@pytest.mark.parametrize("shards", [1, 2, 4])
def test_blocks_that_take_rows_from_every_shard_keep_their_order(shards, monkeypatch):
    monkeypatch.setattr(blocks, "possible_shards", lambda count: math.gcd(count, shards))
    rows = np.float32(RNG.normal(size=(92, 3)))
    for block in (1, 7, 50):
        np.testing.assert_array_equal(blocks.map_blocks(lambda x: 2 * x, rows, block), 2 * rows)
    shifted = lambda x: blocks.in_blocks_of_members(lambda pair: pair[0] + pair[1], (x, rows[0]), 8)
    nested = jax.vmap(jax.vmap(shifted))(rows.reshape(4, 23, 3))
    np.testing.assert_array_equal(nested.reshape(92, 3), rows + rows[0])


def test_the_guard_counts_one_device_unless_the_call_is_on_a_mesh(monkeypatch):
    statistics = {"bytes_limit": 12 * 2**30, "bytes_in_use": 0}
    gpu = types.SimpleNamespace(process_index=0, platform="gpu", memory_stats=lambda: statistics)
    monkeypatch.setattr(jax, "devices", lambda *_: [gpu] * 4)
    with spread_over(4):
        require_memory(40 * 2**30, "The matrix", "")
    with pytest.raises(ValueError, match=r"40\.0 GiB, but there are only 12\.0 GiB"):
        require_memory(40 * 2**30, "The matrix", "")


def test_a_polyhedron_that_is_too_large_is_refused_with_advice_of_its_own():
    with pytest.raises(ValueError, match=r"500,000 variables .* GiB"):
        jc.project(domains.Polyhedron(np.ones((3, 500_000)), 1), np.ones(500_000))
    with pytest.raises(ValueError, match="`Polyhedron` is stored dense"):
        domains.Polyhedron(scipy.sparse.eye(10**6, format="csr"), 1)


@pytest.mark.parametrize("shape", [(1, 5), (4, 9), (6, 9), (12, 40), (40, 12)])
@seeded
@given(seeds)
def test_the_oracle_of_oblong_matchings_is_scipys(shape, seed):
    rng = np.random.default_rng(seed)
    costs = rng.normal(size=(3, *shape))  # The last two make rows compete for the same columns.
    costs[1], costs[2] = np.round(costs[1]), -np.outer(rng.random(shape[0]), rng.random(shape[1]))
    for cost, vertex in zip(costs, np.asarray(oracles(np.float32(costs))), strict=True):
        assert max(vertex.sum(axis=0).max(), vertex.sum(axis=1).max()) <= 1
        best = cost.clip(max=0)[linear_sum_assignment(cost.clip(max=0))].sum()
        assert np.sum(cost * vertex) == pytest.approx(best, abs=1e-5)


@jax.jit
@jax.vmap
def oracles(costs):
    return domains.PartialMatchings(*costs.shape).oracle(costs)


def test_a_wide_plan_needs_no_oracle_to_fail_or_to_stop_early():
    rows, columns, kl = np.ones(4) / 4, np.ones(400) / 400, jc.divergences.KL()
    plans, theta = domains.Transport(rows, columns), np.float32(RNG.normal(size=(4, 4, 400)))
    theta[1, :, 0] = -np.inf  # No row may use this column.
    theta[2, :2, 150:] = -np.inf  # These rows need 200 columns.
    theta[3, :2, 250:] = -np.inf
    solve = lambda y, **options: jc.project(plans, y, divergence=kl, mirrored=True, **options)
    solutions = jax.vmap(solve)(theta)
    assert statuses(solutions) == ["SUCCESS", "INFEASIBLE", "INFEASIBLE", "SUCCESS"]
    expected = sinkhorn(np.float64(theta[3]), rows, columns)
    np.testing.assert_allclose(solutions.point[3], expected, atol=1e-7)

    early, exact = (jc.project(plans, theta[0], max_steps=steps) for steps in (1, 1000))
    assert statuses(early) == ["MAX_STEPS"]
    np.testing.assert_allclose(early.point.sum(axis=1), rows, rtol=1e-5)
    assert early.value - early.gap <= exact.check().value * (1 + 1e-6)


def test_recombine_keeps_all_of_a_few_long_rows():
    rows = np.float32(RNG.normal(size=(10, 50_000)))
    solution = jc.recombine(rows).check()
    assert solution.weights.shape == (50_001,)
    np.testing.assert_allclose(solution.dense_weights(), 0.1, rtol=1e-6)
    slope = jax.grad(lambda rows: jc.recombine(rows).point[0])(jnp.asarray(rows))
    np.testing.assert_allclose(slope[:, 0], 0.1, rtol=1e-5)
