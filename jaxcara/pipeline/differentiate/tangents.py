"""The derivative on the hull of sets of which some are strictly convex.

A face of that hull meets such a set in one point v(g), the oracle's answer to the gradient g. But
a method reaches it by many nearby atoms, whose span is far too large. So they are merged into one,
which moves by −Sa when the unit normal g/‖g‖ changes by a. Here S is the Hessian of the set's
support function, times their weight. To second order, that move costs ½‖g‖⟨a, Sa⟩. The unknowns are
then the weights and a.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.capabilities import Faces
from jaxcara.core.accuracy import half_digits, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.module import Module
from jaxcara.core.numerics import detach, divide, matmul, mixed_signs
from jaxcara.core.products import has_derivative
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.views import track
from jaxcara.iteration.newton_system import Face
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.primitives.reductions import dot, largest, norm

# A heuristic: in a frame's units, merging moves a point on the boundary by no more than this.
_MAX_SHIFT = 2.0**-5


class _OnBoundary(Module):
    """The objective, as a function of the weights of `vertices`, and then of a."""

    objective: Any
    parts: tuple[Domain, ...]
    frame: Frame
    vertices: Array  # the atoms, and then each part's exposed point v(g)
    part_weights: Array  # of the parts
    gradient: Array

    def displacement(self, normal_change: Array) -> Array:
        """Sa."""
        direction = divide(self.gradient, norm(self.gradient))
        exposed = lambda direction: _exposed(detach(self.parts), self.frame, direction)
        return -matmul(
            self.part_weights,
            jax.jvp(exposed, (direction,), (normal_change.reshape(direction.shape),))[1],
        )

    def point(self, unknown: Array) -> Array:
        weights, normal_change = jnp.split(unknown, [len(self.vertices)])
        return (matmul(weights, self.vertices) - self.displacement(normal_change)).reshape(
            self.gradient.shape
        )

    def __call__(self, unknown: Array) -> Array:
        normal_change = unknown[len(self.vertices) :]
        cost = norm(self.gradient) * dot(normal_change, self.displacement(normal_change)) / 2
        return self.objective(self.point(unknown)) + cost


def may_be_curved(domain: Domain, like: Array) -> bool:
    """Whether the domain is a user's, and its oracle has a derivative in the direction."""
    if domain.has_trusted_oracle or domain.has_compact_atoms:
        return False
    return has_derivative(detach(domain).best_atom, like)


def on_curved_face(
    domain: Domain, view: Domain, frame: Frame, objective: Any, active: ActiveSet, gradient: Array
) -> tuple[Array, Array, Array]:
    """The point and value of the minimiser. They hold only if the last result, a flag, is set.

    It is not if the minimiser is interior, or the domain turns out to be flat.
    """
    atoms = active.atoms.atom.reshape(active.capacity, -1)
    if parts := Faces.of(domain).strictly_convex_parts:
        # An atom's note is the direction that found it, so its part returns it again for that.
        again = jax.vmap(lambda note: _exposed(detach(parts), frame, note))(active.atoms.note)
        matches = jnp.max(jnp.abs(again - atoms[:, None]), axis=2) <= rounding(atoms)
        belongs, is_curved = matches & (jnp.cumsum(matches, axis=1) == 1), jnp.array(True)
    else:  # The whole domain is one part, if its oracle's answer moves with the direction.
        parts, belongs = (domain,), jnp.ones((active.capacity, 1), bool)
        exposed = lambda direction: _exposed(detach(parts), frame, direction)
        normal_change = norm(gradient) * mixed_signs(gradient)
        is_curved = largest(jax.jvp(exposed, (gradient,), (normal_change,))[1]) > half_digits(
            gradient
        )
    part_weights = matmul(active.weights, belongs.astype(atoms.dtype))
    weights = jnp.append(jnp.where(jnp.any(belongs, axis=1), 0, active.weights), part_weights)

    moving = track(view, active.atoms).atom.reshape(atoms.shape)
    vertices = jnp.concatenate([moving, _exposed(parts, frame, gradient)])
    on_boundary = _OnBoundary(objective, parts, frame, vertices, part_weights, gradient)
    start = jnp.append(weights, 0 * gradient)
    face = Face(Partial(_onto_face, weights > 0), flat=True)
    unknown, value = minimiser(start, on_boundary, face)
    shift = matmul(weights, detach(vertices)) - matmul(active.weights, atoms)
    return on_boundary.point(unknown), value, is_curved & (largest(shift) <= _MAX_SHIFT)


def _exposed(parts: tuple[Domain, ...], frame: Frame, direction: Array) -> Array:
    return jnp.stack([frame.enter(part.best_atom(direction)).ravel() for part in parts])


def _onto_face(free: Array, y: Array, unknown: Array, gradient: Array) -> Array:
    """Projects the weights onto those that sum to one on the `free` slots, and leaves a alone."""
    change, normal_change = jnp.split(y - unknown, [len(free)])
    return unknown + jnp.append(
        jnp.where(free, change - jnp.mean(change, where=free), 0), normal_change
    )
