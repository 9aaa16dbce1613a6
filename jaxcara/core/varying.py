"""Lets the solvers run inside `jax.shard_map`, which types each array by the axes it varies over.

There a loop's carry must keep its type, so every constant that starts one would need a cast. But a
solver never communicates, and on each device it is just a function of that device's arrays. So
`per_device` makes all inputs vary alike, hides that fact while the solver runs, and restores it on
the results. Only the first of those steps has any effect: its transpose sums the gradient of a
replicated input over the devices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

P = ParamSpec("P")
T = TypeVar("T")
Axes = frozenset[Any]


def per_device(function: Callable[P, T]) -> Callable[P, T]:
    """Wraps a function that never communicates. Outside `shard_map` this changes nothing."""

    @functools.wraps(function)
    def wrapped(*positional: P.args, **named: P.kwargs) -> T:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*positional, **named)
        found: list[Any] = []

        def hidden() -> list[Any]:
            arguments, keywords = _hide_all((positional, named))
            found.extend(jax.tree.flatten(function(*arguments, **keywords)))
            return [leaf for leaf in found[0] if isinstance(leaf, Array)]

        # The trace's constants are all the inputs, with those that a user's function closes over.
        traced = jax.make_jaxpr(hidden)()
        axes = axes_of(traced.consts)
        inputs = [retype(vary(x, axes), axes_of(x)) for x in traced.consts]
        arrays = iter(jax.core.eval_jaxpr(traced.jaxpr, inputs))
        results = [retype(next(arrays), axes) if isinstance(x, Array) else x for x in found[0]]
        return jax.tree.unflatten(found[1], results)

    return wrapped


def axes_of(tree: Any) -> Axes:
    """The mesh axes that any array of a pytree varies over."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)]
    return frozenset().union(*map(axes_of_type, types))


def axes_of_type(aval: Any) -> Axes:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def vary(x: Any, axes: Axes) -> Any:
    """x, cast to vary over these axes too."""
    missing = tuple(sorted(axes - axes_of(x), key=str))
    if not missing:
        return x
    if hasattr(lax, "pcast"):
        return lax.pcast(x, missing, to="varying")
    return vars(lax)["pvary"](x, missing)  # its name in JAX 0.7


def hide(x: Array) -> Array:
    """x, typed as if it were the same on every device."""
    return retype(x, frozenset())


def retype(x: Any, axes: Axes, summed_over: Axes = frozenset()) -> Any:
    """x with other varying axes. Unlike a cast, neither this nor its transpose communicates.

    If what follows will sum x's gradient over some axes, and so will `per_device`, then naming them
    here takes the mean instead.
    """
    if axes == axes_of(x) and not summed_over:
        return x
    like = jax.make_jaxpr(lambda: vary(jnp.zeros(()), axes))().out_avals[0]
    sizes = jax.sharding.get_abstract_mesh().shape
    scales = (1, 1 / math.prod(sizes[axis] for axis in summed_over))
    return _retype.bind(x, like=like, scales=scales)


def hiding(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """The same function, closing over no array that is typed as varying.

    Linearising a user's function leaves such arrays, and a linear solve would take on their type.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function
    traced = jax.make_jaxpr(function)(like)
    pairs = [(hide(x), axes_of(x)) for x in traced.consts]
    return lambda x: jax.core.eval_jaxpr(traced.jaxpr, [retype(*pair) for pair in pairs], x)[0]


def _hide_all(tree: Any) -> Any:
    """Applies `hide` to each array that varies. A pytree that has none is not rebuilt."""
    return jax.tree.map(hide, tree) if axes_of(tree) else tree


# The primitive multiplies by its first scale, and its transpose by the second.


def _type(x: Any, *, like: Any, scales: tuple[float, float]) -> Any:
    sharding = x.sharding.update(mesh=like.sharding.mesh) if axes_of_type(like) else x.sharding
    if hasattr(like, "manual_axis_type"):
        return x.update(manual_axis_type=like.manual_axis_type, sharding=sharding)
    return x.update(vma=like.vma, sharding=sharding)


def _apply(x: Array, *, like: Any, scales: tuple[float, float]) -> Array:
    return x if scales[0] == 1 else scales[0] * x


def _lower(context: Any, x: Any, *, like: Any, scales: tuple[float, float]) -> Any:
    if scales[0] == 1:
        return [x]
    return mlir.lower_fun(lambda x: scales[0] * x, multiple_results=False)(context, x)


def _transpose(cotangent: Any, x: Any, *, like: Any, scales: tuple[float, float]) -> list[Any]:
    return [_retype.bind(ad.instantiate_zeros(cotangent), like=x.aval, scales=scales[::-1])]


_retype = Primitive("jaxcara_retype")
_retype.def_impl(_apply)
_retype.def_abstract_eval(_type)
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, _lower)
