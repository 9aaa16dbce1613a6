"""Several devices. JAX fixes their number at start-up, so these run in processes of their own."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcara as jc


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


def test_four_devices_match_one_and_gather_neither_batch_nor_points():
    (output,) = run([])
    assert "All match." in output, output


def test_two_processes_on_loopback_match_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in run([address, "0"], [address, "1"]):
        assert "All match." in output, output


def test_a_mesh_with_explicit_axes_is_refused_by_name():
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    scores = jax.device_put(np.ones((2, 3)), jax.NamedSharding(mesh, jax.P("batch")))
    with pytest.raises(TypeError, match="`x` lives on a mesh with explicit axes"):
        jax.vmap(jc.soft_rank)(scores)
