"""The step that the projecting methods share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, select
from jaxcara.divergences import KL, Divergence, Euclidean
from jaxcara.iteration.line_search import MOST_HALVINGS
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.iteration.protocol import Method
from jaxcara.primitives.reductions import dot, largest


class Landing(NamedTuple):
    """Where a step of some rate ends."""

    rate: Array
    point: Array
    value: Array
    gradient: Array


class Projecting(Method):
    """A method that needs the domain's exact projection, and keeps no atoms."""

    keeps_atoms = False
    chunk = 2
    patience = 50

    @property
    def geometry(self) -> Divergence:
        return Euclidean()

    def specialise(self, problem: Problem) -> Method:
        if not problem.domain.can_project(self.geometry):
            raise TypeError(
                f"`method` is {type(self).__name__}, which needs an exact "
                f"{type(self.geometry).__name__} projection, and this domain has none. "
                "Use a method that needs only the oracle, such as Corrective()."
            )
        return self

    def first_rate(self, problem: Problem, probe: Probe) -> Array:
        """A rate that takes the point about as far as the oracle's vertex."""
        way = problem.domain.vertex(probe.atom).astype(probe.point.dtype) - probe.point
        way = jnp.where(jnp.isinf(way), 1 + jnp.abs(probe.point), way)  # if the domain is unbounded
        flatness = largest(self.geometry.flatness(probe.point))
        return divide(largest(way), flatness * largest(probe.gradient), 1)

    def land(self, problem: Problem, point: Array, gradient: Array, rate: Array) -> Landing:
        """One step of mirror descent."""
        point = problem.domain.project(self._mirror(point) - rate * gradient, self.geometry)
        return Landing(rate, point, *problem.evaluate(point))

    def backtrack(
        self, problem: Problem, point: Array, gradient: Array, rate: Array, running: Array
    ) -> Landing:
        """A step whose rate is halved until the objective bends less than the mirror map."""

        def too_long(landing: Landing) -> Array:
            move = landing.point - point
            bend = dot(jnp.where(move == 0, 0, landing.gradient - gradient), move)
            allowed = dot(self._mirror(landing.point) - self._mirror(point), move)
            return running & ~((landing.rate * bend <= allowed) & jnp.isfinite(landing.value))

        def halve(landing: Landing, wanted: Array) -> Landing:
            return select(wanted, self.land(problem, point, gradient, landing.rate / 2), landing)

        return repeat(too_long, halve, self.land(problem, point, gradient, rate), MOST_HALVINGS)

    def _mirror(self, point: Array) -> Array:
        return self.geometry.mirror(self.geometry.interior(point))


def shifted(problem: Problem, point: Array, shift: Array) -> Array:
    """Moves the point's mirror image and projects, by KL if the problem is entropic."""
    nearest = problem.domain.project(point + shift, Euclidean())
    if problem.entropic is None:
        return nearest
    entropic = problem.domain.project(jnp.log(interior(point)) + shift, KL())
    return jnp.where(problem.entropic, interior(entropic), nearest)


def mirrored(problem: Problem, point: Array) -> Array:
    """The point's mirror image in that geometry."""
    if problem.entropic is None:
        return point
    return jnp.where(problem.entropic, jnp.log(interior(point)), point)


def metric(problem: Problem, point: Array) -> Array | float:
    """How far the point moves when its mirror image does."""
    return 1.0 if problem.entropic is None else jnp.where(problem.entropic, interior(point), 1)


def interior(point: Array) -> Array:
    """A nonnegative point, with no entry so small that x log x or 1/x² is lost."""
    return jnp.maximum(point, 4 * jnp.finfo(point.dtype).tiny ** 0.5)
