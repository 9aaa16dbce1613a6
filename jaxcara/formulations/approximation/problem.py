"""The problem that `caratheodory` gives to a method, and where the method starts."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.capabilities import Structure
from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, dual_exponent
from jaxcara.divergences import KL
from jaxcara.domains.base import Domain, Frame
from jaxcara.formulations.approximation.target_face import TargetFace
from jaxcara.iteration.problem import Assessment, Distance, Probe
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.iteration.saddle import Saddle
from jaxcara.methods.stripping import strip
from jaxcara.objectives import L1, LInf
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.start import Start, warm_start
from jaxcara.primitives.reductions import dot, largest, norm

_MAX_VIOLATION = 1 / 32  # Strip a target that breaks no constraint by more than this share of it.
_CORRECTION_GAIN = 1.5  # Optimising the weights divides the error of stripping by about this.


def finite_exponent(p: float, dim: int) -> float:
    """An ℓp norm exceeds the max norm by at most dim^(1/p), which this keeps below √e.

    The ℓ1 norm has no gradient to pick atoms by either, and ℓ2 stands in for it.
    """
    if p == 1:
        return 2.0
    return p if p < math.inf else 2.0 * math.ceil(max(8, math.log(max(dim, 1))))


class Approximation(Distance):
    """Brings the error in the ℓp norm for `user_p` down to `goal`, by way of a smooth norm."""

    user_p: float = static()
    goal: Array
    face: TargetFace | None = None

    def best_atom(self, direction: Array) -> Any:
        if self.face is None:
            return super().best_atom(direction)
        return self.face.best_atom(self.domain, direction, self.target, self.user_p)

    def judge(self, probe: Probe) -> Assessment:
        length = value = scale = jnp.sqrt(2 * probe.value)
        if self.user_p != self.p:
            value = norm(probe.point - self.target, self.user_p)
            scale = norm(probe.gradient, dual_exponent(self.user_p))
        lower = jnp.clip(divide(length**2 - probe.gap, scale), 0, value)
        if self.face is not None:  # a smaller bound holds only for the face
            lower = jnp.where(lower > self.face.margin, lower, 0)
        return Assessment(value, value - lower, value <= self.goal)

    def lower_bound(self, direction: Array, known: Any = None) -> Array:
        """The ℓp distance from the target to the half-space that supports the domain.

        If a `known` atom proves that it is zero, this skips the oracle, which may be expensive.
        """

        def distance(atom: Any) -> Array:
            vertex = self.domain.vertex(atom)
            terms = norm(direction * (jnp.abs(vertex) + jnp.abs(self.target)), 1)
            height = dot(direction, vertex - self.target) - noise(terms) / 2 * terms
            return divide(jnp.maximum(height, 0), norm(direction, dual_exponent(self.user_p)))

        by_oracle = lambda: distance(self.domain.best_atom(direction))
        if known is None or self.face is None:
            return by_oracle()
        return when(distance(known) != 0, by_oracle, distance(known))


def as_linear_program(view: Domain, target: Array, p: float, max_steps: int = 0) -> Saddle:
    """The least ‖x − target‖ₚ for p = 1 or ∞, all in a frame's coordinates."""
    objective = (L1 if p == 1 else LInf)(Partial(jnp.asarray), -target)
    return Saddle(view, Frame.identity(target), max_steps, objective, None, 0)


def starting(
    domain: Domain,
    problem: Approximation,
    method: Method,
    start: Start | None,
    options: Options,
    runs: Array,
) -> tuple[ActiveSet, Any, Any]:
    """The first active set, the method's memory, and the steps that were taken to find them."""
    if start is None and Traits.of(method).independent_atoms and Structure.of(domain).standard_form:
        return _stripped(domain, problem, options, runs)
    cold = _nearest(problem, options.capacity)
    if start is None:
        return cold, None, None
    masked = None if problem.face is None else problem.face.masked
    given = start.heaviest(options.capacity)
    return *warm_start(given, domain, problem.replace(masked=masked), method, cold), None


def _nearest(problem: Approximation, capacity: int) -> ActiveSet:
    """The usual start: one atom near the target, and on its face."""
    view, target, face = problem.domain, problem.target, problem.face
    atom = view.nearest_atom(target) if face is None else view.best_atom(face.costs(-target))
    return ActiveSet.of(atom, capacity, target.dtype)


def _stripped(
    domain: Domain, problem: Approximation, options: Options, runs: Array
) -> tuple[ActiveSet, Any, Any]:
    """The start that stripping gives, a memory that has it factorised, and the steps so far.

    A target that is clearly outside gets a single atom, and leaves the slots to the method.
    """
    view, target = problem.domain, problem.target
    network = Structure.of(domain).network(target, KL())
    assert network is not None
    imbalance = largest(network.slack(problem.frame.leave(target))) / problem.frame.unit
    fits = jnp.maximum(imbalance, -jnp.min(target)) <= _MAX_VIOLATION * largest(target)
    limits = {"max_steps": options.max_steps, "history": options.history, "valid": runs & fits}
    goal = _CORRECTION_GAIN * problem.goal
    found = strip(view, target, options.capacity, goal=goal, p=problem.user_p, **limits)
    # The method's first step examines this start, and takes the place of the last step here.
    past = (jnp.maximum(found.steps - 1, 0), found.history)
    near = lambda: _nearest(problem, options.capacity)
    return when(found.state.size == 0, near, found.state), (), past
