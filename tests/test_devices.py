"""Several devices. JAX fixes their number at start-up, so these run in processes of their own."""

import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from tests.test_conformance import SOLVERS

EXPLICIT = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))


def run(*argument_lists):
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "cwd": Path(__file__).parents[1],
    }
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.sharded", *a], **options)
        for a in argument_lists
    ]
    try:
        return [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("native", ["1", "0"])
def test_four_devices_match_one_and_gather_neither_batch_nor_points(native, monkeypatch):
    monkeypatch.setenv("JAXCARA_NATIVE", native)
    (output,) = run([])
    assert "All match." in output, output


@pytest.mark.slow
def test_two_processes_on_loopback_match_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in run([address, "0"], [address, "1"]):
        assert "All match." in output, output


@pytest.mark.parametrize("name", SOLVERS)
def test_a_batch_on_explicit_axes_keeps_its_sharding(name):
    batch = jax.device_put(np.ones((2, 4), np.float32), jax.NamedSharding(EXPLICIT, jax.P("batch")))
    (result,) = jax.make_jaxpr(jax.vmap(SOLVERS[name]))(batch).out_avals
    assert result.sharding.spec[0] == "batch"


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_it_and_its_gradient_type_check_inside_shard_map(name):
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("batch",)), jax.P("batch")
    local = lambda x: SOLVERS[name](x[0])[None]
    solve = jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(jax.grad(lambda x: solve(x).sum()), np.ones((1, 4))).shape == (1, 4)


@pytest.mark.parametrize(
    "solve", [jc.minimize_submodular, partial(jc.maximize_submodular, constraint=2)]
)
def test_a_users_set_function_may_be_built_on_explicit_axes(solve):
    bonus = jax.jit(lambda mask: 2.0 * mask[0])

    def value(weights):
        f = jc.submodular.Function(lambda mask: jnp.sqrt(1 + mask @ weights) - bonus(mask), 3)
        return solve(f).value

    with jax.set_mesh(EXPLICIT):
        batch = jax.device_put(np.float32([[3, 1, 2], [8, 6, 9]]), jax.P("batch"))
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(batch)
    is_least = solve is jc.minimize_submodular
    np.testing.assert_allclose(values, [0, 1] if is_least else [2, 4], atol=1e-6)
    expected = [1 / 4, 0, 0] if is_least else [0, 1 / 4, 1 / 4]
    np.testing.assert_allclose(np.asarray(slopes)[0], expected, atol=1e-6)


def test_a_closure_over_explicit_axes_is_refused_by_name():
    y = jax.device_put(np.ones(2, np.float32), jax.NamedSharding(EXPLICIT, jax.P()))
    with pytest.raises(TypeError, match="closes over an array on a mesh with explicit axes"):
        jc.project(lambda direction: y * (direction < 0), y)
