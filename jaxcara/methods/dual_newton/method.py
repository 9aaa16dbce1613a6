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

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise, rounding
from jaxcara.core.module import Module
from jaxcara.core.numerics import epsilon, power_of_two, select, two_sum
from jaxcara.core.status import Status, first_status
from jaxcara.methods.dual_newton.conjugates import Response
from jaxcara.primitives.networks import Network
from jaxcara.primitives.reductions import dot, largest, total

_LENGTHS = (3, 1, 0.3, 0.05)  # the t to try. The ridge shortens d, so one is above 1
_FULL = 0.7  # a length that leaves the damping as it is
_DAMPING = 0.2  # when a temperature begins
_LEAST_DAMPING, _MOST_DAMPING = 2e-5, 20  # so that a few steps can undo any run of changes
_MILD = 16  # the range of levels that needs no temperature
_COOLING = 4  # from one temperature to the next. A power of two divides the levels exactly
_ROUGH = 0.05  # the error that ends the first stage. It falls with the temperature
_SOFT_MASK = 2.0**20  # times the least difference between scores
_PATIENCE = 200  # steps in which the error must halve, plus those that cross a long chain of nodes


class Potentials(NamedTuple):
    """Each is the sum of two floats. A level is then accurate even if its terms are far larger."""

    high: Array
    low: Array

    def plus(self, change: Array) -> "Potentials":
        high, error = two_sum(self.high, change)
        return Potentials(*two_sum(high, error + self.low))


class Iterate(NamedTuple):
    """Potentials at a temperature, examined.

    Attributes:
        levels: z, over the temperature.
        error: The greatest residual of a node, over that node's size.
        damping: A factor of the ridge. It falls after a long step and rises after a short one.
        record: The error when it last halved.
        idle: The steps since then.
    """

    potentials: Potentials
    temperature: Array
    levels: Array
    residual: Array
    error: Array
    damping: Array
    record: Array
    idle: Array


class Dual(Module):
    """The dual problem, for a network whose nodes pass about one unit each.

    Attributes:
        scores: θ, with −inf on the edges that carry no flow.
        base: Potentials that only take a constant off the objective, and so say nothing of a gap.
        reach: A bound on how far from those the answer can be. Masks may leave it no answer.
        hottest: The first temperature.
        coldest: The last. It is one unless the scores are so large that their ties decide
            everything long before.
    """

    network: Network
    response: Response
    scores: Array
    base: Array
    reach: Array
    hottest: Array
    coldest: Array

    @classmethod
    def start(
        cls, network: Network, response: Response, scores: Array, warm: Array | None
    ) -> tuple["Dual", Iterate]:
        """The problem and its first iterate. The `warm` potentials serve if they are any good."""
        base, levels = network.levelled(jnp.where(network.usable(), scores, -jnp.inf))
        hottest = power_of_two(jnp.maximum(2 * _range_of(levels) / _MILD, 1))
        coldest = jnp.maximum(hottest * epsilon(scores), 1)
        scores, zeros = jnp.where(levels > -jnp.inf, scores, -jnp.inf), jnp.zeros_like(base)
        constant = jnp.where(network.unbinding(True), 0, base)
        deepest = largest(jnp.where(levels > -jnp.inf, levels, 0))
        hop = deepest + hottest * (largest(network.sizes) + jnp.finfo(scores.dtype).maxexp)
        reach = largest(base - constant) + len(base) * hop  # along a path through every node
        dual = cls(network, response, scores, constant, reach, hottest, coldest)

        first = Potentials(base, zeros)
        lift = response.lift(network, levels / hottest, dual._room(first, hottest))
        cold = dual.examine(first if lift is None else dual.moved(first, hottest * lift), hottest)
        if warm is None:
            return dual, cold
        known = dual.examine(dual.moved(Potentials(zeros, zeros), warm), coldest)
        is_better = known.error < jnp.where(hottest > coldest, 1, cold.error)
        return dual, select(is_better, known, cold)

    def step(self, now: Iterate, running: Array) -> Iterate:
        network, flow = self.network, self.response.flow(now.levels)
        weights = self.response.slope(flow)
        # Cooling stretches the levels. That step cancels the stretch's effect, to first order.
        cools, temperature = self._cooled(now)
        stretch = (now.temperature / temperature - 1) * jnp.where(weights > 0, now.levels, 0)
        residual = now.residual - network.totals(weights * stretch)

        misses = self._misses(now.potentials, now.residual) + noise(flow) * self.sizes
        ridge = now.damping * self.response.ridge(network, now.levels, misses)
        held, own_steps = self._held(now, weights, ridge)
        direction = network.solve(weights, ridge, held, residual) + own_steps
        length = jnp.where(cools, 1, self._best_length(now, flow, direction, held))

        change = temperature * jnp.where(length > 0, length * direction, 0)
        new = self.examine(
            self._swept(self.moved(now.potentials, change), temperature), temperature
        )

        damping = now.damping * _FULL / jnp.maximum(length, _LENGTHS[-1])
        halved = cools | (new.error < now.record / 2)
        new = new._replace(
            damping=jnp.where(cools, _DAMPING, jnp.clip(damping, _LEAST_DAMPING, _MOST_DAMPING)),
            record=jnp.where(halved, new.error, now.record),
            idle=jnp.where(halved, 0, now.idle + 1),
        )
        return select(running, new, now)

    def status(self, now: Iterate) -> Array:
        """Whether to stop: the residual is rounding or no longer falls, or the dual has no top."""
        goal = jnp.where(now.idle > 0, rounding(now.error) / 2, noise(now.error))
        return first_status(
            ((now.temperature == self.coldest) & (now.error <= goal), Status.SUCCESS),
            (now.idle > _PATIENCE + len(now.residual) // 2, Status.STALLED),
            (~(largest(now.potentials.high - self.base) <= self.reach), Status.STALLED),
        )

    @property
    def sizes(self) -> Array:
        """What each node's residual is judged against."""
        return jnp.maximum(self.network.sizes, 1)

    def levels(self, potentials: Potentials) -> Array:
        """θ + Bᵀp. Where θ nearly cancels the rest, their difference is exact."""
        high, error = two_sum(*self.network.ends(potentials.high))
        return (self.scores + high) + (error + self.network.spread(potentials.low))

    def flow(self, now: Iterate) -> Array:
        return self.response.flow(now.levels)

    def moved(self, potentials: Potentials, change: Array) -> Potentials:
        at_bound = self.network.unbinding(change >= -potentials.high)
        return Potentials(*(jnp.where(at_bound, 0, part) for part in potentials.plus(change)))

    def examine(self, potentials: Potentials, temperature: Array) -> Iterate:
        levels = self.levels(potentials) * (1 / temperature)
        residual = self.network.slack(self.response.flow(levels))
        error = jnp.max(self._misses(potentials, residual) / self.sizes)
        damping, idle = jnp.full_like(error, _DAMPING), jnp.int32(0)
        return Iterate(potentials, temperature, levels, residual, error, damping, error, idle)

    def gap(self, now: Iterate, flow: Array) -> Array:
        """How far the objective at any flow can be above the dual's value."""
        levels = now.levels * now.temperature
        is_own = flow == self.response.flow(levels)
        excess = jnp.sum(jnp.where(is_own, 0, self.response.excess(flow, levels)))
        return excess + self.own_gap(now._replace(residual=self.network.slack(flow)))

    def own_gap(self, now: Iterate) -> Array:
        """The same for the iterate's own flow, at a temperature of one."""
        return jnp.abs(dot(now.potentials.high - self.base, now.residual))

    def answer(self, now: Iterate) -> Array:
        """The flow, without any dust that would blur its face."""
        flow = self.flow(now)
        cleaned = self.response.without_dust(flow)
        return flow if cleaned is flow else jnp.where(self.is_feasible(cleaned), cleaned, flow)

    def is_feasible(self, flow: Array) -> Array:
        """Whether any flow meets the demands to rounding."""
        slack = self.network.slack(flow)
        errors = jnp.where(self.network.unbinding(slack > 0), 0, slack) / self.sizes
        return largest(errors) <= rounding(flow) / 2

    def _swept(self, potentials: Potentials, temperature: Array) -> Potentials:
        levels = self.levels(potentials) * (1 / temperature)
        rises = self.network.swept(self.response.meet, levels, self._room(potentials, temperature))
        return potentials if rises is None else self.moved(potentials, temperature * rises)

    def _room(self, potentials: Potentials, temperature: Array) -> Array:
        """How far each potential may rise, over the temperature."""
        return jnp.where(self.network.unbinding(True), -potentials.high / temperature, jnp.inf)

    def _cooled(self, now: Iterate) -> tuple[Array, Array]:
        """Whether to lower the temperature, and what it then is.

        An error that one stage leaves takes a longer move to put right in each later stage.
        """
        rough = jnp.maximum(_ROUGH * now.temperature / self.hottest, rounding(now.error))
        cools = (now.temperature > self.coldest) & (now.error < rough)
        colder = jnp.maximum(now.temperature / _COOLING, self.coldest)
        return cools, jnp.where(cools, colder, now.temperature)

    def _best_length(self, now: Iterate, flow: Array, direction: Array, held: Array) -> Array:
        """The length that raises the dual most, or zero if none raises it."""

        def gain(length: float) -> Array:
            change = jnp.minimum(length * direction, self._room(now.potentials, now.temperature))
            bends = self.response.bend(now.levels, flow, self.network.spread(change))
            return dot(now.residual, change) - total(bends)

        # Rounding in the residual fakes gains of this size, so a rival of 1 must win by more.
        blur = epsilon(flow) * dot(self.sizes, jnp.where(held, 0, jnp.abs(direction)))
        lengths = jnp.asarray(_LENGTHS, flow.dtype)
        gains = jnp.stack([gain(t) for t in _LENGTHS]) + blur * (1 - jnp.abs(lengths - 1))
        gains = jnp.where(gains > 0, gains, 0)
        return jnp.max(jnp.where((gains > 0) & (gains == jnp.max(gains)), lengths, 0))

    def _misses(self, potentials: Potentials, residual: Array) -> Array:
        """The sizes of the residuals. Slack under a bound is no miss if its potential is zero."""
        spare = self.network.unbinding((potentials.high == 0) & (residual > 0))
        return jnp.where(spare, 0, jnp.abs(residual))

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
