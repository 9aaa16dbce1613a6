"""The deterministic nonsmooth Frank-Wolfe method.

This is Algorithm 1 of Ravi, Collins and Singh. Let T(x, ε) hold the subgradients of f at all points
within ε of x. Step k is

    α ← 2/(k + 2),  and ε ← √α
    s ← argmin over the domain of  max over d in T(x, ε) of ⟨d, s − x⟩        (the subproblem)
    x ← x + α·(s − x)

Plain Frank-Wolfe can stall at a kink, since one subgradient says nothing of its other side. The
direction s − x descends on all sides of every kink within ε.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet, first
from jaxcara.core.batching import repeat
from jaxcara.core.checks import as_scalar, as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import epsilon, select
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.iterate import PATIENCE
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.iteration.saddle import Saddle, as_saddle
from jaxcara.methods.conditional_subgradient.columns import Columns
from jaxcara.methods.conditional_subgradient.smoothing import Smoothing
from jaxcara.methods.conditional_subgradient.subproblem import Direction, Subproblem
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.slots import find_slot

_SHORT = 1e-3  # A step this short has met a kink that ε was too small to include.
_MAX_PAYOFFS = 2**25  # The most numbers that the exact solver may store.


class _Blend(NamedTuple):
    atoms: ActiveSet
    pending: Array  # the slots of s whose atoms are yet to be added
    fits: Array


class _Memory(NamedTuple):
    steps: Array
    spread: Array  # how far the image ranges over the domain
    shrink: Array  # the line search's factor on ε
    warm: Any  # for the subproblem's solver


class ConditionalSubgradient(Method):
    """Steps towards the point that descends most for all subgradients in a neighbourhood.

    The neighbourhood shrinks as √α, for the step length α = 2/(k + 2), and the error is then
    O(1/√k): see `jc.convergence_bound`. Each step adds few atoms, which together are a coreset.
    It needs only the domain's oracle.

    For `MaxAffine` and `LInf`, perhaps plus a smooth term, each step's subproblem is a linear
    program, which it solves exactly. For other objectives it finds most of the possible descent.

    Args:
        line_search: Whether to find the length by bisection, and to halve the neighbourhood
            whenever it causes most of the gap. Otherwise both follow the paper's schedule.
        neighbourhood: The first radius, relative to the range of the objective's image.
        step_atoms: The most atoms in the answer to one subproblem.
        inner_steps: The most corrective steps to spend on one that is not solved exactly.

    Reference:
        Ravi, Collins and Singh, "A Deterministic Nonsmooth Frank Wolfe Algorithm with Coreset
        Guarantees", Algorithm 1.
    """

    line_search: bool = static()
    neighbourhood: Array
    step_atoms: int = static()
    inner_steps: int = static()

    def __init__(
        self,
        *,
        line_search: bool = True,
        neighbourhood: ArrayLike = 0.1,
        step_atoms: int = 128,
        inner_steps: int = 64,
    ) -> None:
        self.line_search = bool(line_search)
        self.neighbourhood = as_scalar("neighbourhood", neighbourhood)
        self.step_atoms = as_size("step_atoms", step_atoms)
        self.inner_steps = as_size("inner_steps", inner_steps)

    def capabilities(self) -> tuple[Record, ...]:
        # The patience is enough steps for the line search to halve ε down to rounding.
        stepping = Stepping(chunk=1, patience=PATIENCE if self.line_search else None)
        return Traits(is_nonsmooth=True, manages_capacity=True), stepping

    def specialise(self, problem: Problem) -> Method:
        dtype = as_saddle(problem, self).frame.unit.dtype
        return self.replace(neighbourhood=self.neighbourhood.astype(dtype))

    def is_valid(self) -> Array:
        return self.neighbourhood >= 0

    def init(self, problem: Saddle, start: ActiveSet, memory: Any) -> State:
        domain = problem.domain
        probe = problem.examine(domain.combine(start.atoms, start.weights))
        atom = problem.best_response(probe.point, probe.dual)
        spread = largest(problem.image(domain.vertex(atom)) - problem.image(probe.point))
        spread, one = jnp.where(spread > 0, spread, 1), jnp.ones_like(spread)
        subproblem = Subproblem.at(problem, probe.point, radius=spread, spread=spread)
        warm = self._solver(subproblem).start(subproblem, atom, probe.dual)
        memory = _Memory(steps=0 * one, spread=spread, shrink=one, warm=warm)
        return State(start if problem.needs_atoms else None, probe, memory=memory)

    def step(self, problem: Saddle, state: State, running: Array) -> State:
        x, memory = state.probe.point, state.memory
        length, radius = self._schedule(memory)

        subproblem = Subproblem.at(problem, x, radius, memory.spread)
        direction = self._solver(subproblem).solve(subproblem, memory.warm, running)

        if self.line_search:
            length = _bisect(subproblem, direction.goal)
            memory = memory._replace(shrink=_resized(memory.shrink, subproblem, direction, length))
        point = (1 - length) * x + length * direction.goal
        probe = problem.examine(point, direction.dual, state.probe)
        atoms, fits = state.active, running
        if atoms is not None:
            atoms, fits = _blend(atoms, direction.atoms, length, running)

        memory = memory._replace(steps=memory.steps + 1, warm=direction.warm)
        status = first_status((~fits, Status.MAX_ATOMS))
        return State(atoms, select(fits, probe, state.probe), status, memory)

    def _schedule(self, memory: _Memory) -> tuple[Array, Array]:
        """α and ε."""
        length = 2 / (memory.steps + 2)
        return length, self.neighbourhood * memory.spread * jnp.sqrt(length) * memory.shrink

    def _solver(self, subproblem: Subproblem) -> Any:
        """The exact one if it applies. Its pool has spare vertices, beside those that s needs."""
        saddle = subproblem.saddle
        needed = min(subproblem.point.size + 1, saddle.domain.num_vertices or self.step_atoms)
        pool = min(self.step_atoms, 2 * needed)
        pieces = saddle.objective.outer_pieces(subproblem.image)
        if pieces is not None and pool > 1 and pool * pieces.size <= _MAX_PAYOFFS:
            return Columns(pool)
        return Smoothing(min(self.step_atoms, needed), self.inner_steps)


def _resized(shrink: Array, subproblem: Subproblem, direction: Direction, length: Array) -> Array:
    """Halves ε if most of the gap is slack, which ε sets, and doubles it after a short step."""
    widened = jnp.where(length < _SHORT, jnp.minimum(2 * shrink, 1), shrink)
    return jnp.where(subproblem.slack(direction.dual) > -direction.lower, shrink / 2, widened)


def _bisect(subproblem: Subproblem, goal: Array) -> Array:
    """The best length of a step to the goal, by bisection on the sign of a subgradient."""
    saddle, x, image = subproblem.saddle, subproblem.point, subproblem.image
    goal_image = saddle.image(goal)
    along = lambda t: saddle.value((1 - t) * x + t * goal, (1 - t) * image + t * goal_image)

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        low, high = bracket
        middle = (low + high) / 2
        _, slope = jax.jvp(along, (middle,), (jnp.ones_like(middle),))
        return select(slope > 0, (low, middle), (middle, high)), None

    whole, halvings = tuple(jnp.array([0, 1], x.dtype)), jnp.finfo(x.dtype).nmant
    (low, high), _ = lax.scan(halve, whole, length=halvings)
    return jnp.where(high == 1, high, low)


def _blend(
    atoms: ActiveSet, step: ActiveSet, length: Array, running: Array
) -> tuple[ActiveSet, Array]:
    """(1 − length)·atoms + length·step, and whether it fits. If not, the point stays."""

    def add(carry: _Blend, wanted: Array) -> _Blend:
        atoms, pending, fits = carry
        slot = first(pending)
        atom, weight = step.atom(slot), length * step.weights[slot]
        atoms, added = atoms.plus(atom, weight, wanted, find_slot(atoms, atom))
        return _Blend(atoms, pending=pending & ~step.at(slot), fits=fits & (added | ~wanted))

    # The old weights stay positive until the end, so that a failure can restore them.
    scaled = atoms.replace(weights=atoms.weights * jnp.maximum(1 - length, epsilon(length) ** 2))
    carry = _Blend(scaled, pending=step.occupied & running & (length > 0), fits=running)
    blended, _, fits = repeat(lambda carry: jnp.any(carry.pending), add, carry, step.capacity)
    weights = jnp.where(length == 1, blended.weights - scaled.weights, blended.weights)
    return blended.replace(weights=jnp.where(fits, weights, atoms.weights)), fits
