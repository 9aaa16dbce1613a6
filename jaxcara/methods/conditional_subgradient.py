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

from jaxcara.core.accuracy import half_digits
from jaxcara.core.active_set import ActiveSet, first
from jaxcara.core.batching import repeat
from jaxcara.core.checks import as_scalar, as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import dot, epsilon, largest, select, square
from jaxcara.core.status import Status, first_status
from jaxcara.methods.corrective import Corrective
from jaxcara.methods.problem import Problem
from jaxcara.methods.protocol import Method, State
from jaxcara.methods.saddle import Saddle, as_saddle
from jaxcara.primitives.slots import find_slot

_DESCENT_SHARE = 0.2  # a subproblem is solved to this share of the descent that it offers,
_RADIUS_SHARE = 0.02  # plus this share of ε, so that it ends even if it offers none
_SHORT = 1e-3  # a step this short has met a kink that ε was too small to see
_STIFFNESS = 8  # higher needs fewer moves of the centre, but makes each harder
_LEAST_RADIUS = 1e-3  # of the spread. Below it, the stiffness grows no more


class _Subproblem(Problem):
    """min over s, max over d in the approximate subdifferential of ⟨d, s − x⟩.

    The inner maximum is tied to a dual point `centre` by a quadratic, which makes it smooth in s.
    Moving the centre to each maximiser in turn removes that bias: this is the method of
    multipliers. The corrective method keeps s on few atoms.
    """

    saddle: Saddle
    point: Array
    image: Array
    tilt: Array  # the smooth term's gradient at the point
    radius: Array
    stiffness: Array
    centre: Array

    def reply(self, step: Array, stiffness: Array) -> tuple[Array, Array]:
        """The maximising dual point for a step, and its payoff."""
        change = self.saddle.image(step) - self.image
        dual = self.saddle.objective.project_dual(
            self.centre + stiffness * change, self.image, self.radius
        )
        return dual, dot(dual, change) + dot(self.tilt, step - self.point)

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        dual, payoff = self.reply(point, self.stiffness)
        tie = square(dual - self.centre) / (2 * self.stiffness)
        return payoff - tie, self.saddle.slope(self.point, dual)


class _Descent(NamedTuple):
    """How far the subproblem is solved. Its value is between `floor` and `ceiling`."""

    inner: State  # whose point is s
    dual: Array  # which gives d
    floor: Array
    ceiling: Array
    centre: Array


class _Blend(NamedTuple):
    atoms: ActiveSet
    pending: Array  # the slots of s whose atoms are yet to be added
    fits: Array


class _Memory(NamedTuple):
    steps: Array
    spread: Array  # how far the image ranges over the domain
    shrink: Array  # the line search's factor on ε
    inner: State
    centre: Array


class ConditionalSubgradient(Method):
    """Steps towards the point that descends most for all subgradients in a neighbourhood.

    The neighbourhood shrinks as √α, for the step length α = 2/(k + 2), and the error is then
    O(1/√k): see `jc.convergence_bound`. Each step adds few atoms, which together are a coreset.
    It needs only the domain's oracle.

    Args:
        line_search: Whether to find the length by bisection, and to halve the neighbourhood
            whenever it is what holds up the gap. Otherwise both follow the paper's schedule.
        neighbourhood: The first radius, relative to the range of the objective's image.
        step_atoms: The most atoms in the answer to one subproblem.
        inner_steps: The most corrective steps to spend on one subproblem.

    Reference:
        Ravi, Collins and Singh, "A Deterministic Nonsmooth Frank Wolfe Algorithm with Coreset
        Guarantees", Algorithm 1.
    """

    line_search: bool = static()
    neighbourhood: Array
    step_atoms: int = static()
    inner_steps: int = static()

    chunk = 1
    is_nonsmooth = True
    minds_room = True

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

    @property
    def patience(self) -> int | None:  # type: ignore[override]
        return 50 if self.line_search else None

    def specialise(self, problem: Problem) -> Method:
        dtype = as_saddle(problem, self).frame.unit.dtype
        return self.replace(neighbourhood=self.neighbourhood.astype(dtype))

    def is_valid(self) -> Array:
        return self.neighbourhood >= 0

    def init(self, problem: Saddle, start: ActiveSet, memory: Any) -> State:
        domain = problem.domain
        probe = problem.examine(domain.combine(start.atoms, start.weights))
        atom = domain.best_atom(problem.slope(probe.point, probe.dual))
        spread = largest(problem.image(domain.vertex(atom)) - problem.image(probe.point))
        spread, one = jnp.where(spread > 0, spread, 1), jnp.ones_like(spread)
        capacity = min(
            self.step_atoms, probe.point.size + 1, domain.num_vertices or self.step_atoms
        )
        subproblem = _subproblem(problem, probe.point, spread, spread, probe.dual)
        inner = Corrective().init(subproblem, ActiveSet.of(atom, capacity, spread.dtype), None)
        memory = _Memory(steps=0 * one, spread=spread, shrink=one, inner=inner, centre=probe.dual)
        return State(start if problem.needs_atoms else None, probe, memory=memory)

    def step(self, problem: Saddle, state: State, running: Array) -> State:
        x, memory = state.probe.point, state.memory
        length = 2 / (memory.steps + 2)
        radius = self.neighbourhood * memory.spread * jnp.sqrt(length) * memory.shrink
        subproblem = _subproblem(problem, x, radius, memory.spread, memory.centre)
        descent = self._solve(subproblem, memory.inner, running)
        inner, dual, shrink = descent.inner, descent.dual, memory.shrink
        goal = inner.probe.point
        if self.line_search:
            length = _bisect(problem, x, goal, subproblem.image, problem.image(goal))
            shrink = _resized(shrink, subproblem, descent, length)

        atoms, fits = state.active, running
        if atoms is not None:
            atoms, fits = _blend(atoms, inner.active, length, running)
        probe = problem.examine((1 - length) * x + length * goal, dual, state.probe)
        memory = memory._replace(steps=memory.steps + 1, shrink=shrink, inner=inner, centre=dual)
        status = first_status((~fits, Status.MAX_ATOMS))
        return State(atoms, select(fits, probe, state.probe), status, memory)

    def _solve(self, subproblem: _Subproblem, inner: State, running: Array) -> _Descent:
        """Takes corrective steps, and moves the centre once the bias is what holds up the gap."""

        def examine(inner: State, centre: Array) -> _Descent:
            tied = subproblem.replace(centre=centre)
            probe = tied.probe(inner.probe.point)
            dual, payoff = tied.reply(probe.point, tied.stiffness)
            _, ceiling = tied.reply(probe.point, tied.stiffness / half_digits(payoff))
            floor, inner = payoff - probe.gap, inner._replace(probe=probe)
            return _Descent(inner=inner, dual=dual, floor=floor, ceiling=ceiling, centre=centre)

        def advance(now: _Descent, wanted: Array) -> _Descent:
            is_biased = now.inner.probe.gap <= (now.ceiling - now.floor) / 2
            centre = jnp.where(wanted & is_biased, now.dual, now.centre)
            tied = subproblem.replace(centre=centre)
            inner = now.inner._replace(probe=tied.probe(now.inner.probe.point))
            return examine(Corrective(newton_steps=2).step(tied, inner, wanted), centre)

        def unsolved(now: _Descent) -> Array:
            allowed = _DESCENT_SHARE * -now.floor + _RADIUS_SHARE * subproblem.radius
            return running & (now.ceiling - now.floor > allowed)

        return repeat(unsolved, advance, examine(inner, subproblem.centre), self.inner_steps)


def _resized(shrink: Array, subproblem: _Subproblem, descent: _Descent, length: Array) -> Array:
    """Halves ε if it holds up the gap, and doubles it after a short step.

    The gap at the dual point is the descent on offer, −floor, plus the slack of its subgradients.
    """
    image = subproblem.image
    slack = subproblem.saddle.objective.outer(image) - dot(descent.dual, image)
    widened = jnp.where(length < _SHORT, jnp.minimum(2 * shrink, 1), shrink)
    return jnp.where(slack > -descent.floor, shrink / 2, widened)


def _subproblem(
    problem: Saddle, point: Array, radius: Array, spread: Array, centre: Array
) -> _Subproblem:
    reach = jnp.clip(radius, _LEAST_RADIUS * spread, spread)
    stiffness = _STIFFNESS / jnp.sqrt(spread) / jnp.sqrt(reach)
    linearised = (point, problem.image(point), jax.grad(problem.smooth)(point))
    return _Subproblem(
        problem.domain, problem.frame, 0, problem, *linearised, radius, stiffness, centre
    )


def _bisect(
    problem: Saddle, start: Array, end: Array, start_image: Array, end_image: Array
) -> Array:
    """The best point of a segment, by bisection on the sign of a subgradient."""
    along = lambda t: problem.value(
        (1 - t) * start + t * end, (1 - t) * start_image + t * end_image
    )

    def halve(bracket: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        middle = (bracket[0] + bracket[1]) / 2
        rises = jax.jvp(along, (middle,), (jnp.ones_like(middle),))[1] > 0
        return select(rises, (bracket[0], middle), (middle, bracket[1])), None

    whole, halvings = tuple(jnp.array([0, 1], start.dtype)), min(jnp.finfo(start.dtype).nmant, 40)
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
