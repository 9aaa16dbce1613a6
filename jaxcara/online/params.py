"""Between optax's pytrees of parameters and the points of domains, one for each array."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from optax import GradientTransformation as Learner

from jaxcara.core.checks import as_array, as_shaped
from jaxcara.core.numerics import is_float
from jaxcara.core.status import worst_status
from jaxcara.domains.trees import Tree, as_tree


def read_params(params: Any) -> Array:
    """The one array in the parameters, in the precision that they are held in."""
    array = as_array("params", _only_leaf("params", params))
    if not is_float(array):
        raise TypeError(f"`params` has dtype {array.dtype}, which would round away every update.")
    return jnp.asarray(array)


def read_gradients(gradients: Any, params: Array) -> Array:
    """The one array in the gradients."""
    return as_shaped("gradients", _only_leaf("gradients", gradients), params.shape)


def update_to(point: Array, params: Any) -> Any:
    """The update that `optax.apply_updates` turns into `point`."""
    array = read_params(params)
    return jax.tree.map(lambda _: (point - array).astype(array.dtype), params)


def _only_leaf(name: str, tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if len(leaves) != 1:
        raise ValueError(
            f"`{name}` must hold one array, as the parameters do, but holds {len(leaves)}."
        )
    return leaves[0]


def over_leaves(learner_of: Callable[[Any, int | None], Learner], domain: Any) -> Learner:
    """A learner that runs `learner_of(its domain, its index)` on each array of the parameters.

    Their states merge into one of the same kind. It has one count of `rounds` and the worst
    `status`, and its arrays become pytrees like the parameters. With one domain and one array,
    this is `learner_of(domain, None)`.
    """

    def tree_for(params: Any) -> Tree | None:
        if len(jax.tree.leaves(params)) <= 1 and as_tree(domain, "params", None) is None:
            return None
        return as_tree(domain, "params", params) or as_tree([domain], "params", [params])

    def init(params: Any) -> Any:
        if (tree := tree_for(params)) is None:
            return learner_of(domain, None).init(params)
        pairs = enumerate(zip(tree.factors, jax.tree.leaves(params), strict=True))
        return _merged([learner_of(part, i).init(x) for i, (part, x) in pairs], params)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("`params` must be passed to `update`, since the update depends on it.")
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


def _merged(states: Any, params: Any) -> Any:
    merges: dict[str, Callable] = {
        "rounds": lambda x: x[0],
        "status": worst_status,
        "solution": tuple,
    }
    fields = zip(states[0]._fields, zip(*states, strict=True), strict=True)
    as_params = lambda leaves: jax.tree.unflatten(jax.tree.structure(params), leaves)
    return type(states[0])(*(merges.get(name, as_params)(values) for name, values in fields))


def _part(state: Any, index: int) -> Any:
    def of(name: str, value: Any) -> Any:
        if name in ("rounds", "status"):
            return value
        return (value if name == "solution" else jax.tree.leaves(value))[index]

    return type(state)(*map(of, state._fields, state))
