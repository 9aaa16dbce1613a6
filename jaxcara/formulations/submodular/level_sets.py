"""How a point of the base polytope gives a set of low value, and a bound on the least value.

Take f(∅) = 0. Every x in the base polytope has x(S) ≤ f(S) for all sets S, so

    lower bound     Σ min(xᵢ, 0) ≤ min f
    candidate       the level set {i : xᵢ ≤ t} of least value
    duality gap     the candidate's value, less the lower bound

The gap is zero at the point of least norm. The level sets cost no further evaluations of f: the
oracle's vertex for x holds the marginal values in the order of x, so its prefix sums are theirs.

A set that leaves out an element with xᵢ < 0, or takes one with xᵢ > 0, is at least |xᵢ| above the
bound. So an element with |xᵢ| above the gap is decided: it is in all the minimisers, or in none.

Reference:
    Bach, "Learning with Submodular Functions: A Convex Optimization Perspective".
"""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, jitter, noise, rounding
from jaxcara.core.batching import when
from jaxcara.core.module import static
from jaxcara.core.numerics import epsilon
from jaxcara.iteration.problem import Assessment, Distance, Probe, Tolerance
from jaxcara.iteration.protocol import State
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import argmin, norm, running_total, total
from jaxcara.primitives.sort import argsort
from jaxcara.submodular import SetFunction

_SAFETY = 2.0  # The loop overstates its rounding error so much, so that the final check agrees.
_SORT_FROM = 25  # Search all level sets once the gap is within this factor of the goal.


class Restriction(SetFunction):
    """A function with some elements fixed inside the set, and some outside.

    The fixed elements keep their places, with marginal values of zero.
    """

    function: SetFunction
    inside: Array
    outside: Array

    @property
    def size(self) -> int:
        return self.function.size

    @property
    def is_fixed(self) -> Array:
        return self.inside | self.outside

    def completed(self, mask: Array) -> Array:
        """The set, with the fixed elements put in or left out."""
        return mask & ~self.outside | self.inside

    def evaluate(self, mask: Array) -> Array:
        return self.function.evaluate(self.completed(mask))

    def greedy(self, costs: Array) -> Array:
        costs = jnp.where(self.inside, -jnp.inf, jnp.where(self.outside, jnp.inf, costs))
        return jnp.where(self.is_fixed, 0, self.function.greedy(costs))


class LevelSet(NamedTuple):
    """The best level set of a point x, and what x proves.

    Attributes:
        mask: The set.
        value: Its value.
        gap: The duality gap, which is rounded down for an integer function.
        is_least_or_greatest: Whether it is proved to be that minimiser, if one was asked for.
        is_below_bound: Whether its value is clearly below the bound, which submodularity rules out.
        x: The point.
        size: The ℓ1 norm of the oracle's vertex for x, which sets the size of rounding errors.
        inside: Elements that are in every minimiser.
        outside: Elements that are in none.
    """

    mask: Array
    value: Array
    gap: Array
    is_least_or_greatest: Array
    is_below_bound: Array
    x: Array
    size: Array
    inside: Array
    outside: Array


class LevelSets(Distance):
    """The minimum-norm-point problem, which ends once a level set has a small enough gap.

    Attributes:
        restriction: The function whose base polytope is the domain.
        base: The user's value of the set of the elements that are fixed inside.
        integer: Whether all values differ by whole numbers.
        tolerance: The user's, or `None` to go on until the gap is rounding error.
        minimizer: "any", "minimal" or "maximal".
    """

    _: KW_ONLY
    restriction: Restriction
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

    def judge(self, probe: Probe) -> Assessment:
        """The value and gap of a level set of the probe's point, and whether the loop may end."""
        if self.minimizer != "any" or not expects_kernels():  # On a GPU a branch costs more.
            best = self._best_level_set(probe.gradient, probe.atom, _SAFETY)
            solved = best.is_least_or_greatest & (best.gap <= self._goal(best.value, best.size))
            return Assessment(best.value, best.gap, solved)

        # The set {x < 0} needs no sort, and is optimal in the limit. Another level set is worth
        # looking for only near the end, and only if the goal is above rounding error.
        x, vertex = self._in_user_units(probe.gradient, probe.atom)
        value, size = total(jnp.where(x < 0, vertex, 0)), norm(vertex, 1)
        bound = _lower_bound(x, vertex, _SAFETY)
        # For an integer function, any gap below one proves optimality.
        goal = self.tolerance.allowance(self.base + value) if self.tolerance else 0
        goal += jnp.asarray(self.integer, value.dtype)
        least = lambda: self._best_prefix(vertex[argsort(probe.gradient)], size)[1]
        value = when(value - bound < _SORT_FROM * goal, least, value)
        value, gap = self.base + value, self._rounded(value - bound)
        return Assessment(value, gap, gap <= self._goal(value, size))

    def final_level_set(self, state: State) -> LevelSet:
        """The answer where a method ended, computed afresh from its weights if it has any."""
        residual = state.probe.gradient
        if state.active is not None:  # The bound needs weights that sum to one.
            active = state.active.normalised()
            residual = self.domain.combine(active.atoms, active.weights) - self.target
        return self._best_level_set(residual, self.domain.best_atom(residual), safety=1.0)

    def is_exact(self, size: Array) -> Array:
        """Whether the entries of a vertex of this ℓ1 norm have sums with no rounding."""
        return self.integer & (epsilon(size) * size < 1)

    def _best_level_set(self, residual: Array, atom: Any, safety: float) -> LevelSet:
        """The best level set of x, given x in the frame's unit and the oracle's atom for it."""
        x, vertex = self._in_user_units(residual, atom)
        order, size = argsort(residual), norm(vertex, 1)
        length, value = self._best_prefix(vertex[order], size)
        mask = _first_in_order(residual, order, length)
        gap = value - _lower_bound(x, vertex, safety)

        # A minimiser is the least one if all its elements are in every minimiser. It is the
        # greatest if all the other elements are in none.
        is_least_or_greatest = jnp.array(True)
        if self.minimizer != "any":
            claimed, margins = (mask, -x) if self.minimizer == "minimal" else (~mask, x)
            is_proved = self.restriction.is_fixed | (margins > jnp.maximum(gap, 0))
            is_least_or_greatest = jnp.all(is_proved, where=claimed)

        # x is rounded like the vertices that it combines, whose size the frame measures.
        scale = size + self.frame.unit
        threshold = 2 * jnp.maximum(gap, 0) + noise(x) * scale
        return LevelSet(
            mask=self.restriction.completed(mask),
            value=self.base + value,
            gap=self._rounded(gap),
            is_least_or_greatest=is_least_or_greatest,
            is_below_bound=-gap > half_digits(x) * (scale + jnp.abs(self.base)),
            x=x,
            size=size,
            inside=self.restriction.inside | (x < -threshold),
            outside=self.restriction.outside | (x > threshold),
        )

    def _best_prefix(self, marginals: Array, size: Array) -> tuple[Array, Array]:
        """The length and the sum of the prefix of least sum.

        Of the prefixes that tie to rounding it takes the shortest, or for "maximal" the longest.
        """
        sums = running_total(jnp.pad(marginals, (1, 0)))
        is_worse = sums > sums[argmin(sums)] + jitter(size) * self._inexact(size)
        is_maximal = self.minimizer == "maximal"
        length = len(marginals) - argmin(is_worse[::-1]) if is_maximal else argmin(is_worse)
        return length, sums[length]

    def _goal(self, value: Array, size: Array) -> Array:
        """The gap at which the loop ends."""
        if self.tolerance is None:
            return rounding(size) / 2 * self._inexact(size)
        return self.tolerance.allowance(value)

    def _inexact(self, size: Array) -> Array:
        """The ℓ1 norm of a vertex if its sums are rounded, and zero if they are exact."""
        return jnp.where(self.is_exact(size), 0, size)

    def _rounded(self, gap: Array) -> Array:
        """The gap to report. Two values of an integer function differ by a whole number."""
        return jnp.maximum(jnp.where(self.integer, jnp.floor(gap), gap), 0)

    def _in_user_units(self, residual: Array, atom: Any) -> tuple[Array, Array]:
        """x and the atom's vertex. The target is zero, so the residual is x over the unit."""
        return self.frame.unit * residual, self.frame.leave(self.domain.vertex(atom))


def _lower_bound(x: Array, vertex: Array, safety: float) -> Array:
    """Σ min(xᵢ, 0), less `safety` times the rounding error of x and of the vertex's sums."""
    # This is an estimate and not a worst case, since most rounding errors cancel.
    errors = epsilon(x) * (2 * jnp.abs(x) + jnp.abs(vertex) / 4)
    return total(jnp.minimum(x, 0) - safety * errors)


def _first_in_order(keys: Array, order: Array, length: Array) -> Array:
    """A mask of `order[:length]`, where `order` sorts the keys and breaks ties by index."""
    if len(keys) == 0:
        return keys > 0
    last = order[length - 1]
    is_tied = (keys == keys[last]) & (jnp.arange(len(keys), dtype=last.dtype) <= last)
    return (length > 0) & ((keys < keys[last]) | is_tied)
