"""The stages of `caratheodory` on a domain that lies in a kernel's feature space."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import half_digits, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.implicit import with_derivative
from jaxcara.core.memory import require_memory
from jaxcara.core.nonfinite import finite, users_arrays_finite_if
from jaxcara.core.numerics import detach, matmul, opaque
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.domains.base import Domain, Frame
from jaxcara.formulations.approximation.stages import Request
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.kernels import Embedding, zeroed_if_invalid
from jaxcara.methods.herding import Discrepancy, ridge
from jaxcara.pipeline.certify import certify
from jaxcara.primitives.reductions import all_finite, argmin, dot

_INDEFINITE = 64  # A squared MMD this many errors below zero proves the kernel indefinite.


@functools.partial(jax.jit, static_argnames="request")
def pick_coreset(
    domain: Domain, target: Array, tol: Array | None, method: Method, start: Any, request: Request
) -> Solution:
    """Solves on detached inputs, then attaches the derivative of `_model` to the answer."""
    domain, target = opaque((domain, target))

    def plan(domain: Domain, own: tuple, copies: int, members: int) -> Solution:
        capacity, n = request.options.capacity, len(own[0])
        size = members * capacity * (n + 3 * capacity) * own[0].dtype.itemsize
        what = f"The kernel rows of {members:,} coreset(s) of {capacity:,} atoms"
        require_memory(size, what, "Lower `max_atoms`, or solve fewer problems at once.")
        return _run(domain, *own, request)

    solution = with_batch_sizes(plan, *detach((domain, (target, tol, method, start))))
    active, value = ActiveSet(solution.atoms, solution.weights), solution.value
    model = functools.partial(_model, Traits.of(method).optimises_weights)
    inputs = domain, target, active, value, solution.status == Status.INVALID_INPUT
    weights, value = with_derivative((active.weights, value), model, *inputs)
    active = active.replace(weights=weights).padded(request.max_atoms)
    point = domain.combine(active.atoms, active.weights)
    fields = {"point": point, "value": value, "atoms": active.atoms, "weights": active.weights}
    return solution.replace(**fields).voided()


@functools.partial(jax.jit, static_argnums=5)
def _run(
    domain: Domain, target: Array, tol: Array | None, method: Method, start: Any, request: Request
) -> Solution:
    options, embedding = request.options, _centred(domain, target)
    valid = domain.is_valid() & all_finite(target) & (tol is None or tol >= 0)
    valid &= all_finite(start and start.point)
    given = None if start is None else start.point > 0
    mean, lengths = embedding.times(target), embedding.lengths()
    goal = jnp.zeros((), target.dtype) if tol is None else tol
    frame = Frame.identity(target)
    problem = Discrepancy(
        domain, frame, options.max_steps, embedding, target, mean, lengths, goal, given
    )

    first = argmin(lengths**2 / 2 - mean if start is None else -start.point)
    start = ActiveSet.of(first, options.capacity, target.dtype)
    stops_early = not (Traits.of(method).averages and tol is None)
    state, stop, steps, log = iterate(
        method, problem, start, valid=valid, stops_early=stops_early, **options.reporting
    )

    active = state.active
    probe = problem.examine(active, matmul(active.weights, embedding.rows(active.atoms)) - mean)
    value, gap, meets = problem.judge(probe)
    spent = (stop == Status.MAX_ATOMS) | (stop == Status.MAX_STEPS) & (steps >= request.max_atoms)
    # Rounding and the ridge leave this much of the squared MMD uncertain.
    uncertain = problem.gap_error(probe.point) + dot(ridge(lengths), (probe.point - target) ** 2)
    settled = spent | (gap * value <= uncertain) | (gap <= half_digits(gap) * value)
    status = certify(
        value,
        gap,
        valid=valid,
        solved=settled if tol is None else meets,
        stop=stop,
        infeasible=tol is not None and value - gap > tol,
        inconsistent=2 * probe.value < -_INDEFINITE * problem.value_error(probe.point),
    )
    return Solution(probe.point, value, gap, active.atoms, active.weights, status, steps, log)


def _centred(domain: Domain, target: Array) -> Embedding:
    """The embedding with its points moved to the origin, if that changes no distance."""
    embedding = Structure.of(domain).embedding
    assert embedding is not None
    kernel, points = embedding.kernel, embedding.points
    is_balanced = jnp.abs(jnp.sum(target) - 1) <= rounding(target)
    may_move = kernel.is_stationary | (kernel.ignores_shifts & is_balanced)
    centre = jnp.where(may_move, kernel.centre(points), 0)[None]
    return embedding.replace(points=points - centre)


def _model(
    optimal: bool, domain: Domain, target: Array, active: ActiveSet, value: Array, is_invalid: Array
) -> tuple[Array, Array]:
    """The weights and the MMD, as smooth functions of the input near an answer."""
    domain = users_arrays_finite_if(is_invalid, domain)
    domain, target, active, value = finite((domain, target, active, value))
    embedding = _centred(domain, target)
    embedding = embedding.replace(kernel=zeroed_if_invalid(embedding.kernel))
    rows, weights, used = embedding.rows(active.atoms), active.weights, active.occupied
    gram, mean = rows[:, active.atoms], matmul(rows, target)
    if optimal:
        ridges = detach(ridge(embedding.lengths()[active.atoms]))
        best = _affine_optimum(gram + jnp.diag(ridges), mean + ridges * target[active.atoms], used)
        weights += best - detach(best)
    squared = dot(weights, matmul(gram, weights) - 2 * mean) + dot(target, embedding.times(target))
    squared = jnp.where(value > 0, value**2 + (squared - detach(squared)), 1)
    return weights, jnp.where(value > 0, jnp.sqrt(squared), 0)


def _affine_optimum(gram: Array, mean: Array, used: Array) -> Array:
    """The weights on the `used` slots that sum to one and minimise ½wᵀ·gram·w − ⟨mean, w⟩."""
    lift = detach(jnp.max(jnp.diagonal(gram)))  # Adding a constant to K changes only its rank.
    matrix = jnp.where(used[:, None] & used[None], gram + lift, jnp.diag(~used).astype(gram.dtype))
    factor = cho_factor(jnp.where(lift > 0, matrix, jnp.eye(len(used), dtype=gram.dtype)))
    free, level = (
        cho_solve(factor, jnp.where(used, rhs, 0)) for rhs in (mean + lift, 1 + 0 * mean)
    )
    return free + level * (1 - jnp.sum(free)) / jnp.where(jnp.any(used), jnp.sum(level), 1)
