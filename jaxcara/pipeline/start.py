"""Where a solve begins, and what it leaves for the next one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.capabilities import Projection
from jaxcara.capabilities.projection import project_euclidean
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import as_floats, cast, in_range
from jaxcara.core.numerics import select
from jaxcara.core.solution import Solution
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.views import adopt, export
from jaxcara.iteration.problem import Distance, Problem, as_distance
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.methods.wolfe import WolfeAfterCrash
from jaxcara.methods.wolfe.crash import crash
from jaxcara.methods.wolfe.decompose import decompose
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.sort import top_indices


class Memory(NamedTuple):
    """The `memory` of a solution with atoms."""

    method: Any
    notes: Any
    fingerprint: Array  # of the domain


class Start(NamedTuple):
    """The `init` argument: a point, and its atoms if they are known and wanted.

    If it is where another method stopped, `past` holds that one's steps and history.
    """

    point: Array
    active: ActiveSet | None = None
    memory: Memory | None = None
    past: Any = None

    def weights_or_point(self) -> Array:
        return self.point if self.active is None else self.active.weights

    def heaviest(self, capacity: int) -> "Start":
        """The same start with so many slots, for its heaviest atoms."""
        if self.active is None:
            return self
        weights, count = self.active.weights, min(capacity, self.active.capacity)
        take = lambda leaf: jnp.asarray(leaf)[top_indices(weights, count)]
        pick = lambda atoms: ActiveSet(jax.tree.map(take, atoms), take(weights)).padded(capacity)
        memory = self.memory and Memory(
            None, pick(self.memory.notes).atoms, self.memory.fingerprint
        )
        return Start(self.point, pick(self.active.atoms).normalised(), memory)


def as_start(init: Any, domain: Domain, like: Array, method: Method) -> Start | None:
    """Reads `None`, a point, or an earlier solution."""
    if init is None or isinstance(init, Start):
        return init
    point = cast(as_floats("init", init.point if isinstance(init, Solution) else init), like.dtype)
    if point.shape != like.shape:
        raise ValueError(
            f"`init` has shape {point.shape}, but the domain's points have {like.shape}."
        )
    if not (isinstance(init, Solution) and init.holds_atoms and Traits.of(method).keeps_atoms):
        return Start(point)
    describe = lambda tree, skip: [(x.shape[skip:], x.dtype.kind) for x in jax.tree.leaves(tree)]
    if init.weights is not None and jnp.ndim(init.weights) > 1:
        return Start(point)  # they are the atoms of each block of a sum
    if describe(init.atoms, 1) != describe(jax.eval_shape(lambda: domain.best_atom(like)), 0):
        return Start(point)  # they are another kind of domain's atoms
    memory = init.memory if isinstance(init.memory, Memory) else None
    return cast(Start(point, ActiveSet(init.atoms, init.weights), memory), like.dtype)


def cold_start(problem: Problem, method: Method, like: Array, capacity: int) -> tuple[Any, Array]:
    """A starting state's active set or point, and its point."""
    domain = problem.domain
    if not Traits.of(method).keeps_atoms:
        return (centre := Projection.unchecked(domain).centre(like)), centre
    towards = problem.target if isinstance(problem, Distance) else like
    atom = domain.nearest_atom(towards) if problem.masked is None else problem.best_atom(-towards)
    if problem.box_centre is not None:
        atom = problem.made_finite(atom, problem.frame.enter(problem.box_centre))
    # A method finds its first point in this way too, so XLA evaluates the objective there once.
    active = ActiveSet.of(atom, capacity, like.dtype)
    return active, domain.combine(active.atoms, active.weights)


def warm_start(
    start: Start, domain: Domain, problem: Problem, method: Method, cold: Any
) -> tuple[Any, Any]:
    """The active set or point to start from, and the method's memory."""
    if not Traits.of(method).keeps_atoms:
        return project_euclidean(domain, start.point), None
    view, frame, memory, fresh = problem.domain, problem.frame, start.memory, jnp.array(True)
    if start.active is None:
        active = decompose(view, frame, frame.enter(start.point), cold.capacity)
    else:
        atoms = adopt(view, start.active.atoms, memory and memory.notes)
        active = start.active.replace(atoms=atoms).padded(cold.capacity)
    if memory is not None and not domain.has_compact_atoms:
        # The vertices of a domain whose arrays have since changed may lie outside it now.
        fresh = memory.fingerprint == fingerprint(domain)
    if start.active is not None and (table := domain.vertex_table()) is not None:
        fresh &= in_range(active.atoms, len(table))  # they may be rows of a longer table
    if problem.masked is not None:
        point = frame.leave(view.combine(active.atoms, active.weights))
        fresh &= largest(jnp.where(problem.masked, point, 0)) == 0
    kept = () if memory is None or memory.method is None else memory.method
    return select(fresh, (active, kept), (cold, jax.tree.map(jnp.zeros_like, kept)))


def with_crash(
    method: Method, problem: Problem, cold: ActiveSet, valid: Array
) -> tuple[Method, ActiveSet, Any, Any]:
    """The method, its start, its memory and its `past`, after a crash start that `crash_pays`."""
    active, corral, pivots = crash(as_distance(problem, method), cold, valid)
    return WolfeAfterCrash(), active, corral, (pivots, None)


def remember(
    domain: Domain, frame: Frame, active: ActiveSet | None, memory: Any
) -> tuple[Any, Any, Memory | None]:
    """The atoms, weights and memory of a solution."""
    if active is None:
        return None, None, None
    atoms, notes = export(active.atoms, frame, active.occupied)
    return atoms, active.weights, Memory(memory, notes, fingerprint(domain))


def fingerprint(domain: Domain) -> Array:
    """A hash of the domain's arrays."""
    total = jnp.uint32(sum(map(ord, type(domain).__name__)))
    for leaf in map(jnp.asarray, jax.tree.leaves(domain)):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if leaf.dtype.itemsize >= 4:
            leaf = lax.bitcast_convert_type(leaf, jnp.uint32)
        words = leaf.astype(jnp.uint32).ravel()
        mixed = (words ^ (words >> 15)) * (2 * jnp.arange(words.size, dtype=jnp.uint32) + 1)
        total = total * jnp.uint32(0x9E3779B1) + jnp.sum(mixed ^ (mixed >> 13), dtype=jnp.uint32)
    return total
