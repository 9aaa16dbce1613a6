"""Mirror descent on the dual of the nearest-point problem.

For a target u, start from z = 0 and repeat

    y ← sign(z)·|z|^(p − 1)                   (the mirror map, up to a positive factor)
    v ← argmin over the domain of ⟨y, v⟩
    z ← z + v − u

After k picks, their mean is u + z/k. Theorem 3.4 of Mirrokni et al. bounds ‖z/k‖ₚ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet, Directory
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.problem import Distance, Probe, Problem, as_distance
from jaxcara.iteration.protocol import Method, State, Traits
from jaxcara.methods.herding import Herding
from jaxcara.methods.primal_mirror_descent import PrimalMirrorDescent
from jaxcara.primitives.reductions import argmin, dual_direction
from jaxcara.primitives.slots import find_slot

_MAX_ROWS_PER_SLOT = 16  # Up to here, a directory of all rows beats searching the slots.


class _Sums(NamedTuple):
    picks: Array
    offsets: Array  # z = Σ (vertex − target) over the picks so far
    scores: Array | None  # the product of every vertex with `offsets`, kept up from Gram rows
    directory: Directory | None


class MirrorDescent(Method):
    """The algorithm of Mirrokni, Paes Leme, Vladu and Wong. Its answer is a plain average.

    It plays the game min over x, max over ‖y‖_q ≤ 1 of ⟨y, x − target⟩. The y player runs mirror
    descent, and the x player responds with the oracle's vertex. After k responses their mean is
    within 2R√((p − 1)/k) of a target in the domain, if the domain lies in an ℓp ball of radius
    R. See `jc.atom_bound`.

    The mirror map takes z = η Σ (vertex − target) to y = min(1, ‖z‖ₚ)·∇‖z‖ₚ, a positive multiple
    of sign(z)·|z|^(p − 1). The oracle ignores that multiple, so it is never computed, and there
    is no step size η to choose.

    In `jc.minimize`, which has no target to approximate, this stands for `PrimalMirrorDescent()`.
    On a `KernelHull` it is kernel herding.

    Reference:
        Mirrokni, Paes Leme, Vladu and Wong, "Tight Bounds for Approximate Carathéodory and
        Beyond", section 3.
    """

    def capabilities(self) -> tuple[Record, ...]:
        primal = Traits.of(PrimalMirrorDescent())
        traits = Traits(
            reads_atoms=False,
            manages_capacity=True,
            averages=True,
            optimises_weights=False,
            uses_gram=True,
            for_kernel=Herding,
            for_minimisation=primal.for_minimisation,
        )
        return (traits,)

    def specialise(self, problem: Problem) -> Method:
        as_distance(problem, self)
        return self

    def init(self, problem: Distance, start: ActiveSet, memory: Any) -> State:
        # A warm start counts as one pick.
        offsets = problem.domain.combine(start.atoms, start.weights) - problem.target
        scores = None if problem.gram is None else problem.scores(start.atoms, start.weights)
        table = problem.domain.vertex_table()
        most_rows, directory = _MAX_ROWS_PER_SLOT * start.capacity, None
        if problem.needs_atoms and table is not None and len(table) <= most_rows:
            directory = Directory.of(start, len(table))
        sums = _Sums(jnp.ones((), offsets.dtype), offsets, scores, directory)
        status = first_status((jnp.all(offsets == 0), Status.STALLED))
        counts = start if problem.needs_atoms else None
        return State(counts, _best_response(problem, sums), status, sums)

    def step(self, problem: Distance, state: State, running: Array) -> State:
        atom, sums = state.probe.atom, state.memory
        directory, counts, added = sums.directory, state.active, running
        if directory is not None:
            directory, counts, added = directory.tally(counts, atom, running)
        elif counts is not None:
            counts, added = counts.plus(atom, 1, running, find_slot(counts, atom))
        offsets, scores = sums.offsets + jnp.where(added, problem.offset(atom), 0), sums.scores
        if problem.gram is not None and problem.target_scores is not None:
            scores += jnp.where(added, problem.gram[atom] - problem.target_scores, 0)
        sums = _Sums(sums.picks + added.astype(sums.picks.dtype), offsets, scores, directory)
        status = first_status((~added, Status.MAX_ATOMS))
        return State(counts, _best_response(problem, sums), status, sums)


def _best_response(problem: Distance, sums: _Sums) -> Probe:
    """The mean of the picks, with the oracle's vertex v for the mirror image y of their sum z."""
    if sums.scores is not None:
        atom = argmin(sums.scores)
    else:
        y = sums.offsets if problem.p == 2 else dual_direction(sums.offsets, problem.p)
        atom = problem.best_atom(y)
    return problem.probe_residual(sums.offsets / sums.picks, atom)
