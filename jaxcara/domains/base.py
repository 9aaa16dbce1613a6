"""The domain protocol: a convex set is its linear oracle."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities.record import Capable
from jaxcara.capabilities.scaling import Frame
from jaxcara.core.checks import as_shaped, cast
from jaxcara.core.closure import must_trace
from jaxcara.core.varying import per_device
from jaxcara.primitives.reductions import all_finite, largest
from jaxcara.primitives.rows import combine_rows, row_products

__all__ = ["CompactDomain", "Domain", "Frame"]  # Pickles of release 0.2.0 look for `Frame` here.


class Domain(Capable):
    """A closed convex set, which is usually bounded.

    A subclass declares its fields, as a dataclass does, and implements `oracle`. The other
    methods describe its atoms and check its arrays, and all have defaults. `capabilities` may
    return a `Projection`, `Faces`, `Scaling` or `Structure`, to make the solvers faster or their
    derivatives sharper.

    Example:
        >>> class Cube(jc.Domain):
        ...     side: float
        ...     def oracle(self, direction):
        ...         return jnp.where(direction < 0, self.side, 0.0)
        >>> jc.caratheodory(Cube(2.0), jnp.array([1.0, 1.0]), max_atoms=3).point
        Array([1., 1.], dtype=float32)
    """

    has_trusted_oracle: ClassVar[bool] = False
    """If not, solvers test the oracle at their answer, and report `INCONSISTENT` if it fails."""

    takes_infinities: ClassVar[bool] = False
    """Whether its arrays may hold infinite limits, which derivatives must then leave in place."""

    has_compact_atoms: ClassVar[bool] = False
    """Whether an atom is a shorter description of a vertex, as in a `CompactDomain`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "oracle" in vars(cls):  # users call it directly, perhaps inside `shard_map`
            cls.oracle = per_device(cls.oracle)  # type: ignore[method-assign]

    def oracle(self, direction: Array) -> Array:
        """A vertex v that minimises ⟨direction, v⟩. Solvers never pass a direction of zero."""
        raise NotImplementedError(f"{type(self).__name__} must implement `oracle(direction)`.")

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        """The shape of a point, or `None` to take it from the target or the starting point."""
        return None

    @property
    def num_vertices(self) -> int | None:
        """An upper bound on the number of vertices, if a small one is known."""
        return None

    def is_valid(self) -> Array:
        """Whether the arrays describe a set. If not, solvers report `INVALID_INPUT`."""
        return all_finite(self)

    def is_empty(self) -> Array:
        """Whether the set has no point. If so, solvers report `INFEASIBLE`."""
        return jnp.array(False)

    def is_bounded(self) -> Array:
        """If not, a solver that fails for want of a vertex reports `UNBOUNDED`."""
        return jnp.array(True)

    def require_oracle(self) -> None:
        """Raises an error if the oracle is known to be unable to answer some directions."""

    def admissible(self, direction: Array) -> Array:
        """The direction that the oracle answers in place of this one."""
        return direction

    def prepared(self, like: Array) -> "Domain":
        """This domain, ready for points with the shape and dtype of `like`."""
        return cast(self, like.dtype)

    # Atoms. Here an atom is the vertex itself. `CompactDomain` has shorter ones.

    def best_atom(self, direction: Array) -> Any:
        """The atom of a vertex that minimises ⟨direction, v⟩, for any direction."""
        direction = jnp.where(largest(direction) == 0, 1, direction)
        with must_trace():
            return jnp.asarray(self.oracle(direction), direction.dtype)

    def nearest_atom(self, point: Array) -> Any:
        """An atom near `point`. This guess is the nearest if all vertices have the same norm."""
        return self.best_atom(-point)

    def vertex(self, atom: Any) -> Array:
        """The vertex that an atom stands for."""
        return atom

    def combine(self, atoms: Any, weights: Array) -> Array:
        """Σ weights[i] · vertex(atoms[i]), for weights of any sign."""
        vertices = jax.vmap(self.vertex)(atoms).astype(weights.dtype)
        flat = combine_rows(vertices.reshape(len(weights), -1), None, weights)
        return flat.reshape(vertices.shape[1:])

    def inner(self, atoms: Any, used: Array, direction: Array) -> Array:
        """⟨vertex(atom), direction⟩ for each atom that is `used`, and any finite number if not."""
        vertices = jax.vmap(self.vertex)(atoms).astype(direction.dtype)
        return row_products(vertices.reshape(len(used), -1), None, used, direction.ravel())

    def vertex_table(self) -> Array | None:
        """All vertices as rows, if they are stored and the atoms are their indices.

        Euclidean problems then run on the table's Gram matrix, where that pays.
        """
        return None


class CompactDomain(Domain):
    """A domain whose atoms are shorter than its vertices: an index, say, or a permutation.

    A subclass implements `best_atom` and `vertex`. It should also implement `combine` and
    `inner` if it can do so without building the vertices.
    """

    has_compact_atoms = True

    def oracle(self, direction: Array) -> Array:
        return self.vertex(self.best_atom(as_shaped("direction", direction, self.point_shape)))

    def best_atom(self, direction: Array) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must implement `best_atom(direction)`.")

    def vertex(self, atom: Any) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must implement `vertex(atom)`.")
