"""Between optax's pytrees of parameters and the points of domains, one for each array."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from optax import GradientTransformation as Learner

from jaxcara.core.checks import as_array, as_shaped
from jaxcara.core.layouts import Layout
from jaxcara.core.numerics import detach, is_float
from jaxcara.core.status import worst_status
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.trees import Tree, as_tree

_PER_ARRAY = (
    "solution",
    "unrounded",
)  # These fields of a state hold a tuple, with one for each array.
_NOT_PARAMS = ("rounds", "status", *_PER_ARRAY)  # The other fields are like `params`.


def read_params(params: Any) -> Array:
    """The one array in the parameters, in the precision that they are held in."""
    array = as_array("params", _only_leaf("params", params))
    if not is_float(array):
        raise TypeError(f"`params` has dtype {array.dtype}, which would round away every update.")
    return jnp.asarray(array)


def read_gradients(gradients: Any, params: Array) -> Array:
    """The one array in the gradients."""
    return as_shaped("gradients", _only_leaf("gradients", gradients), params.shape)


def update_to(point: Array, params: Any, centre: Array | None = None) -> Any:
    """The update that `optax.apply_updates` turns into `point`, or a float on its feasible side.

    Both the update and its sum with the parameters are rounded, which can cross a bound: no update
    takes 0.5 to 10⁻⁸ in float32. So each coordinate is rounded towards a `centre` of the domain,
    or if there is none, back towards the parameters.
    """
    array = read_params(params)
    widened = lambda x: lax.optimization_barrier(x).astype(point.dtype)  # XLA may skip a rounding.
    inwards = detach((widened(array) if centre is None else centre) - point)
    limit = jnp.where(inwards > 0, jnp.inf, -jnp.inf).astype(array.dtype)

    def nudged(x: Array, result: Array, goal: Array) -> Array:
        """x, or the next float inwards if its result is outside the goal."""
        is_outside = jnp.sign(widened(result) - goal) * jnp.sign(inwards) < 0
        return x + jnp.where(is_outside, jnp.nextafter(detach(x), limit) - detach(x), 0)

    nearest = point.astype(array.dtype)
    goal = widened(nudged(nearest, nearest, point))
    update = (goal - widened(array)).astype(array.dtype)
    update = nudged(update, array + lax.optimization_barrier(update), goal)
    return jax.tree.map(lambda _: update, params)


def _only_leaf(name: str, tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if len(leaves) != 1:
        raise ValueError(
            f"`{name}` must hold one array, as the parameters do, but holds {len(leaves)}."
        )
    return leaves[0]


def over_leaves(
    learner_of: Callable[[Any, int | None], Learner], domain: Any, state_type: Any
) -> Learner:
    """A learner that runs `learner_of(its domain, its index)` on each array of the parameters.

    Their states merge into one of the same `state_type`. It has one count of `rounds` and the worst
    `status`, and its arrays become pytrees like the parameters. With one domain and one array,
    this is `learner_of(domain, None)`.
    """
    if isinstance(domain, ConvexHull) and (layout := domain.layout):
        return _on_one_vector(learner_of(domain.replace(layout=None), None), layout, state_type)

    def tree_for(params: Any) -> Tree | None:
        if len(jax.tree.leaves(params)) <= 1 and as_tree(domain, "params", None) is None:
            return None
        return as_tree(domain, "params", params) or as_tree([domain], "params", [params])

    def init(params: Any) -> Any:
        if not jax.tree.leaves(params):
            return _empty_state(state_type, params)
        if (tree := tree_for(params)) is None:
            return learner_of(domain, None).init(params)
        pairs = enumerate(zip(tree.factors, jax.tree.leaves(params), strict=True))
        return _merged([learner_of(part, i).init(x) for i, (part, x) in pairs], params)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("`params` must be passed to `update`, since the update depends on it.")
        if not jax.tree.leaves(params):
            return gradients, state._replace(rounds=optax.safe_increment(state.rounds))
        if (tree := tree_for(params)) is None:
            return learner_of(domain, None).update(gradients, state, params)
        try:
            chex.assert_trees_all_equal_structs(gradients, params)
        except AssertionError as error:
            raise ValueError(f"`gradients` must have the structure of `params`. {error}") from None
        problems = zip(
            tree.factors, jax.tree.leaves(gradients), jax.tree.leaves(params), strict=True
        )
        results = [
            learner_of(part, i).update(gradient, _part(state, i), x)
            for i, (part, gradient, x) in enumerate(problems)
        ]
        updates, states = zip(*results, strict=True)
        return jax.tree.unflatten(jax.tree.structure(params), updates), _merged(states, params)

    return Learner(init, update)


def _empty_state(state_type: Any, params: Any) -> Any:
    """The state for parameters with no arrays, such as `optax.masked` may leave.

    `optax.tree_map_params` asks for it too, to learn which fields are shaped like the parameters.
    """
    return state_type(
        *(jnp.int32(0) if name in _NOT_PARAMS else params for name in state_type._fields)
    )


def _on_one_vector(learner: Learner, layout: Layout, state_type: Any) -> Learner:
    """A learner on a domain whose points are whole pytrees. It sees them flattened."""

    def converted(state: Any, convert: Callable[[Any], Any]) -> Any:
        names = set(state_type._fields).difference(_NOT_PARAMS)
        return state._replace(**{name: convert(getattr(state, name)) for name in names})

    def init(params: Any) -> Any:
        if not jax.tree.leaves(params):
            return _empty_state(state_type, params)
        return converted(learner.init(layout.flatten("params", params)), layout.unflatten)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        state = converted(state, functools.partial(layout.flatten, "state"))
        flat = layout.flatten("gradients", gradients), state, layout.flatten("params", params)
        updates, state = learner.update(*flat)
        return layout.unflatten(updates), converted(state, layout.unflatten)

    return Learner(init, update)


def _merged(states: Any, params: Any) -> Any:
    merges: dict[str, Callable] = {
        "rounds": lambda x: x[0],
        "status": worst_status,
        **dict.fromkeys(_PER_ARRAY, tuple),
    }
    fields = zip(states[0]._fields, zip(*states, strict=True), strict=True)
    as_params = lambda leaves: jax.tree.unflatten(jax.tree.structure(params), leaves)
    return type(states[0])(*(merges.get(name, as_params)(values) for name, values in fields))


def _part(state: Any, index: int) -> Any:
    def of(name: str, value: Any) -> Any:
        if name in ("rounds", "status"):
            return value
        return (value if name in _PER_ARRAY else jax.tree.leaves(value))[index]

    return type(state)(*map(of, state._fields, state))
