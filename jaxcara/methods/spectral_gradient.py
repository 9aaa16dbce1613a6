"""Spectral projected gradient."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import jitter
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, dot, epsilon, select
from jaxcara.methods.common.base import State
from jaxcara.methods.common.line_search import Segment, Trial
from jaxcara.methods.common.problem import Problem
from jaxcara.methods.common.proximal import Projecting, mirrored, shifted

_MEMORY = 10  # a step may rise to the worst of this many earlier values


class SpectralGradient(Projecting):
    """Projected gradient, with the rate that the last step's curvature suggests.

    A step usually costs one gradient and one projection. This is the default of `jc.minimize`
    on a domain with an exact Euclidean projection. For an objective like an entropy on a simplex,
    it takes its steps in the geometry of KL.

    Reference:
        Birgin, Martínez and Raydan, "Nonmonotone Spectral Projected Gradient Methods on Convex
        Sets".
    """

    patience = 100

    def init(self, problem: Problem, start: Array, memory: Any) -> State:
        probe = problem.probe(start)
        memory = (self.first_rate(problem, probe), jnp.full(_MEMORY, probe.value))
        return State(None, probe, memory=memory)

    def step(self, problem: Problem, state: State, active: Array) -> State:
        probe, (rate, values) = state.probe, state.memory
        end = shifted(problem, probe.point, -rate * probe.gradient)
        segment = Segment.leaving(probe, end - probe.point, jnp.ones_like(rate), end)
        # Along the projection arc the slope is at most this, and rounding cannot flip its sign.
        length = dot(segment.direction, mirrored(problem, end) - mirrored(problem, probe.point))
        slope = -length / rate
        ceiling = jnp.max(values) + jitter(values) * jnp.abs(probe.value)

        def bend(trial: Trial) -> Array:
            return segment.slope(trial._replace(gradient=trial.gradient - probe.gradient))

        def rejected(trial: Trial) -> Array:
            # Near the optimum values drown in rounding, but convexity lets slopes vouch instead.
            descends = trial.value <= ceiling + 1e-4 * trial.length * slope
            descends |= bend(trial) <= -slope
            return active & ~(descends & jnp.isfinite(trial.value + bend(trial)))

        def shorten(trial: Trial, wanted: Array) -> Trial:
            factor = jnp.clip(jnp.nan_to_num(divide(-slope, bend(trial)), nan=0.5), 0.1, 0.5)
            return select(wanted, segment.attempt(problem, factor * trial.length), trial)

        trial = repeat(rejected, shorten, Trial(segment.longest, end, *problem.evaluate(end)), 40)
        spectral = jnp.where(bend(trial) > 0, trial.length * length / bend(trial), jnp.inf)
        rate = jnp.where(length > 0, jnp.minimum(spectral, 1e3 * rate), 4 * rate)
        new = problem.probe(trial.point, (trial.value, trial.gradient))
        rate = jnp.minimum(rate, self.first_rate(problem, new) / epsilon(rate))
        memory = (rate, jnp.append(values[1:], trial.value))
        return State(None, select(active, new, probe), memory=memory)
