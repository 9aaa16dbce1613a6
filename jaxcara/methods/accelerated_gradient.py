"""Accelerated projected gradient.

Let P be the projection, and k the number of steps since the last restart.

    y ← P(x + k/(k + 3)·(x − previous x))
    x⁺ ← P(y − η·∇f(y)),  with η found by backtracking
    k ← 0 if ⟨y − x⁺, x⁺ − x⟩ > 0, and k + 1 otherwise
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Projection
from jaxcara.core.numerics import select
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import Projecting
from jaxcara.iteration.protocol import State
from jaxcara.primitives.reductions import dot

_GROWTH = 1.05  # Backtracking only lowers the rate, so each step first tries a little more.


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
        y = probe.point + age / (age + 3) * (probe.point - previous)
        y = Projection.unchecked(problem.domain).project(y, self.geometry)
        value, gradient = problem.evaluate(y)
        usable = jnp.isfinite(value + dot(gradient, gradient))
        y, gradient = select(usable, (y, gradient), (probe.point, probe.gradient))
        trial = self.backtrack(problem, y, gradient, rate, running)
        uphill = dot(y - trial.point, trial.point - probe.point) > 0
        new = problem.probe(trial.point, (trial.value, trial.gradient))
        memory = _Momentum(probe.point, jnp.where(uphill, 0, age + 1), _GROWTH * trial.length)
        return State(None, select(running, new, probe), memory=memory)
