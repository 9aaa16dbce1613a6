"""The stages of `recombine`, which finds the same mean from at most d + 1 of the points.

Carathéodory's reduction costs O(d²) for each point that it removes. So it is run on groups:

    split the points that are left into 2(d + 1) groups, and sum each group
    reduce those sums to d + 1, which reweights each group as a whole and drops half of them

The groups are the nodes of binary trees, whose sums take one pass over the points.

Reference:
    Litterer and Lyons, "High Order Recombination and an Application to Cubature on Wiener Space".
    Tchernychova, "Carathéodory Cubature Measures". Maalouf, Jubran and Feldman, "Fast and Accurate
    Least-Mean-Squares Solvers".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import noise, rounding
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.blocks import possible_shards
from jaxcara.core.implicit import with_derivative
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach, divide, far_offset, matmul, opaque, power_of_two
from jaxcara.core.solution import Solution
from jaxcara.pipeline.certify import certify
from jaxcara.primitives.elimination import eliminate
from jaxcara.primitives.reductions import norm

_BLOCK = 32  # So many rows are summed at once, so that the trees take little memory.
_SAMPLE = 64  # So many rows are searched for a large common offset.


@jax.jit
def solve(points: Array, weights: Array) -> Solution:
    """Solves on detached inputs, then attaches the derivative of `_model` to the answer."""
    points, weights = opaque((points, weights))
    solution = _run(*detach((points, weights)))
    answer = (solution.point, solution.weights)
    point, kept = with_derivative(answer, _model, points, weights, solution.atoms, *detach(answer))
    active = ActiveSet(solution.atoms, kept).padded(points.shape[1] + 1)
    return solution.replace(point=point, atoms=active.atoms, weights=active.weights).voided()


class _Reduced(NamedTuple):
    """At most d + 1 of some weighted rows, with weights that keep the sum of their `_terms`."""

    indices: Array
    rows: Array
    weights: Array
    moments: Array  # that sum, over all the rows
    sizes: Array  # the sum of the sizes of what was added up


def _run(points: Array, weights: Array) -> Solution:
    (n, d), valid = points.shape, jnp.all(weights >= 0)
    sample = jnp.append(jnp.arange(0, n, 1 + n // _SAMPLE), jnp.argmax(weights))
    origin, weights = far_offset(points[sample], axis=0), _normalised(weights)
    shards = possible_shards(n)
    reduce = _reduced_by_shard if shards > 1 and n > 2 * shards * (d + 1) else _reduced
    found = reduce(points, weights, origin)

    active = ActiveSet((found.indices, found.rows), found.weights).normalised().packed()
    (atoms, rows), moments = active.atoms, found.moments
    chosen = _terms(rows, active.weights, origin)[:, :-1]
    mean = jnp.sum(chosen, axis=0)
    errors, sizes = mean - moments[:-1] / moments[-1], found.sizes[:-1] + _sizes(chosen)
    value = norm(errors)
    solved = jnp.all(jnp.abs(errors) <= rounding(value) * sizes)
    status = certify(value, jnp.sum(0 * moments), valid=valid, solved=solved)
    steps = jnp.int32((-(-n // (d + 1)) - 1).bit_length())
    return Solution(origin + mean, value, value, atoms, active.weights, status, steps)


def _reduced_by_shard(points: Array, weights: Array, origin: Array) -> _Reduced:
    """Reduces each possible shard on its own device, so that only its d + 1 rows travel."""
    n, shards = len(points), possible_shards(len(points))
    split = lambda x: x.reshape(shards, n // shards, *x.shape[1:])
    parts = jax.vmap(_reduced, (0, 0, None))(split(points), split(weights), origin)
    indices = parts.indices + n // shards * jnp.arange(shards, dtype=jnp.int32)[:, None]
    found = _reduced(parts.rows.reshape(-1, points.shape[1]), parts.weights.ravel(), origin)
    moments, sizes = jnp.sum(parts.moments, axis=0), found.sizes + jnp.sum(parts.sizes, axis=0)
    return found._replace(indices=indices.ravel()[found.indices], moments=moments, sizes=sizes)


def _reduced(points: Array, weights: Array, origin: Array) -> _Reduced:
    n, d = points.shape
    if n <= 2 * _BLOCK * (d + 1):
        sums, rows, shares = (
            _terms(points, weights, origin),
            jnp.arange(n, dtype=jnp.int32),
            weights,
        )
    else:
        sums = _block_sums(points, weights, origin)
        blocks, factors = _thin(sums)
        rows = (_BLOCK * blocks[:, None] + jnp.arange(_BLOCK, dtype=blocks.dtype)[None]).ravel()
        factors = jnp.where(rows < n, jnp.repeat(factors, _BLOCK), 0)
        rows = jnp.minimum(rows, n - 1)
        shares = factors * weights[rows]
    survivors = _terms(points[rows], shares, origin)
    if n > d + 1:
        kept, factors = _thin(survivors)
        rows, shares = rows[kept], factors * shares[kept]
    return _Reduced(
        rows, points[rows], shares, jnp.sum(sums, axis=0), _sizes(sums) + _sizes(survivors)
    )


def _terms(rows: Array, weights: Array, origin: Array) -> Array:
    """The weighted rows. The last column keeps the total weight."""
    return jnp.column_stack([weights[:, None] * (rows - origin[None]), weights])


def _sizes(terms: Array) -> Array:
    return jnp.sum(jnp.abs(terms), axis=0)


def _normalised(weights: Array) -> Array:
    weights = weights / power_of_two(jnp.max(weights))
    return weights / jnp.sum(weights)


def _block_sums(points: Array, weights: Array, origin: Array) -> Array:
    """The weighted sum and the weight of each block of rows. The last block may be short."""
    whole = len(points) // _BLOCK * _BLOCK

    def sums(rows: Array, weights: Array, size: int) -> Array:
        rows, weights = rows.reshape(-1, size, rows.shape[1]), weights.reshape(-1, size)
        moments = sum(weights[:, i, None] * (rows[:, i] - origin[None]) for i in range(size))
        return jnp.column_stack([moments, jnp.sum(weights, axis=1)])

    parts = [sums(points[:whole], weights[:whole], _BLOCK)]
    if whole < len(points):
        parts.append(sums(points[whole:], weights[whole:], len(points) - whole))
    return jnp.concatenate(parts)


def _thin(vectors: Array) -> tuple[Array, Array]:
    """The indices of k of some vectors in Rᵏ, and factors that give them the sum of all."""
    n, k = vectors.shape
    depth = (-(-n // k) - 1).bit_length()
    # Node i has the children 2i and 2i + 1. The roots are k to 2k − 1, and the leaves come last.
    levels = [jnp.pad(vectors, ((0, (k << depth) - n), (0, 0)))]
    for _ in range(depth):
        levels.append(levels[-1][::2] + levels[-1][1::2])
    nodes = jnp.concatenate(levels[::-1])

    def halve(kept: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        children = jnp.concatenate([2 * kept[0], 2 * kept[0] + 1])
        factors = jnp.tile(kept[1], 2)
        sums = factors[:, None] * nodes[children - k]
        units = power_of_two(jnp.max(jnp.abs(sums), axis=0, keepdims=True))
        chosen, gains = eliminate(sums / units, (sums[:, -1] > 0).astype(sums.dtype))
        return (children[chosen], gains * factors[chosen]), None

    roots = (k + jnp.arange(k, dtype=jnp.int32), jnp.ones(k, vectors.dtype))
    leaves, factors = lax.scan(halve, roots, length=depth)[0]
    indices = leaves - (k << depth)
    return jnp.minimum(indices, n - 1), jnp.where(indices < n, factors, 0)


def _model(
    points: Array, weights: Array, atoms: Array, point: Array, kept: Array
) -> tuple[Array, Array]:
    """The mean, and the weights that follow it, as smooth functions of the input near an answer."""
    points, weights, point, kept = finite((points, weights, point, kept))
    weights = divide(weights, jnp.sum(weights))
    drift = matmul(weights, points - point[None])
    drift -= detach(drift)
    used = (kept > 0)[:, None]
    edges = jnp.where(used, points[atoms] - (point + drift)[None], 0)
    units = power_of_two(jnp.max(jnp.abs(edges), axis=0, keepdims=True))
    system = jnp.column_stack([edges / units, used.astype(kept.dtype)]).T
    inverse = jnp.linalg.pinv(detach(system), rtol=noise(kept))
    # Each Newton step keeps the weights, and corrects one more order of their derivatives.
    for _ in range(3):
        residual = matmul(system, kept)
        kept -= matmul(inverse, residual - detach(residual))
    return point + drift, kept
