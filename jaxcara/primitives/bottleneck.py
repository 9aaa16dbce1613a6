"""The bottleneck assignment: a permutation whose least entry t is as large as it can be.

Many permutations usually tie. Subtracting t along one should either nearly empty an entry or leave
plenty of it, since a small remainder needs a permutation of its own. So among them this takes the
least sum of s·(1 − s), where s is the share of an entry that t takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.batching import UNLIMITED, repeat
from jaxcara.core.numerics import divide, select
from jaxcara.primitives.assignment import assignment
from jaxcara.primitives.native import dispatch, kernel

_EXPONENT = 8  # With this exponent, the sum of the costs is nearly the greatest of them.


def bottleneck(matrix: Array) -> Array:
    """The column of each row. If no permutation has only positive entries, it is any."""
    native = kernel("bottleneck", jax.ShapeDtypeStruct(matrix.shape[:1], jnp.int32))
    return dispatch(native, _xla, lax.stop_gradient(matrix))


class _Search(NamedTuple):
    columns: Array
    least: Array
    failures: Array  # The number of rounds that did not raise the least entry.


def _xla(matrix: Array) -> Array:
    """Raises the least entry until no assignment can, and then breaks the tie."""
    n = len(matrix)
    ceiling = jnp.min(jnp.max(matrix, axis=1))

    def improve(now: _Search, running: Array) -> _Search:
        shares = jnp.minimum(divide(jnp.where(now.least > 0, now.least, ceiling), matrix), 2)
        better = jnp.where(matrix > now.least, shares**_EXPONENT, jnp.inf)
        tied = jnp.where(matrix >= now.least, shares * (1 - shares), jnp.inf)
        columns = assignment(jnp.where(now.failures > 0, tied, better))
        least = jnp.min(matrix[jnp.arange(n), columns])
        failures = now.failures + jnp.int32((now.failures > 0) | ~(least > now.least))
        columns, least = select(least >= now.least, (columns, least), now[:2])
        return select(running, _Search(columns, least, failures), now)

    start = _Search(jnp.arange(n, dtype=jnp.int32), jnp.zeros_like(ceiling), jnp.int32(0))
    return repeat(lambda now: now.failures < 2, improve, start, min(n * n + 2, UNLIMITED)).columns
