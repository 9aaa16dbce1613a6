"""The answer to a smooth problem, as the polish hands it to the stages after it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import select
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.pipeline.forecast import Forecast


class Polished(NamedTuple):
    """An answer, with what is known about its accuracy.

    Attributes:
        point: The answer.
        value: The objective there.
        gap: The distance to the best lower bound that is known.
        active: The point as a convex combination, if the method keeps one.
        forecast: The exact minimiser, as far as it is known. It has no atom.
    """

    point: Array
    value: Array
    gap: Array
    active: ActiveSet | None
    forecast: Forecast

    @classmethod
    def of(cls, problem: Problem, probe: Probe, active: ActiveSet | None) -> "Polished":
        """An answer as the method left it."""
        forecast = Forecast.of(problem, probe)._replace(atom=None)
        return cls(probe.point, probe.value, jnp.maximum(probe.gap, 0), active, forecast)

    @classmethod
    def foreseen(
        cls, problem: Problem, point: Array, active: Any, forecast: Forecast, bound: Array
    ) -> "Polished":
        """The answer at a point, with its own certificate or the forecast's if that is better."""
        plain = cls.of(problem, problem.probe(point), active)
        gap = jnp.fmin(jnp.maximum(plain.value - bound, forecast.excess), plain.gap)
        better = forecast.is_rounding | (forecast.near & (forecast.gap < plain.gap))
        return select(better, plain._replace(gap=gap, forecast=forecast._replace(atom=None)), plain)

    @property
    def is_settled(self) -> Array:
        """What SUCCESS means when no tolerance is given.

        On a curved boundary or a very large face, the polish may end short of rounding. Then the
        gap must be small beside both the value and the gradient, since adding a constant inflates
        the one and adding a normal of the domain the other.
        """
        scale = jnp.minimum(jnp.abs(self.value), self.forecast.terms)
        return self.forecast.is_rounding | (self.gap <= half_digits(scale) * scale)
