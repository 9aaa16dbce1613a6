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
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import Projecting, mirrored, shifted
from jaxcara.iteration.protocol import State, Stepping
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import dot

_PATIENCE = 100
_MEMORY = 7  # steps in a block
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises
_LEAP = 1e3  # the most that one estimate of curvature may change the rate by
_GUESS = 4  # the factor on the rate, after a step that gives no estimate


class _Worst(NamedTuple):
    """The greatest values of the last block of steps and of this one. A step may rise to either."""

    before: Array
    lately: Array
    size: Array

    def after(self, value: Array) -> "_Worst":
        same = _Worst(self.before, jnp.maximum(self.lately, value), self.size + 1)
        return select(self.size < _MEMORY, same, _Worst(self.lately, value, jnp.int32(1)))


class _Memory(NamedTuple):
    rate: Array
    worst: _Worst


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
        stepping = Stepping(chunk=2 if expects_kernels() else 4, patience=_PATIENCE)
        return stepping, *super().capabilities()

    def init(self, problem: Problem, start: Array, memory: Any) -> State:
        probe = problem.probe(start)
        worst = _Worst(before=probe.value, lately=probe.value, size=jnp.int32(1))
        return State(None, probe, memory=_Memory(rate=self.first_rate(problem, probe), worst=worst))

    def step(self, problem: Problem, state: State, running: Array) -> State:
        probe, (rate, worst) = state.probe, state.memory
        point = shifted(problem, probe.point, -rate * probe.gradient)
        new, move = problem.probe(point), point - probe.point
        # The slope along the move is at most −length / rate, whose sign rounding cannot flip.
        length = dot(move, mirrored(problem, point) - mirrored(problem, probe.point))
        bend = dot(move, jnp.where(move == 0, 0, new.gradient - probe.gradient))

        # Near the optimum values drown in rounding, but convexity lets slopes vouch instead.
        ceiling = jnp.maximum(worst.before, worst.lately) + jitter(rate) * jnp.abs(probe.value)
        descends = (new.value <= ceiling - _SUFFICIENT * length / rate) | (bend <= length / rate)
        descends &= jnp.isfinite(new.value + bend)

        spectral = jnp.where(bend > 0, length / bend, jnp.inf)
        faster = jnp.where(length > 0, jnp.minimum(spectral, _LEAP * rate), _GUESS * rate)
        faster = jnp.minimum(faster, self.first_rate(problem, probe) / epsilon(rate))
        slower = jnp.clip(
            jnp.where(jnp.isfinite(spectral), spectral, rate / _GUESS), rate / _LEAP, rate / 2
        )
        memory = select(descends, _Memory(faster, worst.after(new.value)), _Memory(slower, worst))
        return State(None, select(running & descends, new, probe), memory=memory)
