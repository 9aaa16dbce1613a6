"""Weiszfeld's iteration for the geometric median.

Let the anchor a be the row nearest to x, with weight wₐ. The sums are over the other rows pᵢ.

    g ← Σ wᵢ·(pᵢ − x)/‖pᵢ − x‖,  and L ← Σ wᵢ/‖pᵢ − x‖
    y ← x + η·g,  for η = relaxation/L                (Weiszfeld's step, if the relaxation is one)
    x ← a + (y − a)·max(1 − η·wₐ/‖y − a‖, 0)          (the proximal step of the anchor's distance)

The last line can land on a exactly, where Weiszfeld's own step would divide by zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.numerics import divide, select
from jaxcara.domains.hull import ConvexHull
from jaxcara.iteration.problem import Assessment, Problem, Tolerance
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.primitives.distances import DistanceSums, distance_sums
from jaxcara.primitives.reductions import argmin, dot, norm, square

_MAX_RELAXATION = 1.75  # Near two, a step would hardly lower the quadratic bound.


class Position(NamedTuple):
    """A point with its value and gap, held as an offset from a row, which may be the median."""

    point: Array
    value: Array
    gap: Array
    row: Array
    offset: Array
    sums: DistanceSums
    descent: Array  # minus the shortest subgradient


class MeanDistance(Problem):
    """The weighted mean distance to the rows of the domain."""

    domain: ConvexHull
    weights: Array
    tolerance: Tolerance

    def judge(self, probe: Position) -> Assessment:
        return self.tolerance.judge(probe)

    def examine(self, row: Array, offset: Array) -> Position:
        anchor, unit, distance = self.domain.vertex(row), self.frame.unit, norm(offset)
        sums = distance_sums(self.domain.points, self.weights, anchor, offset, unit)
        value = unit * sums.total + sums.anchor_weight * distance
        # At the anchor, its weight can cancel that much of g in any direction.
        left = jnp.maximum(1 - divide(sums.anchor_weight, norm(sums.direction)), 0)
        descent = jnp.where(
            distance > 0,
            sums.direction - sums.anchor_weight * divide(offset, distance),
            left * sums.direction,
        )
        # The median is in the hull, and by the triangle inequality within twice the value.
        gap = norm(descent) * jnp.minimum(unit * sums.farthest, 2 * value)
        return Position(anchor + offset, value, gap, row, offset, sums, descent)


class Weiszfeld(Method):
    """Bounds each distance by a quadratic, except the anchor's, and minimises the sum.

    A distance has no curvature along its own direction, so the bound is too curved: by d/(d − 1)
    for a round cloud in d dimensions. So the step is over-relaxed, to match the curvature that the
    last one met. Any relaxation below two still lowers the value. The memory is that relaxation.
    """

    def capabilities(self) -> tuple[Record, ...]:
        return Traits(keeps_atoms=False), Stepping(chunk=1, patience=8)

    def init(self, problem: MeanDistance, start: Array, memory: Any) -> State:
        row, relaxation = argmin(-problem.weights), 1 + 1 / max(start.size - 1, 2)
        position = problem.examine(row, start - problem.domain.vertex(row))
        return State(None, position, memory=jnp.asarray(relaxation, start.dtype))

    def step(self, problem: MeanDistance, state: State, running: Array) -> State:
        old, unit = state.probe, problem.frame.unit
        rate = divide(state.memory * unit, old.sums.curvature)
        stepped = old.offset + rate * old.sums.direction
        threshold = jnp.where(rate > 0, rate * old.sums.anchor_weight, jnp.inf)
        offset = stepped * jnp.maximum(1 - divide(threshold, norm(stepped), 1), 0)

        # Anchor at the nearest point, which is a step out of date.
        other = old.sums.nearest
        from_other = offset + (problem.domain.vertex(old.row) - problem.domain.vertex(other))
        nearer = norm(from_other) < norm(offset)
        new = problem.examine(*select(nearer, (other, from_other), (old.row, offset)))

        move = (offset - old.offset) / unit
        relaxation = divide(new.sums.curvature * square(move), dot(move, old.descent - new.descent))
        probe = select(running, new, old)
        return State(None, probe, memory=jnp.clip(relaxation, 1, _MAX_RELAXATION))
