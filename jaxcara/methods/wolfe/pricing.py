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
from jaxcara.primitives.factor import Entry, Pivot
from jaxcara.primitives.reductions import argmin, dot, square

_LEGIBLE = 8  # times its error: the least value or gap that is taken from the Gram matrix
_SHORT = 1 / 16  # of the vertices' squared length: an edge that the Gram matrix cannot resolve


class Prices(NamedTuple):
    """What is known about the residual.

    Attributes:
        probe: The oracle's answer to it.
        products: ⟨r, vertex − point⟩ for each atom that is held.
        entry: The oracle's atom, as it would enter the first free slot.
        is_measured: Whether the probe holds r itself, or only a value and gap that were estimated.
    """

    probe: Probe
    products: Array
    entry: Entry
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
    retries = pivot.retries & was_measured  # then r stays, and the move is the entry's second try
    residual = old + jnp.where(retries, 0, move)

    probe = problem.probe_residual(residual)
    entry, edge, _ = _edge_to(problem, atoms, probe.atom)
    change, edge = select(retries, (pivot.change, move), (entry.change, edge))
    entry = entry._replace(change=change, square=square(edge), is_rest=retries)
    products, overlaps = (domain.inner(atoms.atoms, atoms.occupied, x) for x in (residual, edge))
    products = jnp.where(atoms.occupied, products - dot(atoms.weights, products), 0)
    return Prices(probe, products, entry._replace(products=overlaps), jnp.array(True))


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
    entry, _, anchor = _edge_to(problem, atoms, atom)
    overlaps = problem.gram[atom, atoms.atoms] - problem.gram[anchor, atoms.atoms]
    products = jnp.where(atoms.occupied, products - level, 0)

    error = accuracy.jitter(size) * size**2
    at_best = probe._replace(value=probe.value - error, gap=probe.gap - error)
    trusted = jnp.minimum(probe.value, probe.gap) > _LEGIBLE * error
    trusted &= (entry.square > _SHORT * entry.length**2) & ~problem.judge(at_best).solved
    return Prices(probe, products, entry._replace(products=overlaps), jnp.array(False)), trusted


def _edge_to(problem: Distance, atoms: ActiveSet, atom: Array) -> tuple[Entry, Array, Array]:
    """The entry along the edge from the heaviest atom, less its products; the edge; that atom."""
    dtype, heaviest = atoms.weights.dtype, argmin(-atoms.weights)
    at, anchor = atoms.at(argmin(atoms.weights)) & ~atoms.occupied, atoms.atom(heaviest)
    vertex = problem.domain.vertex(atom).astype(dtype)
    edge = vertex - problem.domain.vertex(anchor).astype(dtype)
    change = at.astype(dtype) - atoms.at(heaviest)
    return (
        Entry(at, change, change, square(edge), length_of(vertex), jnp.array(False)),
        edge,
        anchor,
    )
