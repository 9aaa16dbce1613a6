"""Solves the subproblem of any objective roughly, by the method of multipliers.

Write g(s, y) for the subproblem's payoff. Tying y to a centre c makes the inner maximum smooth:

    φ(s) = max over y of  g(s, y) − ‖y − c‖²/2σ

Corrective steps lower φ, and keep s on few atoms. Whenever the tie is what holds up the gap, c
moves to the maximiser.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.module import Module, static
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import State
from jaxcara.methods.conditional_subgradient.subproblem import Direction, Subproblem
from jaxcara.methods.corrective import Corrective
from jaxcara.primitives.reductions import dot, square

_DESCENT_SHARE = 0.2  # a subproblem is solved to this share of the descent that it offers,
_RADIUS_SHARE = 0.02  # plus this share of ε, or the slack if less, in case it offers none
_STIFFNESS = 8  # higher needs fewer moves of the centre, but makes each harder
_LEAST_RADIUS = 1e-3  # of the spread. Below it, σ grows no more
_NEWTON_STEPS = 2  # for each atom. More are wasted, since φ changes when the centre moves


class _Smoothed(Problem):
    """φ."""

    subproblem: Subproblem
    centre: Array

    @classmethod
    def of(cls, subproblem: Subproblem, centre: Array) -> "_Smoothed":
        return cls(subproblem.saddle.domain, subproblem.saddle.frame, 0, subproblem, centre)

    @property
    def stiffness(self) -> Array:
        """σ, which grows as ε shrinks."""
        radius, spread = self.subproblem.radius, self.subproblem.spread
        reach = jnp.clip(radius, _LEAST_RADIUS * spread, spread)
        return _STIFFNESS / jnp.sqrt(spread) / jnp.sqrt(reach)

    def reply(self, goal: Array, stiffness: Array) -> tuple[Array, Array]:
        """The maximiser y for a point s, and g(s, y)."""
        saddle, point, image, tilt, radius, _ = self.subproblem
        change = saddle.image(goal) - image
        dual = saddle.objective.project_dual(self.centre + stiffness * change, image, radius)
        return dual, dot(dual, change) + dot(tilt, goal - point)

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        dual, payoff = self.reply(point, self.stiffness)
        tie = square(dual - self.centre) / (2 * self.stiffness)
        return payoff - tie, self.subproblem.saddle.slope(self.subproblem.point, dual)


class _Warm(NamedTuple):
    inner: State  # of the corrective method, whose point is s
    centre: Array


class _Round(NamedTuple):
    """How far the subproblem is solved. Its value is between `floor` and `ceiling`."""

    inner: State
    centre: Array
    dual: Array
    floor: Array
    ceiling: Array


class Smoothing(Module):
    """The solver, with room for `capacity` atoms in s, and `max_steps` corrective steps."""

    capacity: int = static()
    max_steps: int = static()

    def start(self, subproblem: Subproblem, atom: Any, dual: Array) -> _Warm:
        """The first warm start."""
        atoms = ActiveSet.of(atom, self.capacity, dual.dtype)
        return _Warm(Corrective().init(_Smoothed.of(subproblem, dual), atoms, None), centre=dual)

    def solve(self, subproblem: Subproblem, warm: _Warm, wanted: Array) -> Direction:
        def examine(inner: State, centre: Array) -> _Round:
            smoothed = _Smoothed.of(subproblem, centre)
            probe = smoothed.probe(inner.probe.point)
            dual, payoff = smoothed.reply(probe.point, smoothed.stiffness)
            _, untied = smoothed.reply(probe.point, smoothed.stiffness / half_digits(payoff))
            inner = inner._replace(probe=probe)
            return _Round(inner, centre, dual=dual, floor=payoff - probe.gap, ceiling=untied)

        def advance(now: _Round, running: Array) -> _Round:
            is_biased = now.inner.probe.gap <= (now.ceiling - now.floor) / 2
            centre = jnp.where(running & is_biased, now.dual, now.centre)
            smoothed = _Smoothed.of(subproblem, centre)
            inner = now.inner._replace(probe=smoothed.probe(now.inner.probe.point))
            return examine(Corrective(_NEWTON_STEPS).step(smoothed, inner, running), centre)

        def unsolved(now: _Round) -> Array:
            excused = jnp.minimum(_RADIUS_SHARE * subproblem.radius, subproblem.slack(now.dual))
            return wanted & (now.ceiling - now.floor > _DESCENT_SHARE * -now.floor + excused)

        last = repeat(unsolved, advance, examine(warm.inner, warm.centre), self.max_steps)
        return Direction(
            atoms=last.inner.active,
            goal=last.inner.probe.point,
            dual=last.dual,
            floor=last.floor,
            warm=_Warm(last.inner, centre=last.dual),
        )
