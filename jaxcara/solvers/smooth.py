"""Runs a method on a smooth objective. `minimize` and `project` both come here."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.checks import as_size, require_type
from jaxcara.core.implicit import with_derivative
from jaxcara.core.module import Module
from jaxcara.core.numerics import all_finite, detach, dot, epsilon, norm, opaque, square
from jaxcara.core.solution import Solution
from jaxcara.core.status import final_status
from jaxcara.domains.base import Domain, Frame, descent
from jaxcara.domains.views import view_of
from jaxcara.methods.common.base import Method, iterate
from jaxcara.methods.common.problem import Distance, Probe, Problem, Tolerance, Verdict
from jaxcara.solvers.derivative import finite, on_face
from jaxcara.solvers.sizing import default_capacity, require_room
from jaxcara.solvers.start import as_start, cold_start, remember, warm_start


class Objective(Module):
    """A user's function with its arguments."""

    function: Any
    arguments: Any

    def framed(self, frame: Frame, point: Array) -> Array:
        """The objective at a point that is given in a frame's coordinates."""
        return jnp.asarray(self.function(frame.leave(point), self.arguments), point.dtype)

    def unit(self, frame: Frame) -> Array:
        """What to multiply `framed` by."""
        return jnp.ones_like(frame.unit)

    def problem(self, view: Domain, frame: Frame, max_steps: int, tolerance: Any) -> Problem:
        return _Minimisation(view, frame, max_steps, self, tolerance)

    def scales(self, problem: Problem, like: Array, start: Array) -> tuple[Array, Array]:
        """A typical gap, and the size of the terms whose rounding limits the gap."""
        probe = problem.probe(start)
        half = (problem.domain.vertex(probe.atom).astype(like.dtype) - start) / 2
        bend = jnp.nan_to_num(
            4 * dot(problem.evaluate(start + half)[1] - probe.gradient, half), posinf=0
        )
        return probe.gap, jnp.abs(bend) + dot(
            jnp.abs(probe.gradient), jnp.abs(start) + jnp.abs(half)
        )


class Target(Objective):
    """The objective ½‖x − y‖². Its `arguments` are y."""

    def framed(self, frame: Frame, point: Array) -> Array:
        return square(point - frame.enter(self.arguments)) / 2

    def unit(self, frame: Frame) -> Array:
        return frame.unit**2

    def problem(self, view: Domain, frame: Frame, max_steps: int, tolerance: Any) -> Problem:
        return _Projection(
            view, frame, max_steps, frame.enter(self.arguments), 2.0, None, None, tolerance
        )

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


class Options(NamedTuple):
    max_steps: int
    capacity: int
    history: bool
    progress: bool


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
    max_steps = as_size("max_steps", max_steps)
    start = as_start(init, domain, like, method)
    capacity = default_capacity(method, domain, like, max_steps, max_atoms, start)
    tolerance = Tolerance.read(tol, rtol, like)
    options = Options(max_steps, capacity, bool(history), bool(progress))
    return _differentiable(objective, domain, like, method, tolerance, start, options)


@functools.partial(jax.jit, static_argnames="options")
def _differentiable(
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method,
    tolerance: Any,
    start: Any,
    options: Options,
) -> Solution:
    objective, domain = opaque((objective, domain))

    def plan(domain: Domain, own: Any, copies: int, members: int) -> Any:
        if method.keeps_atoms:
            require_room(method, domain, own[1], options.capacity, members)
        return _run(domain, *own, options)

    own = (objective, jnp.zeros_like(like), method, tolerance, start)
    solution, found = with_batch_sizes(plan, *detach((domain, own)))
    point, value = with_derivative(
        (solution.point, solution.value), _model, objective, domain, found
    )
    return solution.replace(point=point, value=value).voided(domain.is_empty() & domain.is_valid())


@functools.partial(jax.jit, static_argnames="options")
def _run(
    domain: Domain,
    objective: Objective,
    like: Array,
    method: Method,
    tolerance: Any,
    start: Any,
    options: Options,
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
    problem = problem.replace(tolerance=aim)
    first, memory = (
        (cold, None) if start is None else warm_start(start, domain, problem, method, cold)
    )
    state, stop, steps, log = iterate(
        method,
        problem,
        first,
        memory,
        valid=valid & ~domain.is_empty(),
        history=options.history,
        progress=options.progress,
    )

    probe = state.probe
    if problem.is_euclidean and (method.is_finite or method.averages):
        # These methods track the residual and not the point. Any direction g gives the lower bound
        # min ⟨g, v − y⟩ − ½‖g‖², so take theirs, and measure everything else afresh.
        point = view.combine(state.active.atoms, state.active.weights)
        value, residual = problem.evaluate(point)
        gap = descent(view, point, probe.gradient, view.best_atom(probe.gradient))
        probe = probe._replace(
            point=point, value=value, gap=gap + square(residual - probe.gradient) / 2
        )
    value, gap, solved = enough.judge(probe)
    status = final_status(valid & jnp.isfinite(value + gap), solved, stop)
    log = log and log._replace(value=unit * log.value, gap=unit * log.gap)
    atoms, weights, memory = remember(domain, frame, state)
    solution = Solution(
        frame.leave(probe.point),
        unit * value,
        unit * gap,
        atoms,
        weights,
        status,
        steps,
        log,
        memory,
    )
    return solution, (frame, state.active, probe.point, terms)


def _model(objective: Objective, domain: Domain, found: Any) -> tuple[Array, Array]:
    objective, domain, (frame, active, point, scale) = finite((objective, domain, found))
    frame = frame.usable()
    framed = Partial(type(objective).framed, objective, frame)
    point, value = on_face(domain, frame, framed, active, point, scale)
    return frame.leave(point), objective.unit(frame) * value
