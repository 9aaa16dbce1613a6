"""How large a solve's buffers are, and whether they fit."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.blocks import may_be_sharded
from jaxcara.core.checks import as_size
from jaxcara.core.memory import require_memory
from jaxcara.core.numerics import matmul
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.methods.wolfe import Wolfe
from jaxcara.primitives.native import expects_kernels

_SCRATCH_BYTES = 2**28  # The most for a batch's Gram matrices or working sets, which save time.
_DEFAULT_BYTES = 2**29  # The default for one solve's atoms, so that a batch fits on a small GPU.
_MIN_SLOTS, _MAX_FACTOR_SLOTS = 32, 2048  # Limits on the default. A factor has slots² entries.

_ROWS_PER_COLUMN = 40  # The rows of a working set, for each column of the table.
_MIN_BLOCK = 128  # Fewer rows or columns than this do not repay a working set or screening.
_MIN_REDUCTION = 4  # A working set must be this many times smaller, to pay for its rounds.
_MAX_SHARING = 8  # The most that a batch gains from reading one table together.
_LONG_SCAN_CPU, _LONG_SCAN_GPU = 2**17, 2**23  # Reading this many numbers dominates a step.

_MIN_CRASH_SLOTS = 6  # With fewer, the faster pivots of a crash do not repay its factorisation.

_CACHE_NUMBERS = 2**19  # A table with fewer numbers fits in the cache.
_MIN_SCREENED_P, _MIN_SCREENED_STEPS = 6, 64  # From here on, screening repays its copy of the rows.
_TILED_BATCH = 16  # From this many solves on, one matrix product is faster than screening.


def capacity_for(method: Method, domain: Domain, like: Array, *limits: int) -> int:
    """The number of slots in the active set: no more than the limits, or than could be used."""
    usable = [domain.num_vertices, like.size + 1 if Traits.of(method).independent_atoms else None]
    return min(size for size in (*limits, *usable) if size is not None)


def default_capacity(
    method: Method,
    domain: Domain,
    like: Array,
    max_steps: int,
    max_atoms: int | None,
    start: Any = None,
    spare: int = 0,
) -> int:
    """The number of slots when the user need not give one. A warm start's atoms always fit."""
    if not Traits.of(method).keeps_atoms:
        return 0
    if max_atoms is None:
        # Twice what any point needs, so that compressing a full set frees half of it.
        affordable = _DEFAULT_BYTES // active_set_bytes(method, domain, like, 1)
        limits = [2 * like.size + 2 + spare, max(affordable, _MIN_SLOTS), max_steps + 1]
        limits += [_MAX_FACTOR_SLOTS] * Traits.of(method).independent_atoms
    else:
        limits = [as_size("max_atoms", max_atoms)]
    held = 0 if start is None or start.active is None else start.active.capacity
    return max(held, capacity_for(method, domain, like, *limits))


def active_set_bytes(method: Method, domain: Domain, like: Array, capacity: int) -> int:
    """The memory that one solve's atoms take, with their factor if the method keeps one."""
    atom = jax.eval_shape(lambda domain, like: domain.best_atom(like), domain, like)
    per_atom = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(atom))
    per_atom += like.dtype.itemsize * (1 + capacity * Traits.of(method).independent_atoms)
    return 2 * capacity * per_atom  # the result is a second copy


def require_room(method: Method, domain: Domain, like: Array, capacity: int, members: int) -> None:
    """Refuses an active set that cannot fit."""
    if capacity == 0:
        return
    require_memory(
        members * active_set_bytes(method, domain, like, capacity),
        f"{members:,} active set(s) of {capacity:,} atoms",
        "Lower `max_atoms`, or solve fewer problems at once.",
    )


def gram_pays(
    method: Method, domain: Domain, like: Array, steps: int, copies: int, members: int
) -> bool:
    """Whether a Gram matrix saves time and fits, for `members` solves on `copies` domains.

    Counted in products with all n vertices, the matrix costs n, and saves one for each step of
    each solve. A lone product waits on memory, which makes it about four times as slow.
    """
    table, traits = domain.vertex_table(), Traits.of(method)
    if table is None or not traits.uses_gram:
        return False
    if traits.independent_atoms and not expects_kernels():  # it needs a branch in every step
        return False
    n = len(table)
    fits = copies * n * n * like.dtype.itemsize <= _SCRATCH_BYTES or 2 * n <= like.size
    # A corrective step reads one row of length n for each atom, and mirror descent just one.
    cheaper_steps = not traits.independent_atoms or 2 * steps <= like.size or n <= 2 * like.size
    return fits and cheaper_steps and n < steps * max(4, members // copies)


def gram_terms(view: Domain, target: Array) -> dict[str, Array]:
    """The `gram` and `target_scores` of a `Distance`."""
    table: Any = view.vertex_table()
    return {"gram": matmul(table, table.T), "target_scores": matmul(table, target)}


def screening_pays(domain: Domain, p: float, steps: int, sharers: int) -> bool:
    """Whether to use a `ScreenedHull`, for `sharers` solves in ℓp on each copy of the domain.

    It saves reading from memory. So it is no help to points that fit in the cache, or to a batch
    that is large enough to share a tiled matrix product.
    """
    table = domain.vertex_table()
    if table is None:
        return False
    large = table.size >= _CACHE_NUMBERS and min(table.shape) >= _MIN_BLOCK
    return (
        large and p >= _MIN_SCREENED_P and steps >= _MIN_SCREENED_STEPS and sharers < _TILED_BATCH
    )


def crash_pays(method: Method, domain: Domain, options: Any) -> bool:
    """Whether a method that starts cold is Wolfe's on a table, with steps that are mostly launches.

    The crash keeps no history. It gathers each member's atoms, which must be few enough numbers.
    """
    table = domain.vertex_table()
    if table is None or type(method) is not Wolfe or Structure.of(domain).takes_masks:
        return False
    gathered = options.members * options.capacity * table.shape[1]
    pays = options.capacity >= _MIN_CRASH_SLOTS and gathered <= _LONG_SCAN_GPU
    return pays and not (expects_kernels() or options.history or options.progress)


def working_rows(method: Method, domain: Domain, options: Any) -> int:
    """How many rows of the domain's table to solve over at a time, or zero for all.

    A solve with few slots must fill each with the best row of all. One with a history or a
    progress bar must know the whole gap at every step.
    """
    table = domain.vertex_table()
    if table is None or not Traits.of(method).independent_atoms:
        return 0
    size = max(_ROWS_PER_COLUMN * table.shape[1], _MIN_BLOCK)
    # A batch that shares the table reads it once, but each member has a working set of its own.
    sharers = min(options.members // options.copies, _MAX_SHARING)
    pays = options.capacity > table.shape[1] and len(table) >= _MIN_REDUCTION * size * sharers
    return size * (pays and _working_set_pays(table.size, len(table), options))


def working_coordinates(
    method: Method, domain: Domain, like: Array, rows: int, options: Any
) -> int:
    """The same for coordinates, if the objective multiplies the point by matrices with `rows` rows.

    An answer seldom has more nonzeros than that.
    """
    size = max(min(3 * rows, like.size // 8), _MIN_BLOCK)
    if Traits.of(method).keeps_atoms or Structure.of(domain).on_coordinates(size) is None:
        return 0
    pays = like.size >= _MIN_REDUCTION * size * min(options.members, _MAX_SHARING)
    return size * (pays and _working_set_pays(rows * like.size, rows * size, options))


def _working_set_pays(scanned: int, stored: int, options: Any) -> bool:
    """Whether scanning so many numbers is most of a step, and working sets can store so many."""
    large = scanned >= (_LONG_SCAN_CPU if expects_kernels() else _LONG_SCAN_GPU)
    fits = options.members * stored * np.float32().itemsize <= _SCRATCH_BYTES
    return large and fits and not (options.history or options.progress or may_be_sharded())
