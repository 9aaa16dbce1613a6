"""Lets the entry points take arrays on a mesh with explicit axes, as `jax.make_mesh` builds.

On such a mesh, every gather and scatter must be told how to shard its result. The solvers leave
that to XLA, so they run with the axes made automatic.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from jaxcara.core.checks import is_concrete
from jaxcara.core.memory import spread_over
from jaxcara.core.numerics import at_full_precision
from jaxcara.core.varying import P, T, per_device


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """Wraps an entry point. A result with the shape of an argument is sharded as that one is.

    Among several such arguments, the last sharded one counts. Other results are replicated. An axis
    that `vmap` maps keeps its sharding in either case.
    Inside `jax.shard_map`, it runs `per_device`. It always runs `at_full_precision`.
    """
    function = per_device(at_full_precision(function))

    @functools.wraps(function)
    def wrapped(*positional: P.args, **named: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((positional, named))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        meshes = meshes_of(arrays.values())
        mesh = explicit_mesh(meshes)
        if mesh is None:
            with spread_over(max(mesh.size for mesh in meshes)):
                return function(*positional, **named)

        def call(arrays: dict[int, Array]) -> T:
            filled = (dict(enumerate(leaves)) | arrays).values()
            positional, named = jax.tree.unflatten(structure, filled)
            return function(*positional, **named)

        def run(out_sharding: Any) -> T:
            return jax.sharding.auto_axes(call, out_sharding=out_sharding)(arrays)

        replicated = NamedSharding(mesh, PartitionSpec())
        shardings = [(array.shape, jax.typeof(array).sharding) for array in arrays.values()]
        split = {shape: sharding for shape, sharding in shardings if any(sharding.spec)}
        results = jax.eval_shape(lambda: run(replicated))
        with _on_devices_of(list(arrays.values())):
            return run(jax.tree.map(lambda result: split.get(result.shape, replicated), results))

    return wrapped


def meshes_of(arrays: Iterable[Any]) -> list[Any]:
    """The mesh that is set, and then that of each array. Any of them may be empty."""
    return [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]


def explicit_mesh(meshes: list[Any]) -> Any:
    """The first that has explicit axes, or `None`."""
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _on_devices_of(arrays: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Outside `jit`, sets the arguments' mesh, so that new arrays are created on its devices."""
    if is_concrete(arrays) and jax.sharding.get_abstract_mesh().empty:
        mesh = next(x.sharding.mesh for x in arrays if jax.typeof(x).sharding.mesh.explicit_axes)
        with contextlib.suppress(ValueError):  # Inside `jit`, a mesh cannot be set.
            return jax.set_mesh(mesh)
    return contextlib.nullcontext()


def on_every_host(array: Any) -> np.ndarray:
    """The whole of an array in NumPy. If other processes hold parts, each must call this too."""
    if _is_readable(array):
        return np.asarray(array)
    return np.asarray(multihost_utils.process_allgather(array, tiled=True))


def on_this_host(array: Any) -> np.ndarray:
    """The whole of an array in NumPy, or else this process's shards, joined along axis 0."""
    if _is_readable(array):
        return np.asarray(array)
    parts = {str(shard.index): np.asarray(shard.data) for shard in array.addressable_shards}
    return np.concatenate(list(parts.values()))


def _is_readable(array: Any) -> bool:
    return not isinstance(array, Array) or array.is_fully_addressable or array.is_fully_replicated
