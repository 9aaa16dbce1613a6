"""Spectral projected gradient.

    x⁺ ← P(x − η·∇f(x)),  and s ← x⁺ − x
    η⁺ ← ⟨s, s⟩ / ⟨s, ∇f(x⁺) − ∇f(x)⟩        (the rate of Barzilai and Borwein)

The step is kept if f(x⁺) is enough below the greatest recent value, so f need not fall every time.
Otherwise x stays, and η at least halves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.accuracy import jitter
from jaxcara.core.numerics import epsilon, select
from jaxcara.iteration.iterate import PATIENCE
from jaxcara.iteration.line_search import directional_slope
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import Projecting, mirrored, shifted
from jaxcara.iteration.protocol import State, Stepping
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import dot

_MEMORY = 7  # The line search remembers the last one or two blocks of this many values.
_ARMIJO = 1e-4  # A step must gain this share of the decrease that the slope promises.
_MAX_CHANGE = 1e3  # One estimate of the curvature changes the rate by at most this factor.
_DEFAULT_CHANGE = 4  # A step that gives no estimate changes it by this factor.


class _Reference(NamedTuple):
    """The greatest values of the last block of steps and of this one. A step may rise to either."""

    before: Array
    recent: Array
    size: Array

    def after(self, value: Array) -> "_Reference":
        same = _Reference(self.before, jnp.maximum(self.recent, value), self.size + 1)
        return select(self.size < _MEMORY, same, _Reference(self.recent, value, jnp.int32(1)))


class SpectralRate(NamedTuple):
    """The rate η, and the recent values that a step is compared with."""

    rate: Array
    reference: _Reference

    @classmethod
    def start(cls, rate: Array, value: Array) -> "SpectralRate":
        return cls(rate, _Reference(before=value, recent=value, size=jnp.int32(1)))

    def after(
        self,
        value: Array,
        new_value: Array,
        length: Array,
        curvature: Array,
        max_rate: Array,
        exactness: float = 1.0,
    ) -> tuple[Array, "SpectralRate"]:
        """Whether to keep a move s, and the next rate.

        Args:
            value: The objective before the move.
            new_value: The objective after it.
            length: ⟨s, s⟩.
            curvature: The product of s with the gradient's change.
            max_rate: A limit on the next rate.
            exactness: The slope along s is known to be at most −exactness·length/rate, whose sign
                rounding cannot flip. It is one for an exact projection.
        """
        rate, reference = self
        # Near the optimum, values differ by only rounding. By convexity, slopes prove descent too.
        rounding = jitter(rate) * jnp.abs(value)
        ceiling = jnp.maximum(reference.before, reference.recent) + rounding
        promised = exactness * length / rate
        descends = (new_value <= ceiling - _ARMIJO * promised) | (curvature <= promised)
        descends &= jnp.isfinite(new_value + curvature)

        spectral = jnp.where(curvature > 0, length / curvature, jnp.inf)
        faster = jnp.minimum(spectral, _MAX_CHANGE * rate)
        faster = jnp.minimum(jnp.where(length > 0, faster, _DEFAULT_CHANGE * rate), max_rate)
        slower = jnp.where(jnp.isfinite(spectral), spectral, rate / _DEFAULT_CHANGE)
        slower = jnp.clip(slower, rate / _MAX_CHANGE, rate / 2)
        accepted = SpectralRate(faster, reference.after(new_value))
        return descends, select(descends, accepted, SpectralRate(slower, reference))


class SpectralGradient(Projecting):
    """Projected gradient, with the rate that the last step's curvature suggests.

    A step costs one gradient and one projection. If it would raise the value too far, it only
    lowers the rate. This is the default of `jc.minimize` on a domain with an exact Euclidean
    projection. For an objective like an entropy on a simplex, it takes its steps in the geometry
    of KL.

    Reference:
        Birgin, Martínez and Raydan, "Nonmonotone Spectral Projected Gradient Methods on Convex
        Sets", Algorithm 2.1.
    """

    def capabilities(self) -> tuple[Record, ...]:
        # The value need not fall in every step, so the patience is twice the usual.
        stepping = Stepping(chunk=2 if expects_kernels() else 4, patience=2 * PATIENCE)
        return stepping, *super().capabilities()

    def init(self, problem: Problem, start: Array, memory: Any) -> State:
        probe = problem.probe(start)
        rate = SpectralRate.start(self.first_rate(problem, probe), probe.value)
        return State(None, probe, memory=rate)

    def step(self, problem: Problem, state: State, running: Array) -> State:
        probe, rate = state.probe, state.memory.rate
        point = shifted(problem, probe.point, -rate * probe.gradient)
        new, move = problem.probe(point), point - probe.point
        length = dot(move, mirrored(problem, point) - mirrored(problem, probe.point))
        curvature = directional_slope(new.gradient - probe.gradient, move)
        max_rate = self.first_rate(problem, probe) / epsilon(rate)
        descends, memory = state.memory.after(probe.value, new.value, length, curvature, max_rate)
        return State(None, select(running & descends, new, probe), memory=memory)
