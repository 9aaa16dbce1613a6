"""Loads the CPU kernels, and chooses between them and XLA."""

import ctypes
import functools
import importlib.util
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.blocks import may_be_sharded
from jaxcara.core.implicit import with_derivative
from jaxcara.core.numerics import detach
from jaxcara.primitives.choice import on_cpu
from jaxcara.primitives.partition import over_batches

# Branch-free steps between two checks for the end of a loop. Each check makes a GPU wait for the
# host. The short chunk suits loops that end soon, where a long one would waste many steps.
# kernels/sinkhorn.cc repeats both.
SHORT_CHUNK, LONG_CHUNK = 4, 8

# Each kernel with the axes of its operands. It trusts them, so `kernel` checks them first.
_FACTOR, _ENTRY = "kk,k,k", "k,k,k,,,"
_KERNELS = {
    "argmin": "n",
    "argsort": "n",
    "assignment": "nn",
    "best_row": "nd,d",
    "block_means": "n,n",
    "bottleneck": "nn",
    "cheapest_cover": "nm,m,n",
    "combine_permutations": "kn,k",
    "combine_rows": "nd,i,k",
    "dot": "n,n",
    "edge_balance": "mt,m,m,n",
    "euclidean_sweeps": "nm,k,,",
    "exchange": "nn,n,n,n,n,",
    "factor_append": f"{_FACTOR},{_ENTRY}",
    "factor_drop": f"{_FACTOR},",
    "factor_pivot": f"{_FACTOR},k,k,{_ENTRY},",
    "factor_project": f"{_FACTOR},k,",
    "find_slot": "kd,k,d",
    "gram": "nd",
    "isotonic": "n,n",
    "largest": "n",
    "load_tree": "mt,n,n",
    "norm": "n",
    "permutation_products": "kn,k,nn",
    "project": "n,n,,",
    "distance_sums": "nd,n,d,d,",
    "quadratic_program": "hn,n,n,n,mn,k,k,,n,k,",
    "row_products": "nd,i,k,d",
    "row_surpluses": "nd,i,d",
    "running_total": "n",
    "sampled_product": "et,mk,nk",
    "screened_best_row": "nd,pdw,n,d",
    "shortest_path_tree": "mt,m,n,",
    "simplex": "n,",
    "sinkhorn": "nm,k,,",
    "solve_bipartite": "nm,k,k,k",
    "solve_on_face": "hn,mn,k,n,n,k",
    "sparse_product": "et,e,nk,",
    "total": "n",
    "weighted_gram": "nd,n,d",
}


class BackendInfo(NamedTuple):
    """Whether CPUs run the C++ kernels (`native`) or XLA alone, and the `reason`."""

    native: bool
    reason: str


@functools.cache
def backend_info() -> BackendInfo:
    """Tells whether the C++ CPU kernels are in use, and if not, why.

    Set the environment variable `JAXCARA_NATIVE=0` before the first solve to turn them off.
    GPUs and TPUs always run the XLA path.
    """
    if os.environ.get("JAXCARA_NATIVE") == "0":
        return BackendInfo(False, "JAXCARA_NATIVE=0 is set")
    spec = importlib.util.find_spec("jaxcara.primitives._kernels")
    if spec is None or spec.origin is None:
        return BackendInfo(False, "the kernels were not built; reinstall with a C++17 compiler")
    try:
        library = ctypes.CDLL(spec.origin)
        for name in _KERNELS:
            handler = jax.ffi.pycapsule(getattr(library, f"jaxcara_{name}"))
            jax.ffi.register_ffi_target(f"jaxcara_{name}", handler, platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        reason = f"the kernels do not load with this jaxlib: {error}"
        warnings.warn(
            f"jaxcara is using its slower XLA path on CPU, because {reason}. To rebuild them, "
            "reinstall jaxcara with `pip install --no-build-isolation --no-cache-dir`.",
            RuntimeWarning,
            stacklevel=2,
        )
        return BackendInfo(False, reason)
    return BackendInfo(True, "the kernels are loaded")


def expects_kernels() -> bool:
    """Whether the default device runs the kernels. If not, algorithms are picked for a GPU.

    A program is traced before its device is known. So this may decide its speed, and nothing more.
    """
    device = jax.default_device.value
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    return platform == "cpu" and backend_info().native


def kernel(name: str, results: Any, *, in_place: int = 0) -> Callable[..., Any]:
    """A C++ kernel as a JAX function, whose outputs are shaped like `results`.

    Every kernel treats leading axes as a batch, which makes nested `vmap` one call. The first
    `in_place` results overwrite the first operands, which then cannot be shared across the batch.
    """

    def call(batch: tuple[int, ...], *operands: Array) -> Any:
        batched = lambda like: jax.ShapeDtypeStruct(batch + like.shape, like.dtype)
        shapes = jax.tree.map(batched, results)
        aliases = {i: i for i in range(in_place)}
        return jax.ffi.ffi_call(f"jaxcara_{name}", shapes, input_output_aliases=aliases)(*operands)

    def checked(*operands: Array) -> Any:
        sizes: dict[str, int] = {}
        for axes, x in zip(_KERNELS[name].split(","), operands, strict=True):
            known = tuple(map(sizes.setdefault, axes, x.shape))
            if x.ndim != len(axes) or x.shape != known:
                shapes = ", ".join(str(x.shape) for x in operands)
                raise ValueError(f"The shapes {shapes} do not fit together in `{name}`.")
        return over_batches(call, share=not in_place)(*operands)

    return checked


def dispatch(
    native: Callable[..., Any], xla: Callable[..., Any], *operands: Any, splits_rows: bool = False
) -> Any:
    """Runs `native` when compiled for a CPU that has the kernels, and `xla` otherwise.

    The derivative is always that of `xla`. An operand that users may shard by rows `splits_rows`.
    XLA cannot partition a kernel's own axes, so with several devices that takes `xla` too.
    """
    if splits_rows and may_be_sharded():
        return xla(*operands)
    if not backend_info().native or any(leaf.size == 0 for leaf in jax.tree.leaves(operands)):
        return xla(*operands)
    operands = jax.tree.map(jnp.copy, operands)  # `custom_jvp` fails on a vmapped NumPy array
    results = on_cpu(native, xla, *detach(operands))
    return with_derivative(results, xla, *operands)
