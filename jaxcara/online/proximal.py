"""Learners that project at every step, each time from the last projection."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcara.capabilities import Projection
from jaxcara.core.checks import as_scalar
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.divergences import Divergence, as_divergence
from jaxcara.domains.oracle import with_point
from jaxcara.online.params import over_leaves, read_gradients, read_params, update_to
from jaxcara.primitives.reductions import all_finite
from jaxcara.solvers.project import project


class ProximalState(NamedTuple):
    """The state of `constrain`, `mirror_descent`, `projected_gradient` and `fista`.

    Attributes:
        rounds: The number of updates so far.
        point: The last projection.
        params: What the last update made of the parameters, rounding included.
        status: The `Status` of the last projection.
        solution: That projection with its warm state, unless it is exact.
    """

    rounds: Array
    point: Array
    params: Array
    status: Array
    solution: Solution | None


def constrain(domain: Any, *, divergence: Divergence | None = None) -> optax.GradientTransformation:
    """Keeps any optax optimiser in a domain. It goes last in a chain, and takes updates.

    It shortens each update so that `params` land on the projection of where they were heading.
    Under another divergence the update is added to their mirror image, so under `KL` to their
    logarithm. After `optax.sgd`, that makes it `mirror_descent`.

    Args:
        domain: Any domain, or a pytree of them that matches the parameters.
        divergence: `Euclidean()` by default.
    """
    return _proximal(domain, optax.constant_schedule(-1.0), divergence, {}, momentum=False)


def mirror_descent(
    domain: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    divergence: Divergence | None = None,
    **options: Any,
) -> optax.GradientTransformation:
    """Online mirror descent: x moves to the minimiser of rate·⟨gradient, z⟩ + D(z, x).

    It takes gradients. After an optimiser such as `optax.adam` it would climb: use `constrain`.

    Args:
        domain: Any domain, or a pytree of them that matches the parameters.
        learning_rate: A number or an optax schedule.
        divergence: `Euclidean()` by default.
        **options: `method`, `tol` and the other options of `jc.project`.
    """
    return _proximal(domain, learning_rate, divergence, options, momentum=False)


def projected_gradient(
    domain: Any, learning_rate: optax.ScalarOrSchedule, **options: Any
) -> optax.GradientTransformation:
    """Projected gradient descent, which is `mirror_descent` in the Euclidean geometry.

    It takes gradients. After an optimiser such as `optax.adam` it would climb: use `constrain`.
    """
    return _proximal(domain, learning_rate, None, options, momentum=False)


def fista(
    domain: Any, learning_rate: optax.ScalarOrSchedule, **options: Any
) -> optax.GradientTransformation:
    """Beck and Teboulle's accelerated projected gradient, for a rate of at most 1/smoothness.

    `params` is the extrapolated point, where gradients are due, and may lie outside the domain.
    The feasible iterate is `state.point`.
    """
    return _proximal(domain, learning_rate, None, options, momentum=True)


def _proximal(
    domain: Any, learning_rate: Any, divergence: Any, options: dict[str, Any], momentum: bool
) -> optax.GradientTransformation:
    if not callable(learning_rate):
        learning_rate = optax.constant_schedule(as_scalar("learning_rate", learning_rate))
    learner_of = lambda domain, _: _of_one(domain, learning_rate, divergence, options, momentum)
    return over_leaves(learner_of, domain)


def _of_one(
    domain: Any, learning_rate: Any, divergence: Any, options: dict[str, Any], momentum: bool
) -> optax.GradientTransformation:
    """The learner for one array."""

    def move(x: Array, step: Array, warm: Solution | None) -> tuple[Array, Array, Solution | None]:
        space, x = with_point(domain, "params", x)
        phi, step = as_divergence(divergence, x), step.astype(x.dtype)
        projection = None if options.get("method") is not None else Projection.of(space, phi)
        if projection and not projection.is_formula:
            # Such a projection can stall outside the domain. The point then stays where it was.
            found = project(space, phi.mirror(x) - step, divergence=phi, mirrored=True)
            status = first_status((~all_finite(step), Status.INVALID_INPUT), otherwise=found.status)
            point = jnp.where(found.gap == jnp.inf, x, found.point)
            return jnp.where(status == Status.INVALID_INPUT, jnp.nan, point), status, None
        if projection:
            point = projection.project(phi.mirror(x) - step, phi)
            valid = space.is_valid() & all_finite(step) & (all_finite(point) | space.is_empty())
            status = first_status(
                (~valid, Status.INVALID_INPUT),
                (space.is_empty(), Status.INFEASIBLE),
                otherwise=Status.SUCCESS,
            )
            return jnp.where(status == Status.SUCCESS, point, jnp.nan), status, None
        if phi.is_euclidean:
            solution = project(space, x - step, init=warm, **options)
        else:
            theta = phi.mirror(phi.interior(x)) - step
            solution = project(space, theta, divergence=phi, mirrored=True, init=warm, **options)
        return solution.point, solution.status, solution

    def init(params: Any) -> ProximalState:
        x = read_params(params)
        point, status, solution = move(x, jnp.zeros_like(x), None)
        return _unshared(ProximalState(jnp.int32(0), x.astype(point.dtype), x, status, solution))

    def update(gradients: Any, state: ProximalState, params: Any) -> tuple[Any, ProximalState]:
        x = given = read_params(params)
        if not momentum:
            # Adding an update rounds a tiny coordinate to zero, from which KL never recovers.
            x = jnp.where(given == state.params, state.point, given)
        step = learning_rate(state.rounds) * read_gradients(gradients, x)
        point, status, solution = move(x, step, state.solution)
        ahead = point
        if momentum:
            ahead += state.rounds / (state.rounds + 3.0) * (point - state.point)
        updates, rounds = update_to(ahead, params), optax.safe_increment(state.rounds)
        state = ProximalState(rounds, point, given + read_params(updates), status, solution)
        return updates, _unshared(state)

    return optax.GradientTransformation(on_any_mesh(init), on_any_mesh(update))


def _unshared(state: ProximalState) -> ProximalState:
    """The state in buffers of its own, each of which can then be donated."""
    return jax.tree.map(jnp.array, state)
