"""The master problem: minimise a quadratic model over the weights of all blocks at once.

Let D hold the columns less their block's newest vertex, and let H be the Hessian at x. If the
weights change by δ, then x moves by Dᵀδ, and the model is

    ⟨costs, δ⟩ + ½ δᵀMδ        where M = DHDᵀ.

M couples the blocks, and is only ever applied to vectors. A small Gram matrix G for each block
stands in for it, so that all blocks can take their own Newton steps side by side. This is the
accelerated proximal gradient method in the metric L·G:

    y ← w + β·(w − the previous w)
    w ← argmin over each block's simplex of ⟨the model's gradient at y, u − y⟩ + ½L·‖u − y‖²_G

The argmin is only approached, by a few pairwise steps and sometimes a Newton step. L follows the
ratio of M's curvature to G's along the last step. β is k/(k + 3) after k steps without a restart.
If the blocks do not interact and H is diagonal, then G is M and L is one.

Reference:
    O'Donoghue and Candès, "Adaptive Restart for Accelerated Gradient Schemes". Censor, Gordon and
    Gordon, "Component Averaging".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import divide, select
from jaxcara.methods.block_pairwise.columns import Table
from jaxcara.primitives.rows import weighted_gram
from jaxcara.primitives.simplex_steps import newton_step, pairwise_steps

_CHUNK, _MOST_CHUNKS = 4, 32  # The steps between two checks for the end, and the most checks.
_GAP_SHARE = 0.1  # It ends once the gap over the columns has fallen to this share.
_TOLERATED = 1.25  # A step is kept if M's curvature along it is at most this many times L·G's.
_DECAY = 0.9  # L falls by at most this factor in a step.


class Master(NamedTuple):
    """The model.

    Attributes:
        differences: D.
        hessian: The product with H.
        costs: The product of each row of D with the gradient.
        grams: G, for each block.
        candidates: A mask of the slots that may have weight.
    """

    differences: Table
    hessian: Callable[[Array], Array]
    costs: Array
    grams: Array
    candidates: Array


def gram_matrices(differences: Table, sizes: Array, curvatures: Array, used: Array) -> Array:
    """G for each block, given an estimate of H's diagonal.

    In a sum, blocks that move the same coordinate add up their moves. So each coordinate's
    curvature is multiplied by the number of blocks that move it, which is where their `sizes` are
    not zero. By the Cauchy-Schwarz inequality G then bounds M, if H is that diagonal.
    """
    sharing = jnp.sum(differences.grouped(sizes) > 0, axis=1, dtype=sizes.dtype)
    rows, used = (x.reshape(len(sharing), -1, *x.shape[1:]) for x in (differences.rows, used))
    grams = jax.vmap(jax.vmap(weighted_gram, (0, 0, None)))(rows, used, sharing * curvatures)
    return grams.reshape(-1, *grams.shape[2:])


class _Point(NamedTuple):
    weights: Array
    gradient: Array  # of the model


class _Iterate(NamedTuple):
    now: _Point
    previous: _Point
    age: Array  # The number of steps since the momentum was last reset.
    lipschitz: Array  # L
    steps: Array


def solve_master(
    master: Master, weights: Array, lipschitz: Array, errors: Array, most_chunks: Array
) -> tuple[Array, Array]:
    """Better weights, and the next L. `errors` holds the rounding error of each block's gap."""
    lengths = jnp.sqrt(jnp.diagonal(master.grams, axis1=1, axis2=2))  # of the differences, in G
    has_curvature = master.candidates & (lengths > 0)
    times_gram = lambda change: jnp.sum(master.grams * change[:, None], axis=2)

    def step(state: _Iterate, running: Array, with_newton: Array) -> _Iterate:
        now, momentum = state.now, state.age / (state.age + 3)
        y = jax.tree.map(lambda a, b: a + momentum * (a - b), now, state.previous)
        proximal_gradient = times_gram(now.weights - y.weights)
        slopes = y.gradient / state.lipschitz + proximal_gradient
        slopes, new = jax.vmap(pairwise_steps)(master.grams, slopes, now.weights, master.candidates)
        newton = functools.partial(jax.vmap(newton_step), master.grams, slopes)
        new = lax.cond(with_newton, newton, lambda weights: weights, new)

        change = new - y.weights
        move = master.differences.combine(jnp.where(has_curvature, change, 0))
        product = master.differences.products(has_curvature, master.hessian(move))
        curvature = jnp.sum(change * times_gram(change))
        bound = curvature + noise(new) * jnp.sum(jnp.sum(jnp.abs(change) * lengths, axis=1) ** 2)
        ratio = divide(jnp.sum(change * product), bound)

        is_kept = running & (ratio <= _TOLERATED * state.lipschitz)
        after = _Point(new, y.gradient + product)
        # The momentum restarts if ⟨new − y, new − w⟩ is negative in the metric G.
        goes_uphill = curvature < jnp.sum(change * proximal_gradient)
        age = jnp.where(is_kept & ~goes_uphill, state.age + 1, 0)
        lipschitz = jnp.where(running, jnp.fmax(ratio, _DECAY * state.lipschitz), state.lipschitz)
        return _Iterate(select(is_kept, after, now), now, age, lipschitz, state.steps + 1)

    def gap(point: _Point) -> Array:
        """The gap over the columns. It is zero within half the error at which the method stops."""
        least = jnp.min(jnp.where(master.candidates, point.gradient, jnp.inf), axis=1)
        gaps = jnp.sum(point.weights * (point.gradient - least[:, None]), axis=1)
        return jnp.sum(jnp.maximum(gaps - errors / 2, 0))

    def chunk(state: _Iterate, running: Array) -> _Iterate:
        """A Newton step factorises each block's G, so only the first step of a chunk takes one."""
        return lax.fori_loop(0, _CHUNK, lambda i, now: step(now, running, i == 0), state)

    start = _Point(weights, master.costs)
    goal = _GAP_SHARE * gap(start)
    unfinished = lambda state: (state.steps < _CHUNK * most_chunks) & (gap(state.now) > goal)
    first = _Iterate(start, start, jnp.zeros_like(lipschitz), lipschitz, jnp.int32(0))
    last = repeat(unfinished, chunk, first, _MOST_CHUNKS)
    return last.now.weights, last.lipschitz
