"""The Birkhoff polytope."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcara.capabilities import Frame, Record, Scaling, Structure
from jaxcara.core.checks import as_size
from jaxcara.core.module import static
from jaxcara.domains.base import CompactDomain
from jaxcara.domains.transport import Marginals
from jaxcara.primitives.assignment import assignment
from jaxcara.primitives.bottleneck import bottleneck
from jaxcara.primitives.networks import Bipartite
from jaxcara.primitives.permutations import combine_permutations, permutation_products


class Birkhoff(CompactDomain, Marginals):
    """The doubly stochastic n × n matrices. An atom is a permutation: the column of each row.

    Example:
        >>> matrix = jnp.array([[0.75, 0.25], [0.25, 0.75]])
        >>> solution = jc.caratheodory(jc.domains.Birkhoff(2), matrix, max_atoms=2)
        >>> print(solution.atoms.tolist(), solution.weights.round(4))
        [[0, 1], [1, 0]] [0.75 0.25]
    """

    n: int = static()
    dtype: DTypeLike = static()

    def __init__(self, n: int) -> None:
        self.n, self.dtype = as_size("n", n), float

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    def best_atom(self, direction: Array) -> Array:
        return assignment(direction)

    def vertex(self, atom: Array) -> Array:
        return jax.nn.one_hot(atom, self.n, dtype=self.dtype)

    def combine(self, atoms: Array, weights: Array) -> Array:
        return combine_permutations(atoms, weights)

    def inner(self, atoms: Array, used: Array, direction: Array) -> Array:
        return permutation_products(atoms, used, direction)

    def capabilities(self) -> tuple[Record, ...]:
        in_frame = lambda frame: self.replace(dtype=frame.unit.dtype)
        inherited = super().capabilities()
        return (
            Scaling(Frame.identity, in_frame, self._remove_normal, fixed_sum=True),
            Structure.among(inherited).replace(standard_form=True, strip=self._strip_bottleneck),
            *inherited,
        )

    def _strip_bottleneck(self, left: Array, wanted: Array) -> tuple[Array, Array, Array]:
        atom, rows = bottleneck(left), jnp.arange(self.n)
        weight = jnp.where(wanted, jnp.maximum(jnp.min(left[rows, atom]), 0), 0)
        return atom, weight, left.at[rows, atom].add(-weight, unique_indices=True)

    def bipartite(self, like: Array) -> Bipartite:
        ones = jnp.ones(2 * self.n, like.dtype)
        return Bipartite(ones, ones, None, (self.n, self.n))
