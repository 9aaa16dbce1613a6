"""A point of a smooth problem, with a certificate that the point's own rounding does not spoil.

Rounding x changes its gradient by about ε‖H‖‖x‖. On badly scaled data that hides which face is
optimal, and keeps the Frank-Wolfe gap far above the true error. But if d is the Newton step on the
face, then the predicted gradient

    g + Hd

is the gradient at x + d, a point that is never rounded. Its gap is down to the rounding of g itself
if the face is optimal. Otherwise its vertex is the one to add.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits, noise, rounding
from jaxcara.iteration.problem import Problem
from jaxcara.primitives.reductions import dot, total

MAX_GAP_ERROR = 2.0**-8  # Trust a gap if its error is below this share of a typical gap.


class Estimate(NamedTuple):
    """A `Probe`, with what is known about the exact minimiser.

    Attributes:
        point: The point.
        value: The objective there.
        gradient: Its gradient there.
        atom: The oracle's answer to the predicted gradient.
        gap: An upper bound on value − optimum.
        predicted_gradient: g + Hd after a short Newton step, and otherwise `gradient`.
        predicted_gap: The Frank-Wolfe gap of that gradient.
        gap_terms: Σ|gᵢ|(|xᵢ| + |vᵢ|), in proportion to which the sum in a gap is rounded.
        gap_error: The rounding error that the product Hd adds to the gap.
        step_start: The x of that Newton step, or else `point`.
        step: Its d, or else zero.
    """

    point: Array
    value: Array
    gradient: Array
    atom: Any
    gap: Array
    predicted_gradient: Array
    predicted_gap: Array
    gap_terms: Array
    gap_error: Array
    step_start: Array
    step: Array

    @classmethod
    def of(
        cls,
        problem: Problem,
        point: Array,
        value: Array,
        gradient: Array,
        predicted: Array | None = None,
        atom: Any = None,
        errors: Array | None = None,
    ) -> "Estimate":
        """The estimate of an evaluated point. This calls the oracle unless the `atom` is known.

        `errors` are the rounding errors that a prediction has added to the gradient's entries.
        """
        predicted = gradient if predicted is None else predicted
        atom = problem.atom_for(point, predicted) if atom is None else atom
        vertex = problem.domain.vertex(atom).astype(point.dtype)
        gap, sizes = dot(predicted, point - vertex), jnp.abs(point) + jnp.abs(vertex)
        slopes = jnp.where(sizes == 0, 0, jnp.maximum(jnp.abs(gradient), jnp.abs(predicted)))
        error = jnp.zeros_like(gap) if errors is None else total(errors * sizes)
        figures = jnp.maximum(gap, 0), predicted, gap, total(slopes * sizes), error
        return cls(point, value, gradient, atom, *figures, point, jnp.zeros_like(point))

    @classmethod
    def of_probe(cls, problem: Problem, probe: Any) -> "Estimate":
        """The estimate of the probe at which a method ended."""
        if isinstance(probe, cls):
            return probe
        found = cls.of(problem, probe.point, probe.value, probe.gradient, atom=probe.atom)
        return found._replace(gap=jnp.maximum(probe.gap, 0), predicted_gap=probe.gap)

    @classmethod
    def placeholder(cls, problem: Problem, point: Array) -> "Estimate":
        """A placeholder for a point that is yet to be examined. It offers no better vertex."""
        atom = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.best_atom, point))
        zero, zeros = jnp.zeros((), point.dtype), jnp.zeros_like(point)
        unknown = zero + jnp.inf
        return cls(point, unknown, zeros, atom, unknown, zeros, zero, zero, zero, point, zeros)

    def for_atom(self, problem: Problem, atom: Any) -> "Estimate":
        """The estimate on a larger domain, whose oracle gives this atom."""
        new = Estimate.of(
            problem, self.point, self.value, self.gradient, self.predicted_gradient, atom
        )
        gap = self.gap - jnp.maximum(self.predicted_gap, 0) + new.gap
        return self._replace(
            atom=atom, gap=gap, predicted_gap=new.predicted_gap, gap_terms=new.gap_terms
        )

    def has_reliable_gap(self, typical_gap: Array) -> Array:
        """Whether the rounding error in the gap is negligible beside a typical gap."""
        return self.gap_error <= MAX_GAP_ERROR * jnp.maximum(abs(typical_gap), self.gap_terms)

    @property
    def is_optimal(self) -> Array:
        """Whether no vertex is better by more than the usual rounding, so that work can stop."""
        return self.predicted_gap <= noise(self.gap) * self.gap_terms + self.gap_error

    @property
    def is_nearly_optimal(self) -> Array:
        """Whether the worst rounding could explain the whole gap."""
        return self.predicted_gap <= rounding(self.gap) * self.gap_terms + self.gap_error

    @property
    def is_settled(self) -> Array:
        """What SUCCESS means when no tolerance is given.

        On a curved boundary or a very large face, the polish may end short of rounding. Then the
        gap must be small beside both the value and the gradient. Neither is enough alone, since
        adding a constant inflates the first, and adding a normal of the domain the second.
        """
        return self.is_nearly_optimal | self.has_relative_gap(half_digits(self.gap))

    def has_relative_gap(self, share: float) -> Array:
        """Whether the gap is within this share of both the value and the gradient's terms."""
        return self.gap <= share * jnp.minimum(jnp.abs(self.value), self.gap_terms)
