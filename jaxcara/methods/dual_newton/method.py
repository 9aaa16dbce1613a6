"""Newton's method on the dual of a projection onto a network's flows, {x ≥ 0 : Bx = b}.

Let θ be the mirror image of the target. Potentials p give each edge a level and a flow,

    z = θ + Bᵀp,    x = ψ(z),    where ψ is max(z, 0) for the Euclidean distance, and exp for KL.

This is the projection once the residual r = b − Bx is zero. The residual is the gradient of the
concave dual ⟨p, b⟩ − Σ Ψ(z), where Ψ' = ψ. So a step is

    d ← (B·diag(ψ'(z))·Bᵀ + ridge)⁻¹ r        with a ridge that follows the residual
    p ← p + t·d                               for the best of several lengths t, tried at once

A sweep follows each step, and meets the demands of the rows and then of the columns. Under KL that
is Sinkhorn's method in logarithms. On mild scores his method alone, which comes first, is enough.

On sharp scores the problem is nearly a linear program, whose kinks Newton's method would find one
at a time. So z is divided by a temperature, which falls to one as each problem is roughly solved.

A node whose demand is only an upper bound has a potential of at most zero.

Reference:
    Li, Sun and Toh, "On the Efficient Computation of a Generalized Jacobian of the Projector over
    the Birkhoff Polytope". Brauer, Clason, Lorenz and Wirth, "A Sinkhorn-Newton Method for
    Entropic Optimal Transport".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import noise, rounding
from jaxcara.core.module import Module
from jaxcara.core.numerics import epsilon, power_of_two, select, two_sum
from jaxcara.core.stalling import Progress
from jaxcara.core.status import Status, first_status
from jaxcara.methods.dual_newton.conjugates import Response
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.networks import Network
from jaxcara.primitives.reductions import argmin, dot, largest, total

_LENGTHS = (3, 1, 0.3, 0.05)  # The step lengths to try. The ridge shortens d, so one is above 1.
_NEUTRAL_LENGTH = 0.7  # A longer step lowers the damping, and a shorter one raises it.
_DAMPING = 0.2  # The damping at the start of each temperature.
_DAMPING_RANGE = (2e-5, 20)  # Within these limits, a few steps can undo any run of changes.
_MILD_RANGE = 16  # Levels within this range need no temperature.
_COOLING = 4  # The ratio of two temperatures. A power of two divides the levels exactly.
_COOLING_ERROR = 0.05  # The error at which the first temperature ends. Later ones scale it down.
_SOFT_MASK = 2.0**20  # A level this many times deeper than the shallowest one stands for a mask.
_PATIENCE = 200  # The error must halve in this many steps, plus those to cross a chain of nodes.


class Potentials(NamedTuple):
    """Each is the sum of two floats. A level is then accurate even if its terms are far larger."""

    high: Array
    low: Array


class Iterate(NamedTuple):
    """Potentials at a temperature, with their levels and their residual.

    Attributes:
        multipliers: The potentials less `Dual.base`, in one float.
        levels: z, over the temperature.
        error: The KKT error: the greatest violation at a node, over that node's size.
        damping: A factor of the ridge. It falls after a long step and rises after a short one.
        progress: Counts the steps since the error last halved, or the temperature fell.
        is_blank: Whether the first step has yet to compute the fields that follow from the
            potentials. It is the same throughout a batch, and `None` if `start` computed them.
    """

    potentials: Potentials
    temperature: Array
    multipliers: Array
    levels: Array
    residual: Array
    error: Array
    damping: Array
    progress: Progress
    is_blank: Array | None = None


class Dual(Module):
    """The dual problem, for a network whose nodes pass about one unit each.

    Attributes:
        scores: θ, with −inf on the edges that carry no flow.
        sizes: What each node's residual is measured against.
        base: Potentials that only take a constant off the objective, and so say nothing of a gap.
        radius: A bound on the answer's distance from those. Beyond it the dual is unbounded,
            because the masks leave no feasible flow.
        hottest: The first temperature.
        coldest: The last. It is one unless the scores are so large that their ties decide
            everything long before.
    """

    network: Network
    response: Response
    scores: Array
    sizes: Array
    base: Array
    radius: Array
    hottest: Array
    coldest: Array

    @classmethod
    def start(
        cls, network: Network, response: Response, scores: Array, warm: Array | None
    ) -> tuple["Dual", Iterate]:
        """The problem and its first iterate. It uses the `warm` potentials if they are better."""
        base, levels = network.levelled(jnp.where(network.usable(), scores, -jnp.inf))
        hottest = power_of_two(jnp.maximum(2 * _range_of(levels) / _MILD_RANGE, 1))
        coldest = jnp.maximum(hottest * epsilon(scores), 1)
        scores, zeros = jnp.where(levels > -jnp.inf, scores, -jnp.inf), jnp.zeros_like(base)
        constant = jnp.where(network.unbinding(True), 0, base)
        deepest = largest(jnp.where(levels > -jnp.inf, levels, 0))
        hop = deepest + hottest * (largest(network.sizes) + jnp.finfo(scores.dtype).maxexp)
        radius = largest(base - constant) + len(base) * hop  # A path may pass every node.
        sizes = jnp.maximum(network.sizes, 1)
        dual = cls(network, response, scores, sizes, constant, radius, hottest, coldest)

        first = Potentials(base, zeros)
        if (balanced := response.balanced(network, levels / hottest)) is not None:
            first = dual._moved(first, hottest * balanced)
        elif warm is None and expects_kernels():
            # The first step sweeps and examines, so that both are compiled once. It takes a branch
            # to skip Newton's step there, at which a GPU would wait.
            unknown = jnp.full_like(hottest, jnp.inf)
            damping, progress = jnp.full_like(hottest, _DAMPING), Progress.start(unknown)
            blank = Iterate(first, hottest, zeros, scores, zeros, unknown, damping, progress)
            return dual, blank._replace(is_blank=jnp.array(True))
        else:
            first = dual._swept(first, hottest, True)
        cold = dual._examine(first, hottest)
        if warm is None:
            return dual, cold
        known = dual._examine(dual._moved(Potentials(zeros, zeros), warm), coldest)
        is_better = known.error < jnp.where(hottest > coldest, 1, cold.error)
        return dual, select(is_better, known, cold)

    def step(self, now: Iterate, running: Array) -> Iterate:
        """A Newton step and a sweep. If not `running`, the potentials and the temperature stay."""
        stay = lambda: (now.potentials, now.temperature, now.damping)
        newton = lambda: self._newton(now, running)
        moved = newton() if now.is_blank is None else lax.cond(now.is_blank, stay, newton)
        potentials, temperature, damping = moved
        new = self._examine(self._swept(potentials, temperature, running), temperature)

        # A lower temperature is a new problem, whose error may be higher.
        progress = now.progress.after((new.error, new.error / 2))
        progress = select(temperature < now.temperature, new.progress, progress)
        is_blank = None if now.is_blank is None else jnp.array(False)
        return new._replace(damping=damping, progress=progress, is_blank=is_blank)

    def status(self, now: Iterate) -> Array:
        """It stops if the residual is rounding or no longer falls, or the dual is unbounded."""
        goal = jnp.where(now.progress.is_slow(0), rounding(now.error) / 2, noise(now.error))
        return first_status(
            ((now.temperature == self.coldest) & (now.error <= goal), Status.SUCCESS),
            (now.progress.is_slow(_PATIENCE + len(now.residual) // 2), Status.STALLED),
            (~(largest(now.multipliers) <= self.radius), Status.STALLED),
        )

    def levels(self, potentials: Potentials) -> Array:
        """θ + Bᵀp. Where θ nearly cancels the rest, their difference is exact."""
        high, error = two_sum(*self.network.ends(potentials.high))
        return (self.scores + high) + (error + self.network.spread(potentials.low))

    def flow(self, now: Iterate) -> Array:
        return self.response.flow(now.levels)

    def fenchel_gap(self, now: Iterate, flow: Array) -> Array:
        """Σ φ(x) + Ψ(z) − xz. The duality gap of any flow x is this plus its `residual_gap`."""
        levels = now.levels * now.temperature
        is_own = flow == self.response.flow(levels)
        return total(jnp.where(is_own, 0, self.response.fenchel_gap(flow, levels)))

    def residual_gap(self, now: Iterate, residual: Array) -> Array:
        """|⟨p, b − Bx⟩|. For the iterate's own flow at temperature one, this is the whole gap."""
        return jnp.abs(dot(now.multipliers, residual))

    def answer(self, now: Iterate) -> Array:
        """The flow, with zeros for entries that are only rounding, if it then stays feasible."""
        flow = self.flow(now)
        pruned = self.response.pruned(flow)
        if pruned is flow:
            return flow
        return jnp.where(self.is_feasible(self.network.slack(pruned)), pruned, flow)

    def is_feasible(self, residual: Array) -> Array:
        """Whether a flow with this residual meets the demands to rounding."""
        is_small = jnp.abs(residual) <= rounding(residual) / 2 * self.sizes
        return jnp.all(is_small | self.network.unbinding(residual > 0))

    def _newton(self, now: Iterate, running: Array) -> tuple[Potentials, Array, Array]:
        """The potentials, the temperature and the damping after a Newton step."""
        network, flow = self.network, self.flow(now)
        weights = self.response.slope(flow)
        # Cooling stretches the levels. That step cancels the stretch's effect, to first order.
        temperature = jnp.where(running, self._cooled(now), now.temperature)
        stretch = (now.temperature / temperature - 1) * jnp.where(weights > 0, now.levels, 0)
        residual = now.residual - network.totals(weights * stretch)

        violations = self._violations(now.potentials, now.residual) + noise(flow) * self.sizes
        ridge = now.damping * self.response.ridge(network, now.levels, violations)
        held, own_steps = self._held(now, weights, ridge)
        direction = network.solve(weights, ridge, held, residual) + own_steps
        cools = temperature < now.temperature
        length = jnp.where(cools, 1, self._best_length(now, flow, direction, held))

        change = temperature * jnp.where(running & (length > 0), length * direction, 0)
        damping = now.damping * _NEUTRAL_LENGTH / jnp.maximum(length, _LENGTHS[-1])
        damping = jnp.where(cools, _DAMPING, jnp.clip(damping, *_DAMPING_RANGE))
        return self._moved(now.potentials, change), temperature, damping

    def _swept(self, potentials: Potentials, temperature: Array, wanted: Any) -> Potentials:
        """The potentials after a sweep of coordinate ascent, if the network has one."""
        levels = self.levels(potentials) * (1 / temperature)
        limits = self._rise_limits(potentials, temperature)
        rises = self.network.swept(self.response.meet, levels, limits)
        if rises is None:
            return potentials
        return self._moved(potentials, jnp.where(wanted, temperature * rises, 0))

    def _examine(self, potentials: Potentials, temperature: Array) -> Iterate:
        levels = self.levels(potentials) * (1 / temperature)
        residual = self.network.slack(self.response.flow(levels))
        error = jnp.max(self._violations(potentials, residual) / self.sizes)
        damping, progress = jnp.full_like(error, _DAMPING), Progress.start(error / 2)
        multipliers = potentials.high - self.base
        return Iterate(
            potentials, temperature, multipliers, levels, residual, error, damping, progress
        )

    def _moved(self, potentials: Potentials, change: Array) -> Potentials:
        """The potentials plus a change, with those of bounded nodes kept at or below zero."""
        at_bound = self.network.unbinding(change >= -potentials.high)
        # The sum has an error no greater than the rounding of `change` or of `low`.
        parts = two_sum(potentials.high, potentials.low + change)
        return Potentials(*(jnp.where(at_bound, 0, part) for part in parts))

    def _rise_limits(self, potentials: Potentials, temperature: Array) -> Array:
        """How far each potential may rise, over the temperature."""
        return jnp.where(self.network.unbinding(True), -potentials.high / temperature, jnp.inf)

    def _cooled(self, now: Iterate) -> Array:
        """The next temperature, which is lower if the problem at this one is roughly solved.

        The goal falls with the temperature, as an error takes a longer move to remove at a low one.
        """
        goal = jnp.maximum(_COOLING_ERROR * now.temperature / self.hottest, rounding(now.error))
        colder = jnp.maximum(now.temperature / _COOLING, self.coldest)
        return jnp.where(now.error < goal, colder, now.temperature)

    def _best_length(self, now: Iterate, flow: Array, direction: Array, held: Array) -> Array:
        """The length that raises the dual most, or zero if none raises it."""

        def gain(length: Array) -> Array:
            limits = self._rise_limits(now.potentials, now.temperature)
            change = jnp.minimum(length * direction, limits)
            remainders = self.response.remainder(now.levels, flow, self.network.spread(change))
            return dot(now.residual, change) - total(remainders)

        # The residual's rounding gives gains this error, so any length must beat 1 by more.
        error = epsilon(flow) * dot(self.sizes, jnp.where(held, 0, jnp.abs(direction)))
        lengths = jnp.asarray(_LENGTHS, flow.dtype)
        gains = jax.vmap(gain)(lengths) + error * (1 - jnp.abs(lengths - 1))
        losses = jnp.where(gains > 0, -gains, 0)
        best = argmin(losses)
        return jnp.where(losses[best] < 0, lengths[best], 0)

    def _violations(self, potentials: Potentials, residual: Array) -> Array:
        """Each node's violation of the KKT conditions. A bound may be slack at a zero potential."""
        may_be_slack = self.network.unbinding((potentials.high == 0) & (residual > 0))
        return jnp.where(may_be_slack, 0, jnp.abs(residual))

    def _held(self, now: Iterate, weights: Array, ridge: Array) -> tuple[Array, Array]:
        """The bounded nodes that would reach zero by their own Newton step, and that step."""
        own = now.residual / (self.network.degrees(weights) + ridge)
        held = self.network.unbinding(now.potentials.high + now.temperature * own >= 0)
        return held, jnp.where(held, own, 0)


def _range_of(levels: Array) -> Array:
    """The range of some levels, less any that lie so far below the rest that they mean a mask."""
    depths = jnp.abs(levels)
    least = jnp.min(jnp.where(levels < 0, depths, jnp.inf))
    return jnp.max(jnp.where(depths / _SOFT_MASK < jnp.maximum(least, 1), depths, 0))
