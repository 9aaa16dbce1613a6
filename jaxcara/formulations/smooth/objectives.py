"""The smooth objectives of `minimize` and `project`, and the problems that they pose."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Scaling, Structure
from jaxcara.core.closure import Closure
from jaxcara.core.module import Module
from jaxcara.core.products import Restricted, image_size, is_analytic, matrices_of
from jaxcara.domains.base import Domain, Frame
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.iteration.problem import Assessment, Distance, Probe, Problem, Tolerance
from jaxcara.pipeline.prepare import nearer_target
from jaxcara.primitives.reductions import all_finite, dot, norm, square

_FAR = 4  # An entry this many times the size of the domain counts as far above it.


class Objective(Module):
    """A user's function with its arguments, and the coordinates that must be zero, if any."""

    function: Any
    arguments: Any
    masked: Array | None = None

    @property
    def _holds_users_arrays(self) -> bool:
        return isinstance(self.function, Closure)

    def framed(self, frame: Frame, point: Array) -> Array:
        """The objective at a point that is given in a frame's coordinates."""
        return jnp.asarray(self.function(frame.leave(point), self.arguments), point.dtype)

    def unit(self, frame: Frame) -> Array:
        """What to multiply `framed` by."""
        return jnp.ones_like(frame.unit)

    def problem(self, domain: Domain, view: Domain, frame: Frame, max_steps: int) -> Any:
        """The problem on a view of the domain. Its values may be off by a constant."""
        return _Minimisation(view, frame, max_steps, self, masked=self.masked)

    def with_offset(self, problem: Any, point: Array) -> Any:
        """The problem with that constant filled in. It is measured at a point of the domain."""
        return problem

    def true_value(self, value: Array) -> Array:
        """A value that has the constant put back, kept in the objective's range."""
        return value

    def typical_gap(self, problem: Problem, start: Array) -> Array:
        """The size of the gap far from the answer."""
        return problem.probe(start).gap

    @property
    def image_size(self) -> int:
        """The number of rows in the matrices that a user's function multiplies the point by."""
        is_plain = isinstance(self.function, Closure) and not self.function.program.axes
        return image_size(self.function) if is_plain else 0

    @property
    def may_be_entropic(self) -> bool:
        """False if the trace of a user's function shows that its curvature is bounded."""
        return not (isinstance(self.function, Closure) and is_analytic(self.function))

    def restricter(self, problem: Problem, size: int) -> Callable[[Array], Problem]:
        """A map from `size` coordinates to the problem in which all the others are zero."""
        zeros, frame = problem.frame.origin, Frame.identity(problem.frame.origin[:size])
        matrices = matrices_of(self.function, zeros, self.arguments)

        def restrict(chosen: Array) -> Problem:
            function = Restricted(self.function, zeros, chosen, [a[chosen] for a in matrices])
            part = Structure.of(problem.domain).on_coordinates(size)
            objective = self.replace(function=function)
            return problem.replace(domain=part, frame=frame, objective=objective)

        return restrict


class Target(Objective):
    """The objective ½‖x − y‖². Its `arguments` are y."""

    @property
    def may_be_entropic(self) -> bool:
        return False

    def framed(self, frame: Frame, point: Array) -> Array:
        return square(point - frame.enter(self.arguments)) / 2

    def unit(self, frame: Frame) -> Array:
        return frame.unit**2

    def problem(self, domain: Domain, view: Domain, frame: Frame, max_steps: int) -> Problem:
        target = frame.enter(nearer_target(domain, self.arguments, self.masked))
        return _Projection(view, frame, max_steps, target, masked=self.masked)

    def with_offset(self, problem: Any, point: Array) -> Problem:
        given = problem.frame.enter(self.arguments)
        offset_value = dot(problem.target - given, point - given / 2 - problem.target / 2)
        return problem.replace(offset_value=offset_value)

    def true_value(self, value: Array) -> Array:
        return jnp.maximum(value, 0)

    def typical_gap(self, problem: Any, start: Array) -> Array:
        size = 1 + norm(start)
        return size * (size + norm(start - problem.target))


class MirroredTarget(Target):
    """The objective ½‖x‖² − ⟨y, x⟩."""

    def framed(self, frame: Frame, point: Array) -> Array:
        x = frame.leave(point) / frame.unit
        return dot(x, x / 2 - self.arguments / frame.unit)

    def with_offset(self, problem: Any, point: Array) -> Problem:
        return problem.replace(
            offset_value=self.framed(problem.frame, point) - problem.evaluate(point)[0]
        )

    true_value = Objective.true_value


class MirroredBregman(Objective):
    """The objective Σφ(x) − ⟨θ, x⟩. Its `function` is the divergence, and its `arguments` are θ."""

    def framed(self, frame: Frame, point: Array) -> Array:
        theta = self.arguments
        theta = theta if self.masked is None else jnp.where(self.masked, -jnp.inf, theta)
        value = BregmanTarget(self.function, theta, True)(frame.leave(point)).astype(point.dtype)
        return jnp.where(all_finite(self.arguments), value, jnp.nan)

    def problem(self, domain: Domain, view: Domain, frame: Frame, max_steps: int) -> Problem:
        reduced = self.replace(arguments=nearer_target(domain, self.arguments, self.masked))
        return _Minimisation(view, frame, max_steps, reduced, masked=self.masked)

    def with_offset(self, problem: Any, point: Array) -> Problem:
        normal = problem.objective.arguments - self.arguments
        return problem.replace(offset_value=dot(normal, problem.frame.leave(point)))


class Bregman(Objective):
    """The objective D(x, y). Its `function` is the divergence, and its `arguments` are y."""

    def framed(self, frame: Frame, point: Array) -> Array:
        x, y = self._unmasked(frame.leave(point)), self._unmasked(self.arguments)
        return self.function.nudged(x, y).astype(point.dtype)

    def problem(self, domain: Domain, view: Domain, frame: Frame, max_steps: int) -> Problem:
        """Entries of y far above the domain add a constant that would round away all progress.

        So they are lowered to z, with D(x, y) = D(x, z) + ⟨φ'(z) − φ'(y), x − z⟩ + D(z, y).
        """
        divergence, extent = self.function, Scaling.of(domain).frame(frame.origin)
        y = self._unmasked(self.arguments)
        z = jnp.minimum(y, jnp.abs(extent.origin) + _FAR * extent.unit)
        tilt = jnp.where(z < y, divergence.mirror(z) - divergence.mirror(y), 0)
        offset_value = jnp.sum(divergence.terms(z, y), where=z < y)
        tilted = _Tilted(divergence, z, self.masked, tilt)
        return _Minimisation(
            view, frame, max_steps, tilted, offset_value=offset_value, masked=self.masked
        )

    def _unmasked(self, x: Array) -> Array:
        return x if self.masked is None else jnp.where(self.masked, 0.5, x)


class _Tilted(Bregman):
    tilt: Array | float = 0.0

    def framed(self, frame: Frame, point: Array) -> Array:
        linear = jnp.sum(self.tilt * (frame.leave(point) - self.arguments))
        return super().framed(frame, point) + linear


class _WithTolerance(Problem):
    """A problem whose values are the user's less `offset_value`, with a goal for its gap."""

    _: KW_ONLY
    tolerance: Tolerance | None = None
    offset_value: Array | float = 0.0

    def judge(self, probe: Probe) -> Assessment:
        assert self.tolerance is not None
        return self.tolerance.judge(probe._replace(value=probe.value + self.offset_value))


class _Minimisation(_WithTolerance):
    objective: Objective

    @property
    def may_be_undefined(self) -> bool:
        return True

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.objective.framed, argnums=1)(self.frame, point)


class _Projection(_WithTolerance, Distance):
    pass
