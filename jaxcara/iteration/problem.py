"""The problem, as a method sees it: the objective, the oracle and the goal."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import Noted
from jaxcara.core.checks import as_scalar
from jaxcara.core.module import Module, static
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.gaps import descent
from jaxcara.primitives.reductions import dot, largest, norm, norm_gradient
from jaxcara.primitives.rows import combine_rows

_SLOW_STEPS = 100  # Even a small problem may take this many steps to quarter its gap.
_MARGIN = 0.95  # A loop aims at this share of a goal, so that a gap computed afresh meets it too.
_STEEP = 0.9  # Before a barrier becomes infinite, its slope falls below this share of the first.


class Probe(NamedTuple):
    """A point, the objective there, and the oracle's answer to its gradient.

    Attributes:
        point: Where the objective was evaluated.
        value: The objective there.
        gradient: Its gradient there.
        atom: The atom whose vertex minimises ⟨gradient, vertex⟩. See `Domain.vertex`.
        gap: ⟨gradient, point − vertex⟩, which bounds value − optimum.
    """

    point: Array
    value: Array
    gradient: Array
    atom: Any
    gap: Array


class Assessment(NamedTuple):
    """A probe's value and gap in the user's terms, and whether they meet the goal."""

    value: Array
    gap: Array
    solved: Array


class Tolerance(NamedTuple):
    """The goal gap ≤ absolute + relative·|value|. A gap below `floor` meets any goal."""

    absolute: Array
    relative: Array
    floor: Array | None = None

    @classmethod
    def of(cls, tol: Any, rtol: Any, like: Array) -> "Tolerance":
        """The user's `tol` and `rtol`, where `None` counts as zero."""
        absolute = as_scalar("tol", 0 if tol is None else tol)
        relative = as_scalar("rtol", 0 if rtol is None else rtol)
        return cls(absolute.astype(like.dtype), relative.astype(like.dtype))

    @classmethod
    def read(cls, tol: Any, rtol: Any, like: Array) -> "Tolerance | None":
        """The same, or `None` if neither is given and the solver must choose."""
        return None if tol is None and rtol is None else cls.of(tol, rtol, like)

    def is_valid(self) -> Array:
        return (self.absolute >= 0) & (self.relative >= 0)

    def tightened(self) -> "Tolerance":
        """A goal for the loop, a little lower so that a certificate computed afresh agrees."""
        return jax.tree.map(lambda part: _MARGIN * part, self)

    def allowance(self, value: Array) -> Array:
        """The greatest gap that meets the goal."""
        goal = self.absolute + self.relative * jnp.abs(value)
        return goal if self.floor is None else jnp.maximum(goal, self.floor)

    def judge(self, probe: Any) -> Assessment:
        gap = jnp.maximum(probe.gap, 0)
        return Assessment(probe.value, gap, gap <= self.allowance(probe.value))


class Problem(Module):
    """A smooth convex function on a domain. Each solver subclasses this with its own goal.

    Attributes:
        domain: The domain, in the coordinates of `frame`. So are all points and gradients.
        frame: Those coordinates, for options that are given in the user's units.
        max_steps: The most steps that will be taken.
        masked: The coordinates that must be zero, if there can be any.
        entropic: Whether the objective suits the geometry of KL, if the domain does.
        box_centre: That of the domain's `Structure`, if the box may have infinite bounds.
    """

    domain: Domain
    frame: Frame
    max_steps: int = static()
    _: KW_ONLY
    masked: Array | None = None
    entropic: Array | None = None
    box_centre: Array | None = None

    @property
    def needs_atoms(self) -> bool:
        """False if the answer is the point alone, so that a method may merge or forget atoms."""
        return True

    @property
    def is_dear_to_judge(self) -> bool:
        """Whether `judge` is so expensive that the loop calls it only between chunks of steps."""
        return False

    @property
    def rank(self) -> int:
        """The most directions that can change the objective."""
        return self.frame.origin.size

    @property
    def crawl_limit(self) -> int:
        """The steps in which a method must quarter its gap, or else leave the rest to the polish.

        The polish costs more in more dimensions, so it is worth a longer wait there.
        """
        return _SLOW_STEPS + min(2 * self.rank, self.max_steps // 4)

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        raise NotImplementedError

    def judge(self, probe: Any) -> Assessment:
        """Whether the probe meets the goal, and its value and gap in the user's terms."""
        raise NotImplementedError

    @property
    def is_euclidean(self) -> bool:
        """Whether the objective is ½‖x − target‖₂², for which there are faster methods."""
        return False

    @property
    def may_be_undefined(self) -> bool:
        """Whether the objective is a user's, and so may be NaN on part of the domain."""
        return False

    def is_walled(self, probe: Probe) -> Array:
        """Whether the objective ceases to be finite just ahead, while it is still falling steeply.

        That is false for a barrier, whose slope levels off first.
        """
        chord = self.domain.vertex(probe.atom).astype(probe.point.dtype) - probe.point

        def descent_at(share: Array) -> Array:
            value, gradient = self.evaluate(probe.point + share * chord)
            return jnp.where(jnp.isfinite(value), -dot(gradient, chord), jnp.nan)

        # Try steps towards the vertex, from a 256th of the way down to the last bit of a float32.
        descents = jax.lax.map(descent_at, 2 ** -jnp.arange(8, 24, dtype=chord.dtype))
        return jnp.isnan(descents[0]) & ~jnp.any(descents < _STEEP * probe.gap)

    def is_short_of_atoms(self, capacity: int) -> bool:
        """Whether a point of the domain could need more atoms than this."""
        return capacity <= self.frame.origin.size and self.can_outgrow(capacity)

    def can_outgrow(self, capacity: int) -> bool:
        """Whether the domain could have more vertices than this."""
        return self.domain.num_vertices is None or capacity < self.domain.num_vertices

    def curvature_in_frame(self, curvature: Array) -> Array:
        """Converts a second derivative from the user's units."""
        return curvature * self.frame.unit**2

    def hessian(self, point: Array) -> Callable[[Array], Array]:
        """The product with the Hessian. Infinite curvature at a bound counts as none."""
        _, product = jax.linearize(lambda x: self.evaluate(x)[1], point)
        return lambda direction: jnp.nan_to_num(product(direction), posinf=0, neginf=0)

    def best_atom(self, direction: Array) -> Any:
        """The oracle's answer, among the vertices that respect the mask."""
        if self.masked is not None:
            direction = jnp.where(self.masked, jnp.inf, direction)
        return self.domain.best_atom(direction)

    def atom_for(self, point: Array, direction: Array) -> Any:
        """The same at a point. Where a box has no bound, it ends the point's own size away."""
        atom = self.best_atom(direction)
        if self.box_centre is None:
            return atom
        reach = jnp.where(largest(point) > 0, largest(point), 1)
        return self.made_finite(atom, point - jnp.where(direction < 0, -reach, reach))

    def made_finite(self, atom: Any, entries: Array) -> Any:
        """An atom that is a vertex, with these entries wherever a box has made it infinite."""
        assert self.box_centre is not None
        vertex = self.domain.vertex(atom)
        vertex = jnp.where(jnp.isinf(vertex) & ~jnp.isnan(self.box_centre), entries, vertex)
        return atom._replace(atom=vertex) if isinstance(atom, Noted) else vertex

    def probe(self, point: Array, evaluation: tuple[Array, Array] | None = None) -> Probe:
        """Calls the oracle at a point, whose value and gradient may be known already."""
        value, gradient = evaluation or self.evaluate(point)
        atom = self.atom_for(point, gradient)
        return Probe(point, value, gradient, atom, descent(self.domain, point, gradient, atom))


class Distance(Problem):
    """The objective ½‖x − target‖ₚ².

    Attributes:
        gram: The products of the vertices with each other, if p = 2 and computing them pays.
        target_scores: Their products with the target, whenever there is a `gram`.
    """

    target: Array
    _: KW_ONLY
    p: float = static(default=2.0)
    gram: Array | None = None
    target_scores: Array | None = None

    @property
    def is_euclidean(self) -> bool:
        return self.p == 2

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        return self.evaluate_residual(point - self.target)

    def curvature_in_frame(self, curvature: Array) -> Array:
        return curvature  # the value scales with the frame too

    def evaluate_residual(self, residual: Array) -> tuple[Array, Array]:
        """The value and the gradient at `target + residual`."""
        if self.p == 2:
            return dot(residual, residual) / 2, residual
        length = norm(residual, self.p)
        return length**2 / 2, length * norm_gradient(residual, self.p)

    def probe_residual(self, residual: Array, atom: Any = None) -> Probe:
        """Probes `target + residual` without rounding the residual. The atom may be known."""
        value, gradient = self.evaluate_residual(residual)
        atom = self.best_atom(gradient) if atom is None else atom
        gap = dot(gradient, residual - self.offset(atom))
        return Probe(self.target + residual, value, gradient, atom, gap)

    def offset(self, atom: Any) -> Array:
        """The vector from the target to an atom's vertex."""
        return self.domain.vertex(atom) - self.target

    def scores(self, atoms: Array, weights: Array) -> Array:
        """The product of every vertex with the residual of a combination, from `gram` alone."""
        assert self.gram is not None
        assert self.target_scores is not None
        return combine_rows(self.gram, atoms, weights) - self.target_scores


def as_distance(problem: Problem, method: object) -> Distance:
    """Checks that a method which only approximates a target has been given one."""
    if not isinstance(problem, Distance):
        raise TypeError(
            f"`method` is {type(method).__name__}, which only approximates a target point. "
            "Use it with `jc.caratheodory`, or choose another method."
        )
    return problem
