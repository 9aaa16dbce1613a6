"""Finishes a projection onto a strictly convex domain, where the answer is one vertex.

Wolfe's method approaches that vertex by ever nearer atoms, which become dependent in floating point
at about half the digits. The domain's local projection goes on from there.
"""

from jaxcara.capabilities import Faces
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import select
from jaxcara.domains.base import Domain
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.problem import Distance
from jaxcara.iteration.protocol import State


def is_strictly_convex(domain: Domain) -> bool:
    """Whether the whole domain is, and can also project locally."""
    faces = Faces.of(domain)
    return bool(faces.project_locally) and any(
        part is domain for part in faces.strictly_convex_parts
    )


def on_boundary(domain: Domain, problem: Distance, state: State) -> State:
    """Wolfe's state at the vertex that the local projection finds, if that has a smaller gap."""
    view, frame, active = problem.domain, problem.frame, state.active
    old = problem.probe(view.combine(active.atoms, active.weights))
    places = frame.leave(problem.target), frame.leave(old.point)
    nearest = frame.enter(Faces.of(domain).project_locally(*places, old.gradient))  # type: ignore[misc]
    atom = problem.best_atom(nearest - problem.target)
    new = problem.probe(view.vertex(atom))
    corral, alone = Corral.of(view, ActiveSet.of(atom, active.capacity, nearest.dtype), None)
    finished = State(alone, state.probe._replace(gradient=new.gradient), state.status, corral)
    return select((new.gap < old.gap) & (new.gap < new.value), finished, state)
