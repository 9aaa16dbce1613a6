"""A product or sum of domains of one type and shape, which `vmap` can handle together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities.structure import Structure


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks of a product or of a Minkowski sum. A block's share of a point is its part.

    Attributes:
        domain: One domain that stands for all the blocks.
        axes: Its `in_axes` for `jax.vmap`: 0 for arrays with a row for each block, and `None` for
            those that the blocks share.
        count: The number of blocks.
        is_sum: Whether a point is the sum of the parts. If not, it has them as its rows.
    """

    domain: Any
    axes: Any
    count: int
    is_sum: bool = False

    def map(self, function: Callable[..., Any], *rows: Any) -> Any:
        """Stacks `function(block, *row)` over the blocks, for pytrees that have a row for each."""
        in_axes = (self.axes, *[0] * len(rows))
        return jax.vmap(function, in_axes, axis_size=self.count)(self.domain, *rows)

    def map_direction(self, function: Callable[..., Any], direction: Array, *rows: Any) -> Any:
        """The same with each block's view of a direction as its second argument."""
        if not self.is_sum:
            return self.map(function, direction, *rows)
        return self.map(lambda block, *row: function(block, direction, *row), *rows)

    def join(self, parts: Array) -> Array:
        """The point that has these parts."""
        return jnp.sum(parts, axis=0) if self.is_sum else parts

    def first(self) -> Any:
        """The first block, from which to read what is the same for all."""
        take = lambda axis, arrays: arrays if axis is None else jax.tree.map(_first_row, arrays)
        return jax.tree.map(take, self.axes, self.domain, is_leaf=lambda axis: axis is None)

    @property
    def groups(self) -> int:
        """The number of groups, each of which is some consecutive blocks whose parts are added.

        A sum has one group, a product has one for each block, and a product of sums one for each
        sum.
        """
        return 1 if self.is_sum else self.count

    def part_shape(self, point_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of one block's part."""
        return point_shape if self.is_sum else point_shape[1:]

    def innermost(self) -> "Blocks":
        """The blocks of the blocks if each is itself a sum, and otherwise the same blocks."""
        inner = _blocks_of(self.first())
        if inner is None or not inner.is_sum:
            return self
        count = self.count * inner.innermost().count
        return _Nested(self.domain, self.axes, count, self.is_sum, self)


@dataclasses.dataclass(frozen=True)
class _Nested(Blocks):
    """The blocks of some `outer` blocks that are sums, in one long row."""

    outer: Any = None

    def map(self, function: Callable[..., Any], *rows: Any) -> Any:
        within = lambda block, *rows: _blocks_of(block).innermost().map(function, *rows)
        return _merged(self.outer.map(within, *self._split(rows)))

    def map_direction(self, function: Callable[..., Any], direction: Array, *rows: Any) -> Any:
        within = lambda block, *rest: _blocks_of(block).innermost().map_direction(function, *rest)
        return _merged(self.outer.map_direction(within, direction, *self._split(rows)))

    def join(self, parts: Array) -> Array:
        return self.outer.join(jnp.sum(self._split(parts), axis=1))

    def first(self) -> Any:
        return _blocks_of(self.outer.first()).innermost().first()

    @property
    def groups(self) -> int:
        return self.outer.groups

    def _split(self, rows: Any) -> Any:
        shape = (self.outer.count, self.count // self.outer.count)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), rows)


def _merged(rows: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), rows)


def _blocks_of(domain: Any) -> Any:
    return Structure.of(domain).blocks


def _first_row(array: Array) -> Array:
    return array[0]
