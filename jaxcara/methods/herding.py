"""Approximation in a kernel's feature space, where only products are known.

For weights x and target weights t, the objective is ½(x − t)ᵀK(x − t). Its gradient Kx − Kt is the
witness function at each point. Kt is computed once, and Kx needs only the rows of the atoms.

    herding:   add the point where the witness is least, and give all picks equal weight
    Wolfe:     add that point, and make the weights optimal by the pivots of `Wolfe`

Reference:
    Chen, Welling and Smola, "Super-Samples from Kernel Herding". Bach, Lacoste-Julien and
    Obozinski, "On the Equivalence between Herding and Conditional Gradient Algorithms".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.accuracy import jitter, noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import divide, epsilon, matmul, select
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.iteration.problem import Assessment, Probe, Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.kernels import Embedding
from jaxcara.methods.wolfe.safeguards import cycle_status
from jaxcara.primitives.factor import Cycle, Entry, Factor
from jaxcara.primitives.native import LONG_CHUNK, expects_kernels
from jaxcara.primitives.reductions import argmin, dot
from jaxcara.primitives.rows import combine_rows

_PATIENCE = 3  # The most major cycles in a row that may gain no atom.
_LEAST_VALUE = 1 / 32  # Stall once the squared MMD is below this share of its error bound.


class Discrepancy(Problem):
    """The problem of bringing the maximum mean discrepancy (MMD) down to `goal`.

    Attributes:
        mean: Kt.
        lengths: The roots of K's diagonal.
        given: The points of an earlier answer, which Wolfe's method adds before any other.
    """

    embedding: Embedding
    target: Array
    mean: Array
    lengths: Array
    goal: Array
    given: Array | None

    def examine(self, active: ActiveSet, witness: Array) -> Probe:
        """The probe of a combination whose witness is known."""
        point, atom = self.domain.combine(active.atoms, active.weights), argmin(witness)
        value = dot(point - self.target, witness) / 2
        return Probe(point, value, witness, atom, dot(point, witness) - witness[atom])

    def value_error(self, point: Array) -> Array:
        """A bound on the squared MMD's rounding error, most of which averages out."""
        return epsilon(point) * self._size_of_terms(point)

    def gap_error(self, point: Array) -> Array:
        """The same for a probe's gap, of whose error less averages out."""
        return noise(point) * self._size_of_terms(point)

    def judge(self, probe: Probe) -> Assessment:
        squared = jnp.maximum(2 * probe.value, 0)
        value = jnp.sqrt(squared)
        lower = jnp.clip(divide(squared - probe.gap - self.gap_error(probe.point), value), 0, value)
        solved = squared + self.value_error(probe.point) <= self.goal**2
        return Assessment(value, value - lower, solved)

    def _size_of_terms(self, point: Array) -> Array:
        return dot(jnp.abs(point - self.target), self.lengths) ** 2 / 2


class Herding(Method):
    """`MirrorDescent` in a feature space. Its memory is the sum of the picks' rows of K."""

    def capabilities(self) -> tuple[Record, ...]:
        return (Traits(averages=True, optimises_weights=False, manages_capacity=True),)

    def init(self, problem: Discrepancy, start: ActiveSet, memory: Any) -> State:
        return self._state(problem, start, problem.embedding.row(start.atoms[0]), RUNNING)

    def step(self, problem: Discrepancy, state: State, running: Array) -> State:
        counts, added = state.active.plus(state.probe.atom, 1, running)
        sums = state.memory + jnp.where(added, problem.embedding.row(state.probe.atom), 0)
        return self._state(problem, counts, sums, first_status((~added, Status.MAX_ATOMS)))

    def _state(self, problem: Discrepancy, counts: ActiveSet, sums: Array, status: Any) -> State:
        witness = sums / jnp.sum(counts.weights) - problem.mean
        return State(counts, problem.examine(counts.normalised(), witness), status, sums)


class _Memory(NamedTuple):
    rows: Array  # The row of K for each slot.
    gram: Array  # K on the slots, with the ridge.
    factor: Factor
    cycle: Cycle
    remainder: Array  # The change of an entry that must be orthogonalised again, or else zero.
    progress: Progress


class KernelWolfe(Method):
    """`Corrective` in a feature space.

    Products cannot resolve how nearly dependent atoms differ. So K gets a `ridge` of the size of
    its rounding, which keeps them apart and changes the squared MMD by less than its own error.

    It takes the pivots of `Wolfe`, but prices them from rows of K, as there is no residual vector.
    """

    def capabilities(self) -> tuple[Record, ...]:
        traits = Traits(independent_atoms=True, manages_capacity=True, is_finite=True)
        return traits, Stepping(chunk=1 if expects_kernels() else LONG_CHUNK)

    def init(self, problem: Discrepancy, start: ActiveSet, memory: Any) -> State:
        zeros, atom = jnp.zeros_like(start.weights), start.atoms[0]
        factor = Factor.of_one(start.at(0), _length(problem, atom))
        rows, gram = jnp.outer(zeros, problem.mean), jnp.outer(zeros, zeros)
        memory = _Memory(rows, gram, factor, Cycle.none(zeros), zeros, Progress.start())
        memory = _with_row(problem, memory, start, jnp.int32(0), jnp.array(True))
        return State(start, problem.examine(start, memory.rows[0] - problem.mean), RUNNING, memory)

    def step(self, problem: Discrepancy, state: State, running: Array) -> State:
        atoms, memory, slot = state.active, state.memory, argmin(state.active.weights)
        slopes = _slopes(problem, state.probe)
        atom = argmin(slopes)
        if problem.given is not None:
            # A given point goes first if its slope is negative by more than rounding error.
            offers = jnp.where(problem.given & (state.probe.point == 0), slopes, 0)
            error = jitter(slopes) * problem.lengths[atom] ** 2
            atom = jnp.where(jnp.min(offers) < -error, argmin(offers), atom)
        is_new = memory.cycle.is_over & ~jnp.any(atoms.occupied & (atoms.atoms == atom))
        at = atoms.at(slot) & ~atoms.occupied & is_new & running
        atoms = atoms.store_at(at, atom)
        memory = _with_row(problem, memory, atoms, slot, jnp.any(at))

        is_retry = jnp.any(memory.remainder != 0)
        anchor = atoms.at(argmin(-atoms.weights))
        edge = at.astype(atoms.weights.dtype) - anchor.astype(atoms.weights.dtype)
        change = jnp.where(is_retry, memory.remainder, edge)
        overlaps = matmul(memory.gram, change)
        entry = Entry(at, change, overlaps, dot(change, overlaps), _length(problem, atom), is_retry)
        products = jnp.where(atoms.occupied | at, slopes[atoms.atoms], 0)
        pivot = memory.factor.pivot(memory.cycle, atoms.weights, products, entry, running)

        moved = atoms.replace(weights=pivot.applied_to(atoms.weights))
        witness = combine_rows(memory.rows, None, moved.weights) - problem.mean
        probe = select(running & ~pivot.retries, problem.examine(moved, witness), state.probe)
        gained = jnp.any(moved.occupied & ~atoms.occupied)
        progress = memory.progress.after(gained=gained, counts=pivot.has_arrived)
        is_zero = 2 * probe.value <= _LEAST_VALUE * problem.value_error(probe.point)
        is_full = jnp.all(moved.occupied) & problem.can_outgrow(moved.capacity)
        status = cycle_status(pivot.has_arrived, is_zero | progress.is_slow(_PATIENCE), is_full)
        remainder = jnp.where(pivot.retries, pivot.change, 0)
        memory = _Memory(memory.rows, memory.gram, pivot.factor, pivot.cycle, remainder, progress)
        return State(moved, probe, status, memory)


def ridge(lengths: Array) -> Array:
    """What is added to the diagonal of K, for points of these lengths."""
    return rounding(lengths) / 2 * lengths**2


def _slopes(problem: Discrepancy, probe: Probe) -> Array:
    """The gradient with the ridge, less its mean over the point."""
    gradient = probe.gradient + ridge(problem.lengths) * (probe.point - problem.target)
    return gradient - dot(probe.point, gradient)


def _length(problem: Discrepancy, atom: Array) -> Array:
    """The norm of a point's feature vector, kept above zero to mark it as a member."""
    return jnp.maximum(problem.lengths[atom], jnp.finfo(problem.lengths.dtype).tiny ** 0.5)


def _with_row(
    problem: Discrepancy, memory: _Memory, atoms: ActiveSet, slot: Array, wanted: Array
) -> _Memory:
    """Stores the row of the atom in a slot, and its products with the other slots."""
    atom, at = atoms.atoms[slot], atoms.at(slot) & wanted
    row = problem.embedding.row(atom)
    products = row[atoms.atoms] + jnp.where(at, ridge(problem.lengths[atom]), 0)
    gram = jnp.where(at[:, None], products[None], memory.gram)
    gram = jnp.where(at[None], products[:, None], gram)
    rows = memory.rows.at[jnp.where(wanted, slot, atoms.capacity)].set(row, mode="drop")
    return memory._replace(rows=rows, gram=gram)
