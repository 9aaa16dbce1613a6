"""Away-step Frank-Wolfe that finds the optimal face of a base polytope as it goes.

This is Algorithm 5 of Moondra, Mortagy and Gupta. A face is given by a chain of tight sets, those S
with x(S) = f(S). The chain starts from what the last projection shows (T1), and each step is

    add the sets that the gradient and the gap prove tight at the optimum        (T2, T6)
    drop the atoms that are off the chain's face
    if the atoms enclose the optimum of the face's affine hull, go there          (T5)
    take an away step, with the oracle restricted to the face                     (T4)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Record
from jaxcara.core.accuracy import jitter
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.checks import as_scalar, cast
from jaxcara.core.module import static
from jaxcara.core.numerics import select
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.domains.symmetric import Symmetric
from jaxcara.domains.views import View
from jaxcara.iteration.conditional_gradient import ZIGZAG_PATIENCE
from jaxcara.iteration.problem import Distance, Probe, Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.methods.away_step import AwayStep
from jaxcara.methods.wolfe.decompose import nearest_in_hull
from jaxcara.primitives.reductions import dot, largest, norm, square, total
from jaxcara.submodular import chains
from jaxcara.submodular.base import is_whole


class _Face(View):
    """A view whose oracle is restricted to the face of a chain."""

    levels: Array

    def best_atom(self, direction: Array) -> Any:
        ranked = lambda: chains.face_costs(direction, self.levels)
        return self.domain.best_atom(when(largest(self.levels) > 0, ranked, direction))

    def vertex(self, atom: Any) -> Array:
        return self.domain.vertex(atom)

    def combine(self, atoms: Any, weights: Array) -> Array:
        return self.domain.combine(atoms, weights)

    def inner(self, atoms: Any, used: Array, direction: Array) -> Array:
        return self.domain.inner(atoms, used, direction)


class _Previous(NamedTuple):
    """A finished projection."""

    target: Array
    point: Array
    gap: Array


class _Memory(NamedTuple):
    away: Any
    levels: Array
    age: Array  # steps since the chain last grew
    tried: Array  # the gap at the last inference


class AdaptiveAwayStep(Method):
    """The A2FW method, for base polytopes. Each of its six tools can be switched off.

    With all off it is `AwayStep` from a cold start. The paper's other variants are `reuse` alone,
    and everything but `reuse`. The first and the last two tools apply to Euclidean projections.
    On most problems `Corrective` is faster.

    Args:
        infer_previous: T1. Infer tight sets from the projection given as `init`.
        infer: T2. Infer them from the gradient at each iterate.
        reuse: T3. Start from the atoms of `init`.
        restrict: T4. Keep the oracle, and the atoms, on the face inferred.
        relax: T5. Jump to the optimum of that face's affine hull, if the atoms enclose it.
        round: T6. For integer data, read the exact chain from a near enough iterate.
        smoothness: The objective's constant, which `infer` needs outside Euclidean projections.
        strong_convexity: Likewise. Without both, it infers nothing there.

    Reference:
        Moondra, Mortagy and Gupta, "Reusing Combinatorial Structure: Faster Iterative Projections
        over Submodular Base Polytopes", Algorithm 5.
    """

    away: AwayStep
    constants: tuple[Array, Array] | None
    tools: frozenset[str] = static()

    def __init__(
        self,
        *,
        infer_previous: bool = True,
        infer: bool = True,
        reuse: bool = True,
        restrict: bool = True,
        relax: bool = True,
        round: bool = True,
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike | None = None,
    ) -> None:
        self.away = AwayStep()
        if smoothness is None or strong_convexity is None:
            self.constants = None
        else:
            self.constants = (
                as_scalar("smoothness", smoothness, strict=True),
                as_scalar("strong_convexity", strong_convexity, strict=True),
            )
        switches = {
            "infer_previous": infer_previous,
            "infer": infer,
            "reuse": reuse,
            "restrict": restrict,
            "relax": relax,
            "round": round,
        }
        self.tools = frozenset(name for name, on in switches.items() if on)

    def capabilities(self) -> tuple[Record, ...]:
        return Traits(manages_capacity=True), Stepping(chunk=1, patience=ZIGZAG_PATIENCE)

    def specialise(self, problem: Problem) -> Method:
        if not isinstance(getattr(problem.domain, "domain", None), Symmetric):
            raise TypeError(
                "`method` is AdaptiveAwayStep, which needs a base polytope. Use AwayStep()."
            )
        tools, dtype = self.tools, problem.frame.unit.dtype
        constants: Any = (jnp.ones((), dtype),) * 2
        if not problem.is_euclidean:
            tools -= {"infer_previous", "relax", "round"}
            constants = jax.tree.map(problem.curvature_in_frame, cast(self.constants, dtype))
        return self.replace(away=self.away.specialise(problem), constants=constants, tools=tools)

    def is_valid(self) -> Array:
        if self.constants is None:
            return jnp.array(True)
        smoothness, strong_convexity = self.constants
        return (smoothness >= strong_convexity) & (strong_convexity > 0)

    def init(self, problem: Any, start: ActiveSet, memory: Any) -> State:
        origin = jnp.zeros_like(problem.frame.origin)
        levels = jnp.zeros(origin.shape, jnp.int32)
        if "infer_previous" in self.tools and isinstance(memory, _Previous):
            y, x, gap = memory
            levels = chains.infer_from_projection(y, x, problem.target, gap)
            levels = _unless_masked(problem, levels)
        face = self._on_face(problem, levels)
        costs = -problem.target if isinstance(problem, Distance) else origin
        if "reuse" in self.tools:
            start = self._keep_on_face(face, levels, start, costs, jnp.array(True))
        else:
            start = ActiveSet.of(face.best_atom(costs), start.capacity, origin.dtype)
        state = self.away.init(face, start, None)
        memory = _Memory(state.memory, levels, age=jnp.int32(0), tried=2 * state.probe.gap)
        return self._certify(problem, state._replace(memory=memory), jnp.array(True))

    def step(self, problem: Problem, state: State, running: Array) -> State:
        (away, known, age, tried), probe, atoms = state.memory, state.probe, state.active

        # T2 and T6. What can be inferred depends on the gap, so try only when that has halved.
        due = running & (probe.gap <= tried / 2)
        levels = when(due, lambda: self._infer(problem, probe, known), known)
        face, changed = self._on_face(problem, levels), total(levels != known) > 0
        age, tried = jnp.where(changed, 0, age), jnp.where(due, probe.gap, tried)
        atoms = self._keep_on_face(face, levels, atoms, probe.gradient, changed)

        # T5. The test is expensive, so it runs only when the chain's age is a power of two.
        if "relax" in self.tools:
            due = running & (age & (age - 1) == 0)
            attempt = lambda: _relax(problem, levels, atoms, probe, due)
            weights, jumped = when(due, attempt, (atoms.weights, jnp.array(False)))
            atoms, changed = atoms.replace(weights=weights), changed | jumped

        # T4. If the face or the point has changed, the away step needs a new probe.
        def restart() -> tuple[Any, Any]:
            fresh = self.away.init(face, atoms, None)
            return fresh.probe, fresh.memory

        probe, away = when(changed, restart, (probe, away))
        state = self.away.step(face, State(atoms, probe, state.status, away), running)
        state = state._replace(memory=_Memory(state.memory, levels, age=age + 1, tried=tried))
        return self._certify(problem, state, running)

    def finish(self, problem: Any, state: State) -> State:
        probe = problem.probe(state.probe.point, (state.probe.value, state.probe.gradient))
        rounding = jitter(probe.gap) * norm(probe.point) * norm(probe.gradient)
        gap = jnp.maximum(probe.gap, 0) + rounding
        if problem.masked is not None:  # an infinite gap infers nothing
            gap = jnp.where(total(problem.masked) > 0, jnp.inf, gap)
        memory = _Previous(problem.target, probe.point, gap) if problem.is_euclidean else None
        return super().finish(problem, state)._replace(probe=probe, memory=memory)

    def _on_face(self, problem: Problem, levels: Array) -> Problem:
        if "restrict" not in self.tools:
            return problem
        return problem.replace(domain=_Face(problem.domain, problem.frame, levels))

    def _certify(self, problem: Problem, state: State, running: Array) -> State:
        """Before stopping, asks the oracle of the whole polytope."""
        if "restrict" not in self.tools:
            return state
        probe = state.probe
        whole = lambda: problem.probe(probe.point, (probe.value, probe.gradient)).gap
        gap = when(running & problem.judge(probe).solved, whole, probe.gap)
        return state._replace(probe=probe._replace(gap=gap))

    def _infer(self, problem: Any, probe: Probe, levels: Array) -> Array:
        if "infer" in self.tools and self.constants is not None:
            levels = chains.infer_from_iterate(
                probe.point,
                probe.gradient,
                probe.gap,
                smoothness=self.constants[0],
                strong_convexity=self.constants[1],
                levels=levels,
            )
        if "round" in self.tools and isinstance(problem.domain.domain, BasePolytope):
            levels = _round(problem, probe, levels)
        return _unless_masked(problem, levels)

    def _keep_on_face(
        self, face: Problem, levels: Array, atoms: ActiveSet, costs: Array, wanted: Array
    ) -> ActiveSet:
        """Drops the atoms that are off the face. If none is left, starts from its cheapest."""
        if "restrict" not in self.tools:
            return atoms
        first = jnp.int32(0)

        def drop_atoms() -> tuple[Array, Any, Array]:
            # The face is where the product with the levels is least.
            heights, atom = levels.astype(atoms.weights.dtype), face.best_atom(costs)
            vertex = face.domain.vertex(atom)
            excess = face.domain.inner(atoms.atoms, atoms.occupied, heights) - dot(vertex, heights)
            off = excess > jitter(heights) * dot(jnp.abs(vertex), heights)
            kept = jnp.where(off, 0, atoms.weights)
            empty = total(kept) == 0
            return (
                jnp.where(empty, atoms.at(first).astype(kept.dtype), kept / total(kept)),
                atom,
                empty,
            )

        unchanged = (atoms.weights, atoms.atom(first), jnp.array(False))
        weights, atom, empty = when(wanted, drop_atoms, unchanged)
        return atoms.store(first, atom, empty).replace(weights=weights)


def _unless_masked(problem: Problem, levels: Array) -> Array:
    """The theorems that infer a chain are about the whole polytope, so a mask voids them."""
    return levels if problem.masked is None else jnp.where(total(problem.masked) > 0, 0, levels)


def _round(problem: Any, probe: Probe, levels: Array) -> Array:
    """The exact chain, if the data are whole and the point is near enough to be rounded."""
    frame, spacing = problem.frame, 1 / probe.point.size**2
    x, y = frame.leave(probe.point), frame.leave(problem.target)
    gap = probe.gap + jitter(x) * norm(probe.point) * norm(probe.gradient)
    error = frame.unit * jnp.sqrt(2 * gap) + jitter(x) * (norm(x) + norm(y))
    whole = problem.domain.domain.function.is_integer() & is_whole(y)
    exact = lambda: chains.split_at_jumps(chains.round_integer(x) - y, spacing / 2, levels)
    return when(whole & (error < spacing / 2), exact, levels)


def _relax(
    problem: Any, levels: Array, atoms: ActiveSet, probe: Probe, wanted: Array
) -> tuple[Array, Array]:
    """The weights of the optimum of the face's affine hull, and whether there are any."""
    vertex = problem.domain.vertex(problem.domain.best_atom(levels.astype(probe.point.dtype)))
    goal = chains.onto_affine_hull(problem.target, vertex, levels)
    near = square(goal - probe.point) <= 2 * probe.gap  # as the optimum must be
    possible = wanted & near & (atoms.size > 1)
    search = lambda: nearest_in_hull(problem.domain, atoms, goal, possible)
    weights, enclosed = when(possible, search, (atoms.weights, jnp.array(False)))
    return select(enclosed, weights, atoms.weights), enclosed
