"""Derivatives of solutions, from their optimality conditions and not from the solver's steps."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcara.core.nonfinite import users_arrays_finite_if
from jaxcara.core.numerics import at_full_precision, detach, opaque

T = TypeVar("T")


def with_derivative(values: T, model: Callable[..., T], *inputs: Any) -> T:
    """Returns `values`, with the derivative of `model(*inputs)`.

    The model is a differentiable surrogate, of which only the JVP is used. It is traced only under
    differentiation, so a plain solve pays nothing for it. It must not close over traced arrays.
    """
    return _with_derivative(model, detach(values), jax.tree.map(jnp.asarray, inputs))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(model: Callable[..., T], values: T, inputs: tuple[Any, ...]) -> T:
    return values


@at_full_precision
def _model_jvp(model: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    values, inputs = primals
    change = directional(lambda inputs: model(*inputs), inputs, tangents[1])
    return _with_derivative(model, values, inputs), change


_with_derivative.defjvp(_model_jvp, symbolic_zeros=True)


def directional(function: Callable[[Any], T], tree: Any, tangent: Any) -> T:
    """A directional derivative that spends nothing on leaves whose tangents are symbolic zeros."""
    return _along(function, tree, _moving(tangent))


def _moving(tangent: Any) -> dict[int, Array]:
    """The leaves of a tangent that may not be zero, by their index."""
    changes = enumerate(jax.tree.leaves(tangent))
    return {i: change for i, change in changes if not isinstance(change, SymbolicZero)}


def _along(function: Callable[[Any], T], tree: Any, changes: dict[int, Array]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    held = dict(enumerate(leaves))
    restricted = lambda moved: function(jax.tree.unflatten(structure, (held | moved).values()))
    return jax.jvp(restricted, [{i: held[i] for i in changes}], [changes])[1]


def solve_differentiably(
    solve: Callable[..., tuple[T, Any]],
    model: Callable[..., dict[str, Any]],
    inputs: tuple[Any, ...],
    *fixed: Any,
    refine: Callable[..., Any] = lambda *arguments: arguments[-1],
) -> T:
    """Solves a problem, and gives some fields of the result the derivative of a model.

    No function may close over a traced array. `solve` and `refine` may be plain Python that calls
    jitted stages, since they see concrete arrays whenever the user is outside `jit`.

    Args:
        solve: Maps `(*inputs, *fixed)` to `(result, found)`, and is never differentiated. The
            result is a `Module`, whose `value` is NaN if the input was invalid. `found` is whatever
            the model must know about it.
        model: Maps `(*inputs, found)` to some fields of the result, by name, as smooth functions of
            the inputs near the answer. It is compiled, and only under differentiation.
        inputs: The pytrees that derivatives reach.
        *fixed: Other pytrees, which they do not.
        refine: Maps `(*inputs, found)` to what the model gets in its place. It is called only under
            differentiation, but is not differentiated itself.
    """
    if not any(map(_may_be_differentiated, jax.tree.leaves((inputs, fixed)))):
        return solve(*inputs, *fixed)[0]
    return _solved(solve, model, refine, inputs, fixed)[0]


def _may_be_differentiated(leaf: Any) -> bool:
    """False for a concrete array, or one that only `vmap` traces. A rule would only slow it."""
    while hasattr(leaf, "batch_dim") and hasattr(leaf, "val"):
        leaf = leaf.val
    return isinstance(leaf, jax.core.Tracer)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _solved(solve: Any, model: Any, refine: Any, inputs: Any, fixed: Any) -> Any:
    return solve(*inputs, *fixed)


@at_full_precision
def _solved_jvp(solve: Any, model: Any, refine: Any, primals: Any, tangents: Any) -> Any:
    result, found = _solved(solve, model, refine, *primals)  # recursing allows higher derivatives
    refined = refine(*detach(primals[0]), found)
    changes = _derivative(model, primals[0], _moving(tangents[0]), refined, result.value)
    zeros = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), (result, found))
    return (result, found), (zeros[0].replace(**changes), zeros[1])


@functools.partial(jax.jit, static_argnums=0)
def _derivative(
    model: Any, inputs: Any, changes: dict[int, Array], refined: Any, value: Array
) -> Any:
    """The model's derivative, compiled without its results, which nothing reads."""
    inputs = users_arrays_finite_if(jnp.isnan(value), inputs)
    return _along(lambda inputs: model(*opaque((*inputs, refined))), inputs, changes)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)
