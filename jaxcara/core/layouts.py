"""How a pytree of arrays lies in one vector, and which inputs are pytrees and not arrays."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.checks import as_floats, cast, working_dtype


class Layout(NamedTuple):
    """How a pytree of arrays lies in one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def leaves(self, name: str, tree: Any, leading: int = 0) -> list[Array]:
        """The arrays of a matching pytree, each of which may have some leading axes."""
        try:
            leaves = [as_floats(name, leaf) for leaf in self.structure.flatten_up_to(tree)]
        except ValueError as error:
            raise ValueError(
                f"`{name}` must have the structure {self.structure}: {error}"
            ) from None
        if (shapes := tuple(leaf.shape[leading:] for leaf in leaves)) != self.shapes:
            raise ValueError(f"`{name}` must hold shapes {self.shapes}, but holds {shapes}.")
        return leaves

    def flatten(self, name: str, tree: Any, leading: int = 0) -> Array:
        leaves = self.leaves(name, tree, leading)
        if len({leaf.shape[:leading] for leaf in leaves}) > 1:
            raise ValueError(f"The arrays in `{name}` must all have the same number of rows.")
        sizes = map(math.prod, self.shapes)
        flat = [x.reshape(*x.shape[:leading], size) for x, size in zip(leaves, sizes, strict=True)]
        if len({x.dtype for x in flat}) > 1:
            flat = cast(flat, working_dtype(flat))
        return jnp.concatenate(flat, axis=-1)

    def unflatten(self, vector: Array) -> Any:
        """The inverse of `flatten`. Leading axes are kept."""
        return self.structure.unflatten(split_vector(vector, self.shapes))


def split_vector(vector: Array, shapes: Sequence[tuple[int, ...]]) -> tuple[Array, ...]:
    """Cuts the last axis into consecutive arrays of the given shapes."""
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    pieces = zip(jnp.split(vector, ends[:-1], axis=-1), shapes, strict=True)
    return tuple(x.reshape(x.shape[:-1] + shape) for x, shape in pieces)


def stacked_layout(name: str, points: Any) -> Layout | None:
    """The layout of one point of a pytree of stacked arrays, or `None` for a plain matrix.

    A list of matrices is such a pytree even if they agree in shape, since it cannot be one matrix.
    """
    if type(points) in (tuple, list):
        if all(is_numbers(row) or _depth(row) <= 1 for row in points):
            return None
    elif not is_container(points):
        return None
    leaves, structure = jax.tree.flatten(points)
    if not leaves or any(np.ndim(leaf) == 0 for leaf in leaves):
        raise ValueError(f"`{name}` must hold arrays, each with a row for each point.")
    return Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves))


def is_container(value: Any) -> bool:
    """Whether it is a pytree that cannot be read as one array. Lists can, if their parts agree."""
    if type(value) in (tuple, list):
        return not is_numbers(value) and _shape(value) is None
    if value is None or hasattr(value, "todense"):  # A sparse matrix is a pytree, but one array.
        return False
    return not jax.tree_util.all_leaves([value])


def is_numbers(value: Any) -> bool:
    """Whether it is a list, or nested lists, of Python numbers."""
    if type(value) not in (tuple, list):
        return False
    return all(isinstance(entry, int | float) or is_numbers(entry) for entry in value)


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of an array, or of nested lists of them, or `None` if they do not stack."""
    if type(value) not in (tuple, list):
        return None if is_container(value) else np.shape(value)
    shapes = set(map(_shape, value)) or {()}
    shape = shapes.pop()
    return None if shapes or shape is None else (len(value), *shape)


def _depth(value: Any) -> int:
    """The number of axes of an array, or of nested lists of them. Other pytrees count as two."""
    if type(value) in (tuple, list):
        return 1 + max(map(_depth, value), default=0)
    return 2 if is_container(value) else np.ndim(value)
