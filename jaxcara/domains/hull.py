"""The convex hull of explicit points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Frame, Record, Scaling
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.blocks import map_blocks, take_row
from jaxcara.core.checks import as_floats
from jaxcara.core.layouts import Layout, stacked_layout
from jaxcara.core.module import static
from jaxcara.core.numerics import matmul, power_of_two
from jaxcara.domains.base import CompactDomain
from jaxcara.primitives.reductions import argmin, largest, total
from jaxcara.primitives.rows import best_row, combine_rows, row_products
from jaxcara.primitives.screening import Sketch, screened_best_row


class ConvexHull(CompactDomain):
    """The convex hull of the rows of `points`. An atom is the index of a row.

    `points` may also be a pytree whose arrays each have a row for each point, such as an ensemble
    of models. Solvers and learners then take and return pytrees.

    Example:
        >>> hull = jc.domains.ConvexHull([[0, 0], [2, 0], [0, 2]])
        >>> hull.oracle(jnp.array([-1.0, 0.0]))
        Array([2., 0.], dtype=float32...)
    """

    points: Array
    layout: Layout | None = static(default=None, kw_only=True)

    has_trusted_oracle = True

    def __init__(self, points: Any) -> None:
        self.layout = stacked_layout("points", points)
        if self.layout is not None:
            points = self.layout.flatten("points", points, leading=1)
        self.points = as_floats("points", points, ndim=2)
        if len(self.points) == 0:
            raise ValueError("`points` has no rows, so its hull is empty.")

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.points.shape[-1:]

    @property
    def num_vertices(self) -> int:
        return self.points.shape[-2]

    def oracle(self, direction: Any) -> Any:
        if self.layout is None or isinstance(direction, Array):
            return super().oracle(direction)
        return self.layout.unflatten(super().oracle(self.layout.flatten("direction", direction)))

    def best_atom(self, direction: Array) -> Array:
        return best_row(self.points, direction)

    def nearest_atom(self, point: Array) -> Array:
        block = 1 + 2**21 // (1 + point.size)
        squares = map_blocks(lambda rows: jnp.sum(rows**2, axis=1), self.points, block)
        return argmin(squares / 2 - matmul(self.points, point))

    def vertex(self, atom: Array) -> Array:
        return take_row(self.points, atom)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return combine_rows(self.points, atoms, weights)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return row_products(self.points, atoms, used, direction)

    def vertex_table(self) -> Array:
        return self.points

    def capabilities(self) -> tuple[Record, ...]:
        scaling = Scaling(self._bounding_frame, self._rescaled, self._without_mean)
        return scaling, Faces(face_atoms=self._rows_on_face)

    def _without_mean(self, y: Array) -> Array:
        """The mean of y is normal to the hull if all rows have the same sum."""
        sums = matmul(self.points, jnp.ones_like(y))
        is_normal = largest(sums - sums[0]) == 0
        return jnp.where(is_normal, y + (sums[0] - total(y)) / max(y.size, 1), y)

    def _bounding_frame(self, like: Array) -> Frame:
        low, high = jnp.min(self.points, axis=0), jnp.max(self.points, axis=0)
        origin = jnp.clip(0, low, high)  # the point of the bounding box that is nearest to zero
        return Frame(origin, power_of_two(largest(jnp.maximum(high - origin, origin - low))))

    def _rescaled(self, frame: Frame) -> "ConvexHull":
        return self.replace(points=(self.points - frame.origin[None]) / frame.unit)

    def _rows_on_face(
        self, active: ActiveSet, gradient: Array, slack: Array
    ) -> tuple[ActiveSet, Array]:
        scores = matmul(self.points, gradient)
        weights = (
            jnp.zeros_like(scores).at[active.atoms].add(active.weights, wrap_negative_indices=False)
        )
        everything = ActiveSet(jnp.arange(self.num_vertices), weights)
        return everything, everything.occupied | (scores <= scores[argmin(scores)] + slack)


class ScreenedHull(ConvexHull):
    """A hull in a frame's coordinates, with a faster oracle for nearly sparse directions."""

    sketch: Sketch

    def __init__(self, points: Any) -> None:
        self.points, self.sketch = points, Sketch.of(points)

    def best_atom(self, direction: Array) -> Array:
        return screened_best_row(self.points, self.sketch, direction)
