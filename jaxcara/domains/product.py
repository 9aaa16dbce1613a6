"""Cartesian products."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.checks import as_shaped
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import as_domain


class Product(Domain):
    """The product of some domains. A point is one vector: their points, flattened and joined.

    Example:
        >>> product = jc.domains.Product(jc.domains.Simplex(2), jc.domains.Birkhoff(2))
        >>> [part.shape for part in product.split(jnp.zeros(6))]
        [(2,), (2, 2)]
    """

    factors: tuple[Domain, ...]

    def __init__(self, *domains: Any) -> None:
        self.factors = tuple(map(as_domain, domains))
        if not domains or any(factor.point_shape is None for factor in self.factors):
            raise ValueError("`domains` must be at least one domain, each with a fixed shape.")

    def split(self, point: Array) -> tuple[Array, ...]:
        """The factors' points, each in its own shape. Leading axes are kept."""
        shapes = self._shapes()
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        pieces = jnp.split(jnp.asarray(point), ends[:-1], axis=-1)
        return tuple(
            x.reshape(x.shape[:-1] + shape) for x, shape in zip(pieces, shapes, strict=True)
        )

    def join(self, *points: Array) -> Array:
        """The inverse of `split`, for one point."""
        return jnp.concatenate([jnp.ravel(point) for point in points])

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self._shapes())),)

    @property
    def has_trusted_oracle(self) -> bool:  # type: ignore[override]
        return all(factor.has_trusted_oracle for factor in self.factors)

    def is_valid(self) -> Array:
        return jnp.all(jnp.array([factor.is_valid() for factor in self.factors]))

    def is_empty(self) -> Array:
        return jnp.any(jnp.array([factor.is_empty() for factor in self.factors]))

    def is_bounded(self) -> Array:
        return jnp.all(jnp.array([factor.is_bounded() for factor in self.factors]))

    def require_oracle(self) -> None:
        for factor in self.factors:
            factor.require_oracle()

    def admissible(self, direction: Array) -> Array:
        return self.join(*(f.admissible(x) for f, x in self._with_factors(direction)))

    def prepared(self, like: Array) -> "Product":
        return self.replace(factors=tuple(f.prepared(x) for f, x in self._with_factors(like)))

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        return self.join(*(f.vertex(f.best_atom(x)) for f, x in self._with_factors(direction)))

    def centre(self, like: Array) -> Array:
        return self.join(*(f.centre(x) for f, x in self._with_factors(like)))

    def can_project(self, divergence: Divergence) -> bool:
        return all(factor.can_project(divergence) for factor in self.factors)

    def project(self, theta: Array, divergence: Divergence) -> Array:
        return self.join(*(f.project(x, divergence) for f, x in self._with_factors(theta)))

    @property
    def projects_by_formula(self) -> bool:
        return all(factor.projects_by_formula for factor in self.factors)

    def project_with_gap(self, theta: Array, divergence: Divergence) -> tuple[Array, Array]:
        parts = [f.project_with_gap(x, divergence) for f, x in self._with_factors(theta)]
        return self.join(*(point for point, _ in parts)), jnp.sum(
            jnp.stack([gap for _, gap in parts])
        )

    @property
    def has_faces(self) -> bool:
        return all(factor.has_faces for factor in self.factors)

    @property
    def has_flat_faces(self) -> bool:
        return all(factor.has_flat_faces for factor in self.factors)

    @property
    def has_turning_faces(self) -> bool:
        return any(factor.has_turning_faces for factor in self.factors)

    @property
    def takes_entropy(self) -> bool:
        return all(factor.takes_entropy for factor in self.factors)

    @property
    def takes_masks(self) -> bool:
        return all(factor.takes_masks for factor in self.factors)

    def can_avoid(self, masked: Array, like: Array) -> Array:
        return jnp.all(jnp.array([f.can_avoid(*xs) for f, *xs in self._with_factors(masked, like)]))

    def without_normal(self, y: Array) -> Array:
        return self.join(*(f.without_normal(x) for f, x in self._with_factors(y)))

    def project_locally(self, y: Array, point: Array, gradient: Array) -> Array:
        return self.join(
            *(f.project_locally(*xs) for f, *xs in self._with_factors(y, point, gradient))
        )

    def _shapes(self) -> list[tuple[int, ...]]:
        return [factor.point_shape or () for factor in self.factors]

    def _with_factors(self, *points: Array) -> Any:
        return zip(self.factors, *map(self.split, points), strict=True)
