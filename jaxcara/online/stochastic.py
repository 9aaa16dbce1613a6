"""Stochastic Frank-Wolfe with momentum, which trains a model in a domain by its oracle alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Projection, Structure
from jaxcara.core.checks import as_scalar
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import epsilon
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import with_point
from jaxcara.online.params import over_leaves, read_gradients, read_params, update_to
from jaxcara.primitives.reductions import largest


class StochasticState(NamedTuple):
    """The state of `stochastic_frank_wolfe`.

    Attributes:
        rounds: The number of updates so far.
        average: The moving average of the gradients.
        unrounded: For parameters in half precision, the iterate in float32 and what the last update
            made of it. Without it, small steps would round to nothing. Otherwise it is `None`.
    """

    rounds: Array
    average: Array
    unrounded: Any


def stochastic_frank_wolfe(
    domain: Any, learning_rate: ArrayLike | optax.Schedule, *, momentum: ArrayLike = 0.9
) -> optax.GradientTransformation:
    """Averages the gradients, and moves towards the oracle's vertex for that average.

        d ← momentum·d + (1 − momentum)·gradient
        x ← x + learning_rate·(oracle(d) − x)

    Parameters that start inside the domain stay there, so first `jc.project` them onto it. On
    `SpectralBall`s this is the Scion optimiser. It then takes Newton-Schulz steps in place of a
    singular value decomposition, and they give a point of the ball whose leading singular values
    are at least 0.86 of the radius. An array whose average is zero moves towards zero in a
    `SpectralBall` or an `LpBall`, and elsewhere stays.

    Args:
        domain: Any bounded domain, or a pytree of them that matches the parameters.
        learning_rate: The share of the way to the vertex, from 0 to 1, or an optax schedule of it.
            A scheduled rate outside that range gives NaN.
        momentum: The weight of the past gradients, from 0 to below 1.

    Example:
        >>> import optax
        >>> learner = jc.online.stochastic_frank_wolfe(jc.domains.LpBall(p=jnp.inf), 0.25)
        >>> x = jnp.zeros(2)
        >>> updates, state = learner.update(jnp.array([3.0, -0.1]), learner.init(x), x)
        >>> optax.apply_updates(x, updates)
        Array([-0.25,  0.25], dtype=float32)

    Reference:
        Mokhtari, Hassani and Karbasi, "Stochastic Conditional Gradient Methods". Pokutta, Spiegel
        and Zimmer, "Deep Neural Network Training with Frank-Wolfe". Pethick and others, "Training
        Deep Learning Models with Norm-Constrained LMOs".
    """
    schedule: Any = learning_rate
    if not callable(learning_rate):
        schedule = optax.constant_schedule(as_scalar("learning_rate", learning_rate, 0, 1))
    if isinstance(momentum, int | float) and momentum == 1:
        raise ValueError("`momentum` is 1, which would ignore every gradient. It must be less.")
    weight = as_scalar("momentum", momentum, 0, 1)
    return over_leaves(lambda part, _: _of_one(part, schedule, weight), domain, StochasticState)


def _of_one(domain: Any, schedule: Any, momentum: Array) -> optax.GradientTransformation:
    """The learner for one array."""

    def init(params: Any) -> StochasticState:
        given = read_params(params)
        space, x = with_point(domain, "params", given)
        space.require_oracle()
        unrounded = None if given.dtype == x.dtype else (x, jnp.array(given))
        return StochasticState(jnp.int32(0), jnp.zeros_like(x), unrounded)

    def update(gradients: Any, state: StochasticState, params: Any) -> tuple[Any, StochasticState]:
        given = read_params(params)
        space, x = with_point(domain, "params", given)
        if state.unrounded is not None:  # An entry that was changed since then keeps its new value.
            x = jnp.where(given == state.unrounded[1], state.unrounded[0], x)
        weight, gradient = momentum.astype(x.dtype), read_gradients(gradients, x).astype(x.dtype)
        average = weight * state.average + (1 - weight) * gradient

        rate = jnp.asarray(schedule(state.rounds), x.dtype)
        valid = space.is_valid() & ~space.is_empty()
        valid &= (rate >= 0) & (rate <= 1) & (weight >= 0) & (weight < 1)
        # A step just short of the vertex cannot be rounded past it, and so crosses no bound.
        rate = jnp.where(valid, jnp.minimum(rate, 1 - 2 * epsilon(x)), jnp.nan)
        # The last term is NaN where the average is not finite, and costs less than a test would.
        step = rate * (_oracle_point(space, average, x) - x) + 0 * average

        rounds = optax.safe_increment(state.rounds)
        if state.unrounded is None:
            return jax.tree.map(lambda _: step, params), StochasticState(rounds, average, None)
        updates = _rounded_inwards(space, x + step, params)
        return updates, StochasticState(rounds, average, (x + step, given + read_params(updates)))

    return optax.GradientTransformation(on_any_mesh(init), on_any_mesh(update))


def _oracle_point(domain: Domain, direction: Array, x: Array) -> Array:
    """The oracle's point. A direction of zero has no best vertex, and x stands in for it."""
    if approximate_oracle := Structure.of(domain).approximate_oracle:
        return approximate_oracle(direction)
    vertex = domain.vertex(domain.best_atom(direction)).astype(x.dtype)
    return jnp.where(largest(direction) > 0, vertex, x)


def _rounded_inwards(domain: Domain, point: Array, params: Any) -> Any:
    """The update to parameters in half precision, each rounded towards the inside of the domain."""
    projection = Projection.of(domain, Euclidean())
    declares_centre = Projection.among(domain.capabilities()).centre is not None
    if not (declares_centre or (projection and projection.is_formula)):
        return update_to(point, params)
    centre = Projection.unchecked(domain).centre(point)
    if not Faces.of(domain).flat:  # Smaller entries alone do not make singular values smaller.
        point = centre + (1 - epsilon(read_params(params))) * (point - centre)
    return update_to(point, params, centre)
