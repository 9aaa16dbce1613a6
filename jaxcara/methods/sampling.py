"""Maurey's sampling from a known convex combination.

If the target is u = Σ wᵢ·vᵢ, then draw each i(t) with probability wᵢ, and return

    x = (v_i(1) + … + v_i(k)) / k

Its mean is u, and its variance falls as 1/k.

Reference:
    Pisier, "Remarques sur un résultat non publié de B. Maurey". Mirrokni et al., section 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet, draw
from jaxcara.core.checks import as_floats, as_key
from jaxcara.core.numerics import divide
from jaxcara.core.status import Status, first_status
from jaxcara.domains.views import adopt
from jaxcara.iteration.problem import Distance, Problem, as_distance
from jaxcara.iteration.protocol import Method, State, Traits
from jaxcara.primitives.reductions import largest
from jaxcara.primitives.slots import find_slot


class _Draws(NamedTuple):
    indices: Array  # for every step, drawn at the start
    used: Array
    offsets: Array  # Σ (vertex − target) over the first `used` of them


class Sampling(Method):
    """Averages independent draws from a combination that is known to equal the target.

    The expected error after k draws is O(R√(p/k)). This is the classical proof of the
    approximate Carathéodory theorem, and the baseline that the other methods improve on.

    Args:
        weights: Nonnegative weights. They need not sum to one, and a zero is never drawn.
        key: A JAX random key.
        atoms: The atom of each weight, such as `solution.atoms`. By default weight i belongs to
            row i of a `ConvexHull`.

    Example:
        >>> points, weights = jnp.eye(3), jnp.array([0.5, 0.5, 0.0])
        >>> method = jc.methods.Sampling(weights, jax.random.key(0))
        >>> solution = jc.caratheodory(points, weights @ points, max_atoms=50, method=method)
        >>> int(solution.support)
        2
    """

    weights: Array
    key: Array
    atoms: Any

    def __init__(self, weights: ArrayLike, key: Array, atoms: Any = None) -> None:
        self.weights = as_floats("weights", weights, ndim=1)
        self.key = as_key("key", key)
        self.atoms = jax.tree.map(jnp.asarray, atoms)

    def capabilities(self) -> tuple[Record, ...]:
        return (Traits(manages_capacity=True, averages=True, optimises_weights=False),)

    def specialise(self, problem: Problem) -> Method:
        target = as_distance(problem, self).target
        atoms = self.atoms
        if atoms is None:
            if problem.domain.num_vertices != len(self.weights):
                raise ValueError(
                    f"`weights` has {len(self.weights)} entries. Give one for each of the "
                    "domain's points, or pass the `atoms` that they belong to."
                )
            atoms = jnp.arange(len(self.weights))
        like = jax.eval_shape(problem.domain.best_atom, target)

        def conform(given: Array, like: Any) -> Array:
            if given.shape != (expected := (len(self.weights), *like.shape)):
                raise ValueError(f"`atoms` must have shape {expected}, but has {given.shape}.")
            return given.astype(like.dtype)

        return self.replace(atoms=jax.tree.map(conform, adopt(problem.domain, atoms, None), like))

    def is_valid(self) -> Array:
        weights = self.weights
        return jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        draws = draw(self.key, divide(self.weights, largest(self.weights)), (problem.max_steps,))
        atom = self._atom(draws[0])
        offsets = problem.offset(atom)
        counts = ActiveSet.of(atom, start.capacity, offsets.dtype)
        memory = _Draws(draws, used=jnp.int32(1), offsets=offsets)
        return State(counts, problem.probe_residual(offsets), memory=memory)

    def step(self, problem: Distance, state: State, running: Array) -> State:
        draws, count, offsets = state.memory
        atom = self._atom(draws[count])
        counts, added = state.active.plus(atom, 1, running, find_slot(state.active, atom))
        count += jnp.int32(added)
        offsets += jnp.where(added, problem.offset(atom), 0)
        status = first_status((~added, Status.MAX_ATOMS))
        memory = _Draws(draws, used=count, offsets=offsets)
        return State(
            counts, problem.probe_residual(offsets / count.astype(offsets.dtype)), status, memory
        )

    def _atom(self, index: Array) -> Any:
        return jax.tree.map(lambda atoms: atoms[index], self.atoms)
