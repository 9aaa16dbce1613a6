"""The restarted primal-dual hybrid gradient method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.checks import as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, dot, norm, select, square
from jaxcara.divergences import Euclidean
from jaxcara.methods.common.base import Method, State
from jaxcara.methods.common.problem import Problem
from jaxcara.methods.common.proximal import Projecting
from jaxcara.methods.common.saddle import Bracket, Saddle, as_saddle


class _Pair(NamedTuple):
    point: Array
    dual: Array


class _Run(NamedTuple):
    """The iteration since the last restart."""

    now: _Pair
    image: Array
    slope: Array
    mean: _Pair
    mass: Array  # the sum of the rates in the mean
    rate: Array
    iterations: Array


class _Restarts(NamedTuple):
    origin: _Pair
    balance: Array  # the dual rate over the primal one is its square
    first_gap: Array
    last_gap: Array
    began: Array

    def is_due(self, gap: Array, iterations: Array) -> Array:
        """Whether the gap has fallen far, or has turned, or this run has grown long."""
        turned = (gap <= 0.8 * self.first_gap) & (gap > self.last_gap)
        return (gap <= 0.2 * self.first_gap) | turned | (self.began <= 0.64 * iterations)

    def rebalanced(self, pair: _Pair) -> Array:
        """Each player's rate should match the distance that it has to go."""
        primal, dual = (norm(new - old) for new, old in zip(pair, self.origin, strict=True))
        measured = jnp.where((primal > 0) & (dual > 0), dual / primal, self.balance)
        return jnp.sqrt(self.balance) * jnp.sqrt(measured)


class PrimalDual(Projecting):
    """Alternating projected steps for the point and the dual point, with restarts.

    It converges linearly on piecewise linear problems, and its projections keep the iterates
    sparse. It is the default of `jc.minimize_nonsmooth` on a domain with an exact projection.

    Args:
        sweep: The number of iterations in one step, after which the gap is measured.

    Reference:
        Applegate, Díaz, Hinder, Lu, Lubin, O'Donoghue and Schudy, "Practical Large-Scale Linear
        Programming using Primal-Dual Hybrid Gradient".
    """

    sweep: int = static()

    chunk = 1
    is_nonsmooth = True

    def __init__(self, sweep: int = 32) -> None:
        self.sweep = as_size("sweep", sweep)

    def specialise(self, problem: Problem) -> Method:
        return super().specialise(as_saddle(problem, self))

    def init(self, problem: Saddle, start: Array, memory: Any) -> State:
        probe, image = problem.examine(start), problem.image(start)
        pair = _Pair(start, probe.dual)
        slope = problem.slope(*pair)
        way = problem.domain.vertex(problem.domain.best_atom(slope)).astype(start.dtype) - start
        rate = divide(norm(way), norm(problem.image(start + way) - image), 1)
        balance = divide(jnp.maximum(norm(pair.dual), 1), norm(way), 1)
        zero = jnp.zeros_like(rate)
        run = _Run(pair, image, slope, pair, zero, rate, zero)
        restarts = _Restarts(pair, balance, probe.gap, probe.gap, zero)
        return State(None, probe, memory=(run, restarts))

    def step(self, problem: Saddle, state: State, active: Array) -> State:
        run, restarts = state.memory
        advance = lambda run, _: (_iterate(problem, run, restarts.balance), None)
        run, _ = lax.scan(advance, run, length=self.sweep)
        here = (run.now, run.image, run.slope)
        there = (run.mean, problem.image(run.mean.point), problem.slope(*run.mean))
        probes = [
            problem.certify(pair.point, image, pair.dual, slope)
            for pair, image, slope in (here, there)
        ]
        pair, image, slope = select(probes[1].gap < probes[0].gap, there, here)
        gap = jnp.fmin(probes[0].gap, probes[1].gap)

        fresh = run._replace(now=pair, image=image, slope=slope, mass=jnp.zeros_like(gap))
        memory = select(
            restarts.is_due(gap, run.iterations),
            (fresh, _Restarts(pair, restarts.rebalanced(pair), gap, gap, run.iterations)),
            (run, restarts._replace(last_gap=gap)),
        )
        best = _best(_best(state.probe, probes[0]), probes[1])
        return State(None, select(active, best, state.probe), memory=memory)


def _iterate(problem: Saddle, run: _Run, balance: Array) -> _Run:
    """Tries one step. If the rate proves too high, it only lowers the rate."""
    (x, y), rate, count = run.now, run.rate, run.iterations + 1
    new_x = problem.domain.project(x - rate / balance * run.slope, Euclidean())
    image = problem.image(new_x)
    new_y = problem.anywhere(y + rate * balance * (2 * image - run.image))
    slope = problem.slope(new_x, new_y)

    # The slope changes by Aᵀ(dy) and by the smooth term's bend, so this product holds both.
    coupling = jnp.abs(dot(slope - run.slope, new_x - x))
    if problem.objective.smooth(x) is not None:
        bilinear = dot(new_y - y, image - run.image)
        coupling = jnp.abs(bilinear) + jnp.abs(dot(slope - run.slope, new_x - x) - bilinear)
    limit = divide(balance * square(new_x - x) + square(new_y - y) / balance, 2 * coupling, jnp.inf)
    new, mass = _Pair(new_x, new_y), run.mass + rate
    mean = jax.tree.map(lambda a, b: (1 - rate / mass) * a + rate / mass * b, run.mean, new)
    run = select(rate <= limit, _Run(new, image, slope, mean, mass, rate, count), run)
    grown = jnp.where(coupling > 0, 1 + (count + 1) ** -0.6, 1) * rate
    safe = (1 - (count + 1) ** -0.3) * limit
    return run._replace(rate=jnp.minimum(safe, grown), iterations=count)


def _best(old: Bracket, new: Bracket) -> Bracket:
    """The better point of two brackets, with the better bound."""
    point, value = select(new.value < old.value, new[:2], old[:2])
    return new._replace(point=point, value=value).with_better_bound(old)
