"""The domain protocol: a convex set is its linear oracle."""

import inspect
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import as_shaped, cast
from jaxcara.core.closure import must_trace
from jaxcara.core.module import Module
from jaxcara.core.numerics import FAR, detach, divide, power_of_two
from jaxcara.core.varying import per_device
from jaxcara.divergences import Divergence, Euclidean
from jaxcara.domains.gaps import projection_gap
from jaxcara.kernels import Embedding
from jaxcara.primitives.networks import Network
from jaxcara.primitives.reductions import all_finite, largest
from jaxcara.primitives.rows import combine_rows, row_products

_SCARCEST = 2.0**26  # a ratio of entries whose fourth power float32 can still add up


class Frame(NamedTuple):
    """Coordinates in which a domain lies near zero and has a size near one."""

    origin: Array
    unit: Array

    @classmethod
    def identity(cls, like: Array) -> "Frame":
        return cls(jnp.zeros_like(like), jnp.ones((), like.dtype))

    def usable(self) -> "Frame":
        """This frame, with a unit of one if invalid input left it none."""
        return self._replace(unit=jnp.where(self.unit > 0, self.unit, 1))

    def enter(self, point: Array) -> Array:
        return (point - self.origin) / self.unit

    def leave(self, point: Array) -> Array:
        return self.origin + self.unit * point


class Domain(Module):
    """A compact convex set.

    A subclass declares its fields, as a dataclass does, and implements `oracle`. Every other
    method is an optional extension that makes the solvers faster or their derivatives sharper.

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

    def on_coordinates(self, count: int) -> "Domain | None":
        """What is left if any `count` coordinates are kept and the others are zero.

        A domain with sparse vertices, whose oracle picks the gradient's largest entries, gives
        this to let `jc.minimize` work on few columns of the objective's matrices.
        """
        return None

    @property
    def embedding(self) -> Embedding | None:
        """The features of the coordinates, if distances are measured through a kernel."""
        return None

    # Scale and offset.

    def frame(self, like: Array) -> Frame:
        """Coordinates that suit this domain, estimated from two opposite vertices."""
        direction = jnp.cos(jnp.arange(like.size, dtype=like.dtype)).reshape(like.shape)
        vertex_along = lambda direction: self.vertex(self.best_atom(direction)).astype(like.dtype)
        low, high = jax.lax.map(vertex_along, jnp.stack([direction, -direction]))
        # Only a far offset is removed, since then the subtraction is exact.
        origin = jnp.where(jnp.abs(low) > FAR * largest(high - low), low, 0)
        return Frame(
            origin, power_of_two(jnp.maximum(largest(low - origin), largest(high - origin)))
        )

    def in_frame(self, frame: Frame) -> "Domain | None":
        """A copy in the coordinates of `frame()`, with the same atoms, if one is worth making."""
        return None

    @property
    def has_fixed_sum(self) -> bool:
        """Whether the entries of every point are known to have the same sum."""
        return False

    def without_normal(self, y: Array) -> Array:
        """y less a part that is normal to the whole domain, and so cannot move its projection.

        Here that is its mean, if all points of the domain have the same sum.
        """
        sum_along = lambda direction: jnp.sum(self.vertex(self.best_atom(direction)))
        least, most = jax.lax.map(sum_along, jnp.stack([jnp.ones_like(y), -jnp.ones_like(y)]))
        return jnp.where(least == most, y - jnp.mean(y) + least.astype(y.dtype) / y.size, y)

    # Exact projections.

    def can_project(self, divergence: Divergence) -> bool:
        """Whether `project` handles this divergence. By default, only the Euclidean one."""
        return divergence.is_euclidean and _defines(self, "project", 2)

    def project(self, theta: Array, divergence: Divergence) -> Array:
        """The differentiable projection of the point whose mirror image is `theta`."""
        raise NotImplementedError

    @property
    def projects_by_formula(self) -> bool:
        """False if `project` is an iteration that rounding can defeat, so its gap is checked."""
        return True

    def project_with_gap(self, theta: Array, divergence: Divergence) -> tuple[Array, Array]:
        """The projection and its gap, which by default the oracle gives."""
        point = self.project(theta, divergence)
        return point, projection_gap(*detach((self, divergence, point, theta)))

    def centre(self, like: Array) -> Array:
        """Where methods that project start from. It should be well inside."""
        return self.project(jnp.zeros_like(like), Euclidean())

    @property
    def takes_entropy(self) -> bool:
        """Whether it is sure to be a nonnegative polytope with a KL projection."""
        return False

    # Flows.

    def network(self, like: Array, divergence: Divergence) -> Network | None:
        """The domain as a network's flows, if projections should go through that network's dual."""
        return None

    @property
    def is_in_standard_form(self) -> bool:
        """Whether it is a `network` whose demands are equalities, so that vertices strip off."""
        return False

    def strip(self, left: Array, wanted: Array) -> tuple[Any, Array, Array]:
        """An atom of which much can be taken from `left`, that weight, and what then remains.

        Here the oracle's costs rise steeply as an entry runs low. The weight is zero if no vertex
        fits, or if none is `wanted`.
        """
        costs = jnp.minimum(divide(largest(left), left), _SCARCEST) ** 4
        atom = self.best_atom(jnp.where(left > 0, costs, jnp.inf))
        vertex = self.vertex(atom).astype(left.dtype)
        limits = jnp.where(vertex > 0, divide(jnp.maximum(left, 0), vertex), jnp.inf)
        weight = jnp.where(wanted & jnp.any(vertex > 0), jnp.min(limits), 0)
        return atom, weight, jnp.where(limits > weight, left - weight * vertex, 0)

    # Masks.

    @property
    def takes_masks(self) -> bool:
        """Whether `best_atom` reads a cost of +inf as "make this coordinate least first"."""
        return False

    def can_avoid(self, masked: Array, like: Array) -> Array:
        """Whether making the masked coordinates least makes them zero. It needs `takes_masks`."""
        vertex = self.vertex(self.best_atom(jnp.where(masked, jnp.inf, jnp.zeros_like(like))))
        return largest(jnp.where(masked, vertex, 0)) == 0

    # Faces, for derivatives.

    @property
    def has_faces(self) -> bool:
        """Whether `project_locally` is implemented."""
        return self.can_project(Euclidean()) or _defines(self, "project_locally", 3)

    @property
    def has_flat_faces(self) -> bool:
        """Whether it is a polytope whose arrays can shift its faces, but not turn them.

        Derivatives then stay accurate on worse-conditioned objectives.
        """
        return False

    @property
    def has_turning_faces(self) -> bool:
        """Whether, as an exception to `has_flat_faces`, its arrays can turn them too."""
        return False

    @property
    def strictly_convex_parts(self) -> tuple["Domain", ...]:
        """Those of the sets that it is the hull of whose oracles are smooth in the direction."""
        return ()

    def project_locally(self, y: Array, point: Array, gradient: Array) -> Array:
        """The Euclidean projection of y, to be differentiated in y and in the domain's arrays.

        `point` is a minimiser, `gradient` is the objective's there, and y is a short gradient
        step away. So on a polytope it is enough to project onto the affine hull of the face that
        holds `point`.
        """
        return self.project(y, Euclidean())

    def face_atoms(
        self, active: ActiveSet, gradient: Array, slack: Array
    ) -> tuple[ActiveSet, Array]:
        """The same point over atoms that span its face, and a mask of those on the face.

        A vertex is on the face if its product with `gradient` is within `slack` of the least.
        """
        return active, active.occupied


class CompactDomain(Domain):
    """A domain whose atoms are shorter than its vertices: an index, say, or a permutation.

    A subclass implements `best_atom` and `vertex`. It should also implement `combine` and
    `inner` if it can do so without building the vertices.
    """

    def oracle(self, direction: Array) -> Array:
        return self.vertex(self.best_atom(as_shaped("direction", direction, self.point_shape)))

    def best_atom(self, direction: Array) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must implement `best_atom(direction)`.")

    def vertex(self, atom: Any) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must implement `vertex(atom)`.")


def _defines(domain: Domain, name: str, arguments: int) -> bool:
    """Whether a subclass has its own method of this name, that takes the protocol's arguments."""
    if getattr(type(domain), name) is getattr(Domain, name):
        return False
    try:
        inspect.signature(getattr(domain, name)).bind(*[None] * arguments)
    except TypeError:
        return False
    return True
