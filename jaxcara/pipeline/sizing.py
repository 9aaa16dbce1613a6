"""How large a solve's buffers are, and whether they fit."""

import math
from typing import Any

import jax
from jax import Array

from jaxcara.core.blocks import may_be_sharded
from jaxcara.core.checks import as_size
from jaxcara.core.memory import require_memory
from jaxcara.core.numerics import matmul
from jaxcara.domains.base import Domain
from jaxcara.iteration.protocol import Method
from jaxcara.primitives.native import expects_kernels

_GRAM_BYTES = 2**28  # the most for a batch's Gram matrices, which only save time
_DEFAULT_BYTES = 2**29  # for one solve's atoms, so that a batch fits on a small GPU
_DEFAULT_FACTOR = 2048  # slots, since a factor takes their square
_ROWS_PER_COLUMN, _FEWEST = 40, 128  # in a working set
_FEWEST_SLOTS = 32  # by default, however large an atom is
_SHARING = 8  # the most that a batch gains from reading one table together
_NARROWING = 4  # how much smaller a working set must be, to pay for its rounds
_SCANNED_ON_CPU, _SCANNED_ON_GPU = 2**17, 2**23  # numbers whose scan outweighs the rest of a step
_WORKING_NUMBERS = 2**26  # the most in all the working sets of a batch
_CACHED, _PANEL = 2**19, 128  # numbers that fit in a cache, and the least side worth screening
_SCREENED_P, _SCREENED_STEPS = 6, 64  # from which screening repays its copy of the rows
_TILED = 16  # solves, from which one matrix product serves them better


def capacity_for(method: Method, domain: Domain, like: Array, *limits: int) -> int:
    """The number of slots in the active set: no more than the limits, or than could be used."""
    usable = [domain.num_vertices, like.size + 1 if method.independent_atoms else None]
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
    if not method.keeps_atoms:
        return 0
    if max_atoms is None:
        # Twice what any point needs, so that compressing a full set frees half of it.
        affordable = _DEFAULT_BYTES // active_set_bytes(method, domain, like, 1)
        limits = [2 * like.size + 2 + spare, max(affordable, _FEWEST_SLOTS), max_steps + 1]
        limits += [_DEFAULT_FACTOR] * method.independent_atoms
    else:
        limits = [as_size("max_atoms", max_atoms)]
    held = 0 if start is None or start.active is None else start.active.capacity
    return max(held, capacity_for(method, domain, like, *limits))


def active_set_bytes(method: Method, domain: Domain, like: Array, capacity: int) -> int:
    """The memory that one solve's atoms take, with their factor if the method keeps one."""
    atom = jax.eval_shape(lambda domain, like: domain.best_atom(like), domain, like)
    per_atom = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(atom))
    per_atom += like.dtype.itemsize * (1 + capacity * method.independent_atoms)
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
    each solve. A lone product waits on memory, which makes it about four times as dear.
    """
    table = domain.vertex_table()
    if table is None or not method.uses_gram:
        return False
    if method.independent_atoms and not expects_kernels():  # it needs a branch in every step
        return False
    n = len(table)
    fits = copies * n * n * like.dtype.itemsize <= _GRAM_BYTES or 2 * n <= like.size
    # A corrective step reads one row of length n for each atom, and mirror descent just one.
    cheaper_steps = not method.independent_atoms or 2 * steps <= like.size or n <= 2 * like.size
    return fits and cheaper_steps and n < steps * max(4, members // copies)


def gram_terms(view: Domain, target: Array, wanted: bool) -> dict[str, Array]:
    """The `gram` and `target_scores` of a `Distance`."""
    table = view.vertex_table() if wanted else None
    if table is None:
        return {}
    return {"gram": matmul(table, table.T), "target_scores": matmul(table, target)}


def screening_pays(domain: Domain, p: float, steps: int, sharers: int) -> bool:
    """Whether to use a `ScreenedHull`, for `sharers` solves in ℓp on each copy of the domain.

    It saves reading from memory. So it is no help to points that fit in the cache, or to a batch
    that is large enough to share a tiled matrix product.
    """
    table = domain.vertex_table()
    if table is None:
        return False
    large = table.size >= _CACHED and min(table.shape) >= _PANEL
    return large and p >= _SCREENED_P and steps >= _SCREENED_STEPS and sharers < _TILED


def working_rows(method: Method, domain: Domain, options: Any) -> int:
    """How many rows of the domain's table to solve over at a time, or zero for all.

    A solve with few slots must fill each with the best row of all. One that is watched must know
    the whole gap at every step.
    """
    table = domain.vertex_table()
    if table is None or not method.independent_atoms or options.capacity <= table.shape[1]:
        return 0
    size = max(_ROWS_PER_COLUMN * table.shape[1], _FEWEST)
    # A batch that shares the table reads it once, but each member has a working set of its own.
    pays = len(table) >= _NARROWING * size * min(options.members // options.copies, _SHARING)
    return size * (pays and _may_narrow(table.size, len(table), options))


def working_coordinates(
    method: Method, domain: Domain, like: Array, rows: int, options: Any
) -> int:
    """The same for coordinates, if the objective multiplies the point by matrices with `rows` rows.

    An answer seldom has more nonzeros than that.
    """
    size = max(min(3 * rows, like.size // 8), _FEWEST)
    if method.keeps_atoms or domain.on_coordinates(size) is None:
        return 0
    pays = like.size >= _NARROWING * size * min(options.members, _SHARING)
    return size * (pays and _may_narrow(rows * like.size, rows * size, options))


def _may_narrow(scanned: int, stored: int, options: Any) -> bool:
    """Whether scanning so many numbers is most of a step, and working sets can store so many."""
    large = scanned >= (_SCANNED_ON_CPU if expects_kernels() else _SCANNED_ON_GPU)
    fits = options.members * stored <= _WORKING_NUMBERS
    return large and fits and not (options.history or options.progress or may_be_sharded())
