"""Conjugate directions, for systems that are too ill-conditioned for conjugate gradients.

To solve Hx = b, keep directions d with dᵢᵀHdⱼ = 0 for i ≠ j and dᵢᵀHdᵢ = 1, and repeat:

    p ← P(b − Hx)                 the residual, turned into an allowed direction
    p ← p − Σ dᵢ (dᵢᵀHp)          twice
    d ← p / √(pᵀHp)               a new direction
    x ← x + Σ dᵢ dᵢᵀ(b − Hx)      the best point in the span of them all

In exact arithmetic this is conjugate gradients. But if H = AᵀA, it is also Gram-Schmidt on the
vectors Ap. So its error grows with the condition of A, and not with that of H, which is the square.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.accuracy import noise
from jaxcara.core.batching import repeat, when
from jaxcara.core.numerics import divide, epsilon, matmul, power_of_two, select
from jaxcara.primitives.linear import Operator
from jaxcara.primitives.reductions import dot, largest

Steer = Callable[[Array], tuple[Array, Array]]
"""Maps a residual to its part along the allowed directions, and to P times that."""

_STORED = 2**17  # numbers in the stored directions
_DEEPEST = 256  # directions, beyond which storing more costs more than the steps it saves
_COLLAPSE = 1e-4  # what a second conjugation leaves of a curvature that was only rounding
_CHEAP = 2**15  # stored numbers, beyond which plain conjugate gradients get a first try
_TRIAL_STEPS = 128  # of that try
_MILD = 256  # a ratio of curvatures at which they are accurate


class Solved(NamedTuple):
    """The result of `conjugate_directions`.

    Attributes:
        solution: The iterate of least residual.
        last: The last iterate, which has the least ½xᵀHx − bᵀx.
        ray: A direction with no curvature along which that falls, or zero if none was met.
        stiffest: The greatest curvature that was met, which is about ‖PH‖.
        steps: The number of products with H.
    """

    solution: Array
    last: Array
    ray: Array
    stiffest: Array
    steps: Array

    def falls_along_ray(self, gradient: Array) -> Array:
        """Whether a function with this gradient does, by more than rounding."""
        return -dot(self.ray, gradient) > noise(gradient) * dot(abs(self.ray), abs(gradient))


class _Search(NamedTuple):
    found: Solved
    residual: Array
    heading: Array  # P times the residual
    least: Array  # the least ⟨residual, heading⟩ so far
    softest: Array  # the least curvature so far
    going: Array


class _Basis(NamedTuple):
    """The first directions and the latest. Keeping the latest alone is conjugate gradients."""

    directions: Array
    products: Array  # with H
    size: Array

    def plus(self, direction: Array, product: Array, wanted: Array) -> "_Basis":
        depth = len(self.directions)
        slot = jnp.where(wanted, jnp.minimum(self.size, depth - 1), depth)
        directions = self.directions.at[slot].set(direction, mode="drop")
        return _Basis(
            directions, self.products.at[slot].set(product, mode="drop"), self.size + wanted
        )


class _Sweep(NamedTuple):
    search: _Search
    basis: _Basis


def conjugate_directions(
    matvec: Operator,
    rhs: Array,
    steer: Steer = lambda residual: (residual, residual),
    *,
    rtol: float,
    atol: Array | float = 0.0,
    wanted: Array | bool = True,
    max_steps: int | None = None,
) -> Solved:
    """Solves a positive semidefinite system, within the directions that `steer` allows.

    It stops when the residual has fallen by `rtol` or below `atol`, or has no new direction in it.
    A large system stores its directions only if plain conjugate gradients find it ill-conditioned.
    """
    shape, n, unit = rhs.shape, rhs.size, power_of_two(largest(rhs))
    apply = lambda vector: matvec(vector.reshape(shape)).ravel()
    turn = lambda vector: tuple(part.ravel() for part in steer(vector.reshape(shape)))
    residual, heading = turn(rhs / unit)
    first = dot(residual, heading)

    def unfinished(now: _Search) -> Array:
        large = dot(now.residual, now.heading) > rtol**2 * first
        return now.going & large & (largest(now.residual) * unit > atol)

    def step(sweep: _Sweep, running: Array) -> _Sweep:
        now, basis = sweep
        size, length = dot(now.residual, now.heading), power_of_two(largest(now.heading))
        direction, product, bends = _conjugate(apply, basis, now.heading / length)
        # The residual is normal to the old directions, so conjugation cannot change this product.
        # If it did, the residual was rounding error within their span.
        is_new = dot(direction, now.residual) * length > size / 2
        curvature = dot(direction, product)
        stiffness = divide(curvature * length, size / length)
        bends &= stiffness > (2 * epsilon(rhs)) ** 2 * now.found.stiffest  # else p's own rounding
        scale = jnp.where(bends, curvature, 1) ** -0.5
        basis = basis.plus(scale * direction, scale * product, running & is_new & bends)

        shares = matmul(basis.directions, now.residual)
        last = now.found.last + matmul(shares, basis.directions)
        residual, heading = turn(now.residual - matmul(shares, basis.products))
        left = dot(residual, heading)
        found = Solved(
            solution=jnp.where(left < now.least, last, now.found.solution),
            last=last,
            ray=jnp.where(is_new & ~bends, direction, 0),
            stiffest=jnp.maximum(now.found.stiffest, jnp.where(is_new & bends, stiffness, 0)),
            steps=now.found.steps + 1,
        )
        diverges = ~(left * epsilon(rhs) ** 2 < now.least)
        going = jnp.where(is_new, bends & ~diverges, left < size / 4)
        softest = jnp.minimum(now.softest, jnp.where(is_new, stiffness, jnp.inf))
        new = _Search(found, residual, heading, jnp.fmin(left, now.least), softest, going)
        return _Sweep(search=select(running, new, now), basis=basis)

    def search(depth: int, limit: int, wanted: Array | bool) -> _Search:
        zeros, blank = jnp.zeros(n, rhs.dtype), jnp.zeros((depth, n), rhs.dtype)
        nothing = Solved(zeros, zeros, zeros, jnp.zeros_like(first), jnp.int32(0))
        infinity = jnp.full_like(first, jnp.inf)
        start = _Search(
            nothing, residual, heading, least=infinity, softest=infinity, going=jnp.array(True)
        )
        sweep = _Sweep(search=start, basis=_Basis(blank, blank, size=jnp.int32(0)))
        return repeat(lambda sweep: wanted & unfinished(sweep.search), step, sweep, limit).search

    limit = min(10 * n + 20, 10_000) if max_steps is None else max_steps
    if _depth(n) * n <= _CHEAP:
        found = search(_depth(n), limit, wanted).found
    else:
        trial = search(1, min(limit, _TRIAL_STEPS), wanted)
        hard = wanted & (unfinished(trial) | ~(trial.found.stiffest <= _MILD * trial.softest))
        found = when(hard, lambda: search(_depth(n), limit, hard).found, trial.found)
    solution, last, ray = (part.reshape(shape) for part in (found.solution, found.last, found.ray))
    return found._replace(solution=unit * solution, last=unit * last, ray=ray)


def _conjugate(apply: Operator, basis: _Basis, direction: Array) -> tuple[Array, Array, Array]:
    """A direction made conjugate to the basis, its product with H, and whether it has curvature."""
    direction -= matmul(matmul(basis.products, direction), basis.directions)
    product = apply(direction)
    rough, overlaps = dot(direction, product), matmul(basis.directions, product)
    direction -= matmul(overlaps, basis.directions)
    product -= matmul(overlaps, basis.products)
    return direction, product, dot(direction, product) > _COLLAPSE * jnp.abs(rough)


def _depth(n: int) -> int:
    return max(min(n, _DEEPEST, _STORED // max(n, 1)), 2)
