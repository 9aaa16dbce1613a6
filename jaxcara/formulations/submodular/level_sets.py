"""How a point x of the base polytope answers the question of submodular minimisation.

    the answer      the level set {i : xᵢ ≤ t} of least value
    the bound       min f ≥ f(∅) + Σ min(xᵢ, 0)
    the slack       the answer's value, less the bound

Leaving out an element with xᵢ < 0, or taking one with xᵢ > 0, costs a set |xᵢ| above the bound.
So an element with |xᵢ| above the slack is decided: it is in all the minimisers, or in none.
"""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, noise
from jaxcara.core.batching import when
from jaxcara.core.module import static
from jaxcara.core.numerics import epsilon
from jaxcara.iteration.problem import Distance, Probe, Tolerance, Verdict
from jaxcara.iteration.protocol import State
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import argmin, running_total, total
from jaxcara.primitives.sort import argsort, unsort
from jaxcara.submodular import SetFunction

_MARGIN = 2.0  # times the bound's rounding, so that a certificate computed afresh agrees
_AIM = 32  # roundings of a greedy vertex: the gap at which the loop ends, given no tolerance
_NEAR = 24  # times the goal: the gap from which it pays to sort


class Undecided(SetFunction):
    """A function with some elements fixed inside the set, and some outside. They add nothing."""

    function: SetFunction
    inside: Array
    outside: Array

    @property
    def size(self) -> int:
        return self.function.size

    @property
    def is_decided(self) -> Array:
        return self.inside | self.outside

    def evaluate(self, mask: Array) -> Array:
        return self.function.evaluate(mask & ~self.outside | self.inside)

    def greedy(self, costs: Array) -> Array:
        return jnp.where(self.is_decided, 0, self.function.greedy(self.ordered(costs)))

    def ordered(self, costs: Array) -> Array:
        """The costs, with the elements inside put first and those outside last."""
        return jnp.where(self.inside, -jnp.inf, jnp.where(self.outside, jnp.inf, costs))

    def is_valid(self) -> Array:
        return self.function.is_valid()


class LevelSet(NamedTuple):
    """The best level set of a point.

    Attributes:
        mask: The set.
        verdict: Its value and gap, and whether the loop may end.
        is_extreme: Whether it is proved the least or greatest minimiser, if that was asked.
        is_below_bound: Whether its value is clearly below the bound, which submodularity rules out.
        x: The point.
        size: The ℓ1 norm of the point's greedy vertex.
        inside: Elements that are in every minimiser.
        outside: Elements that are in none.
    """

    mask: Array
    verdict: Verdict
    is_extreme: Array
    is_below_bound: Array
    x: Array
    size: Array
    inside: Array
    outside: Array


class LevelSets(Distance):
    """The question "is the best level set of x proved good enough?". The target is zero.

    Attributes:
        rest: The function whose base polytope is the domain.
        base: The user's value of the set of the elements that are fixed inside.
        integer: Whether all values differ by whole numbers.
    """

    _: KW_ONLY
    rest: Undecided
    base: Array
    integer: Array
    tolerance: Tolerance | None
    minimizer: str = static()

    @property
    def needs_atoms(self) -> bool:
        return False

    @property
    def is_dear_to_judge(self) -> bool:
        return True

    def judge(self, probe: Probe) -> Verdict:
        best = lambda: self._best(probe.gradient, probe.atom, _MARGIN).verdict
        if self.minimizer != "any" or not expects_kernels():  # a GPU sorts sooner than it branches
            return best()
        # The level set at zero needs no sort, and is the best one in the limit. The others are
        # worth a look only near the end.
        x, vertex = self._in_user_units(probe.gradient, probe.atom)
        verdict, _ = self._verdict(x, vertex, total(jnp.where(x < 0, vertex, 0)), _MARGIN)
        goal = self.integer + (self.tolerance.allowance(verdict.value) if self.tolerance else 0)
        return when(verdict.gap <= _NEAR * goal, best, verdict)

    def remeasured(self, state: State) -> LevelSet:
        """The answer where a method ended, computed afresh from its weights if it has any."""
        residual = state.probe.gradient
        if state.active is not None:
            residual = self.domain.combine(state.active.atoms, state.active.weights) - self.target
        return self._best(residual, self.domain.best_atom(residual), margin=1.0)

    def is_exact(self, size: Array) -> Array:
        """Whether the entries of a vertex of this ℓ1 norm have sums with no rounding."""
        return self.integer & (epsilon(size) * size < 1)

    def _best(self, residual: Array, atom: Any, margin: float) -> LevelSet:
        """The best level set, where `atom` is the greedy vertex for the residual."""
        x, vertex = self._in_user_units(residual, atom)
        keys, size = self.rest.ordered(x), total(jnp.abs(vertex))
        order = argsort(keys)
        values = running_total(jnp.pad(vertex[order], (1, 0)))
        worse = values > values[argmin(values)] + 4 * self._rounding(size)
        length = len(x) - argmin(worse[::-1]) if self.minimizer == "maximal" else argmin(worse)
        length = jnp.clip(length, jnp.sum(self.rest.inside), jnp.sum(~self.rest.outside))
        (value, gap, solved), slack = self._verdict(x, vertex, values[length], margin)

        padded = jnp.pad(keys[order], 1, constant_values=(-jnp.inf, jnp.inf))
        room: Any = {"any": jnp.inf, "minimal": -padded[length], "maximal": padded[length + 1]}
        is_extreme = room[self.minimizer] > jnp.maximum(slack, 0)
        # x is rounded like the vertices that it combines, which the frame measures.
        doubt = noise(x) * (size + self.frame.unit)
        decisive = 2 * jnp.maximum(slack, 0) + doubt
        return LevelSet(
            mask=unsort(order, jnp.arange(len(x)) < length),
            verdict=Verdict(value, gap, solved & is_extreme),
            is_extreme=is_extreme,
            is_below_bound=-slack > half_digits(x) * (size + self.frame.unit + jnp.abs(self.base)),
            x=x,
            size=size,
            inside=x < -decisive,
            outside=x > decisive,
        )

    def _in_user_units(self, residual: Array, atom: Any) -> tuple[Array, Array]:
        return self.frame.unit * residual, self.frame.leave(self.domain.vertex(atom))

    def _rounding(self, size: Array) -> Array:
        return jnp.where(self.is_exact(size), 0, epsilon(size) * size)

    def _verdict(
        self, x: Array, vertex: Array, value: Array, margin: float
    ) -> tuple[Verdict, Array]:
        """The verdict on a set whose entries of the vertex sum to `value`, and its slack."""
        errors = epsilon(x) * (2 * jnp.abs(x) + jnp.abs(vertex) / 4)
        slack = value - total(jnp.minimum(x, 0) - margin * errors)
        gap = jnp.maximum(jnp.where(self.integer, jnp.floor(slack), slack), 0)
        value += self.base
        if self.tolerance is None:
            return Verdict(value, gap, gap <= _AIM * self._rounding(total(jnp.abs(vertex)))), slack
        return Verdict(value, gap, gap <= self.tolerance.allowance(value)), slack
