"""Accelerated projected gradient.

Let P be the projection, and k the number of steps since the last restart.

    y ← P(x + k/(k + 3)·(x − previous x))
    x⁺ ← P(y − η·∇f(y)),  with η found by backtracking
    k ← 0 if ⟨y − x⁺, x⁺ − x⟩ > 0, and k + 1 otherwise
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.numerics import select
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import Projecting
from jaxcara.iteration.protocol import State
from jaxcara.primitives.reductions import dot

_GROWTH = 1.05  # backtracking only lowers the rate, so each step first tries a little more


class _Momentum(NamedTuple):
    previous: Array
    age: Array  # k
    rate: Array


class AcceleratedGradient(Projecting):
    """FISTA, with backtracking and with a restart whenever the momentum points uphill.

    The extrapolated point is projected too, so the objective is never evaluated outside the
    domain, which must have an exact Euclidean projection.

    Reference:
        Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse
        Problems", equations (4.1) to (4.3). O'Donoghue and Candès, "Adaptive Restart for
        Accelerated Gradient Schemes", section 3.2.
    """

    def init(self, problem: Problem, start: Array, memory: Any) -> State:
        probe = problem.probe(start)
        rate = self.first_rate(problem, probe)
        return State(None, probe, memory=_Momentum(start, age=jnp.zeros_like(rate), rate=rate))

    def step(self, problem: Problem, state: State, running: Array) -> State:
        probe, (previous, age, rate) = state.probe, state.memory
        ahead = probe.point + age / (age + 3) * (probe.point - previous)
        ahead = problem.domain.project(ahead, self.geometry)
        value, gradient = problem.evaluate(ahead)
        usable = jnp.isfinite(value + dot(gradient, gradient))
        ahead, gradient = select(usable, (ahead, gradient), (probe.point, probe.gradient))
        landing = self.backtrack(problem, ahead, gradient, rate, running)
        uphill = dot(ahead - landing.point, landing.point - probe.point) > 0
        new = problem.probe(landing.point, (landing.value, landing.gradient))
        memory = _Momentum(probe.point, jnp.where(uphill, 0, age + 1), _GROWTH * landing.rate)
        return State(None, select(running, new, probe), memory=memory)
