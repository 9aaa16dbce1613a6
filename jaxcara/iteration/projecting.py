"""The step that the projecting methods share."""

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Projection, Record
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, select
from jaxcara.divergences import KL, Divergence, Euclidean
from jaxcara.iteration.iterate import PATIENCE
from jaxcara.iteration.line_search import MAX_HALVINGS, Trial, directional_slope
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.iteration.protocol import Method, Stepping, Traits
from jaxcara.primitives.reductions import dot, largest


class Projecting(Method):
    """A method that needs the domain's exact projection, and keeps no atoms."""

    def capabilities(self) -> tuple[Record, ...]:
        return Traits(keeps_atoms=False), Stepping(chunk=2, patience=PATIENCE)

    @property
    def geometry(self) -> Divergence:
        return Euclidean()

    def specialise(self, problem: Problem) -> Method:
        if Projection.of(problem.domain, self.geometry) is None:
            raise TypeError(
                f"`method` is {type(self).__name__}, which needs an exact "
                f"{type(self.geometry).__name__} projection, and this domain has none. "
                "Use a method that needs only the oracle, such as Corrective()."
            )
        return self

    def first_rate(self, problem: Problem, probe: Probe) -> Array:
        """A rate that takes the point about as far as the oracle's vertex."""
        direction = problem.domain.vertex(probe.atom).astype(probe.point.dtype) - probe.point
        # An unbounded domain may have no vertex that way.
        direction = jnp.where(jnp.isinf(direction), 1 + jnp.abs(probe.point), direction)
        flatness = largest(self.geometry.flatness(probe.point))
        return divide(largest(direction), flatness * largest(probe.gradient), 1)

    def mirror_step(self, problem: Problem, point: Array, gradient: Array, rate: Array) -> Trial:
        """One step of mirror descent. The trial's length is the rate."""
        theta = self._mirror(point) - rate * gradient
        point = Projection.unchecked(problem.domain).project(theta, self.geometry)
        return Trial(rate, point, *problem.evaluate(point))

    def backtrack(
        self, problem: Problem, point: Array, gradient: Array, rate: Array, running: Array
    ) -> Trial:
        """Halves the rate η until the move s has η·⟨change in ∇f, s⟩ ≤ ⟨change in ∇φ, s⟩."""

        def too_long(trial: Trial) -> Array:
            move = trial.point - point
            curvature = directional_slope(trial.gradient - gradient, move)
            allowed = dot(self._mirror(trial.point) - self._mirror(point), move)
            return running & ~((trial.length * curvature <= allowed) & jnp.isfinite(trial.value))

        def halve(trial: Trial, wanted: Array) -> Trial:
            shorter = self.mirror_step(problem, point, gradient, trial.length / 2)
            return select(wanted, shorter, trial)

        first = self.mirror_step(problem, point, gradient, rate)
        return repeat(too_long, halve, first, MAX_HALVINGS)

    def _mirror(self, point: Array) -> Array:
        return self.geometry.mirror(self.geometry.interior(point))


def shifted(problem: Problem, point: Array, shift: Array) -> Array:
    """Moves the point's mirror image and projects, by KL if the problem is entropic."""
    project = Projection.unchecked(problem.domain).project
    nearest = project(point + shift, Euclidean())
    if problem.entropic is None:
        return nearest
    entropic = project(jnp.log(interior(point)) + shift, KL())
    return jnp.where(problem.entropic, interior(entropic), nearest)


def mirrored(problem: Problem, point: Array) -> Array:
    """The point's mirror image in that geometry."""
    if problem.entropic is None:
        return point
    return jnp.where(problem.entropic, jnp.log(interior(point)), point)


def metric(problem: Problem, point: Array) -> Array | float:
    """The derivative of the point with respect to its mirror image, entry by entry."""
    return 1.0 if problem.entropic is None else jnp.where(problem.entropic, interior(point), 1)


def interior(point: Array) -> Array:
    """A nonnegative point, with no entry so small that x log x or 1/x² is lost."""
    return jnp.maximum(point, 4 * jnp.finfo(point.dtype).tiny ** 0.5)
