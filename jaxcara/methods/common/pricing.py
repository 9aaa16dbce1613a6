"""Pricing for Wolfe's method: the products that its next pivot needs.

They are measured on the residual r = point − target. On a CPU, a table of vertices may come with
its Gram matrix, which gives them sooner but with half the digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.numerics import epsilon, select
from jaxcara.methods.common.corral import length_of
from jaxcara.methods.common.problem import Distance, Probe
from jaxcara.primitives.factor import Entry
from jaxcara.primitives.reductions import argmin, dot, square

_LEGIBLE = 32  # times its rounding: the least value or gap that is taken from the Gram matrix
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


def measure(
    problem: Distance, atoms: ActiveSet, residual: Array, retry: tuple[Array, ...] | None = None
) -> Prices:
    """Prices a residual. `retry` is a flag, then the rest of the last entry's change and move."""
    domain, probe = problem.domain, problem.probe_residual(residual)
    entry, edge, _ = _edge_to(problem, atoms, probe.atom)
    if retry is not None:
        change, edge = select(retry[0], retry[1:], (entry.change, edge))
        entry = entry._replace(change=change, square=square(edge), is_rest=retry[0])
    products, overlaps = (domain.inner(atoms.atoms, atoms.occupied, x) for x in (residual, edge))
    products = jnp.where(atoms.occupied, products - dot(atoms.weights, products), 0)
    return Prices(probe, products, entry._replace(products=overlaps), jnp.array(True))


def estimate(problem: Distance, atoms: ActiveSet, last: Probe, size: Array) -> tuple[Prices, Array]:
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

    noise = epsilon(size) * size**2
    at_best = probe._replace(value=probe.value - 4 * noise, gap=probe.gap - 4 * noise)
    trusted = jnp.minimum(probe.value, probe.gap) > _LEGIBLE * noise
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
