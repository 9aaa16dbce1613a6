"""Multiway cuts, by the relaxation of Călinescu, Karloff and Rabani."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.capabilities import Projection, Record
from jaxcara.core.checks import as_array, as_per_item, as_size, in_range, is_concrete, working_dtype
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import static
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence
from jaxcara.domains.base import CompactDomain
from jaxcara.domains.stack import Stack
from jaxcara.objectives import L1
from jaxcara.primitives.graphs import as_edges
from jaxcara.primitives.reductions import argmin
from jaxcara.primitives.simplex import onto_simplex
from jaxcara.solvers.nonsmooth import minimize_nonsmooth

_THRESHOLDS = 16  # Rounding tries this many even thresholds, in place of a random one.


class MultiwayCut(NamedTuple):
    """A labelling, and how far from the best it can be.

    Attributes:
        labels: The label of each node, or −1 if the input was invalid.
        value: The weight of the edges whose ends differ in label.
        gap: `value - gap` is a lower bound on every multiway cut.
        solution: The relaxation. Its `point` has a distribution over labels for each node, and
            its `value` is on the scale of a cut.
    """

    labels: Array
    value: Array
    gap: Array
    solution: Solution


class _Labels(CompactDomain):
    """One node's distributions over the labels. A seed has only one. An atom is a label."""

    seed: Array
    num_labels: int = static()

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.num_labels,)

    def is_valid(self) -> Array:
        return in_range(self.seed + 1, self.num_labels + 1)

    def best_atom(self, direction: Array) -> Array:
        return jnp.where(self.seed < 0, argmin(direction), self.seed)

    def vertex(self, atom: Array) -> Array:
        return jax.nn.one_hot(atom, self.num_labels)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return jnp.zeros(self.num_labels, weights.dtype).at[atoms].add(weights)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return direction[atoms]

    def capabilities(self) -> tuple[Record, ...]:
        return (Projection(self._exact_projection),)

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        fixed = self.vertex(self.seed).astype(theta.dtype)
        return jnp.where(self.seed < 0, onto_simplex(theta), fixed)


@on_any_mesh
def multiway_cut(
    edges: Any,
    weights: ArrayLike,
    seeds: ArrayLike,
    *,
    num_labels: int | None = None,
    **options: Any,
) -> MultiwayCut:
    """Labels the nodes of a graph so that seeds keep their labels and little weight is cut.

    It solves the linear relaxation, and keeps the best of several roundings. One of them is
    within 3/2 of the relaxation in expectation.

    Args:
        edges: A pair of nodes for each edge.
        weights: A nonnegative weight for each edge, or one for all.
        seeds: For each node, its label from 0, or −1 if it is free.
        num_labels: The number of labels. It is needed only if `seeds` is traced.
        **options: The options of `jc.minimize_nonsmooth`. By default `rtol` is 1e-3.

    Example:
        >>> cut = jc.problems.multiway_cut([(0, 1), (1, 2), (2, 3)], [3, 1, 2], [0, -1, -1, 1])
        >>> print(cut.labels, cut.value)
        [0 0 1 1] 1.0
    """
    seeds = as_array("seeds", seeds, ndim=1)
    if not jnp.issubdtype(seeds.dtype, jnp.integer):
        raise TypeError(f"`seeds` must hold integers, but has dtype {seeds.dtype}.")
    if num_labels is None and not is_concrete(seeds):
        raise TypeError("`num_labels` is needed when `seeds` is traced.")
    if num_labels is None:
        num_labels = int(np.max(np.asarray(seeds), initial=0)) + 1
    labels_of_nodes = _Labels(jnp.asarray(seeds, jnp.int32), as_size("num_labels", num_labels))
    domain = Stack(labels_of_nodes, len(seeds), batched=True)
    edges = as_edges(edges, len(seeds))
    weights = as_per_item("weights", weights, len(edges), "edge")
    halves = jnp.where((weights >= 0) & in_range(edges, len(seeds)), weights / 2, jnp.nan)
    # A cut edge moves two entries by one each, so half its weight puts the value on a cut's scale.
    differences = lambda x: halves[:, None] * (x[edges[:, 0]] - x[edges[:, 1]])
    objective = L1(differences, jnp.zeros((), working_dtype(weights)))
    if "tol" not in options:
        options = {"rtol": 1e-3, "tol": 1e-6 * lax.stop_gradient(jnp.sum(weights))} | options
    solution = minimize_nonsmooth(objective, domain, **options)
    labels, value = _round(lax.stop_gradient(solution.point), edges, weights)
    invalid = jnp.isnan(solution.value)
    labels, value = jnp.where(invalid, -1, labels), jnp.where(invalid, jnp.nan, value)
    gap = jnp.maximum(value - (solution.value - solution.gap), 0)
    return MultiwayCut(labels, value, gap, solution)


@jax.jit
def _round(shares: Array, edges: Array, weights: Array) -> tuple[Array, Array]:
    """Each node takes the first label, in a random order, whose share exceeds a threshold."""
    count = shares.shape[1]

    def by_threshold(index: Array) -> Array:
        place = jax.random.permutation(jax.random.key(index), count)
        threshold = (index.astype(shares.dtype) + 0.5) / _THRESHOLDS
        claims = (shares > threshold) | (place == count - 1)[None]
        return jax.vmap(argmin)(jnp.where(claims, place[None], count))

    likeliest = jax.vmap(argmin)(-shares)
    candidates = jnp.vstack([likeliest, lax.map(by_threshold, jnp.arange(_THRESHOLDS))])
    cut = candidates[:, edges[:, 0]] != candidates[:, edges[:, 1]]
    values = jnp.sum(jnp.where(cut, weights[None], 0), axis=1)
    best = argmin(values)
    return candidates[best], values[best]
