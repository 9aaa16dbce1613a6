"""Solves the subproblem of a maximum of affine pieces exactly, by generating columns.

Let V hold the pieces within 2ε of the greatest at x. The subproblem is the linear program (53),

    min over s, max over i in V of  pieceᵢ(s) − pieceᵢ(x)

and some optimal s is a blend of at most |V| vertices. So keep a pool of vertices, and repeat:

    w, λ ← the best blend of the pool, and the best blend of V against it        (a matrix game)
    v ← the oracle's vertex against λ
    stop if v does no better than w against λ.  Otherwise v takes the least recently used slot

The game goes on from its last basis, and the next subproblem from the last pool.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import power_of_two, select
from jaxcara.methods.conditional_subgradient.subproblem import Direction, Subproblem
from jaxcara.primitives.games import Game
from jaxcara.primitives.reductions import dot

# On a curved domain no vertex is the last, so stop at a gap of this share of the descent plus ε.
_RTOL = 1e-4
_TURNOVERS = 4  # One subproblem calls the oracle at most this many times for each slot of the pool.


class _Pool(NamedTuple):
    atoms: ActiveSet  # whose weights are w
    images: Array  # of their vertices
    idle: Array  # for each, the rounds since it last had weight


class _Round(NamedTuple):
    pool: _Pool
    game: Game
    dual: Array  # from the best λ so far
    lower: Array  # which that λ proves
    is_solved: Array


class Columns(Module):
    """The solver, with a pool of `capacity` vertices."""

    capacity: int = static()

    def start(self, subproblem: Subproblem, atom: Any, dual: Array) -> _Pool:
        """A pool of copies of one atom."""
        saddle = subproblem.saddle
        fill = lambda leaf: jnp.broadcast_to(leaf, (self.capacity, *leaf.shape))
        atoms = ActiveSet.of(atom, self.capacity, dual.dtype)
        atoms = atoms.replace(atoms=jax.tree.map(fill, atom))
        images = fill(saddle.image(saddle.domain.vertex(atom).astype(dual.dtype)))
        return _Pool(atoms, images, idle=jnp.zeros(self.capacity, jnp.int32))

    def solve(self, subproblem: Subproblem, pool: _Pool, wanted: Array) -> Direction:
        saddle, point, image, tilt, radius, spread = subproblem
        domain, unit = saddle.domain, power_of_two(spread)
        as_pieces: Any = saddle.objective.outer_pieces
        pieces, as_dual = jax.vjp(as_pieces, image)

        def payoffs(vertex_image: Array, along_tilt: Array) -> Array:
            rise = as_pieces(vertex_image - image)
            return (rise + (along_tilt - dot(tilt, point))) / unit

        def generate(now: _Round, running: Array) -> _Round:
            game = now.game.solved(running)
            weights, mixture, upper = game.strategies()

            (dual,) = as_dual(mixture)
            atom = saddle.best_response(point, dual)
            vertex = domain.vertex(atom).astype(point.dtype)
            vertex_image = saddle.image(vertex)
            column = payoffs(vertex_image, dot(tilt, vertex))
            lower = dot(mixture, column)

            best = select(running & ~(lower <= now.lower), (dual, lower), (now.dual, now.lower))
            rounding = noise(lower) * dot(mixture, game.sizes + jnp.abs(pieces) / unit)
            allowed = _RTOL * (jnp.abs(best[1]) + radius / unit) + rounding
            gains = (upper - best[1] > allowed) & (game.value - lower > rounding)

            idle = jnp.where(game.is_basic, 0, now.pool.idle + jnp.int32(running))
            slot = jnp.argmax(jnp.where(game.is_basic, -1, idle)).astype(jnp.int32)
            joins = running & gains & ~game.is_basic[slot]
            place = jnp.where(joins, slot, self.capacity)
            pool = _Pool(
                atoms=now.pool.atoms.store(slot, atom, joins).replace(weights=weights),
                images=now.pool.images.at[place].set(vertex_image, mode="drop"),
                idle=idle.at[place].set(0, mode="drop"),
            )
            game = game.with_column(slot, column, joins)
            return _Round(pool, game, dual=best[0], lower=best[1], is_solved=~joins)

        along_tilt = domain.inner(pool.atoms.atoms, jnp.ones(self.capacity, bool), tilt)
        near = pieces >= jnp.max(pieces) - 2 * radius
        game = Game.of(jax.vmap(payoffs)(pool.images, along_tilt), near)
        unknown = jnp.full_like(unit, -jnp.inf)
        first = _Round(pool, game, dual=saddle.subgradient(image), lower=unknown, is_solved=~wanted)
        last = repeat(lambda now: ~now.is_solved, generate, first, _TURNOVERS * self.capacity)

        atoms = last.pool.atoms
        goal = domain.combine(atoms.atoms, atoms.weights)
        return Direction(atoms, goal, dual=last.dual, lower=unit * last.lower, warm=last.pool)
