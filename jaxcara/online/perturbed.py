"""Online Frank-Wolfe, which needs one oracle call a round and no projection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.batching import when
from jaxcara.core.checks import as_array, as_key, as_scalar, as_size, is_concrete
from jaxcara.core.meshes import on_any_mesh
from jaxcara.domains.oracle import with_point
from jaxcara.online.params import over_leaves, read_gradients, read_params, update_to
from jaxcara.primitives.reductions import all_finite


class PerturbedState(NamedTuple):
    """The state of `frank_wolfe`: the number of updates, and the sum of their gradients."""

    rounds: Array
    total: Array


def frank_wolfe(
    domain: Any, perturbation: ArrayLike, key: Array, *, block: int = 1
) -> optax.GradientTransformation:
    """Follows the perturbed leader, as a mean of `block` oracle calls every `block` rounds.

    For linear losses, one call a round gives regret O(√T). For smooth convex losses, a block of
    T^(1/3) gives O(T^(2/3)).

    Args:
        domain: Any bounded domain, or a pytree of them that matches the parameters.
        perturbation: The radius of the ball from which noise is added to the summed gradients.
            For T rounds in n dimensions with gradients of norm G, about G·√(n·T·block).
        key: A JAX random key.
        block: The number of rounds for which each point is played.

    Reference:
        Hazan and Minasyan, "Faster Projection-free Online Learning".
    """
    perturbation = as_scalar("perturbation", perturbation)
    # `optax.inject_hyperparams` makes an array of any integer, and `jit` then traces it.
    count = as_size("block", block) if is_concrete(block) else as_array("block", block, ndim=0)
    key = as_key("key", key)
    key_of = lambda index: key if index is None else jax.random.fold_in(key, index)
    return over_leaves(
        lambda part, i: _of_one(part, perturbation, key_of(i), count), domain, PerturbedState
    )


def _of_one(
    domain: Any, perturbation: Array, key: Array, block: Any
) -> optax.GradientTransformation:
    """The learner for one array."""

    def init(params: Any) -> PerturbedState:
        space, x = with_point(domain, "params", read_params(params))
        space.require_oracle()
        return PerturbedState(jnp.int32(0), jnp.zeros_like(x))

    def update(gradients: Any, state: PerturbedState, params: Any) -> tuple[Any, PerturbedState]:
        space, x = with_point(domain, "params", read_params(params))
        rounds = optax.safe_increment(state.rounds)
        total = state.total + read_gradients(gradients, x).astype(state.total.dtype)

        def leader(key: Array) -> Array:
            noise = jax.random.ball(key, x.size, dtype=x.dtype).reshape(x.shape)
            noise *= perturbation.astype(x.dtype)
            return space.vertex(space.best_atom(total + noise)).astype(x.dtype)

        mean = lambda: _mean(leader, jax.random.fold_in(key, rounds), block, x)
        point = when(rounds % jnp.int32(block) == 0, mean, x)
        valid = space.is_valid() & ~space.is_empty() & (block > 0)
        valid &= all_finite((total, perturbation, point))
        return update_to(jnp.where(valid, point, jnp.nan), params), PerturbedState(rounds, total)

    return optax.GradientTransformation(on_any_mesh(init), on_any_mesh(update))


def _mean(draw: Callable[[Array], Array], key: Array, count: Any, like: Array) -> Array:
    """The mean of some draws. They are made side by side, unless their number is traced."""
    if isinstance(count, int):
        return jnp.mean(jax.vmap(draw)(jax.random.split(key, count)), axis=0)
    add = lambda index, total: total + draw(jax.random.fold_in(key, index))
    return lax.fori_loop(0, count, add, jnp.zeros_like(like)) / count.astype(like.dtype)
