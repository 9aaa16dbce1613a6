"""The restarted primal-dual hybrid gradient method.

It solves min over x, max over y of ⟨y, Ax + b⟩ + h(x). With a rate η and a primal weight ω,

    x⁺ ← P(x − η/ω·(Aᵀy + ∇h(x)))
    y⁺ ← P(y + η·ω·(A(2x⁺ − x) + b))

The step is kept if η ≤ (ω‖Δx‖² + ‖Δy‖²/ω) / 2|⟨Δy, AΔx⟩|. When the gap has fallen far enough, the
method restarts from the last pair or from the mean of the pairs, and chooses ω anew.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.capabilities import Record
from jaxcara.capabilities.projection import project_euclidean
from jaxcara.core.checks import as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, select
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.projecting import Projecting
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.iteration.saddle import Bracket, Saddle, as_saddle
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import dot, norm, square

_RELAXATION = 1.8  # Each step is over-relaxed by this factor. Anything below 2 converges.
# The three criteria for a restart, from Applegate et al.
_SUFFICIENT = 0.2  # The gap has fallen to this share of the gap at the last restart.
_NECESSARY = 0.8  # It has fallen to this share, and then risen.
_ARTIFICIAL = 0.64  # The last restart came before this share of all the iterations.
# After k iterations, the rate may grow by a share k^-0.6, and stays a share k^-0.3 below its limit.
_RISE, _MARGIN = 0.6, 0.3


class _Pair(NamedTuple):
    point: Array
    dual: Array


class _Iterate(NamedTuple):
    """A pair with its two products, all of which are affine in it if there is no smooth term."""

    pair: _Pair
    image: Array
    slope: Array

    @classmethod
    def of(cls, problem: Saddle, pair: _Pair) -> "_Iterate":
        return cls(pair, problem.image(pair.point), problem.slope(*pair))


class _Run(NamedTuple):
    """The iteration since the last restart."""

    now: _Iterate  # a little past the last pair, and so perhaps infeasible
    last: _Pair
    mean: _Pair
    total_rate: Array  # the sum of the rates in the mean
    rate: Array


class _Restarts(NamedTuple):
    origin: _Pair
    primal_weight: Array  # ω
    first_gap: Array
    last_gap: Array
    began: Array  # the number of iterations at the last restart

    def is_due(self, gap: Array, iterations: Array) -> Array:
        """Whether the gap has fallen far, or has turned, or this run has grown long."""
        turned = (gap <= _NECESSARY * self.first_gap) & (gap > self.last_gap)
        long = self.began <= _ARTIFICIAL * iterations
        return (gap <= _SUFFICIENT * self.first_gap) | turned | long

    def new_primal_weight(self, pair: _Pair) -> Array:
        """Each player's rate should match the distance that it has to go."""
        primal, dual = (norm(new - old) for new, old in zip(pair, self.origin, strict=True))
        measured = jnp.where((primal > 0) & (dual > 0), dual / primal, self.primal_weight)
        return jnp.sqrt(self.primal_weight) * jnp.sqrt(measured)


class _Memory(NamedTuple):
    run: _Run
    restarts: _Restarts
    iterations: Array


class PrimalDual(Projecting):
    """Alternating projected steps for the point and the dual point, with restarts.

    It converges linearly on piecewise linear problems, and its projections keep the iterates
    sparse. It is the default of `jc.minimize_nonsmooth` on a domain with an exact projection.

    Args:
        sweep: The number of iterations in one step, after which the gap is measured.

    Reference:
        Applegate, Díaz, Hinder, Lu, Lubin, O'Donoghue and Schudy, "Practical Large-Scale Linear
        Programming using Primal-Dual Hybrid Gradient", Algorithms 1 to 3. Chambolle and Pock, "On
        the Ergodic Convergence Rates of a First-Order Primal-Dual Algorithm", for the relaxation.
    """

    sweep: int = static()

    def __init__(self, sweep: int = 32) -> None:
        self.sweep = as_size("sweep", sweep)

    def capabilities(self) -> tuple[Record, ...]:
        stepping = Stepping.among(super().capabilities()).replace(chunk=1)
        return Traits(keeps_atoms=False, is_nonsmooth=True), stepping

    def specialise(self, problem: Problem) -> Method:
        return super().specialise(as_saddle(problem, self))

    def init(self, problem: Saddle, start: Array, memory: Any) -> State:
        probe = problem.examine(start)
        pair, image, slope = now = _Iterate.of(problem, _Pair(start, probe.dual))
        chord = problem.domain.vertex(problem.domain.best_atom(slope)).astype(start.dtype) - start
        # An unbounded domain may have no vertex in that direction.
        chord = jnp.where(jnp.isinf(chord), -jnp.sign(slope) * (1 + jnp.abs(start)), chord)
        rate = divide(norm(chord), norm(problem.image(start + chord) - image), 1)
        weight, zero = divide(jnp.maximum(norm(pair.dual), 1), norm(chord), 1), jnp.zeros_like(rate)
        restarts = _Restarts(pair, weight, first_gap=probe.gap, last_gap=probe.gap, began=zero)
        run = _Run(now, last=pair, mean=pair, total_rate=zero, rate=rate)
        return State(None, probe, memory=_Memory(run, restarts, iterations=zero))

    def step(self, problem: Saddle, state: State, running: Array) -> State:
        run, restarts, count = state.memory
        advance = lambda run, i: (_attempt(problem, run, restarts.primal_weight, count + i), None)
        # On a GPU, two attempts in one round of the loop share some of their launches.
        counts = jnp.arange(1, self.sweep + 1, dtype=count.dtype)
        run, _ = lax.scan(advance, run, counts, unroll=1 if expects_kernels() else 2)
        count += self.sweep * running.astype(count.dtype)

        candidates = [_Iterate.of(problem, pair) for pair in (run.last, run.mean)]
        probes = [problem.bracket(x, image, y, slope) for (x, y), image, slope in candidates]
        chosen = select(probes[1].gap < probes[0].gap, candidates[1], candidates[0])
        gap = jnp.fmin(probes[0].gap, probes[1].gap)
        fresh = run._replace(now=chosen, last=chosen.pair, total_rate=jnp.zeros_like(gap))
        weight = restarts.new_primal_weight(chosen.pair)
        restarted = fresh, _Restarts(chosen.pair, weight, first_gap=gap, last_gap=gap, began=count)
        continued = run, restarts._replace(last_gap=gap)
        run, restarts = select(restarts.is_due(gap, count), restarted, continued)
        best = _best(_best(state.probe, probes[0]), probes[1])
        return State(None, select(running, best, state.probe), memory=_Memory(run, restarts, count))


def _attempt(problem: Saddle, run: _Run, primal_weight: Array, count: Array) -> _Run:
    """Tries one step. If the rate proves too high, it only lowers the rate."""
    ((x, y), old_image, old_slope), rate = run.now, run.rate
    new_x = project_euclidean(problem.domain, x - rate / primal_weight * old_slope)
    image = problem.image(new_x)
    new_y = problem.project_dual(y + rate * primal_weight * (2 * image - old_image))
    new = _Pair(new_x, new_y)
    now = _Iterate(new, image, problem.slope(*new))

    bilinear = dot(new_y - y, image - old_image)
    if problem.objective.smooth(new_x) is None:
        now, coupling = _towards(run.now, now, _RELAXATION), jnp.abs(bilinear)
    else:  # the slope changes by Aᵀ(dy) and by the smooth term's curvature
        coupling = jnp.abs(bilinear) + jnp.abs(dot(now.slope - old_slope, new_x - x) - bilinear)
    squared_move = primal_weight * square(new_x - x) + square(new_y - y) / primal_weight
    limit = divide(squared_move, 2 * coupling, jnp.inf)
    total_rate = run.total_rate + rate
    mean = _towards(run.mean, new, rate / total_rate)
    run = select(rate <= limit, _Run(now, new, mean, total_rate, rate), run)
    grown = jnp.where(coupling > 0, 1 + (count + 1) ** -_RISE, 1) * rate
    return run._replace(rate=jnp.minimum((1 - (count + 1) ** -_MARGIN) * limit, grown))


def _towards(start: Any, end: Any, share: Any) -> Any:
    return jax.tree.map(lambda a, b: b + (1 - share) * (a - b), start, end)


def _best(old: Bracket, new: Bracket) -> Bracket:
    """The better point of two brackets, with the better bound."""
    point, value = select(new.value < old.value, (new.point, new.value), (old.point, old.value))
    return new._replace(point=point, value=value).with_better_bound(old)
