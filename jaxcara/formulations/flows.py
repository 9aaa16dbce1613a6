"""Projections onto a network's flows, through the dual: the default on `Birkhoff` and its kin."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core import loop
from jaxcara.core.accuracy import rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.checks import cast, is_concrete
from jaxcara.core.implicit import directional, with_derivative
from jaxcara.core.numerics import detach, opaque, power_of_two, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.gaps import descent
from jaxcara.formulations.decomposition import decomposition
from jaxcara.formulations.projection_target import Aim
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.methods.dual_newton.conjugates import Response, response_of
from jaxcara.methods.dual_newton.method import Dual, Iterate
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.differentiate import finite
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.start import as_start
from jaxcara.primitives.networks import Network
from jaxcara.primitives.reductions import all_finite, dot, largest

_DECOMPOSED: weakref.WeakKeyDictionary[Solution, ActiveSet] = weakref.WeakKeyDictionary()


class FlowSolution(Solution):
    """A solution that finds its `atoms` and `weights` when they are first read.

    Its `memory` holds the potentials of the network's nodes.
    """

    domain: Any = None

    @property
    def atoms(self) -> Any:
        return self._decomposed().atoms

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self._decomposed().weights

    def _decomposed(self) -> ActiveSet:
        if self.holds_atoms:  # they were put in by `replace`
            return ActiveSet(vars(self)["atoms"], vars(self)["weights"])
        if self in _DECOMPOSED:
            return _DECOMPOSED[self]
        found = decomposition(self.domain, self.point, jnp.ndim(self.status))
        if is_concrete(found):
            _DECOMPOSED[self] = found
        return found


def has_dual(domain: Domain, like: Array, divergence: Divergence) -> bool:
    """Whether `project_flow` applies."""
    return response_of(divergence) is not None and _nodes(domain, like, divergence) is not None


def flow_start(init: Any, domain: Domain, aim: Aim) -> tuple[Array | None, Array | None]:
    """The point of `init`, and its potentials if they fit. Only they can shorten a solve."""
    start = as_start(init, domain, aim.given, Method())
    nodes = _nodes(domain, aim.given, aim.divergence)
    fits = isinstance(init, FlowSolution) and jnp.shape(init.memory) == nodes.shape
    return start and start.point, cast(init.memory, aim.given.dtype) if fits else None


def _nodes(domain: Domain, like: Array, divergence: Divergence) -> Any:
    network = _network.eval_shape(domain, like, divergence)
    return network and network.demands


@jax.jit
def _network(domain: Domain, like: Array, divergence: Divergence) -> Any:
    return domain.network(like, divergence)


@functools.partial(jax.jit, static_argnames="options")
def project_flow(
    domain: Domain, aim: Aim, tolerance: Tolerance | None, start: Any, options: Options
) -> Solution:
    """Solves with no derivative in sight, then attaches one to the answer."""
    domain, aim = opaque((domain, aim))
    solution = _run(options, *detach((domain, aim, tolerance, start)))
    answer, found = (solution.point, solution.value), (solution.point, solution.memory)
    point, value = with_derivative(answer, _model, domain, aim, found)
    solution = solution.replace(point=point, value=value)
    return solution.voided(solution.status == Status.INFEASIBLE)


class _Units(NamedTuple):
    """Units in which a node passes about one, so that flow = `flow`·(the scaled flow).

    A level is then `level`·(the scaled level) + `offset`.
    """

    flow: Array
    level: Array
    offset: Array

    @classmethod
    def of(cls, network: Network, divergence: Divergence) -> "_Units":
        unit = power_of_two(jnp.mean(network.sizes))
        if divergence.is_euclidean:
            return cls(unit, unit, jnp.zeros_like(unit))
        return cls(unit, jnp.ones_like(unit), jnp.log(unit))


class _Answer(NamedTuple):
    """A feasible point with its gap, unless the masks allow none."""

    point: Array
    gap: Array
    is_barred: Array


def _run(
    options: Options, domain: Domain, aim: Aim, tolerance: Tolerance | None, start: Any
) -> Solution:
    theta, response = aim.theta, response_of(aim.divergence)
    network = _network(domain, theta, aim.divergence)
    assert response is not None
    valid = domain.is_valid() & jnp.all(theta < jnp.inf) & all_finite(start[0])
    valid &= tolerance is None or tolerance.is_valid()
    runs = valid & ~domain.is_empty()

    # The offset goes into the potentials where it can, since it would round the scores.
    units = _Units.of(network, aim.divergence)
    shift = network.absorbing(units.offset)
    scores = (theta - (units.offset - network.spread(shift))) / units.level
    scaled = network.replace(demands=network.demands / units.flow, sizes=network.sizes / units.flow)
    warm = None if start[1] is None else (start[1] - shift) / units.level
    dual, first = Dual.start(scaled, response, scores, warm)
    is_cut_off = jnp.any((scaled.degrees(1.0 * (dual.scores > -jnp.inf)) == 0) & scaled.needy())

    def measured(now: Iterate, flow: Array) -> _Answer:
        gap = units.flow * units.level * dual.gap(now, flow)
        return _Answer(units.flow * flow, gap, jnp.array(False))

    def report(now: Iterate) -> loop.Report:
        point, gap, _ = measured(now, dual.flow(now))
        return loop.Report(aim(point), gap, jnp.sum(point > 0, dtype=jnp.int32), dual.status(now))

    limits: dict[str, Any] = {"valid": runs & ~is_cut_off, "max_steps": options.max_steps}
    last, stop, steps, log = loop.run(
        dual.step, report, first, chunk=1, **limits, **options.watching
    )

    meets = lambda answer: tolerance is None or answer.gap <= tolerance.allowance(aim(answer.point))
    gap, converged = units.flow * units.level * dual.own_gap(last), stop == Status.SUCCESS
    answer = _Answer(units.flow * dual.answer(last), gap, jnp.array(False))
    repair = lambda: _repaired(domain, aim, dual, last, converged, measured, units)
    answer = when(runs & ~(converged & (dual.coldest == 1) & meets(answer)), repair, answer)

    value, empty = aim(answer.point), valid & (domain.is_empty() | answer.is_barred)
    solved = converged if tolerance is None else meets(answer)
    figures = select(empty, (0.0, 0.0), (value, answer.gap))
    status = certify(*figures, valid=valid, solved=solved, stop=stop, infeasible=empty)
    potentials = units.level * last.potentials.high + shift
    return FlowSolution(
        answer.point, value, answer.gap, None, None, status, steps, log, potentials, domain=domain
    )


def _repaired(
    domain: Domain,
    aim: Aim,
    dual: Dual,
    last: Iterate,
    converged: Array,
    measured: Callable[[Iterate, Array], _Answer],
    units: _Units,
) -> _Answer:
    """A feasible answer and its best gap, where the dual alone gives none. This calls the oracle.

    That is after a run that was cut short, on masks that bar every point, and on scores so large
    that their rounding is most of the dual's gap.
    """
    masked, divergence = aim.masked, aim.divergence
    flow = dual.answer(last)
    flow = jnp.where(converged, flow, dual.network.rounded(flow))
    # Potentials of equalities add the same to every vertex, and take out what would round most.
    neutral = jax.tree.map(lambda p: p * ~dual.network.unbinding(True), last.potentials)
    scores = units.level * jnp.nan_to_num(dual.levels(neutral), neginf=0)
    slope = lambda flow: divergence.mirror(divergence.interior(flow)) * units.level - scores
    atom = domain.best_atom(jnp.where(masked, jnp.inf, jnp.nan_to_num(slope(flow))))
    vertex = domain.vertex(atom).astype(flow.dtype)

    usable = dual.is_feasible(flow) & jnp.all(jnp.isfinite(flow) & ~(masked & (flow != 0)))
    is_vertex = largest(flow - vertex / units.flow) <= rounding(flow)
    keeps = usable & ~(is_vertex & divergence.is_euclidean)
    answer = measured(last, jnp.where(keeps, flow, vertex / units.flow))
    linear = descent(domain, answer.point, jnp.where(masked, 0, slope(flow)), atom)
    gap = jnp.where(usable, jnp.fmin(answer.gap, jnp.maximum(linear, 0)), answer.gap)
    is_barred = ~dual.is_feasible(jnp.where(masked, 0, vertex / units.flow))
    return _Answer(answer.point, gap, is_barred | (largest(jnp.where(masked, vertex, 0)) > 0))


def _model(domain: Domain, aim: Aim, found: tuple[Array, Array]) -> tuple[Array, Array]:
    """The point and value, as smooth functions of the input near an answer."""
    domain, found, aim = finite(domain), finite(found), aim.made_valid()
    network = _network(domain, found[0], aim.divergence)
    theta = jnp.where(aim.masked, 0, aim.theta)
    point, potentials = _flow(found, network, response_of(aim.divergence), theta)
    return point, _value(aim, point, potentials, network.demands)


@jax.custom_jvp
def _flow(found: Any, network: Network, response: Response, theta: Array) -> tuple[Array, Array]:
    """Returns the known flow x and potentials p, which solve x = ψ(θ + Bᵀp) and Bx = b."""
    return found


@_flow.defjvp
def _flow_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (_, network, response, _), (_, d_network, _, d_theta) = primals, tangents
    flow, potentials = _flow(*primals)  # recursing makes this rule differentiable in turn
    held, weights = network.unbinding(potentials == 0), response.slope(flow)
    return (flow, potentials), network.respond(weights, held, d_theta, d_network.demands)


@jax.custom_jvp
def _value(aim: Aim, point: Array, potentials: Array, demands: Array) -> Array:
    """The least value. The point's own move adds ⟨potentials, the demands' change⟩ and no more."""
    return aim(point)


def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    aim, point, potentials, demands = primals
    change = directional(lambda aim: aim(point), aim, tangents[0])
    return _value(*primals), change + directional(Partial(dot, potentials), demands, tangents[3])


_value.defjvp(_value_jvp, symbolic_zeros=True)
