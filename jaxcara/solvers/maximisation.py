"""Submodular function maximisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcara.core.checks import (
    as_array,
    as_per_item,
    as_scalar,
    as_size,
    cast,
    require_type,
    working_dtype,
)
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import is_float
from jaxcara.domains import BasePolytope, Domain, Subsets, TruncatedPermutations
from jaxcara.formulations.maximisation.constraints import (
    Budget,
    Constraint,
    Count,
    MatroidConstraint,
)
from jaxcara.formulations.maximisation.stages import GreedySolution, maximise
from jaxcara.submodular import GraphicRank, MatroidRank, PartitionRank, SetFunction

_RANKS = (GraphicRank, MatroidRank, PartitionRank)


@on_any_mesh
def maximize_submodular(
    f: SetFunction, constraint: Any, *, costs: ArrayLike | None = None
) -> GreedySolution:
    """Picks a set of high value by the greedy algorithm, and bounds how much better any could be.

    It adds the element of greatest gain, or with `costs` of greatest gain per cost, until none fits
    or none has a positive gain. Ties go to the lowest index. With `costs`, it then takes the best
    single element instead, if that is worth more.

    The problem is NP-hard, so the set need not be optimal. `SUCCESS` means that the algorithm
    finished, and that no feasible set is worth more than `value + gap`. That holds whether or not
    `f` is monotone. The status is `INCONSISTENT` if a gain of your own function is seen to rise as
    the set grows, or if your `Matroid` is seen not to be one.

    Args:
        f: The function. Wrap your own in `jc.submodular.Function`.
        constraint: The most elements to pick, or with `costs`, the budget. It may also be a
            matroid: `Subsets`, `PartitionMatroid`, `SpanningTrees` or `Matroid`. Any subset of one
            of its vertices is then feasible.
        costs: A nonnegative cost for each element. Free elements are picked first, by their gains.
            An infinite cost rules an element out.

    Returns:
        A `Solution` whose `point` is the set as a boolean mask. It also has the `picks` in order,
        padded with −1, and their `gains`, padded with zeros. `steps` is the number of picks. The
        two arrays have a slot for each element, or at most k if `constraint` is a Python integer k
        or `Subsets`. Invalid input gives the empty set, with NaN for its value and gains.

    Derivatives:
        `value` is differentiable in the function's arrays, with the set held fixed. `gains` and
        `gap` have derivative zero.

    Example:
        >>> f = jc.submodular.Coverage([[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 1, 0]])
        >>> solution = jc.maximize_submodular(f, 2)
        >>> print(solution.picks, solution.gains, solution.value, solution.gap)
        [1 0] [3. 1.] 4.0 0.0
    """
    require_type("f", f, SetFunction, "jc.submodular.Function(function, n)")
    if f.size == 0:
        raise ValueError("`f` has no elements to pick from.")
    value = jax.eval_shape(lambda f: f.evaluate(jnp.zeros(f.size, bool)), f)
    dtype = jnp.dtype(working_dtype(value.dtype.type(0)))
    return maximise(f, _as_constraint(constraint, costs, f.size), dtype=dtype)


def _as_constraint(constraint: Any, costs: Any, n: int) -> Constraint:
    if not isinstance(constraint, Domain | SetFunction):
        if costs is not None:
            return _as_budget(constraint, costs, n)
        count = as_array("constraint", constraint, ndim=0)
        if is_float(count):
            raise TypeError(
                "`constraint` must be a whole number of elements, unless you give `costs`."
            )
        if isinstance(count, jax.Array):  # It may be traced, so make it a budget with unit costs.
            return _as_budget(count, np.float32(1), n)
        return Count(min(as_size("constraint", constraint, minimum=0), n), n)
    if costs is not None:
        raise TypeError("With `costs`, `constraint` must be a number, which is the budget.")
    rank: Any = constraint.function if isinstance(constraint, BasePolytope) else constraint
    is_uniform = isinstance(rank, Subsets) and not isinstance(rank, TruncatedPermutations)
    if not (is_uniform or isinstance(rank, _RANKS)):
        raise TypeError(
            f"`constraint` is a {type(constraint).__name__}, which is not a matroid. Use a number, "
            "`Subsets`, `PartitionMatroid`, `SpanningTrees` or `Matroid`."
        )
    if (size := rank.n if is_uniform else rank.size) != n:
        raise ValueError(f"`constraint` has {size} elements, but `f` has {n}.")
    return _as_constraint(rank.k, None, n) if is_uniform else MatroidConstraint(n, rank)


def _as_budget(budget: Any, costs: Any, n: int) -> Budget:
    floats = as_per_item("costs", costs, n, "element"), as_scalar("constraint", budget)
    dtype = working_dtype(floats)
    cost_remainders = jnp.broadcast_to(_remainders(as_array("costs", costs), dtype), (n,))
    budget_remainder = _remainders(as_array("constraint", budget), dtype)
    return Budget(n, *cast(floats, dtype), cost_remainders, budget_remainder)


def _remainders(numbers: Array | np.ndarray, dtype: DTypeLike) -> Array:
    """The rounding error n − float(n) of each whole number. It is zero up to 2²⁴ in float32."""
    if isinstance(numbers, np.ndarray):
        wide = numbers.astype(float)
        wide = np.where((wide == np.round(wide)) & (np.abs(wide) <= jnp.finfo(dtype).max), wide, 0)
        return jnp.asarray(wide - wide.astype(dtype), dtype)
    if is_float(numbers) or numbers.dtype.itemsize < 4:
        return jnp.zeros(numbers.shape, dtype)
    low = numbers % 256  # Without its low 8 bits, a 32-bit integer fits in a float32.
    high, nearest = (numbers - low).astype(float), numbers.astype(dtype).astype(float)
    return (high - nearest + low.astype(float)).astype(dtype)
