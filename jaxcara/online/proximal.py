"""Learners that project at every step, each time from the last projection."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcara.capabilities import Projection, Structure
from jaxcara.core.checks import as_scalar
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status, worst_status
from jaxcara.divergences import Divergence, Euclidean, as_divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import with_point
from jaxcara.formulations.flows import FlowSolution
from jaxcara.online.mirror_images import image_in, mirror_image, network_multipliers, with_image
from jaxcara.online.params import over_leaves, read_gradients, read_params, update_to
from jaxcara.pipeline.certify import certify
from jaxcara.primitives.reductions import all_finite
from jaxcara.solvers.project import project

_OPTIONS = ("method", "tol", "rtol", "max_steps", "max_atoms", "history", "progress")


class ProximalState(NamedTuple):
    """The state of `constrain`, `mirror_descent`, `projected_gradient` and `fista`.

    Attributes:
        rounds: The number of updates so far.
        point: The last projection, or before any update the parameters.
        params: What the last update made of the parameters, rounding included.
        status: The `Status` of the last projection.
        solution: That projection with its warm state, unless it is exact. Under a divergence, a
            weight can be too small for a float, so its mirror image is kept. That takes the place
            of an exact solution, and is the `dual` of one that was found through its dual.
    """

    rounds: Array
    point: Array
    params: Array
    status: Array
    solution: Any


def constrain(domain: Any, *, divergence: Divergence | None = None) -> optax.GradientTransformation:
    """Keeps any optax optimiser in a domain. It goes last in a chain, and takes updates.

    It changes each update so that `params` land on the projection of where they were heading.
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

    Its momentum in round k is k/(k + 3), which has the same rate as theirs.
    `params` is the extrapolated point, where gradients are due, and may lie outside the domain.
    The feasible iterate is `state.point`.
    """
    return _proximal(domain, learning_rate, None, options, momentum=True)


def _proximal(
    domain: Any, learning_rate: Any, divergence: Any, options: dict[str, Any], momentum: bool
) -> optax.GradientTransformation:
    options = dict(options.get("options", options))  # `optax.inject_hyperparams` nests them.
    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise TypeError(f"`{unknown[0]}` is no option of this learner. It takes {_OPTIONS}.")
    if not callable(learning_rate):
        learning_rate = optax.constant_schedule(as_scalar("learning_rate", learning_rate))
    learner_of = lambda domain, _: _of_one(domain, learning_rate, divergence, options, momentum)
    return over_leaves(learner_of, domain, ProximalState)


def _of_one(
    domain: Any, learning_rate: Any, divergence: Any, options: dict[str, Any], momentum: bool
) -> optax.GradientTransformation:
    """The learner for one array."""

    def init(params: Any) -> ProximalState:
        given = read_params(params)
        space, x = with_point(domain, "params", given)
        phi = as_divergence(divergence, x)
        point, status, solution = _mirror_step(space, phi, options, x, jnp.zeros_like(x))
        if image_in(solution) is not None:  # The first update starts from x, not its projection.
            inside = phi.interior(x) if isinstance(solution, Solution) else x
            solution = with_image(solution, phi.mirror(inside))
        return _copied(ProximalState(jnp.int32(0), x.astype(point.dtype), given, status, solution))

    def update(gradients: Any, state: ProximalState, params: Any) -> tuple[Any, ProximalState]:
        given = read_params(params)
        # Adding an update rounds the parameters. Unless they were changed since, undo that.
        is_unchanged = (given == state.params) & (not momentum)
        x = jnp.where(is_unchanged, state.point, given.astype(state.point.dtype))
        space, x = with_point(domain, "params", x)
        phi, rate = as_divergence(divergence, x), jnp.asarray(learning_rate(state.rounds), x.dtype)
        step = rate * read_gradients(gradients, x).astype(x.dtype)
        image = image_in(state.solution)
        inside = phi.interior(x) if isinstance(state.solution, Solution) else x
        image = None if image is None else jnp.where(is_unchanged, image, phi.mirror(inside))
        point, status, solution = _mirror_step(space, phi, options, x, step, image, state.solution)
        if image is None:  # A state must keep its structure, and that of release 0.2.0 has none.
            solution = with_image(solution, None)

        ahead, rounds = point, state.rounds.astype(point.dtype)
        if momentum:
            ahead += rounds / (rounds + 3) * (point - state.point)
        # A coordinate that is rounded towards a point of the domain crosses none of its bounds.
        projection = Projection.of(space, Euclidean())
        centre = projection.centre(point) if projection and projection.is_formula else None
        updates = update_to(ahead, params, centre)
        after = given + read_params(updates)
        state = ProximalState(optax.safe_increment(state.rounds), point, after, status, solution)
        return updates, _copied(state)

    return optax.GradientTransformation(on_any_mesh(init), on_any_mesh(update))


def _mirror_step(
    domain: Domain,
    phi: Divergence,
    options: dict[str, Any],
    x: Array,
    step: Array,
    image: Array | None = None,
    warm: Any = None,
) -> tuple[Array, Array, Any]:
    """One step of mirror descent from x, whose mirror `image` may be known better than x itself.

    Returns the new point, its status, and the state's next `solution`.
    """
    theta = (phi.mirror(x) if image is None else image) - step
    projection = None if options.get("method") is not None else Projection.of(domain, phi)
    if projection and projection.is_formula:
        point, is_empty = projection.project(theta, phi), domain.is_empty()
        valid = domain.is_valid() & all_finite(step) & (all_finite(point) | is_empty)
        status = certify(valid=valid, solved=True, infeasible=is_empty)
        point = jnp.where(status == Status.SUCCESS, point, jnp.nan)
        if phi.is_euclidean:
            return point, status, None
        return point, status, mirror_image(phi, point, theta, projection.multipliers)
    if (blocks := Structure.of(domain).blocks) and not blocks.is_sum and not options.get("method"):
        of_block = lambda block, *rows: _mirror_step(block, phi, options, *rows)
        point, statuses, solutions = blocks.map(of_block, x, step, image, warm)
        return point, worst_status(statuses), solutions
    if projection:
        # Such a projection can stall outside the domain. The point then stays where it was.
        found = project(domain, theta, divergence=phi, mirrored=True)
        status = first_status((~all_finite(step), Status.INVALID_INPUT), otherwise=found.status)
        point = jnp.where(found.gap == jnp.inf, x, found.point)
        return jnp.where(status == Status.INVALID_INPUT, jnp.nan, point), status, None
    if phi.is_euclidean:
        found = project(domain, theta, init=warm, **options)
        return found.point, found.status, found

    if image is None:  # An iterative method cannot tell a zero from a small weight.
        theta = phi.mirror(phi.interior(x)) - step
    found = project(domain, theta, divergence=phi, mirrored=True, init=warm, **options)
    if isinstance(found, FlowSolution):
        multipliers = network_multipliers(domain, phi, theta, found)
        found = with_image(found, mirror_image(phi, found.point, theta, lambda _: multipliers))
    return found.point, found.status, found


def _copied(state: ProximalState) -> ProximalState:
    """The state in buffers of its own, each of which can then be donated."""
    return jax.tree.map(jnp.array, state)
