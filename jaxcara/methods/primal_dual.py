"""The restarted primal-dual hybrid gradient method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.checks import as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, dot, norm, select, square
from jaxcara.methods.common.base import Method, State
from jaxcara.methods.common.problem import Probe, Problem
from jaxcara.methods.common.proximal import Projecting
from jaxcara.methods.common.saddle import Saddle, as_saddle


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
        probe, image = problem.probe(start), problem.image(start)
        pair = _Pair(start, probe.gradient)
        slope = problem.slope(*pair)
        way = problem.domain.vertex(problem.domain.best_atom(slope)).astype(start.dtype) - start
        rate = divide(norm(way), norm(problem.image(start + way) - image), 1)
        balance = divide(jnp.maximum(norm(pair.dual), 1), norm(way), 1)
        zero = jnp.zeros_like(rate)
        run = _Run(pair, image, slope, pair, zero, rate, zero)
        return State(
            None, probe, memory=(run, _Restarts(pair, balance, probe.gap, probe.gap, zero))
        )

    def step(self, problem: Saddle, state: State, active: Array) -> State:
        run, restarts = state.memory
        run = lax.scan(
            lambda run, _: (_iterate(problem, run, restarts.balance), None), run, length=self.sweep
        )[0]
        here = (run.now, run.image, run.slope)
        there = (run.mean, problem.image(run.mean.point), problem.slope(*run.mean))
        probes = [
            problem.certify(pair.point, image, pair.dual, slope)
            for pair, image, slope in (here, there)
        ]
        (pair, image, slope), gap = select(
            probes[1].gap < probes[0].gap, (there, probes[1].gap), (here, probes[0].gap)
        )

        due = (gap <= 0.2 * restarts.first_gap) | (gap <= 0.8 * restarts.first_gap) & (
            gap > restarts.last_gap
        )
        due |= restarts.began <= 0.64 * run.iterations
        # Each player's rate should match the distance that it has to go.
        primal, dual = (norm(new - old) for new, old in zip(pair, restarts.origin, strict=True))
        balance = jnp.sqrt(restarts.balance) * jnp.sqrt(
            jnp.where((primal > 0) & (dual > 0), dual / primal, restarts.balance)
        )
        fresh = run._replace(now=pair, image=image, slope=slope, mass=jnp.zeros_like(gap))
        memory = select(
            due,
            (fresh, _Restarts(pair, balance, gap, gap, run.iterations)),
            (run, restarts._replace(last_gap=gap)),
        )
        best = _best(_best(state.probe, probes[0]), probes[1])
        return State(None, select(active, best, state.probe), memory=memory)


def _iterate(problem: Saddle, run: _Run, balance: Array) -> _Run:
    """Tries one step. If the rate proves too high, it only lowers the rate."""
    (x, y), rate, count = run.now, run.rate, run.iterations + 1
    new_x = problem.domain.project(x - rate / balance * run.slope, PrimalDual().geometry)
    image = problem.image(new_x)
    new_y = problem.anywhere(y + rate * balance * (2 * image - run.image))
    slope = problem.slope(new_x, new_y)

    # The slope changes by Aᵀ(dy) and by the smooth term's bend, so this product holds both.
    coupling = jnp.abs(dot(slope - run.slope, new_x - x))
    if problem.objective.smooth(x) is not None:
        bilinear = dot(new_y - y, image - run.image)
        coupling = jnp.abs(bilinear) + jnp.abs(dot(slope - run.slope, new_x - x) - bilinear)
    limit = divide(balance * square(new_x - x) + square(new_y - y) / balance, 2 * coupling, jnp.inf)
    accepted = rate <= limit
    mass = run.mass + rate
    mean = jax.tree.map(
        lambda old, new: (1 - rate / mass) * old + rate / mass * new, run.mean, _Pair(new_x, new_y)
    )
    run = select(
        accepted,
        run._replace(now=_Pair(new_x, new_y), image=image, slope=slope, mean=mean, mass=mass),
        run,
    )
    grown = jnp.where(coupling > 0, 1 + (count + 1) ** -0.6, 1) * rate
    return run._replace(
        rate=jnp.minimum((1 - (count + 1) ** -0.3) * limit, grown), iterations=count
    )


def _best(old: Probe, new: Probe) -> Probe:
    """The better point of two probes, with the better bound."""
    point, value = select(new.value < old.value, new[:2], old[:2])
    dual, lower = select(new.atom > old.atom, new[2:4], old[2:4])
    return Probe(point, value, dual, lower, value - lower)
