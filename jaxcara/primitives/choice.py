"""A choice between two equivalent functions that waits until the platform is known.

`lax.platform_dependent` traces both, and again under every `vmap`. That is a quarter of a first
call on a CPU. This JAX primitive traces the second only if the program is lowered for another
platform. It has no derivative, and neither function may close over a traced array.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

_choice = Primitive("jaxcara_on_cpu")
_choice.multiple_results = True


def on_cpu(cpu: Callable[..., Any], default: Callable[..., Any], *operands: Any) -> Any:
    """`cpu(*operands)` when compiled for a CPU, and otherwise `default(*operands)`."""
    leaves, structure = jax.tree.flatten(operands)
    on_leaves = lambda function: lambda *leaves: function(*jax.tree.unflatten(structure, leaves))
    traced, results = jax.make_jaxpr(on_leaves(cpu), return_shape=True)(*leaves)
    found = _choice.bind(*leaves, cpu=traced, default=_Untraced(on_leaves(default)))
    return jax.tree.unflatten(jax.tree.structure(results), found)


class _Untraced:
    """A function that prints without its address, so that equal programs print alike."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *operands: Array) -> list[Array]:
        return jax.tree.leaves(self.function(*operands))

    def __repr__(self) -> str:
        return "<untraced>"


def _run(*operands: Array, cpu: ClosedJaxpr, default: _Untraced) -> Any:
    """Outside `jit`, the operands tell the platform."""
    arrays = map(jax.numpy.asarray, operands)
    is_cpu = all(device.platform == "cpu" for x in arrays for device in x.devices())
    return (jaxpr_as_fun(cpu) if is_cpu else default)(*operands)


def _batch(operands: Any, axes: Any, *, cpu: ClosedJaxpr, default: _Untraced) -> Any:
    mapped = lambda function: jax.vmap(function, tuple(axes))
    results = on_cpu(mapped(jaxpr_as_fun(cpu)), mapped(default), *operands)
    return results, [0] * len(results)


def _lower_for_cpu(context: Any, *operands: Any, cpu: ClosedJaxpr, default: _Untraced) -> Any:
    """An exported program must run where jaxcara is not installed, so it calls no kernel."""
    is_exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(default if is_exported else jaxpr_as_fun(cpu))(context, *operands)


_choice.def_impl(_run)
_choice.def_abstract_eval(lambda *_, cpu, default: cpu.out_avals)
batching.primitive_batchers[_choice] = _batch
mlir.register_lowering(_choice, mlir.lower_fun(lambda *xs, cpu, default: default(*xs)))
mlir.register_lowering(_choice, _lower_for_cpu, platform="cpu")
