"""Points that are pytrees, such as a model's parameters, and their domains.

A pytree of domains is the product of its leaves. Each domain applies to every array below its own
place in the point, one array at a time. A pytree of stacked arrays is the hull of its rows.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.checks import as_floats
from jaxcara.core.module import static
from jaxcara.domains.base import Domain
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.oracle import as_domain
from jaxcara.domains.product import Product, split_vector
from jaxcara.submodular import SetFunction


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
        return jnp.concatenate(flat, axis=-1)

    def unflatten(self, vector: Array) -> Any:
        """The inverse of `flatten`. Leading axes are kept."""
        return self.structure.unflatten(split_vector(vector, self.shapes))


class Tree(Product):
    """The product of one domain for each array of a point, which is flattened."""

    layout: Layout = static()

    def __init__(self, factors: list[Domain], layout: Layout) -> None:
        self.factors, self.layout = tuple(factors), layout

    def _shapes(self) -> list[tuple[int, ...]]:
        return list(self.layout.shapes)


def as_tree(domain: Any, name: str, point: Any) -> Tree | None:
    """Reads a pytree of domains for a point, which may be `None`. It is `None` for plain input."""
    is_single = _is_domain(domain) or hasattr(domain, "oracle")
    if (is_single or callable(domain)) and not is_container(point):
        return None
    is_leaf = lambda x: _is_domain(x) or hasattr(type(x), "oracle")
    outline: Any
    places, outline = jax.tree.flatten(domain, is_leaf)
    if not is_single and not any(map(_is_domain, places)):
        return None
    domains = list(map(as_domain, places))
    if point is None:
        return Tree(domains, Layout(outline, tuple(part.point_shape or () for part in domains)))
    try:
        below = outline.flatten_up_to(point)
    except ValueError as error:
        raise ValueError(f"`{name}` does not match the pytree of domains: {error}") from None

    # Where a domain stands, a list of numbers is one array.
    point = outline.unflatten([np.asarray(x) if _is_numbers(x) else x for x in below])
    counts = [len(jax.tree.leaves(part)) for part in outline.flatten_up_to(point)]
    factors = [part for part, count in zip(domains, counts, strict=True) for _ in range(count)]
    paths, structure = jax.tree.flatten_with_path(point)
    shapes = []
    for factor, (path, leaf) in zip(factors, paths, strict=True):
        place = name + jax.tree_util.keystr(path)
        shapes.append(shape := as_floats(place, leaf).shape)
        if factor.point_shape not in (None, shape):
            raise ValueError(
                f"`{place}` has shape {shape}, but its domain has {factor.point_shape}."
            )
    if not factors:
        raise ValueError(f"`{name}` holds no arrays.")
    return Tree(factors, Layout(structure, tuple(shapes)))


def as_stack(name: str, points: Any) -> tuple[ConvexHull, Layout] | None:
    """Reads a pytree whose arrays each have a row for each point. It is `None` for a matrix."""
    if type(points) in (tuple, list):
        if all(_is_numbers(row) or _depth(row) <= 1 for row in points):
            return None
    elif _is_domain(points) or hasattr(points, "oracle") or not is_container(points):
        return None
    leaves, structure = jax.tree.flatten(points)
    if not leaves or any(np.ndim(leaf) == 0 for leaf in leaves):
        raise ValueError(f"`{name}` must hold arrays, each with a row for each point.")
    layout = Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves))
    return ConvexHull(layout.flatten(name, points, leading=1)), layout


def flattened(domain: Any, name: str, point: Any) -> tuple[Domain, Layout] | None:
    """Either kind of pytree, as a domain of vectors."""
    if (tree := as_tree(domain, name, point)) is not None:
        return tree, tree.layout
    return None if callable(domain) and not is_container(point) else as_stack("domain", domain)


def _is_domain(value: Any) -> bool:
    return isinstance(value, Domain | SetFunction)


def is_container(value: Any) -> bool:
    """Whether it is a pytree that cannot be read as one array."""
    if value is None or type(value) in (tuple, list) or hasattr(value, "todense"):
        return False
    return not jax.tree_util.all_leaves([value])


def _is_numbers(value: Any) -> bool:
    leaves = jax.tree.leaves(value)
    return type(value) in (tuple, list) and all(isinstance(x, int | float) for x in leaves)


def _depth(value: Any) -> int:
    """The number of axes of an array, or of nested lists of them. Other pytrees count as two."""
    if type(value) in (tuple, list):
        return 1 + max(map(_depth, value), default=0)
    return 2 if is_container(value) else np.ndim(value)
