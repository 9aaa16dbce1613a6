"""The geometry of a domain's boundary, which the polish and the derivatives need."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcara.capabilities.projection import Projection, project_euclidean
from jaxcara.capabilities.record import DEFAULT, Record, look_up
from jaxcara.core.active_set import ActiveSet
from jaxcara.divergences import Euclidean


@dataclasses.dataclass(frozen=True)
class Faces(Record):
    """The shape of a domain near an answer. It sharpens the polish and the derivatives."""

    project_locally: Callable[[Array, Array, Array], Array] | None = None
    """Maps `(y, point, gradient)` to the Euclidean projection of y, which is differentiated in y
    and in the domain's arrays. Here `point` is a minimiser, `gradient` is the objective's there,
    and y is a short gradient step away. So on a polytope it is enough to project onto the affine
    hull of the face that holds `point`."""

    uses_projection: bool = True
    """Whether an exact Euclidean projection, if there is one, serves as `project_locally`."""

    flat: bool = False
    """Whether the domain is a polytope. The polish and derivatives then stay accurate on
    worse-conditioned objectives."""

    turning: bool = False
    """Whether its arrays can turn its `flat` faces, and not only shift them."""

    barycentric: bool = False
    """Whether the entries of a point are its weights on the unit vectors, as in a simplex."""

    face_atoms: Callable[[ActiveSet, Array, Array], tuple[ActiveSet, Array]] = DEFAULT
    """Maps `(active, gradient, slack)` to the same point over atoms that span its face, and a mask
    of the atoms on that face. Their products with `gradient` are within `slack` of the least. By
    default these are the atoms in use."""

    strictly_convex_parts: tuple[Any, ...] = ()
    """If the domain is the hull of some domains, those whose oracles are smooth."""

    needs_distinct_multipliers: bool = False
    """Whether `project_locally` can miss a constraint whose multiplier ties with another's. If the
    answer has atoms, it then gets a gradient in which such ties are broken."""

    directions: Callable[[Array, Array], Any] | None = None
    """Maps `(point, gradient)` at a minimiser to a linear function, which is a callable pytree.
    That maps arrays of a point's shape onto the directions of the face. The block method uses it
    for a block that cannot be projected onto. The domain's arrays must not tilt the face."""

    @property
    def needs_atoms(self) -> bool:
        """Whether a derivative should first find atoms that span the face."""
        return self.project_locally is None or self.needs_distinct_multipliers

    @classmethod
    def of(cls, domain: Any) -> "Faces":
        """The domain's record. Its `project_locally` is `None` if the domain has none."""
        faces = look_up(cls, domain)
        needs_default = faces.project_locally is None and faces.uses_projection
        if needs_default and Projection.of(domain, Euclidean()):
            return faces.replace(project_locally=lambda y, *_: project_euclidean(domain, y))
        return faces

    def _defaults(self) -> dict[str, Callable[..., Any]]:
        return {"face_atoms": lambda _, active, gradient, slack: (active, active.occupied)}
