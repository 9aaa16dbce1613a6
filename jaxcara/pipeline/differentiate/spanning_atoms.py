"""Atoms that span the whole face of a minimiser, for a domain that cannot project onto that face.

A method's own atoms can span less: the centre of a square lies on a diagonal. The other vertices of
the face tie with them, in their product with the gradient. `tied_rows.py` finds them among the rows
of a `ConvexHull`'s table of points, and `tied_vertices.py` on any other domain.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcara.capabilities import Faces
from jaxcara.core.accuracy import rounding
from jaxcara.core.active_set import Span
from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.domains.views import view_of
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.newton_system import curvature_of
from jaxcara.pipeline.differentiate.tied_rows import Candidates, add_tied_rows
from jaxcara.pipeline.differentiate.tied_vertices import add_tied_vertices
from jaxcara.pipeline.driver import stage
from jaxcara.pipeline.prepare import view_for
from jaxcara.primitives.reductions import norm, total


def spanning_atoms(build: Any, *inputs: Any, corral: Any) -> Span:
    """The span of a minimiser's face. It takes one stage, or two if some rows of a table tie.

    `build(*inputs)` gives the domain, the frame, the objective in that frame, the minimiser's
    active set, and the gradient at the exact minimiser. A `corral` shows that the atoms are
    independent.
    """
    span, candidates, is_needed = _find_ties(corral, *inputs, build=build)
    if candidates is None:
        return span
    return run_stage(is_needed, lambda: _add_rows(span, candidates, *inputs, build=build), span)


@stage
def _find_ties(corral: Any, *inputs: Any, build: Any) -> tuple[Span, Candidates | None, Any]:
    """The span. For a table, also the rows that may tie, and whether any member has such rows."""
    domain, frame, objective, active, gradient = build(*inputs)
    view = view_for(domain, frame, has_atoms=True)
    point = view.combine(active.atoms, active.weights)
    hessian = jax.linearize(jax.grad(objective), point)[1]
    size, curvature = 1 + norm(point), jnp.nan_to_num(curvature_of(hessian, point), posinf=0)
    slack = rounding(point) * size * (curvature * size + norm(gradient))
    all_atoms, nearly_ties = Faces.of(view).face_atoms(active, gradient, slack)
    if all_atoms is active:  # The domain knows no other atoms.
        return add_tied_vertices(view, frame, active, corral, gradient, hessian), None, None
    if view.vertex_table() is None:
        return Span(all_atoms, nearly_ties), None, None

    # The point is in the relative interior of its face, so a larger face has two more vertices.
    nearly_ties &= ~all_atoms.occupied
    wanted = total(nearly_ties) >= 2
    if isinstance(corral, Corral):  # Then d + 1 atoms span the whole space.
        wanted &= active.size <= point.size
    # Independent atoms and ties are at most d + 1 together. Dependent atoms may fill their slots.
    needed = min(len(nearly_ties), point.size + 1) + (
        0 if isinstance(corral, Corral) else active.capacity
    )
    wider = active.padded(max(needed, active.capacity))
    candidates = Candidates(all_atoms.weights, nearly_ties, point, gradient, wanted)
    return Span(wider, wider.occupied), candidates, any_in_batch(wanted)


@stage
def _add_rows(span: Span, candidates: Candidates, *inputs: Any, build: Any) -> Span:
    domain, frame, objective, *_ = build(*inputs)
    hessian = jax.linearize(jax.grad(objective), candidates.point)[1]
    return add_tied_rows(span, view_of(domain, frame).vertex_table(), candidates, hessian)
