"""The question that `caratheodory` puts to a method, and where the method starts."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, dual_exponent
from jaxcara.divergences import KL
from jaxcara.domains.base import Domain
from jaxcara.formulations.approximation.target_face import Zeros
from jaxcara.iteration.problem import Distance, Probe, Verdict
from jaxcara.iteration.protocol import Method
from jaxcara.methods.stripping import strip
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.start import Start, warm_start
from jaxcara.primitives.reductions import dot, largest, norm

_NEARLY_INSIDE = 1 / 32  # of the largest entry: how far a target may miss its constraints
_CORRECTED = 1.5  # by which correcting the weights is expected to divide the error of stripping


def finite_exponent(p: float, dim: int) -> float:
    """An ℓp norm exceeds the max norm by at most dim^(1/p), which this keeps below √e.

    The ℓ1 norm has no gradient to pick atoms by either, and ℓ2 stands in for it.
    """
    if p == 1:
        return 2.0
    return p if p < math.inf else 2.0 * math.ceil(max(8, math.log(max(dim, 1))))


class Approximation(Distance):
    """The question "is the error in the user's norm at most `goal`?"."""

    user_p: float = static()
    goal: Array
    zeros: Zeros | None = None

    def best_atom(self, direction: Array) -> Any:
        if self.zeros is None:
            return super().best_atom(direction)
        return self.zeros.best_atom(self.domain, direction, self.target, self.user_p)

    def judge(self, probe: Probe) -> Verdict:
        length = value = scale = jnp.sqrt(2 * probe.value)
        if self.user_p != self.p:
            value, scale = (
                norm(probe.point - self.target, self.user_p),
                norm(probe.gradient, dual_exponent(self.user_p)),
            )
        lower = jnp.clip(divide(length**2 - probe.gap, scale), 0, value)
        if self.zeros is not None:  # a smaller bound holds only for the face
            lower = jnp.where(lower > self.zeros.margin, lower, 0)
        return Verdict(value, value - lower, value <= self.goal)

    def lower_bound(self, direction: Array, p: float, known: Any = None) -> Array:
        """The ℓp distance from the target to the half-space that supports the domain.

        A `known` atom that lies beyond the target spares a dear oracle the question.
        """

        def distance(atom: Any) -> Array:
            vertex = self.domain.vertex(atom)
            terms = dot(jnp.abs(direction), jnp.abs(vertex) + jnp.abs(self.target))
            height = dot(direction, vertex - self.target) - noise(terms) / 2 * terms
            return divide(jnp.maximum(height, 0), norm(direction, dual_exponent(p)))

        ask = lambda: distance(self.domain.best_atom(direction))
        if known is None or self.zeros is None:
            return ask()
        return when(distance(known) != 0, ask, distance(known))


def starting(
    domain: Domain,
    problem: Approximation,
    method: Method,
    start: Start | None,
    options: Options,
    runs: Array,
) -> tuple[ActiveSet, Any, Any]:
    """The first active set, the method's memory, and the steps that were taken to find them."""
    if start is None and method.independent_atoms and domain.is_in_standard_form:
        return _stripped(domain, problem, options, runs)
    cold = _nearest(problem, options.capacity)
    if start is None:
        return cold, None, None
    masked = None if problem.zeros is None else problem.zeros.masked
    given = start.heaviest(options.capacity)
    return *warm_start(given, domain, problem.replace(masked=masked), method, cold), None


def _nearest(problem: Approximation, capacity: int) -> ActiveSet:
    """The usual start: one atom near the target, and on its face."""
    view, target, zeros = problem.domain, problem.target, problem.zeros
    atom = view.nearest_atom(target) if zeros is None else view.best_atom(zeros.barring(-target))
    return ActiveSet.of(atom, capacity, target.dtype)


def _stripped(
    domain: Domain, problem: Approximation, options: Options, runs: Array
) -> tuple[ActiveSet, Any, Any]:
    """The start that stripping gives, a memory that has it factorised, and the steps so far.

    A target that is clearly outside gets a single atom, and leaves the slots to the method.
    """
    view, target, network = problem.domain, problem.target, domain.network(problem.target, KL())
    assert network is not None
    imbalance = largest(network.slack(problem.frame.leave(target))) / problem.frame.unit
    fits = jnp.maximum(imbalance, -jnp.min(target)) <= _NEARLY_INSIDE * largest(target)
    limits = {"max_steps": options.max_steps, "history": options.history, "valid": runs & fits}
    found = strip(
        view, target, options.capacity, goal=_CORRECTED * problem.goal, p=problem.user_p, **limits
    )
    # The method's first step examines this start, and takes the place of the last step here.
    near = lambda: _nearest(problem, options.capacity)
    return (
        when(found.state.size == 0, near, found.state),
        (),
        (jnp.maximum(found.steps - 1, 0), found.history),
    )
