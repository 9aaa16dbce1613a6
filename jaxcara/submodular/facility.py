"""Facility location, from a matrix of benefits or from points and a kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcara.core.checks import as_floats, as_shaped
from jaxcara.core.numerics import matmul
from jaxcara.kernels import Kernel, Precomputed, as_kernel
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.reductions import all_finite, total
from jaxcara.primitives.rows import row_surpluses
from jaxcara.primitives.sort import argsort, unsort
from jaxcara.submodular.base import SetFunction, is_whole
from jaxcara.submodular.marginals import Marginals

_BLOCK_NUMBERS = 2**22  # The most similarities that `evaluate` and `greedy` hold at a time.


class _Service(NamedTuple):
    """How a set serves the clients.

    Attributes:
        best: Each client's best benefit.
        owners: The element that offers it.
        is_copy: With a kernel, whether each point equals one in the set. Its gain is then zero,
            although its similarities may be rounded differently when they are computed again.
    """

    best: Array
    owners: Array
    is_copy: Any


class FacilityLocation(SetFunction):
    """The sum, over clients, of the best benefit that a set's elements offer each.

    Args:
        benefits: A nonnegative matrix with a row for each element and a column for each client.
            With a `kernel`, it has a row for each of some points instead.
        kernel: One from `jc.kernels`, or a function of two points. Each point is then both an
            element and a client, and the benefits are their similarities, or zero where those are
            negative. That matrix is never stored. `Precomputed()` is the same as no kernel.

    Example:
        >>> points = jnp.array([[0.0], [0.1], [5.0]])
        >>> f = jc.submodular.FacilityLocation(points, kernel=jc.kernels.RBF(1.0))
        >>> print(f"{f([True, False, False]):.2f}")
        1.99
    """

    benefits: Array
    kernel: Kernel | None = None

    def __init__(self, benefits: ArrayLike, kernel: Any = None) -> None:
        self.benefits = as_floats("benefits", benefits, ndim=2)
        is_given = kernel is None or isinstance(kernel, Precomputed)
        self.kernel = None if is_given else as_kernel(kernel).prepared(self.benefits)

    @property
    def size(self) -> int:
        return self.benefits.shape[-2]

    def evaluate(self, mask: Array) -> Array:
        return self._over_clients(
            lambda benefits: jnp.sum(jnp.max(benefits, axis=0, where=mask[:, None], initial=0))
        )

    def greedy(self, costs: Array) -> Array:
        costs = as_shaped("costs", costs, (self.size,))
        order = argsort(costs)

        def gains(benefits: Array) -> Array:
            best = jnp.pad(lax.cummax(benefits[order]), ((1, 0), (0, 0)))
            return jnp.sum(jnp.diff(best, axis=0), axis=1)

        return unsort(order, self._over_clients(gains)).astype(costs.dtype)

    def is_valid(self) -> Array:
        if self.kernel is not None:
            return all_finite(self.benefits) & self.kernel.is_valid()
        zeros = jnp.zeros(self.benefits.shape[1], self.benefits.dtype)
        return all_finite(row_surpluses(self.benefits, None, zeros))  # NaN for a negative entry

    def is_integer(self) -> Array:
        return is_whole(self.benefits) if self.kernel is None else jnp.array(False)

    def _marginals(self, max_size: int) -> Marginals:
        table, kernel = self._centred(), self.kernel
        clients = table.shape[1] if kernel is None else len(table)
        rows = lambda js: table[js] if kernel is None else kernel(table[js], table)

        def added(state: _Service, element: Array) -> _Service:
            offers, is_copy = rows(element[None])[0], state.is_copy
            if kernel is not None:
                is_copy |= jnp.all(table == table[element][None], axis=1)
            owners = jnp.where(offers > state.best, element, state.owners)
            return _Service(jnp.maximum(state.best, offers), owners, is_copy)

        def gains(state: _Service, elements: Array) -> Array:
            if kernel is None:
                return row_surpluses(table, elements, state.best)
            surplus = jnp.maximum(rows(elements) - state.best[None], 0)
            sums = matmul(surplus, jnp.ones(clients, table.dtype))
            return jnp.where(state.is_copy[elements], 0, sums)

        def value(state: _Service) -> Array:
            best, owners, _ = state
            if kernel is None:
                offers = table[owners, jnp.arange(clients, dtype=owners.dtype)]
            else:
                offers = jax.vmap(lambda x, y: kernel(x[None], y[None])[0, 0])(table[owners], table)
            return total(jnp.where(best > 0, offers, 0))

        no_copies = None if kernel is None else jnp.zeros(clients, bool)
        empty = _Service(jnp.zeros(clients, table.dtype), jnp.zeros(clients, jnp.int32), no_copies)
        is_in_place = kernel is None and expects_kernels()  # The C++ routine copies no rows.
        return Marginals(empty, added, gains, value, width=1 if is_in_place else clients)

    def _centred(self) -> Array:
        """The benefits, or the points. Many kernels are faster for points near the origin."""
        if self.kernel is None or not self.kernel.is_stationary:
            return self.benefits
        return self.benefits - self.kernel.centre(self.benefits)[None]

    def _over_clients(self, function: Any) -> Array:
        """The sum of a function of the benefits' columns, over blocks of them."""
        if (kernel := self.kernel) is None:
            return function(self.benefits)
        points, n = self._centred(), self.size
        width = min(max(_BLOCK_NUMBERS // max(n, 1), 1), max(n, 1))

        @jax.checkpoint
        def of_block(start: Array) -> Array:
            clients = start + jnp.arange(width, dtype=start.dtype)
            benefits = jnp.maximum(kernel(points, points[jnp.minimum(clients, n - 1)]), 0)
            return function(jnp.where((clients < n)[None], benefits, 0))

        starts = jnp.arange(0, n, width)
        zeros = jnp.zeros_like(jax.eval_shape(of_block, jnp.zeros((), starts.dtype)))
        return lax.scan(lambda sums, start: (sums + of_block(start), None), zeros, starts)[0]
