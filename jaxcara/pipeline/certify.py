"""Certify: the stage that gives an answer its status. No other code says SUCCESS to a user."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.capabilities import Frame, Projection, Scaling, Structure
from jaxcara.core.accuracy import half_digits, jitter, rounding
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain
from jaxcara.primitives.reductions import all_finite, dot, largest

S = TypeVar("S", bound=Solution)

_MAX_DISTANCE = 1e-3  # From a domain, as a share of its size. A user's projection may be rough.


def certify(
    *figures: Array,
    valid: Array,
    solved: Any,
    stop: Any = Status.STALLED,
    is_inside: Any = True,
    infeasible: Any = False,
    inconsistent: Any = False,
    negative_costs: Any = False,
) -> Array:
    """The status of an answer whose certificate has been computed afresh.

    Args:
        *figures: The value and the gap, which must be finite.
        valid: Whether the input was fit to solve.
        solved: Whether the gap meets the user's tolerance, or with none, the answer is settled.
        stop: Why the method ended. Its own belief that it succeeded counts for nothing.
        is_inside: False if the point was found to lie outside the domain.
        infeasible: Whether there is proof that no point meets the request.
        inconsistent: Whether there is proof that the oracle or the objective breaks its contract.
        negative_costs: Whether the gradient is one that the oracle cannot answer.
    """
    return first_status(
        (~valid | ~jnp.isfinite(sum(figures)), Status.INVALID_INPUT),
        *([] if negative_costs is False else [(negative_costs, Status.NEGATIVE_COST)]),
        (inconsistent, Status.INCONSISTENT),
        (infeasible, Status.INFEASIBLE),
        (solved & is_inside, Status.SUCCESS),
        (stop == Status.SUCCESS, Status.STALLED),
        otherwise=stop,
    )


class Validity(NamedTuple):
    """What is found out about the input before a solve, and explains a failure after it.

    Attributes:
        is_valid: Whether the arrays and traced options are finite and in range.
        is_empty: Whether they are, and the domain has no point that respects the masks.
        is_unbounded: Whether they are, and the domain is unbounded.
    """

    is_valid: Array
    is_empty: Array
    is_unbounded: Array

    @classmethod
    def of(cls, domain: Domain, is_valid: Array, tolerance: Any, data: Any) -> "Validity":
        """Examines a domain and a tolerance. The other arguments are valid if `is_valid`."""
        is_set = domain.is_valid()
        is_valid &= is_set & (tolerance is None or tolerance.is_valid())
        return cls(
            is_valid, is_set & domain.is_empty(), is_set & ~domain.is_bounded() & all_finite(data)
        )

    @property
    def can_run(self) -> Array:
        return self.is_valid & ~self.is_empty

    def with_empty(self, is_empty: Array) -> "Validity":
        return self._replace(is_empty=self.is_empty | self.is_valid & is_empty)

    def certified(self, solution: S, **proofs: Any) -> S:
        """The solution with its final status, in place of the reason why the method stopped.

        The `proofs` are keywords of `certify`. An invalid or empty problem gets NaN for its answer.
        """
        value, gap = solution.value, solution.gap
        status = certify(value, gap, valid=self.is_valid, stop=solution.status, **proofs)
        is_unbounded = self.is_unbounded & (status != Status.SUCCESS)
        status = first_status((is_unbounded, Status.UNBOUNDED), otherwise=status)
        has_no_gap = is_unbounded | (status == Status.NEGATIVE_COST)
        solution = solution.replace(status=status, gap=jnp.where(has_no_gap, jnp.inf, gap))
        return solution.voided(self.is_empty)


def stalled_unless(holds: Any, status: Array) -> Array:
    """Withdraws SUCCESS, for an application that asks more of an answer than its solver did."""
    return jnp.where(holds | (status != Status.SUCCESS), status, jnp.int32(Status.STALLED))


def contains(domain: Domain, point: Array, frame: Frame, by_projection: bool = False) -> Any:
    """False if the point is clearly outside the domain, as far as the domain can tell.

    A polyhedron checks its constraints. Any other domain with an exact projection checks that the
    point stays where it is. That is left out if the point came from a formula for that projection,
    or from atoms of a trusted oracle, unless the caller asks for it `by_projection`.
    """
    projection, size = Projection.of(domain, Euclidean()), largest(point)
    if projection is None:
        return True
    if domain.has_trusted_oracle and projection.is_formula and not by_projection:
        return True
    if not projection.is_formula and (polyhedron := Structure.of(domain).polyhedron(point)):
        constraints, _ = polyhedron.constraints().scaled(jnp.ones_like(point))
        below, above = constraints.limit_residuals(point)
        terms = constraints.absolute().times(jnp.abs(point))
        allowed = half_digits(point) * terms + rounding(point) * jnp.maximum(size, frame.unit)
        return jnp.all(jnp.maximum(below, -above) <= allowed)
    moved = largest(projection.project(point, Euclidean()) - point)
    return moved <= _MAX_DISTANCE * jnp.maximum(size, Scaling.of(domain).frame(point).unit)


def has_negative_costs(domain: Domain, gradient: Array, errors: Any = 0) -> Array | bool:
    """Whether the oracle needs nonnegative costs, and one is negative beyond its rounding."""
    if not Structure.of(domain).needs_nonnegative_costs:
        return False
    raised = domain.admissible(gradient) - gradient
    return jnp.any(raised > errors + jitter(gradient) * largest(gradient))


def contradicts(domain: Domain, direction: Array, point: Array) -> Array | bool:
    """Whether a user's oracle is clearly beaten in a direction, by points that it gave itself.

    One rival is `point`, which then has a negative gap. The other is the answer to the opposite
    direction, since an oracle that maximises can stop a method at once with a gap of zero.
    """
    if domain.has_trusted_oracle:
        return False
    vertex = lambda direction: domain.vertex(domain.best_atom(direction)).astype(point.dtype)
    best, worst = lax.map(vertex, jnp.stack([direction, -direction]))
    lead = jnp.maximum(dot(direction, best - point), dot(direction, best - worst))
    terms = dot(jnp.abs(direction), jnp.abs(best) + jnp.abs(worst) + jnp.abs(point))
    return lead > half_digits(point) * terms
