"""Runs a method on a smooth objective. `minimize` and `project` both come here."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.checks import require_type
from jaxcara.core.module import Module
from jaxcara.core.numerics import detach, dot, epsilon
from jaxcara.core.solution import Solution
from jaxcara.core.status import final_status
from jaxcara.domains.base import Domain, Frame, descent
from jaxcara.domains.views import view_of
from jaxcara.methods.common.base import Method, State, iterate
from jaxcara.methods.common.problem import Distance, Probe, Problem, Tolerance, Verdict
from jaxcara.primitives.reductions import all_finite, largest, norm, square
from jaxcara.solvers.derivative import finite, on_face
from jaxcara.solvers.driver import Options, solve_differentiably
from jaxcara.solvers.sizing import default_capacity
from jaxcara.solvers.start import as_start, cold_start, remember, warm_start


class Objective(Module):
    """A user's function with its arguments, and the coordinates that must be zero, if any."""

    function: Any
    arguments: Any
    masked: Array | None = None

    def framed(self, frame: Frame, point: Array) -> Array:
        """The objective at a point that is given in a frame's coordinates."""
        return jnp.asarray(self.function(frame.leave(point), self.arguments), point.dtype)

    def unit(self, frame: Frame) -> Array:
        """What to multiply `framed` by."""
        return jnp.ones_like(frame.unit)

    def problem(self, view: Domain, frame: Frame, max_steps: int, tolerance: Any) -> Problem:
        return _Minimisation(view, frame, max_steps, self, tolerance, masked=self.masked)

    def scales(self, problem: Problem, like: Array, start: Array) -> tuple[Array, Array]:
        """A typical gap, and the size of the terms whose rounding limits the gap."""
        probe = problem.probe(start)
        half = (problem.domain.vertex(probe.atom).astype(like.dtype) - start) / 2
        bend = 4 * dot(problem.evaluate(start + half)[1] - probe.gradient, half)
        slope = dot(jnp.abs(probe.gradient), jnp.abs(start) + jnp.abs(half))
        return probe.gap, jnp.abs(jnp.nan_to_num(bend, posinf=0)) + slope


class Target(Objective):
    """The objective ½‖x − y‖². Its `arguments` are y."""

    def framed(self, frame: Frame, point: Array) -> Array:
        return square(point - frame.enter(self.arguments)) / 2

    def unit(self, frame: Frame) -> Array:
        return frame.unit**2

    def problem(self, view: Domain, frame: Frame, max_steps: int, tolerance: Any) -> Problem:
        target = frame.enter(self.arguments)
        return _Projection(view, frame, max_steps, target, tolerance, masked=self.masked)

    def scales(self, problem: Problem, like: Array, start: Array) -> tuple[Array, Array]:
        size = 1 + norm(start)
        scale = size * (size + norm(start - problem.frame.enter(self.arguments)))
        return scale, scale


class _Minimisation(Problem):
    objective: Objective
    tolerance: Tolerance

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.objective.framed, argnums=1)(self.frame, point)

    def judge(self, probe: Probe) -> Verdict:
        return self.tolerance.judge(probe)


class _Projection(Distance):
    tolerance: Tolerance

    def judge(self, probe: Probe) -> Verdict:
        return self.tolerance.judge(probe)


def solve(
    objective: Objective,
    domain: Domain,
    like: Array,
    *,
    method: Method,
    tol: Any,
    rtol: Any,
    max_steps: int,
    max_atoms: int | None,
    init: Any,
    history: bool,
    progress: bool,
) -> Solution:
    """Checks the options that `minimize` and `project` share, and solves."""
    require_type("method", method, Method, "jc.methods.AwayStep()")
    options = Options.read(max_steps, history, progress)
    start = as_start(init, domain, like, method)
    capacity = default_capacity(method, domain, like, options.max_steps, max_atoms, start)
    inputs = (objective, domain, like, method, Tolerance.read(tol, rtol, like), start)
    return solve_differentiably(_run, _model, options._replace(capacity=capacity), *inputs)


@functools.partial(jax.jit, static_argnames="options")
def _run(
    options: Options,
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
    start: Any,
) -> tuple[Solution, Any]:
    frame = domain.frame(like) if method.keeps_atoms else Frame.identity(like)
    view = view_of(domain, frame, notes=not domain.has_faces) if method.keeps_atoms else domain
    unit, zero, eps = objective.unit(frame), jnp.zeros_like(frame.unit), epsilon(like)
    problem = objective.problem(view, frame, options.max_steps, Tolerance(zero, zero))
    method = method.specialise(problem)
    cold, cold_point = cold_start(problem, method, like, options.capacity)
    if start is not None and not problem.is_euclidean:  # a barrier is infinite at a vertex
        usable = all_finite(problem.evaluate(cold_point))
        cold_point = jnp.where(usable, cold_point, frame.enter(start.point))
    typical, terms = objective.scales(problem, like, cold_point)
    valid = domain.is_valid() & method.is_valid() & all_finite(start and start.weights_or_point())
    if tolerance is None:
        # Aim for all the accuracy there is, but accept less if rounding or the step limit says so.
        aim = Tolerance(zero if method.is_finite else eps**0.83 * typical, zero)
        enough = Tolerance(eps**0.5 * typical + 64 * eps * terms, zero)
    else:
        valid &= tolerance.is_valid()
        enough = tolerance._replace(absolute=tolerance.absolute / unit)
        aim = enough.tightened()
        if problem.is_euclidean and method.is_finite:
            # Its final gap is measured from the weights, whose rounding can add this much.
            aim = aim._replace(absolute=aim.absolute - 4 * eps * terms)
    problem = problem.replace(tolerance=aim)
    first, memory = cold, None
    if start is not None:
        first, memory = warm_start(start, domain, problem, method, cold)
    barred = objective.masked is not None and ~domain.can_avoid(objective.masked, like)
    runs = valid & ~(domain.is_empty() | barred)
    state, stop, steps, log = iterate(
        method, problem, first, memory, valid=runs, **options.watching
    )

    tracks_residual = problem.is_euclidean and (method.is_finite or method.averages)
    probe = _remeasured(problem, state) if tracks_residual else state.probe
    value, gap, solved = enough.judge(probe)
    status = final_status(valid & jnp.isfinite(value + gap), solved, stop)
    log = log and log.scaled(unit)
    atoms, weights, memory = remember(domain, frame, state)
    point, value, gap = frame.leave(probe.point), unit * value, unit * gap
    solution = Solution(point, value, gap, atoms, weights, status, steps, log, memory)
    return solution.voided(valid & barred), (frame, state.active, probe.point, terms)


def _remeasured(problem: Problem, state: State) -> Probe:
    """The probe of a projection whose method tracked the residual, and not the point.

    Any direction g gives the lower bound min ⟨g, v − y⟩ − ½‖g‖². So this takes the method's, and
    measures everything else afresh.
    """
    view, direction = problem.domain, state.probe.gradient
    point = view.combine(state.active.atoms, state.active.weights)
    (value, residual), atom = problem.evaluate(point), problem.best_atom(direction)
    gap = descent(view, point, direction, atom) + square(residual - direction) / 2
    return Probe(point, value, direction, atom, gap)


def _model(objective: Objective, domain: Domain, found: Any) -> tuple[Array, Array, None]:
    objective, domain, (frame, active, point, scale) = finite((objective, domain, found))
    frame = frame.usable()
    framed = Partial(type(objective).framed, objective, frame)
    if objective.masked is not None:
        # A steep enough price on the masked coordinates has the same minimiser and face.
        steepest = largest(jax.grad(detach(framed))(point))
        prices = jnp.where(objective.masked, jnp.where(steepest > 0, 2 * steepest, 1), 0)
        framed = Partial(_priced, framed, prices)
    point, value = on_face(domain, frame, framed, active, point, scale)
    return frame.leave(point), objective.unit(frame) * value, None


def _priced(function: Any, prices: Array, point: Array) -> Array:
    return function(point) + dot(prices, point)
