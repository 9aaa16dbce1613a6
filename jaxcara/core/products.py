"""What the trace of a user's function f(x) shows about its structure.

Seen as g(x, A₁x, A₂x, ...), it lets a sparse x skip columns. The matrices are those that the
function multiplies its first argument by, directly.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxcara.core.closure import Closure
from jaxcara.core.module import Module
from jaxcara.core.numerics import matmul

# The operations that have no pole: those on each entry, sums, and changes of shape.
_ANALYTIC = {
    *("add", "sub", "neg", "mul", "square", "integer_pow", "exp", "convert_element_type"),
    *("dot_general", "reduce_sum"),
    *("reshape", "squeeze", "slice", "transpose", "broadcast_in_dim"),
}


def matrices_of(function: Closure, x: Array, *arguments: Any) -> list[Array]:
    """Each Aᵢ, transposed so that it has a row for each entry of x."""
    jaxpr = function.program.jaxpr
    products = _products(function)
    wanted = jaxpr.replace(outvars=[equation.invars[side] for equation, side in products])
    found = jax.core.eval_jaxpr(wanted, [], *function.arrays, x, *jax.tree.leaves(arguments))
    axes = [equation.params["dimension_numbers"][0][side][0] for equation, side in products]
    return [jnp.moveaxis(matrix, axis, 0) for matrix, axis in zip(found, axes, strict=True)]


def image_size(function: Closure) -> int:
    """The total length of the vectors Aᵢx."""
    return sum(equation.outvars[0].aval.size for equation, _ in _products(function))


def is_analytic(function: Closure) -> bool:
    """Whether the function is surely free of poles in x, as a polynomial or an exponential is.

    Its curvature is then bounded on any bounded domain.
    """
    jaxpr = function.program.jaxpr
    return _is_analytic(jaxpr, {jaxpr.invars[len(function.arrays)]})


def has_derivative(
    function: Callable[[Array], Array], x: Array, *, in_reverse: bool = False
) -> bool:
    """False if the function only selects by comparisons, or cannot be differentiated at all."""
    try:
        if in_reverse:  # A `while_loop` has a derivative in forward mode alone.
            jax.eval_shape(jax.grad(lambda x: function(x).sum()), x)
        jaxpr = jax.make_jaxpr(lambda dx: jax.jvp(function, (x,), (dx,))[1])(x).jaxpr
    except (NotImplementedError, TypeError, ValueError):  # as for a callback
        return False
    return any(jaxpr.outvars[0] in e.outvars for e, _ in _dependent(jaxpr, {jaxpr.invars[0]}))


def _dependent(jaxpr: Any, moving: set[Any]) -> Iterator[tuple[Any, list[bool]]]:
    """The equations that depend on the `moving` variables, each with a flag for each operand."""
    for equation in jaxpr.eqns:
        moves = [not isinstance(v, Literal) and v in moving for v in equation.invars]
        if any(moves):
            moving.update(equation.outvars)
            yield equation, moves


def _is_analytic(jaxpr: Any, moving: set[Any]) -> bool:
    for equation, moves in _dependent(jaxpr, moving):
        name, inner = equation.primitive.name, equation.params.get("jaxpr")
        if name == "jit":
            inputs = set(itertools.compress(inner.jaxpr.invars, moves))
            is_analytic = _is_analytic(inner.jaxpr, inputs)
        elif name == "div":
            is_analytic = not moves[1]
        else:
            is_analytic = name in _ANALYTIC and equation.params.get("y", 0) >= 0  # y is an exponent
        if not is_analytic:
            return False
    return True


class Restricted(Module):
    """The function of the entries `chosen` of an x that is otherwise like `zeros`.

    Attributes:
        blocks: The chosen rows of each of `matrices_of`.
    """

    function: Closure
    zeros: Array
    chosen: Array
    blocks: list[Array]

    def __call__(self, entries: Array, *arguments: Any) -> Array:
        jaxpr = self.function.program.jaxpr
        products = [equation for equation, _ in _products(self.function)]
        images = [equation.outvars[0] for equation in products]
        rest = [e for e in jaxpr.eqns if not any(e is product for product in products)]
        outer = jaxpr.replace(invars=[*jaxpr.invars, *images], eqns=rest)
        values = [matmul(entries, block).astype(entries.dtype) for block in self.blocks]
        inputs = self.zeros.at[self.chosen].set(entries), *jax.tree.leaves(arguments), *values
        return jax.core.eval_jaxpr(outer, [], *self.function.arrays, *inputs)[0]


def _products(function: Closure) -> list[tuple[Any, int]]:
    """The equations that multiply x by a matrix that does not depend on it, and that one's side."""
    jaxpr = function.program.jaxpr
    x: Any = jaxpr.invars[len(function.arrays)]
    found = []
    for equation, moves in _dependent(jaxpr, {x}):
        if equation.primitive.name != "dot_general" or sum(moves) != 1:
            continue
        side, image = moves.index(False), equation.outvars[0].aval
        is_summed = len(equation.params["dimension_numbers"][0][side]) == 1
        if equation.invars[1 - side] is x and is_summed and image.ndim == 1:
            found += [(equation, side)] * (image.dtype == x.aval.dtype)
    return found
