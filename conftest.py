"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import jax
import jax.numpy as jnp
import jaxlib
import pytest

import jaxcara as jc
from jaxcara.primitives import native

jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests are small, so nearly all their time is compilation.
jax.config.update("jax_disable_most_optimizations", True)
if jaxlib.__version__.startswith(("0.7.", "0.10.")):  # XLA aborts on a flag that it does not know
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# Tracing makes millions of small objects, and by default Python spends a fifth of its time on them.
gc.set_threshold(200_000, 50, 50)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jc=jc)


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(scope="module", params=["native", pytest.param("xla", marks=pytest.mark.slow)])
def path(request):
    """Runs a module's tests on the CPU kernels, and again on the path that accelerators take.

    The second takes longer to compile, so `make test` leaves it to `test_accelerators.py`.
    """
    if request.param == "native":
        if not jc.backend_info().native:
            assert "CI" not in os.environ, jc.backend_info().reason
            pytest.skip(jc.backend_info().reason)
        yield request.param
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "backend_info", lambda: native.BackendInfo(False, "under test"))
        jax.clear_caches()
        yield request.param
    jax.clear_caches()
