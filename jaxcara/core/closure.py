"""A user's function as a pytree, with the arrays that it closes over as leaves."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcara.core.module import Module, static

_EXPLICIT_MESH = (
    "A function of yours closes over an array on a mesh with explicit axes. Pass the array in "
    "`args`, or as a field of a `jc.Domain`, or build the mesh with `jax.sharding.Mesh`."
)


class Closure(Module):
    """A function, traced for arguments like the examples given.

    Making its arrays explicit lets derivatives reach them. It also lets a solver reuse its
    compiled program when only those arrays have changed, and never run on stale ones.
    """

    arrays: list[Any]
    program: "_Program" = static()

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        # The lambda is new each time, which keeps JAX from reusing an earlier trace.
        trace = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)
        try:
            with jax.default_matmul_precision("highest"):
                traced, result = trace(*examples)
        except ValueError as error:
            if "aval mesh" in str(error):
                raise TypeError(_EXPLICIT_MESH) from error
            raise
        # The entry points make the axes of their arguments automatic, but cannot reach these.
        explicit = [x for x in traced.consts if jax.typeof(x).sharding.mesh.explicit_axes]
        if explicit and jax.sharding.get_abstract_mesh().auto_axes:
            raise TypeError(_EXPLICIT_MESH)
        self.arrays = list(traced.consts)
        self.program = _Program(function, traced.jaxpr, result)

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    @property
    def result(self) -> Any:
        """The shape and dtype of what the function returns."""
        return self.program.result


class _Program:
    """A jaxpr that equals any other trace of the same code with the same operations."""

    def __init__(self, function: Callable[..., Any], jaxpr: Jaxpr, result: Any) -> None:
        self.jaxpr, self.result = jaxpr, result
        function = inspect.unwrap(function)
        code = getattr(function, "__code__", type(function))
        self._key = (code, str(jaxpr), tuple(_hidden_identities(jaxpr)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        return "<traced function>"


def _hidden_identities(jaxpr: Jaxpr) -> Iterator[Any]:
    """Identifies what a printed jaxpr leaves out: callbacks, and constants that it holds."""
    for equation in jaxpr.eqns:
        yield from (np.asarray(v.val).tobytes() for v in equation.invars if isinstance(v, Literal))
        if "callback" in equation.params:
            yield id(equation.params["callback"])
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr):
                yield from map(id, inner.consts)
                inner = inner.jaxpr
            if isinstance(inner, Jaxpr):
                yield from _hidden_identities(inner)
