"""The stages of a projection onto a network's flows.

    sweep       on a CPU, improve the potentials of the rows and columns in turn (`sweeps.py`)
    iterate     if that is too slow, run Newton's method on the dual (`newton.py`)
    repair      if that does not converge, find a feasible point and its gap (`newton.py`)

Each stage is jitted by itself, so outside `jit` it is compiled only if it is needed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import run_stage
from jaxcara.core.checks import cast
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.numerics import select
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.formulations.flows.derivative import model
from jaxcara.formulations.flows.network import network_of
from jaxcara.formulations.flows.newton import solve_by_newton
from jaxcara.formulations.flows.solution import FlowSolution
from jaxcara.formulations.flows.sweeps import solve_by_sweeps, sweeps_may_pay
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.methods.dual_newton.conjugates import response_of
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.start import as_start

Start = tuple[Array | None, Array | None]


def is_flow_projection(domain: Domain, like: Array, divergence: Divergence) -> bool:
    """Whether `project_flow` applies."""
    if response_of(divergence) is None:
        return False
    return network_of.eval_shape(domain, like, divergence) is not None


def project_flow(
    domain: Domain, target: BregmanTarget, tolerance: Tolerance | None, init: Any, options: Options
) -> Solution:
    """The projection, with derivatives from its optimality conditions."""
    network = network_of.eval_shape(domain, target.given, target.divergence)
    start = _start(init, domain, target, network.demands.shape)
    # Sweeps have no steps to report, and cannot use a start.
    sweeps = init is None and not any(options.reporting.values()) and sweeps_may_pay(network)
    solve = functools.partial(_solve, options, sweeps)
    solution = solve_differentiably(solve, model, (domain, target), tolerance, start)
    return solution.replace(domain=domain)


def _start(init: Any, domain: Domain, target: BregmanTarget, nodes: tuple[int, ...]) -> Start:
    """The point of `init`, and its potentials if it has one for each node. Only they save steps."""
    if init is None:
        return None, None
    start = as_start(init, domain, target.given, Method())
    fits = isinstance(init, FlowSolution) and jnp.shape(init.memory) == nodes
    potentials = cast(init.memory, target.given.dtype) if fits else None
    return None if start is None else start.point, potentials


def _solve(
    options: Options,
    sweeps: bool,
    domain: Domain,
    target: BregmanTarget,
    tolerance: Tolerance | None,
    start: Start,
) -> tuple[Solution, tuple[Array, Array]]:
    """The solution, and the flow and potentials at which it is differentiated."""
    newton = lambda: solve_by_newton(options, domain, target, tolerance, start)
    if sweeps:
        swept, needs_newton = solve_by_sweeps(domain, target, tolerance)
        solution = run_stage(needs_newton, lambda: _first_success(swept, newton()), swept)
    else:
        solution = newton()
    return solution, (solution.point, solution.memory)


@jax.jit
def _first_success(first: Solution, second: Solution) -> Solution:
    return select(first.success, first, second)
