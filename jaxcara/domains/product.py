"""Cartesian products."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Projection, Record, Scaling, Structure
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

    def capabilities(self) -> tuple[Record, ...]:
        projections = [Projection.unchecked(factor) for factor in self.factors]
        faces = [Faces.of(factor) for factor in self.factors]
        scalings = [Scaling.of(factor) for factor in self.factors]
        structures = [Structure.of(factor) for factor in self.factors]

        def project(theta: Array, divergence: Divergence) -> Array:
            return self.join(*self._each(projections, "project", [theta], divergence))

        def with_gap(theta: Array, divergence: Divergence) -> tuple[Array, Array]:
            points, gaps = zip(
                *self._each(projections, "with_gap", [theta], divergence), strict=True
            )
            return self.join(*points), jnp.sum(jnp.stack(gaps))

        def project_locally(y: Array, point: Array, gradient: Array) -> Array:
            return self.join(*self._each(faces, "project_locally", [y, point, gradient]))

        def can_avoid(masked: Array, like: Array) -> Array:
            return jnp.all(jnp.array(self._each(structures, "can_avoid", [masked, like])))

        return (
            Projection(
                project,
                supports=lambda divergence: all(p.supports(divergence) for p in projections),
                with_gap=with_gap,
                centre=lambda like: self.join(*self._each(projections, "centre", [like])),
                is_formula=all(p.is_formula for p in projections),
                takes_entropy=all(p.takes_entropy for p in projections),
            ),
            Faces(
                project_locally if all(f.project_locally for f in faces) else None,
                uses_projection=False,
                flat=all(f.flat for f in faces),
                turning=any(f.turning for f in faces),
            ),
            Scaling(
                without_normal=lambda y: self.join(*self._each(scalings, "without_normal", [y]))
            ),
            Structure(takes_masks=all(s.takes_masks for s in structures), can_avoid=can_avoid),
        )

    def _each(self, records: list[Any], field: str, points: list[Array], *shared: Any) -> list[Any]:
        """Calls a function of each factor's record on that factor's part of the points."""
        parts = zip(records, *map(self.split, points), strict=True)
        return [getattr(record, field)(*pieces, *shared) for record, *pieces in parts]

    def _shapes(self) -> list[tuple[int, ...]]:
        return [factor.point_shape or () for factor in self.factors]

    def _with_factors(self, *points: Array) -> Any:
        return zip(self.factors, *map(self.split, points), strict=True)
