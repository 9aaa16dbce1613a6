"""Pricing for Wolfe's method: the products that its next pivot needs.

They are measured on the residual r = point − target. On a CPU, a table of vertices may come with
its Gram matrix, which gives them sooner but with half the digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core import accuracy
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when
from jaxcara.core.numerics import select
from jaxcara.iteration.corral import length_of
from jaxcara.iteration.problem import Distance, Probe
from jaxcara.iteration.protocol import State
from jaxcara.methods.wolfe.memory import Candidate
from jaxcara.primitives.factor import Pivot
from jaxcara.primitives.reductions import argmin, dot, square

_TRUST_FACTOR = 8  # Trust a value or gap from the Gram matrix if it is this many times its error.
_SHORTEST_EDGE = 1 / 16  # Likewise an edge, if its square is this share of the vertex's square.


class Prices(NamedTuple):
    """What is known about the residual.

    Attributes:
        probe: The oracle's answer to it.
        products: ⟨r, vertex − point⟩ for each atom that is held.
        candidate: The oracle's atom, as it would enter the first free slot.
        is_measured: Whether the probe holds r itself, or only a value and gap that were estimated.
    """

    probe: Probe
    products: Array
    candidate: Candidate
    is_measured: Array


def price(
    problem: Distance, before: State, atoms: ActiveSet, pivot: Pivot, running: Array
) -> Prices:
    """The prices at the atoms that a pivot has led to."""
    measured = lambda: _measure(problem, before, atoms, pivot)
    if problem.gram is None:
        return measured()
    prices, trusted = _estimate(problem, atoms, before.probe, before.memory.scale(problem))
    return when(running & (pivot.retries | ~trusted), measured, prices)


def _measure(problem: Distance, before: State, atoms: ActiveSet, pivot: Pivot) -> Prices:
    """Updates r by the pivot's change of weights, and prices it.

    An update keeps r normal to the face, however short it gets. Computing it afresh leaves an error
    of the size of the vertices' own rounding, so that is done only if the last r was not measured.
    """
    domain, was_measured = problem.domain, problem.gram is None or before.memory.is_measured
    old = jnp.where(was_measured, before.probe.gradient, -problem.target)
    move = domain.combine(atoms.atoms, jnp.where(was_measured, pivot.change, atoms.weights))
    retries = pivot.retries & was_measured  # Then r stays, and the move is the edge to retry.
    residual = old + jnp.where(retries, 0, move)

    probe = problem.probe_residual(residual)
    candidate, edge, _ = _edge_to(problem, atoms, probe.atom)
    change, edge = select(retries, (pivot.change, move), (candidate.change, edge))
    candidate = candidate._replace(change=change, square=square(edge), is_retry=retries)
    products, overlaps = (domain.inner(atoms.atoms, atoms.occupied, x) for x in (residual, edge))
    products = jnp.where(atoms.occupied, products - dot(atoms.weights, products), 0)
    return Prices(probe, products, candidate._replace(products=overlaps), jnp.array(True))


def _estimate(
    problem: Distance, atoms: ActiveSet, last: Probe, size: Array
) -> tuple[Prices, Array]:
    """Prices through the Gram matrix alone, and tells whether that is accurate enough.

    `size` is that of the vertices and the target.
    """
    assert problem.gram is not None
    assert problem.target_scores is not None
    scores = problem.scores(atoms.atoms, atoms.weights)
    products = scores[atoms.atoms]
    level, atom = dot(atoms.weights, products), argmin(scores)
    along_target = dot(atoms.weights, problem.target_scores[atoms.atoms]) - square(problem.target)
    probe = last._replace(value=(level - along_target) / 2, atom=atom, gap=level - scores[atom])
    candidate, _, anchor = _edge_to(problem, atoms, atom)
    overlaps = problem.gram[atom, atoms.atoms] - problem.gram[anchor, atoms.atoms]
    products = jnp.where(atoms.occupied, products - level, 0)

    error = accuracy.jitter(size) * size**2
    optimistic = probe._replace(value=probe.value - error, gap=probe.gap - error)
    trusted = jnp.minimum(probe.value, probe.gap) > _TRUST_FACTOR * error
    trusted &= candidate.square > _SHORTEST_EDGE * candidate.length**2
    trusted &= ~problem.judge(optimistic).solved  # Only a measured residual may end the run.
    candidate = candidate._replace(products=overlaps)
    return Prices(probe, products, candidate, jnp.array(False)), trusted


def _edge_to(problem: Distance, atoms: ActiveSet, atom: Array) -> tuple[Candidate, Array, Array]:
    """A candidate whose move is the edge from the heaviest atom, with that edge and that atom.

    The caller fills in the candidate's products.
    """
    dtype, slot, heaviest = atoms.weights.dtype, argmin(atoms.weights), argmin(-atoms.weights)
    vertex, anchor = problem.domain.vertex(atom).astype(dtype), atoms.atom(heaviest)
    edge = vertex - problem.domain.vertex(anchor).astype(dtype)
    change = (atoms.at(slot) & ~atoms.occupied).astype(dtype) - atoms.at(heaviest)
    candidate = Candidate(slot, change, change, square(edge), length_of(vertex), jnp.array(False))
    return candidate, edge, anchor
