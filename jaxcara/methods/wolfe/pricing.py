"""Pricing for Wolfe's method: the products that its next pivot needs.

They are measured on the residual r = point − target. On a CPU, a table of vertices may come with
its Gram matrix, which gives them sooner but with half the digits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.numerics import select
from jaxcara.iteration.corral import length_of
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.iteration.protocol import State
from jaxcara.methods.wolfe.mean_vertex import probe_with_mean, takes_means
from jaxcara.primitives.factor import Entry, Pivot
from jaxcara.primitives.reductions import argmin, dot, largest, square

_TRUST_FACTOR = 8  # Trust a value or gap from the Gram matrix if it is this many times its error.
_SHORTEST_EDGE = 1 / 16  # Likewise an edge, if its square is this share of the vertex's square.


class Prices(NamedTuple):
    """What the next pivot needs to know about the residual, beside the probe.

    Attributes:
        products: ⟨r, vᵢ − x⟩ for each atom, from which the step subtracts its margin. All are zero
            at the nearest point of the affine hull.
        slot: The first slot of least weight. The oracle's atom can enter only if that slot is free.
        entry: That atom, as it would enter. Its mask `at` is `None` until the pivot decides that.
        is_measured: Whether the probe's gradient is r. If not, its value and gap come from the Gram
            matrix. It is `None` if there is no such matrix.
        mean: If the answer needs no atoms, a mean of vertices that enters in place of the oracle's
            atom, and its gap.
    """

    products: Array
    slot: Array
    entry: Entry
    is_measured: Array | None
    mean: tuple[Any, Array] | None = None

    @classmethod
    def none(cls, problem: Distance, atoms: ActiveSet) -> "Prices":
        """The prices before the first step, with no atom to add."""
        entry = Entry.none(atoms.weights)._replace(at=None)  # type: ignore[arg-type]
        is_measured = None if problem.gram is None else jnp.array(True)
        mean = (atoms.atom(0), entry.square) if takes_means(problem) else None
        return cls(entry.products, jnp.int32(0), entry, is_measured, mean)


def price(
    problem: Distance, before: State, atoms: ActiveSet, pivot: Pivot, running: Array
) -> tuple[Probe, Prices]:
    """The probe and the prices at the atoms that a pivot has led to."""
    measured = lambda: _measure(problem, before, atoms, pivot)
    if problem.gram is None:
        return measured()
    probe, prices, trusted = _estimate(problem, before, atoms)
    return when(running & (pivot.retries | ~trusted), measured, (probe, prices))


def _measure(
    problem: Distance, before: State, atoms: ActiveSet, pivot: Pivot
) -> tuple[Probe, Prices]:
    """Updates r by the pivot's change of weights, and prices it.

    An update keeps r normal to the face, however short it gets. Computing it afresh leaves an error
    of the size of the vertices' own rounding, so that is done only if the last r was not measured.
    """
    domain, was_measured = problem.domain, problem.gram is None or before.memory.prices.is_measured
    old = jnp.where(was_measured, before.probe.gradient, -problem.target)
    move = domain.combine(atoms.atoms, jnp.where(was_measured, pivot.change, atoms.weights))
    retries = pivot.retries & was_measured  # Then r stays, and the move is the edge to retry.
    residual = old + jnp.where(retries, 0, move)

    if takes_means(problem):
        probe, other = probe_with_mean(problem, residual)
        mean = other.atom, other.gap
    else:
        probe, mean = problem.probe_residual(residual), None
    slot, entry, edge, _ = _edge_to(problem, atoms, mean[0] if mean else probe.atom)
    change, edge = select(retries, (pivot.change, move), (entry.change, edge))
    products, overlaps = (domain.inner(atoms.atoms, atoms.occupied, x) for x in (residual, edge))
    products = jnp.where(atoms.occupied, products - dot(atoms.weights, products), 0)
    entry = entry._replace(change=change, products=overlaps, square=square(edge), is_retry=retries)
    is_measured = None if problem.gram is None else jnp.array(True)
    return probe, Prices(products, slot, entry, is_measured, mean)


def _estimate(problem: Distance, before: State, atoms: ActiveSet) -> tuple[Probe, Prices, Array]:
    """Prices through the Gram matrix alone, and tells whether that is accurate enough."""
    assert problem.gram is not None
    assert problem.target_scores is not None
    last, size = before.probe, before.memory.scale(problem)
    scores = problem.scores(atoms.atoms, atoms.weights)
    products = scores[atoms.atoms]
    level, atom = dot(atoms.weights, products), argmin(scores)
    along_target = dot(atoms.weights, problem.target_scores[atoms.atoms]) - square(problem.target)
    probe = last._replace(value=(level - along_target) / 2, atom=atom, gap=level - scores[atom])
    slot, entry, _, anchor = _edge_to(problem, atoms, atom)
    overlaps = problem.gram[atom, atoms.atoms] - problem.gram[anchor, atoms.atoms]
    products = jnp.where(atoms.occupied, products - level, 0)

    error = accuracy.jitter(size) * size * jnp.maximum(size, largest(before.memory.corral.lengths))
    optimistic = probe._replace(value=probe.value - error, gap=probe.gap - error)
    trusted = jnp.minimum(probe.value, probe.gap) > _TRUST_FACTOR * error
    trusted &= entry.square > _SHORTEST_EDGE * entry.length**2
    trusted &= ~problem.judge(optimistic).solved  # Only a measured residual may end the run.
    entry = entry._replace(products=overlaps)
    return probe, Prices(products, slot, entry, jnp.array(False)), trusted


def _edge_to(problem: Distance, atoms: ActiveSet, atom: Array) -> tuple[Array, Entry, Array, Array]:
    """The slot for an atom, its entry, the edge that is the entry's move, and that edge's start.

    The edge starts at the heaviest atom. The caller fills in the entry's products.
    """
    dtype, slot, heaviest = atoms.weights.dtype, argmin(atoms.weights), argmin(-atoms.weights)
    vertex, anchor = problem.domain.vertex(atom).astype(dtype), atoms.atom(heaviest)
    edge = vertex - problem.domain.vertex(anchor).astype(dtype)
    change = (atoms.at(slot) & ~atoms.occupied).astype(dtype) - atoms.at(heaviest).astype(dtype)
    entry = Entry(None, change, change, square(edge), length_of(vertex), jnp.array(False))  # type: ignore[arg-type]
    return slot, entry, edge, anchor
