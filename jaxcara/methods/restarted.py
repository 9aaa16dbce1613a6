"""Restarted mirror descent, for targets in the interior.

Let the ball of radius r around the target u lie in the domain, and start from the error e = 0.

    x ← the mean of mirror descent's picks, once ‖e + x − u‖ₚ ≤ r/2
    e ← 2·(e + x − u),  so that the next target, u − e, is in the ball

The answer is the mean of the x, with weights 1, ½, ¼, …. Its error halves with each round. This is
Corollary 3.6 of Mirrokni et al.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import as_scalar
from jaxcara.core.numerics import divide, epsilon, select
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.problem import Distance, Probe, Problem, as_distance
from jaxcara.iteration.protocol import Method, State, Traits
from jaxcara.primitives.reductions import norm
from jaxcara.primitives.slots import find_slot


class _Mass(NamedTuple):
    """Weights on the slots, and the sum of the offsets from the target that they give."""

    weights: Array
    offsets: Array

    def plus(self, other: "_Mass", factor: Array) -> "_Mass":
        factor = jnp.asarray(factor, self.weights.dtype)
        return _Mass(self.weights + factor * other.weights, self.offsets + factor * other.offsets)

    def times(self, factor: Array) -> "_Mass":
        factor = jnp.asarray(factor, self.weights.dtype)
        return _Mass(factor * self.weights, factor * self.offsets)


class _Rounds(NamedTuple):
    earlier: _Mass  # in units where the current round has mass one
    current: _Mass  # one unit for each pick
    radius: Array
    probe: Probe

    def total(self) -> _Mass:
        return self.earlier.plus(self.current, divide(1, jnp.sum(self.current.weights)))


class Restarted(Method):
    """Mirror descent in rounds, which needs only O(p R²/r² · log(r/ε)) atoms for an error ε.

    Here r is the radius of an ℓp ball around the target that lies in the domain. Each round
    approximates the residual of the earlier ones to within r/2. The new residual is then doubled,
    so it still lies in the ball, and the next round gets half the weight. The answer is the best
    point seen. For a target on the boundary or outside, this becomes plain mirror descent.

    Args:
        inradius: r, if known. Whenever the oracle shows that the ball does not fit, it shrinks.

    Reference:
        Mirrokni, Paes Leme, Vladu and Wong, "Tight Bounds for Approximate Carathéodory and
        Beyond", section 3.1 of the long version.
    """

    inradius: Array

    def __init__(self, inradius: ArrayLike = jnp.inf) -> None:
        self.inradius = as_scalar("inradius", inradius, strict=True)

    def capabilities(self) -> tuple[Record, ...]:
        return (Traits(manages_capacity=True, optimises_weights=False),)

    def specialise(self, problem: Problem) -> Method:
        unit = as_distance(problem, self).frame.unit
        return self.replace(inradius=self.inradius.astype(unit.dtype) / unit)

    def is_valid(self) -> Array:
        return self.inradius > 0

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        offsets = problem.domain.combine(start.atoms, start.weights) - problem.target
        first, probe = _Mass(start.weights, offsets), problem.probe_residual(offsets)
        nothing = first.times(jnp.zeros_like(probe.value))
        return State(start, probe, memory=_Rounds(nothing, first, self.inradius, probe))

    def step(self, problem: Distance, state: State, running: Array) -> State:
        rounds = _end_round_if_due(problem, state.memory)
        atom = rounds.probe.atom
        # A slot is taken if the best point or the current one uses it.
        taken = state.active.replace(weights=state.active.weights + rounds.total().weights)
        slot = find_slot(taken, atom)
        added = running & (slot < taken.capacity)
        pick = _Mass(taken.at(slot), problem.offset(atom))
        rounds = rounds._replace(current=rounds.current.plus(pick, jnp.ones_like(rounds.radius)))

        total = rounds.total()
        total = total.times(1 / jnp.sum(total.weights))
        probe = problem.probe_residual(total.offsets)
        better = added & (probe.value < state.probe.value)
        weights, best = select(better, (total.weights, probe), (state.active.weights, state.probe))
        rounding = epsilon(weights) * norm(problem.offset(atom), problem.p)
        exact = best.value <= rounding**2 / 2
        atoms = state.active.store(slot, atom, added).replace(weights=weights)
        status = first_status((exact, Status.STALLED), (~added, Status.MAX_ATOMS))
        return State(atoms, best, status, rounds._replace(probe=probe))


def _end_round_if_due(problem: Distance, rounds: _Rounds) -> _Rounds:
    total, probe = rounds.total(), rounds.probe
    # The domain extends this far past the target, opposite to the residual. So r ≤ depth.
    depth = divide(probe.gap - 2 * probe.value, jnp.sqrt(2 * probe.value))
    disproved = (depth < rounds.radius) & (rounds.radius > 0)
    radius = jnp.where(disproved, jnp.maximum(depth / 2, 0), rounds.radius)
    error = norm(total.offsets, problem.p)
    # The next round must cancel the earlier ones from inside the ball.
    growth = jnp.minimum(2, divide(radius, error, 2))
    ended = _Rounds(total.times(growth), total.times(jnp.zeros_like(growth)), radius, probe)
    return select(disproved | (error <= radius / 2), ended, rounds)
