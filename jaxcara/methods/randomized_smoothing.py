"""Frank-Wolfe on a randomly smoothed objective.

Step k draws k points uᵢ from the unit ball, and takes a radius r in proportion to 1/√k.

    g ← the mean of the subgradients of f at x + r·uᵢ
    v ← argmin over the domain of ⟨g, v⟩
    x ← x + 2/(k + 1)·(v − x)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import repeat
from jaxcara.core.checks import as_key, as_scalar, as_size
from jaxcara.core.module import static
from jaxcara.core.numerics import select
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State, Traits
from jaxcara.iteration.saddle import Saddle, as_saddle
from jaxcara.primitives.reductions import norm
from jaxcara.primitives.slots import find_slot


class _Memory(NamedTuple):
    k: Array
    first_radius: Array
    mean_dual: Array  # averaged with the same weights as the point, to give a lower bound


class _Samples(NamedTuple):
    drawn: Array
    total: Array  # of their subgradients


class RandomizedSmoothing(Method):
    """Step k averages k subgradients at random points nearby, and takes a Frank-Wolfe step.

    The points lie in a ball of radius about n^(1/4)·D/√k, for a domain of diameter D in n
    dimensions. The expected error is O(1/√k). Only the affine image is evaluated at them, so the
    smooth term never leaves the domain.

    Args:
        key: A JAX random key.
        spread: A factor on the radius. Zero gives Frank-Wolfe with plain subgradients, which need
            not converge.
        max_samples: The most subgradients in one step.

    Reference:
        Lan, "The Complexity of Large-scale Convex Programming under a Linear Optimization Oracle".
    """

    key: Array
    spread: Array
    max_samples: int = static()

    def __init__(self, key: Array, *, spread: ArrayLike = 1.0, max_samples: int = 256) -> None:
        self.key, self.spread = as_key("key", key), as_scalar("spread", spread)
        self.max_samples = as_size("max_samples", max_samples)

    def capabilities(self) -> tuple[Record, ...]:
        return (Traits(manages_capacity=True, is_nonsmooth=True),)

    def specialise(self, problem: Problem) -> Method:
        return self.replace(spread=self.spread.astype(as_saddle(problem, self).frame.unit.dtype))

    def init(self, problem: Saddle, start: ActiveSet, memory: Any) -> State:
        domain = problem.domain
        probe = problem.examine(domain.combine(start.atoms, start.weights))
        chord = domain.vertex(problem.best_response(probe.point, probe.dual)) - probe.point
        first_radius = self.spread * norm(chord) * chord.size**0.25
        memory = _Memory(k=jnp.int32(1), first_radius=first_radius, mean_dual=probe.dual)
        return State(start if problem.needs_atoms else None, probe, memory=memory)

    def step(self, problem: Saddle, state: State, running: Array) -> State:
        x, (k, first_radius, mean_dual) = state.probe.point, state.memory
        samples, key = jnp.minimum(k, self.max_samples), jax.random.fold_in(self.key, k)
        radius = first_radius / jnp.sqrt(k.astype(x.dtype))

        def sample(so_far: _Samples, _: Array) -> _Samples:
            # Dropping two coordinates of a point on a sphere leaves it uniform in a ball.
            own_key = jax.random.fold_in(key, so_far.drawn)
            normal = jax.random.normal(own_key, (x.size + 2,), x.dtype)
            noise = radius * (normal[2:] / norm(normal)).reshape(x.shape)
            subgradient = problem.subgradient(problem.image(x + noise))
            return _Samples(drawn=so_far.drawn + 1, total=so_far.total + subgradient)

        none = _Samples(drawn=jnp.int32(0), total=jnp.zeros_like(mean_dual))
        total = repeat(lambda so_far: so_far.drawn < samples, sample, none, self.max_samples).total
        dual, length = total / samples.astype(x.dtype), 2 / (k + 1).astype(x.dtype)
        atom = problem.best_response(x, dual)
        atoms, fits = state.active, running
        if atoms is not None:
            shrunk = atoms.replace(weights=(1 - length) * atoms.weights)
            blended, fits = shrunk.plus(atom, length, running, find_slot(shrunk, atom))
            atoms = blended.replace(weights=jnp.where(fits, blended.weights, atoms.weights))
        point = (1 - length) * x + length * problem.domain.vertex(atom)
        mean_dual = (1 - length) * mean_dual + length * dual
        probe = problem.examine(point, mean_dual, state.probe)
        status = first_status((~fits, Status.MAX_ATOMS))
        memory = _Memory(k=k + 1, first_radius=first_radius, mean_dual=mean_dual)
        return State(atoms, select(fits, probe, state.probe), status, memory)
