"""The convex hull of a union."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Record
from jaxcara.core.checks import as_shaped
from jaxcara.core.numerics import detach
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import as_domain
from jaxcara.primitives.reductions import dot


class Union(Domain):
    """The convex hull of the union of some domains. An atom is a vertex of one of them.

    Its oracle is the best of theirs. Any that are empty are passed over.

    Example:
        >>> either = jc.domains.Union(jc.domains.Simplex(2), jc.domains.Box(-1, 0))
        >>> either.oracle(jnp.array([1.0, -3.0])), either.oracle(jnp.array([1.0, 3.0]))
        (Array([0., 1.], dtype=float32), Array([-1., -1.], dtype=float32))

    Reference:
        Ravi, Collins and Singh, "A Deterministic Nonsmooth Frank Wolfe Algorithm with Coreset
        Guarantees", section 4.6.
    """

    parts: tuple[Domain, ...]

    def __init__(self, *domains: Any) -> None:
        self.parts = tuple(map(as_domain, domains))
        shapes = {part.point_shape for part in self.parts} - {None}
        if not domains or len(shapes) > 1:
            raise ValueError(
                f"`domains` must be one or more domains of one shape, but has {shapes or None}."
            )

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return next((part.point_shape for part in self.parts if part.point_shape is not None), None)

    @property
    def has_trusted_oracle(self) -> bool:  # type: ignore[override]
        return all(part.has_trusted_oracle for part in self.parts)

    def is_valid(self) -> Array:
        return jnp.all(jnp.array([part.is_valid() for part in self.parts]))

    def is_empty(self) -> Array:
        return jnp.all(jnp.array([part.is_empty() for part in self.parts]))

    def is_bounded(self) -> Array:
        return jnp.all(jnp.array([part.is_bounded() | part.is_empty() for part in self.parts]))

    def require_oracle(self) -> None:
        for part in self.parts:
            part.require_oracle()

    def prepared(self, like: Array) -> "Union":
        return self.replace(parts=tuple(part.prepared(like) for part in self.parts))

    def oracle(self, direction: Array) -> Array:
        direction = as_shaped("direction", direction, self.point_shape)
        vertices = [
            part.vertex(part.best_atom(direction)).astype(direction.dtype) for part in self.parts
        ]
        best, is_known = vertices[0], ~self.parts[0].is_empty()
        for part, vertex in zip(self.parts[1:], vertices[1:], strict=True):
            # The difference is free of any offset that the two vertices share.
            wins = ~part.is_empty() & (~is_known | (dot(*detach((direction, vertex - best))) < 0))
            best, is_known = jnp.where(wins, vertex, best), is_known | wins
        return best

    def capabilities(self) -> tuple[Record, ...]:
        pieces = [piece for part in self.parts for piece in Faces.of(part).strictly_convex_parts]
        return (Faces(strictly_convex_parts=tuple(pieces)),)
