"""The fully corrective Frank-Wolfe method.

    v ← argmin over the domain of ⟨∇f(x), v⟩,  and v joins the atoms A
    w ← argmin over the simplex of f(Σ wₐ·a),  by Newton steps in the affine hull of A
    A ← the atoms with wₐ > 0,  and x ← Σ wₐ·a

A Newton step stops where a weight reaches zero, and that atom leaves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import half_digits
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.checks import as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import divide, epsilon, select
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.corral import Corral, positive
from jaxcara.iteration.line_search import Secant, Segment
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.iteration.protocol import Method, State
from jaxcara.methods.herding import KernelWolfe
from jaxcara.methods.wolfe import Wolfe
from jaxcara.primitives.linear import conjugate_gradient
from jaxcara.primitives.reductions import argmin, dot, largest
from jaxcara.primitives.slots import find_slot

_ROUGH = 0.25  # of the gap. While atoms can still come, a correction this rough will do
_TIGHT = 1 / 16  # of half the gap's digits, for the last correction
_FORCING = 0.1  # an inexact Newton step cuts the residual, and then the slope, to this share
_PRODUCTS = 12  # with the Hessian, in one Newton step. The corral's factor makes few enough


class _Correction(NamedTuple):
    corral: Corral
    weights: Array
    probe: Probe  # only its point, value and gradient are current
    products: Array  # of the gradient with each member, centred
    stuck: Array


class Corrective(Method):
    """Adds the oracle's atom, then optimises the weights of all the atoms it holds.

    It needs the fewest atoms and oracle calls of any method here, and it solves a problem on a
    polytope to rounding error. Its atoms stay affinely independent, so there are at most
    d + 1 of them. With k atoms, a step costs O(k²) beyond the oracle.

    For a Euclidean distance this is Wolfe's minimum-norm-point algorithm. Any other objective
    is corrected by Newton steps, solved by conjugate gradients with Wolfe's factorisation as
    the preconditioner.

    Args:
        newton_steps: The most Newton steps after each call of the oracle.

    Reference:
        Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
        Variants", Algorithm 3.
    """

    newton_steps: int = static()

    chunk = 1
    patience = 8
    uses_gram = True
    independent_atoms = True
    minds_room = True

    def __init__(self, newton_steps: int = 16) -> None:
        self.newton_steps = as_size("newton_steps", newton_steps, minimum=0)

    def for_kernel(self) -> Method:
        return KernelWolfe()

    def specialise(self, problem: Problem) -> Method:
        return Wolfe() if problem.is_euclidean else self

    def init(self, problem: Problem, start: ActiveSet, memory: Any) -> State:
        domain = problem.domain
        probe = problem.probe(domain.combine(start.atoms, start.weights))
        corral, start = Corral.of(domain, start, memory)
        return State(start, probe, memory=corral)

    def step(self, problem: Problem, state: State, running: Array) -> State:
        domain, atoms, probe = problem.domain, state.active, state.probe
        slot = find_slot(atoms, probe.atom)
        wanted = running & jnp.any(atoms.at(slot) & ~atoms.occupied)
        atoms = atoms.store(slot, probe.atom, wanted)
        corral, _ = state.memory.add(domain, atoms, slot, wanted)

        def unfinished(now: _Correction) -> Array:
            last = jnp.all(now.corral.members) | ~wanted
            goal = probe.gap * jnp.where(last, _TIGHT * half_digits(probe.gap), _ROUGH)
            return running & ~now.stuck & (largest(now.products) > goal)

        products = corral.centre(domain.inner(atoms.atoms, corral.members, probe.gradient))
        now = _Correction(corral, atoms.weights, probe, products, stuck=jnp.array(False))
        newton = lambda now, wanted: _newton_step(problem, atoms, now, wanted)
        now = repeat(unfinished, newton, now, self.newton_steps)
        # An atom that came and was given no weight leaves again.
        corral = now.corral.drop(slot, jnp.any(now.corral.members & (now.weights == 0)))

        atoms = atoms.replace(weights=now.weights).normalised()
        new = problem.probe(domain.combine(atoms.atoms, atoms.weights))
        weights, new = select(running, (atoms.weights, new), (state.active.weights, probe))
        full = find_slot(atoms, new.atom) == atoms.capacity
        status = first_status((full & problem.is_short_of_atoms(atoms.capacity), Status.MAX_ATOMS))
        return State(atoms.replace(weights=weights), new, status, corral)

    def finish(self, problem: Problem, state: State) -> State:
        corral = state.memory.permuted(state.active.packing_order())
        return state._replace(active=state.active.packed(), memory=corral)


def _newton_step(
    problem: Problem, atoms: ActiveSet, now: _Correction, wanted: Array
) -> _Correction:
    """One Newton step within the corral, cut short where a weight reaches zero."""
    domain, corral, weights = problem.domain, now.corral, now.weights
    hessian = problem.hessian(now.probe.point)
    scale = divide(1, largest(now.products))  # keeps the products below from underflowing

    def bend(change: Array) -> Array:
        image = scale * hessian(domain.combine(atoms.atoms, change))
        return corral.centre(domain.inner(atoms.atoms, corral.members, image))

    move = conjugate_gradient(
        bend,
        -scale * now.products,
        precondition=lambda residual: corral.project(residual, wanted),
        rtol=_FORCING,
        max_steps=_PRODUCTS,
        wanted=wanted,
    )
    # Without curvature there is no Newton step, and the steepest descent takes its place.
    descends = dot(move, now.products) < 0
    move = jnp.where(descends, move, -corral.project(scale * now.products, wanted & ~descends))

    limits = jnp.where(corral.members & (move < 0), divide(weights, -move), jnp.inf)
    slot = argmin(limits)
    bounded = limits[slot] < jnp.inf
    longest = jnp.where(bounded, limits[slot], 0)
    final = jnp.where(atoms.at(slot) & bounded, 0, jnp.maximum(weights + longest * move, 0))
    direction, end = domain.combine(atoms.atoms, move), domain.combine(atoms.atoms, final)
    segment = Segment.leaving(now.probe, direction, longest, end)
    trial = Secant(_FORCING).from_guess(problem, segment, jnp.where(descends, 1, longest), wanted)

    blocked = wanted & (trial.length == longest) & bounded
    corral = corral.drop(slot, blocked)
    weights = jnp.where(blocked, final, weights + trial.length * move)
    weights = jnp.where(corral.members & (now.weights > 0), positive(weights), weights)
    probe = now.probe._replace(point=trial.point, value=trial.value, gradient=trial.gradient)
    products = corral.centre(domain.inner(atoms.atoms, corral.members, trial.gradient))
    stuck = ~blocked & (trial.length * largest(move) <= epsilon(move) * largest(weights) / 4)
    old = now.weights, now.probe, now.products, now.stuck
    return _Correction(corral, *select(wanted, (weights, probe, products, stuck), old))
