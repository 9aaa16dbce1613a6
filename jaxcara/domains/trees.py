"""Points that are pytrees, such as a model's parameters, and their domains.

A pytree of domains is the product of its leaves. Each domain applies to every array below its own
place in the point, one array at a time. A pytree of stacked arrays is the hull of its rows.
"""

from typing import Any

import jax
import numpy as np

from jaxcara.core.checks import as_floats
from jaxcara.core.layouts import Layout, is_container, is_numbers, stacked_layout
from jaxcara.core.module import static
from jaxcara.domains.base import Domain
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.oracle import as_domain
from jaxcara.domains.product import Product
from jaxcara.submodular import SetFunction

# Pickles of release 0.2.0 look for `Layout` here.
__all__ = ["Layout", "Tree", "as_stack", "as_tree", "flattened"]


class Tree(Product):
    """The product of one domain for each array of a point, which is flattened."""

    layout: Layout = static()

    def __init__(self, factors: list[Domain], layout: Layout) -> None:
        self.factors, self.layout = tuple(factors), layout

    def _shapes(self) -> list[tuple[int, ...]]:
        return list(self.layout.shapes)


def as_tree(domain: Any, name: str, point: Any) -> Tree | None:
    """Reads a pytree of domains for a point, which may be `None`. It is `None` for plain input."""
    if isinstance(domain, ConvexHull) and domain.layout:  # Its points are whole pytrees.
        return None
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
    point = outline.unflatten([np.asarray(x) if is_numbers(x) else x for x in below])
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
    """Reads a pytree of stacked points, or its hull, as a hull of vectors. A matrix is `None`."""
    if isinstance(points, ConvexHull):
        return points.layout and (points.replace(layout=None), points.layout)
    if _is_domain(points) or hasattr(points, "oracle"):
        return None
    layout = stacked_layout(name, points)
    return layout and (ConvexHull(layout.flatten(name, points, leading=1)), layout)


def flattened(domain: Any, name: str, point: Any) -> tuple[Domain, Layout] | None:
    """Either kind of pytree, as a domain of vectors."""
    if (tree := as_tree(domain, name, point)) is not None:
        return tree, tree.layout
    return None if callable(domain) and not is_container(point) else as_stack("domain", domain)


def _is_domain(value: Any) -> bool:
    return isinstance(value, Domain | SetFunction)
