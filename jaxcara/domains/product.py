"""Cartesian products."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxcara.capabilities import Faces, Projection, Record, Scaling, Structure
from jaxcara.capabilities.record import R
from jaxcara.core.checks import as_shaped
from jaxcara.core.layouts import split_vector
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import as_domain
from jaxcara.domains.polyhedron import MAX_CONVERTED, Polyhedron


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
        return split_vector(jnp.asarray(point), self._shapes())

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
        return tuple(build(self) for build in _RECORDS.values())

    def _declared_record(self, kind: type[R]) -> R:
        # Each record visits every factor, and there may be thousands, so build only this one.
        is_own = type(self).capabilities is Product.capabilities
        return _RECORDS[kind](self) if is_own else super()._declared_record(kind)

    def _shapes(self) -> list[tuple[int, ...]]:
        return [factor.point_shape or () for factor in self.factors]

    def _with_factors(self, point: Array) -> Any:
        return zip(self.factors, self.split(point), strict=True)


def _each(product: Product, functions: list[Any], points: list[Array], *shared: Any) -> list[Any]:
    """Calls one function for each factor, on that factor's part of the points."""
    parts = zip(functions, *map(product.split, points), strict=True)
    return [function(*pieces, *shared) for function, *pieces in parts]


def _projection(product: Product) -> Projection:
    parts = [Projection.unchecked(factor) for factor in product.factors]

    def project(theta: Array, divergence: Divergence) -> Array:
        return product.join(*_each(product, [p.project for p in parts], [theta], divergence))

    def with_gap(theta: Array, divergence: Divergence) -> tuple[Array, Array]:
        pairs = _each(product, [p.with_gap for p in parts], [theta], divergence)
        points, gaps = zip(*pairs, strict=True)
        return product.join(*points), jnp.sum(jnp.stack(gaps))

    def multipliers(least: Array) -> Array:
        return product.join(*_each(product, [p.multipliers for p in parts], [least]))

    return Projection(
        project,
        supports=lambda divergence: all(p.supports(divergence) for p in parts),
        with_gap=with_gap,
        centre=lambda like: product.join(*_each(product, [p.centre for p in parts], [like])),
        is_formula=all(p.is_formula for p in parts),
        takes_entropy=all(p.takes_entropy for p in parts),
        multipliers=multipliers,
    )


def _faces(product: Product) -> Faces:
    parts = [Faces.of(factor) for factor in product.factors]
    local = [p.project_locally for p in parts]
    joined = lambda y, point, gradient: product.join(*_each(product, local, [y, point, gradient]))
    flat, turning = all(p.flat for p in parts), any(p.turning for p in parts)
    faces = Faces(joined if all(local) else None, uses_projection=False, flat=flat, turning=turning)
    return faces.replace(
        needs_distinct_multipliers=any(p.needs_distinct_multipliers for p in parts)
    )


def _scaling(product: Product) -> Scaling:
    functions = [Scaling.of(factor).without_normal for factor in product.factors]
    return Scaling(without_normal=lambda y: product.join(*_each(product, functions, [y])))


def _structure(product: Product) -> Structure:
    parts = [Structure.of(factor) for factor in product.factors]

    def can_avoid(masked: Array, like: Array) -> Array:
        return jnp.all(jnp.array(_each(product, [p.can_avoid for p in parts], [masked, like])))

    def box_centre(like: Array) -> Array:
        centres = [p.box_centre or (lambda x: jnp.full_like(x, jnp.nan)) for p in parts]
        return product.join(*_each(product, centres, [like]))

    def relaxed_oracle(direction: Array) -> Array:
        exact = lambda factor: lambda direction: factor.vertex(factor.best_atom(direction))
        oracles = [
            p.relaxed_oracle or exact(f) for p, f in zip(parts, product.factors, strict=True)
        ]
        return product.join(*_each(product, oracles, [direction]))

    return Structure(
        takes_masks=all(p.takes_masks for p in parts),
        can_avoid=can_avoid,
        polyhedron=lambda like: _as_polyhedron(product, parts, like),
        needs_newton=any(p.needs_newton for p in parts),
        needs_nonnegative_costs=any(p.needs_nonnegative_costs for p in parts),
        box_centre=box_centre if any(p.box_centre for p in parts) else None,
        relaxed_oracle=relaxed_oracle if any(p.relaxed_oracle for p in parts) else None,
    )


def _as_polyhedron(product: Product, parts: list[Structure], like: Array) -> Polyhedron | None:
    """One polyhedron, if each factor is one. Its rows are theirs, factor by factor."""
    if like.size > MAX_CONVERTED:
        return None
    found = _each(product, [part.polyhedron for part in parts], [like])
    if any(polyhedron is None for polyhedron in found):
        return None
    joined = lambda *arrays: block_diag(*arrays) if arrays[0].ndim == 2 else jnp.concatenate(arrays)
    fields = ("A", "b", "C", "d", "lower", "upper")
    A, b, C, d, lower, upper = (joined(*(getattr(p, name) for p in found)) for name in fields)
    return Polyhedron(A, b, equalities=(C, d), lower=lower, upper=upper)


_RECORDS: dict[type, Any] = {
    Projection: _projection,
    Faces: _faces,
    Scaling: _scaling,
    Structure: _structure,
}
