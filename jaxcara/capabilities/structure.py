"""Special structure, for which solvers have special algorithms."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities.record import DEFAULT, Record, look_up
from jaxcara.core.numerics import divide
from jaxcara.divergences import Divergence
from jaxcara.kernels import Embedding
from jaxcara.primitives.networks import Network
from jaxcara.primitives.reductions import largest

if TYPE_CHECKING:
    from jaxcara.capabilities.blocks import Blocks

_MAX_RATIO = 2.0**26  # The largest ratio of entries whose fourth power float32 can still add up.


class Spectrum(NamedTuple):
    """A domain of large matrices that bounds the sum of their singular values.

    Attributes:
        radius: That bound.
        is_symmetric: Whether the matrices are positive semidefinite, and must attain the bound.
        exact_atom: The same as `best_atom`, but by a full decomposition and never by iteration.
    """

    radius: Any
    is_symmetric: bool
    exact_atom: Callable[[Array], Any]


@dataclasses.dataclass(frozen=True)
class Structure(Record):
    """Says that a domain is a network's flows or a polyhedron, takes masks, and the like."""

    network: Callable[[Array, Divergence], Network | None] = DEFAULT
    """Maps `(like, divergence)` to the domain as a `Network`, if projections should solve that
    network's dual, and otherwise to `None`."""

    standard_form: bool = False
    """Whether it is a network whose demands are equalities, so that `strip` decomposes a point."""

    strip: Callable[[Array, Array], tuple[Any, Array, Array]] = DEFAULT
    """Maps `(left, wanted)` to an atom of which much can be subtracted from `left`, that weight,
    and the remainder. The weight is zero if no vertex fits, or if none is `wanted`. By default the
    oracle finds the atom, with costs that rise steeply as an entry runs low."""

    takes_masks: bool = False
    """Whether `best_atom` reads a cost of +inf as "make this coordinate least first"."""

    can_avoid: Callable[[Array, Array], Array] = DEFAULT
    """Maps `(masked, like)` to whether some vertex is zero on the masked coordinates. By default
    the oracle answers, which needs `takes_masks`."""

    on_coordinates: Callable[[int], Any] = DEFAULT
    """Maps a count to the domain that is left if only that many coordinates may be nonzero, or to
    `None`. If the oracle picks the gradient's largest entries, this lets `jc.minimize` work on few
    columns of the objective's matrices."""

    embedding: Embedding | None = None
    """The features of the coordinates, if distances are measured through a kernel."""

    polyhedron: Callable[[Array], Any] = DEFAULT
    """Maps an example point to the same set as a `Polyhedron` of flat vectors, or to `None`."""

    needs_newton: bool = False
    """Whether `jc.minimize` should take Newton steps on that polyhedron, if there is one. It should
    if the projection is expensive, or if the set may be unbounded."""

    box_centre: Callable[[Array], Array] | None = None
    """If some coordinates range over a box, maps an example point to a point inside that box, with
    NaN in the other coordinates. `jc.minimize` then allows that box infinite bounds."""

    relaxed_oracle: Callable[[Array], Array] | None = None
    """If the oracle cannot take every direction, maps any to a point that costs no more than the
    cheapest vertex. It may lie outside the domain. It keeps `jc.losses.spo_plus` a bound."""

    has_slow_oracle: bool = False
    """Whether the oracle takes far more time or memory than a projection by the `network`'s dual.
    That projection then never calls it, and may end at a point that is not feasible."""

    blocks: "Blocks | None" = None
    """Its blocks, if it is a product or a Minkowski sum of many like domains."""

    needs_nonnegative_costs: bool = False
    """Whether the oracle is right just for the directions that have no negative entry. Although
    `require_oracle` raises, `jc.minimize` then takes it, and checks the gradient at its answer."""

    approximate_oracle: Callable[[Array], Array] | None = None
    """Maps a direction to a point of the domain that is nearly as cheap as the oracle's vertex, and
    faster to find. It must take zero too. `jc.online.stochastic_frank_wolfe` uses it. No
    certificate does."""

    spectrum: Spectrum | None = None
    """If it is a large nuclear ball or spectraplex, what `jc.minimize` needs to keep a low rank."""

    @classmethod
    def of(cls, domain: Any) -> "Structure":
        """The domain's record, with its defaults filled in."""
        return look_up(cls, domain)

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        return {
            "network": lambda _, like, divergence: None,
            "strip": _strip_by_oracle,
            "can_avoid": _oracle_avoids,
            "on_coordinates": lambda _, count: None,
            "polyhedron": lambda _, like: None,
        }


def _strip_by_oracle(domain: Any, left: Array, wanted: Array) -> tuple[Any, Array, Array]:
    costs = jnp.minimum(divide(largest(left), left), _MAX_RATIO) ** 4
    atom = domain.best_atom(jnp.where(left > 0, costs, jnp.inf))
    vertex = domain.vertex(atom).astype(left.dtype)
    limits = jnp.where(vertex > 0, divide(jnp.maximum(left, 0), vertex), jnp.inf)
    weight = jnp.where(wanted & jnp.any(vertex > 0), jnp.min(limits), 0)
    return atom, weight, jnp.where(limits > weight, left - weight * vertex, 0)


def _oracle_avoids(domain: Any, masked: Array, like: Array) -> Array:
    vertex = domain.vertex(domain.best_atom(jnp.where(masked, jnp.inf, jnp.zeros_like(like))))
    return largest(jnp.where(masked, vertex, 0)) == 0
