"""Mirror descent on the objective itself.

For a mirror map φ with the divergence D, and a rate η,

    θ ← ∇φ(x) − η·∇f(x)
    x ← argmin over the domain of D(x, ∇φ*(θ))

Backtracking halves η until the move s from x to x⁺ has η·⟨∇f(x⁺) − ∇f(x), s⟩ ≤ ⟨∇φ(x⁺) − ∇φ(x), s⟩.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.checks import require_type
from jaxcara.core.numerics import select
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.iteration.line_search import Schedule, as_step_rule
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import Projecting
from jaxcara.iteration.protocol import State, Stepping, Traits

_GROWTH = 1.25  # Backtracking only lowers the rate, so each step first tries a larger one.


class _Memory(NamedTuple):
    steps: Array
    rate: Array


class PrimalMirrorDescent(Projecting):
    """Steps against the gradient in the mirror image, and projects back.

    With `KL()` on the simplex this is exponentiated gradient, and with `Euclidean()` it is
    projected gradient. The domain must have an exact projection for the divergence.

    Args:
        divergence: `Euclidean()` by default.
        step: A learning rate or an optax schedule. The default is backtracking.

    Reference:
        Beck and Teboulle, "Mirror Descent and Nonlinear Projected Subgradient Methods for Convex
        Optimization".
    """

    divergence: Divergence
    schedule: Schedule | None

    def __init__(self, divergence: Divergence | None = None, step: Any = None) -> None:
        self.divergence = Euclidean() if divergence is None else divergence
        require_type("divergence", self.divergence, Divergence, "jc.divergences.KL()")
        rule = as_step_rule(step)
        if not isinstance(rule, Schedule | None):
            raise TypeError(f"`step` must be a learning rate or a schedule, but is {step!r}.")
        self.schedule = rule

    @property
    def geometry(self) -> Divergence:
        return self.divergence

    def capabilities(self) -> tuple[Record, ...]:
        stepping = Stepping.among(super().capabilities())
        prepared = lambda like: self.replace(divergence=self.divergence.prepared(like))
        return (
            Traits(keeps_atoms=False, for_minimisation=prepared),
            stepping if self.schedule is None else stepping.replace(patience=None),
        )

    def init(self, problem: Problem, start: Array, memory: Any) -> State:
        probe = problem.probe(start)
        return State(None, probe, memory=_Memory(jnp.int32(0), self.first_rate(problem, probe)))

    def step(self, problem: Problem, state: State, running: Array) -> State:
        probe, (count, rate) = state.probe, state.memory
        if self.schedule is None:
            trial = self.backtrack(problem, probe.point, probe.gradient, rate, running)
        else:
            rate = jnp.asarray(self.schedule.function(count), rate.dtype)
            trial = self.mirror_step(problem, probe.point, probe.gradient, rate)
        new = problem.probe(trial.point, (trial.value, trial.gradient))
        memory = _Memory(steps=count + 1, rate=_GROWTH * trial.length)
        return State(None, select(running, new, probe), memory=memory)
