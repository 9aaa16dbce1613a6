"""A domain as a method sees it: near the origin, with a size near one.

Working there keeps squares from overflowing and a far offset from swamping the differences, so
no method needs an absolute threshold.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Frame, Scaling
from jaxcara.core.active_set import Noted
from jaxcara.core.implicit import with_derivative
from jaxcara.core.module import static
from jaxcara.core.numerics import has_floats
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.primitives.reductions import dot, total


class View(CompactDomain):
    """A domain with compact atoms, in the coordinates of a frame. The atoms are unchanged."""

    domain: Domain
    coordinates: Frame

    @property
    def num_vertices(self) -> int | None:
        return self.domain.num_vertices

    def vertex_table(self) -> Array | None:
        table = self.domain.vertex_table()
        return None if table is None else jax.vmap(self.coordinates.enter)(table)

    def best_atom(self, direction: Array) -> Any:
        return self.domain.best_atom(direction)

    def nearest_atom(self, point: Array) -> Any:
        return self.domain.nearest_atom(self.coordinates.leave(point))

    def vertex(self, atom: Any) -> Array:
        return self.coordinates.enter(self.domain.vertex(atom).astype(self.coordinates.unit.dtype))

    def combine(self, atoms: Any, weights: Array) -> Array:
        origin, unit = self.coordinates
        return (self.domain.combine(atoms, weights) - total(weights) * origin) / unit

    def inner(self, atoms: Any, used: Array, direction: Array) -> Array:
        origin, unit = self.coordinates
        return (self.domain.inner(atoms, used, direction) - dot(origin, direction)) / unit


class DenseView(View):
    """A domain whose atoms are its vertices. They are stored in the frame's coordinates.

    A stored vertex has forgotten how it depends on the domain's arrays. So if there are any,
    each atom notes the direction that found it, and `track` asks the oracle again.
    """

    takes_notes: bool = static()

    def best_atom(self, direction: Array) -> Noted:
        return self.adopt(self.domain.best_atom(direction), direction)

    nearest_atom = Domain.nearest_atom

    def vertex(self, atom: Noted) -> Array:
        return atom.atom

    combine = Domain.combine
    inner = Domain.inner

    def adopt(self, vertices: Array, directions: Array) -> Noted:
        """The atoms of one vertex or of a stack, which the given directions found."""
        origin, unit = self.coordinates
        entered = (vertices - jnp.broadcast_to(origin, vertices.shape)) / unit
        return Noted(entered, directions if self.takes_notes else None)


def view_of(domain: Domain, frame: Frame, notes: bool = True) -> Domain:
    """The domain in the coordinates of `frame`. Without `notes`, `track` will do nothing."""
    if domain.has_compact_atoms:
        return Scaling.of(domain).in_frame(frame) or View(domain, frame)
    return DenseView(domain, frame, notes and has_floats(domain))


def export(atoms: Any, frame: Frame, occupied: Array) -> tuple[Any, Any]:
    """Splits a view's atoms into those of its domain, and their notes."""
    if not isinstance(atoms, Noted):
        return atoms, None
    leave = lambda vertex, used: jnp.where(used, frame.leave(vertex), 0)
    return jax.vmap(leave)(atoms.atom, occupied), atoms.note


def adopt(view: Domain, atoms: Any, notes: Any) -> Any:
    """The inverse of `export`."""
    if not isinstance(view, DenseView):
        return atoms
    return view.adopt(atoms, jnp.zeros_like(atoms) if notes is None else notes)


def track(view: Domain, atoms: Any) -> Any:
    """The same atoms, made to move with the domain's arrays under differentiation."""
    if not isinstance(atoms, Noted) or atoms.note is None:
        return atoms
    return atoms._replace(atom=with_derivative(atoms.atom, _find_again, view, atoms.note))


def _find_again(view: Domain, directions: Array) -> Array:
    return jax.vmap(view.best_atom)(directions).atom
