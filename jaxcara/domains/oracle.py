"""Domains from a user's oracle, and from whatever else may stand for a domain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.checks import as_floats, as_shape, cast, working_dtype
from jaxcara.core.closure import Closure
from jaxcara.core.module import static
from jaxcara.core.solution import Solution
from jaxcara.domains.base import Domain
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.domains.hull import ConvexHull
from jaxcara.submodular import SetFunction


class Oracle(Domain):
    """The convex set with a given linear oracle.

    Args:
        function: A JAX function from a direction to a vertex v that minimises ⟨direction, v⟩.
            Derivatives reach the arrays that it closes over.
        shape: The shape of a point. Only `jc.minimize` without `init` needs it.

    Example:
        >>> cube = jc.domains.Oracle(lambda direction: jnp.where(direction < 0, 1.0, 0.0))
        >>> jc.caratheodory(cube, jnp.array([0.5, 2.0]), max_atoms=3).point
        Array([0.5, 1. ], dtype=float32)
    """

    function: Callable[[Array], Array]
    shape: tuple[int, ...] | None = static()

    def __init__(
        self, function: Callable[[Array], Array], shape: int | tuple[int, ...] | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"`function` must be callable, but is {function!r}.")
        self.function = jax.tree_util.Partial(function)
        self.shape = None if shape is None else as_shape("shape", shape)

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return self.shape

    def oracle(self, direction: Array) -> Array:
        return self.function(direction)

    def is_valid(self) -> Array:
        return jnp.array(True)  # its arrays may hold anything, so only its vertices are checked

    def prepared(self, like: Array) -> "Oracle":
        function = Closure(lambda direction: jnp.asarray(self.function(direction)), like)
        if function.result.shape != like.shape:
            raise ValueError(
                f"`domain`'s oracle maps a direction of shape {like.shape} to a vertex of shape "
                f"{function.result.shape}. The two must be equal."
            )
        return self.replace(function=function)


def as_domain(domain: Any) -> Domain:
    """Reads a `Domain`, a set function, an oracle or an object that has one, or rows of points."""
    if isinstance(domain, Domain):
        return domain
    if isinstance(domain, SetFunction):
        return BasePolytope(domain)
    if isinstance(domain, type):
        raise TypeError(f"`domain` must be an instance, but is the class {domain.__name__}.")
    if hasattr(domain, "oracle"):
        return Oracle(domain.oracle, getattr(domain, "shape", None))
    if callable(domain):
        return Oracle(domain)
    return ConvexHull(as_floats("domain", domain, ndim=2))


def with_point(domain: Any, name: str, point: Any, *others: Any) -> tuple[Domain, Array]:
    """Reads a domain and a point of its space, and brings both to one float type."""
    domain, point = as_domain(domain), as_floats(name, point)
    if domain.point_shape not in (None, point.shape):
        raise ValueError(
            f"`{name}` has shape {point.shape}, but the domain's points have shape "
            f"{domain.point_shape}. Points are rows; for a batch, use `jax.vmap`."
        )
    point = cast(point, working_dtype(domain, point, others))
    return domain.prepared(point), point


def with_example_point(domain: Any, init: Any, *others: Any) -> tuple[Domain, Array]:
    """The same for a solver that is given no point, except perhaps one to start from."""
    domain = as_domain(domain)
    if init is not None:
        point = init.point if isinstance(init, Solution) else init
        return with_point(domain, "init", point, others)
    if domain.point_shape is None:
        raise ValueError(
            "`domain` does not fix the shape of its points. Give it one, or pass `init`."
        )
    zeros = jnp.zeros(domain.point_shape, working_dtype(domain, others))
    return with_point(domain, "domain", zeros)
