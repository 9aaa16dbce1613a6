"""Sends the products with a `BCOO` matrix in a user's function to the CPU's kernel."""

import functools
from typing import Any

import jax
from jax import Array

from jaxcara.core.closure import Closure
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.sparse import sparse_product


def with_sparse_kernel(function: Closure) -> Closure:
    """The same function. Products inside its loops and its own calls of `jit` stay as they are."""
    equations = function.program.jaxpr.eqns
    if function.program.axes or not (any(map(_is_product, equations)) and expects_kernels()):
        return function
    return function.with_equations([_replaced(e) if _is_product(e) else e for e in equations])


def _is_product(equation: Any) -> bool:
    """Whether it multiplies a sparse matrix by a dense array, in types that the kernel takes."""
    if equation.primitive.name != "bcoo_dot_general":
        return False
    entries, positions, dense = (variable.aval for variable in equation.invars)
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    is_plain = entries.ndim == 1 and positions.shape[1:] == (2,) and dense.ndim <= 2
    types = {entries.dtype.name, dense.dtype.name, equation.outvars[0].aval.dtype.name}
    is_typed = positions.dtype.name == "int32" and types in ({"float32"}, {"float64"})
    return is_plain and is_typed and len(summed) == 1 and not batched


def _replaced(equation: Any) -> Any:
    ((sparse_axis,), (dense_axis,)), _ = equation.params["dimension_numbers"]
    shape = equation.outvars[0].aval.shape
    product = functools.partial(_product, axes=(int(sparse_axis), int(dense_axis)), shape=shape)
    traced: Any = jax.make_jaxpr(product)(*(variable.aval for variable in equation.invars))
    (call,) = traced.jaxpr.eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@functools.partial(jax.jit, static_argnames=("axes", "shape"))
def _product(
    entries: Array, positions: Array, dense: Array, axes: tuple[int, int], shape: tuple[int, ...]
) -> Array:
    columns = dense[:, None] if dense.ndim == 1 else dense.T if axes[1] else dense
    found = sparse_product(positions, entries, columns, shape[0], transposed=axes[0] == 0)
    return found.reshape(shape)
