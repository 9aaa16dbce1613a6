"""Solves the subproblem of any objective roughly, by the method of multipliers.

Corrective steps lower the subproblem's augmented Lagrangian φ, and keep s on few atoms. Whenever
the error of the multipliers is most of the gap, they are updated.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.module import Module, static
from jaxcara.iteration.augmented_lagrangian import AugmentedLagrangian
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.saddle import Saddle
from jaxcara.methods.active_set_newton.atom_face import FactoredFace
from jaxcara.methods.active_set_newton.method import NewtonStep, minimise_on_face
from jaxcara.methods.conditional_subgradient.subproblem import Direction, Subproblem
from jaxcara.primitives.reductions import dot

_DESCENT_SHARE = 0.2  # A subproblem is solved to this share of the descent that it offers,
_RADIUS_SHARE = 0.02  # plus this share of ε, or the slack if that is less, in case it offers none.
_PENALTY = 8  # A higher one needs fewer updates of the multipliers, but makes φ harder to minimise.
_MIN_RADIUS = 1e-3  # σ grows no more once ε is below this share of the image's range.
_NEWTON_STEPS = 2  # For each new atom. More are wasted, since φ changes with the multipliers.


class _Linearised(Saddle):
    """The subproblem as a saddle problem in s, whose dual set is the subgradients within ε."""

    subproblem: Subproblem

    def image(self, point: Array) -> Array:
        return super().image(point) - self.subproblem.image

    def smooth(self, point: Array) -> Array:
        return dot(self.subproblem.tilt, point - self.subproblem.point)

    def project_dual(self, dual: Array) -> Array:
        return self.objective.project_dual(dual, self.subproblem.image, self.subproblem.radius)


def _smoothed(subproblem: Subproblem, multipliers: Array) -> AugmentedLagrangian:
    """φ, with a penalty σ that grows as ε shrinks."""
    saddle = _Linearised(**vars(subproblem.saddle), subproblem=subproblem)
    spread = subproblem.spread
    radius = jnp.clip(subproblem.radius, _MIN_RADIUS * spread, spread)
    penalty = _PENALTY / jnp.sqrt(spread) / jnp.sqrt(radius)
    return AugmentedLagrangian.of(saddle, multipliers, penalty)


class _Warm(NamedTuple):
    face: FactoredFace  # whose point is s
    multipliers: Array


class _Round(NamedTuple):
    """How far the subproblem is solved. Its value is between `lower` and `upper`."""

    face: FactoredFace
    multipliers: Array
    dual: Array
    gap: Array  # the Frank-Wolfe gap of φ
    lower: Array
    upper: Array


class Smoothing(Module):
    """The solver, with `capacity` slots for the atoms of s, and `max_steps` corrective steps."""

    capacity: int = static()
    max_steps: int = static()

    def start(self, subproblem: Subproblem, atom: Any, dual: Array) -> _Warm:
        """The first warm start."""
        atoms = ActiveSet.of(atom, self.capacity, dual.dtype)
        return _Warm(FactoredFace(atoms, Corral.of(subproblem.saddle.domain, atoms, None)[0]), dual)

    def solve(self, subproblem: Subproblem, warm: _Warm, wanted: Array) -> Direction:
        def examine(face: FactoredFace, multipliers: Array) -> _Round:
            smooth = _smoothed(subproblem, multipliers)
            goal, saddle = face.point(smooth), smooth.saddle
            payoff = lambda dual: dot(dual, saddle.image(goal)) + saddle.smooth(goal)
            dual, gap = smooth.dual(goal), smooth.probe(goal).gap
            best = smooth.replace(penalty=smooth.penalty / half_digits(gap)).dual(goal)
            lower, upper = payoff(dual) - gap, payoff(best)
            return _Round(face, multipliers, dual, gap, lower, upper)

        def advance(now: _Round, running: Array) -> _Round:
            updates = running & (now.gap <= (now.upper - now.lower) / 2)
            smooth = _smoothed(subproblem, jnp.where(updates, now.dual, now.multipliers))
            probe, no = smooth.probe(now.face.point(smooth)), jnp.array(False)
            face, _ = now.face.enlarged(smooth, probe, running, is_solved=no)
            start = NewtonStep.none(probe)
            face, _ = minimise_on_face(smooth, face, start, running, ~no, _NEWTON_STEPS)
            return examine(face, smooth.multipliers)

        def unsolved(now: _Round) -> Array:
            allowed = jnp.minimum(_RADIUS_SHARE * subproblem.radius, subproblem.slack(now.dual))
            return wanted & (now.upper - now.lower > _DESCENT_SHARE * -now.lower + allowed)

        last = repeat(unsolved, advance, examine(*warm), self.max_steps)
        atoms, goal = last.face.active, last.face.point(subproblem.saddle)
        return Direction(atoms, goal, last.dual, last.lower, warm=_Warm(last.face, last.dual))
