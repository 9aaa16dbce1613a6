"""Zero-sum games, and balanced development, which is one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import most_digits, noise
from jaxcara.core.checks import as_floats, as_per_item
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.nonfinite import detached_unless
from jaxcara.core.numerics import detach, divide, far_offset, matmul
from jaxcara.core.operators import Matrix, Sparse, as_matrix
from jaxcara.core.solution import Solution
from jaxcara.domains.symmetric import Simplex
from jaxcara.iteration.problem import Tolerance
from jaxcara.objectives import MaxAffine
from jaxcara.pipeline.certify import stalled_unless
from jaxcara.primitives.reductions import all_finite
from jaxcara.solvers.nonsmooth import minimize_nonsmooth

_BINDING = 0.01  # A binding attribute is overserved by at most this share of the value.


class Game(NamedTuple):
    """Mixed strategies. `columns` pays at most `value`, and `rows` earns at least `value - gap`."""

    rows: Array
    columns: Array
    value: Array
    gap: Array
    solution: Solution


@on_any_mesh
def matrix_game(payoff: Any, **options: Any) -> Game:
    """Sparse, nearly optimal strategies for a zero-sum game.

    Args:
        payoff: A dense or sparse matrix of what the column player pays the row player.
        **options: `tol`, `method` and the other options of `jc.minimize_nonsmooth`.

    Example:
        >>> game = jc.problems.matrix_game([[3, 0], [0, 1]])
        >>> print(f"{game.rows[0]:.3f} {game.value:.3f}")
        0.250 0.750
    """
    payoff = as_matrix("payoff", payoff)
    if 0 in payoff.shape:
        raise ValueError(f"`payoff` has shape {payoff.shape}, so a player has no move.")
    payoff, offset = _without_offset(payoff)
    if options.get("rtol") is not None:  # `rtol` is relative to the value with its offset
        tolerance = Tolerance.of(options.get("tol"), options["rtol"], offset)
        options["tol"] = jnp.where(tolerance.is_valid(), tolerance.allowance(offset), -1)
    solution = minimize_nonsmooth(MaxAffine(payoff), Simplex(payoff.shape[1]), **options)
    log = solution.history and solution.history._replace(value=solution.history.value + offset)
    solution = solution.replace(value=solution.value + offset, history=log)
    return Game(solution.dual, solution.point, solution.value, solution.gap, solution)


@jax.jit
def _without_offset(payoff: Matrix) -> tuple[Matrix, Array]:
    """Splits off a large offset common to all payoffs, whose rounding would hide the rest."""
    if isinstance(payoff, Sparse):
        return payoff, jnp.zeros((), payoff.dtype)
    offset = far_offset(payoff)
    return payoff - offset, offset


class Development(NamedTuple):
    """How to spend a budget of one.

    Attributes:
        allocation: The share of the budget for each product.
        value: The least, over attributes, of the share of the requirement that this meets. Its
            reciprocal is the cost of meeting them all.
        binding: A mask of the attributes that limit the value.
        solution: The dual solution, whose `point` prices the attributes and whose `value` is an
            upper bound.
    """

    allocation: Array
    value: Array
    binding: Array
    solution: Solution


@on_any_mesh
def balanced_development(
    amounts: ArrayLike, requirements: ArrayLike, prices: ArrayLike = 1.0, **options: Any
) -> Development:
    """Spends a budget so that the worst-served attribute is served best.

    Args:
        amounts: A row for each product, with how much of each attribute one unit gives.
        requirements: The positive amount of each attribute that is needed.
        prices: The positive price of a unit of each product.
        **options: The options of `jc.minimize_nonsmooth`. By default `rtol` is 1e-5.

    Example:
        >>> plan = jc.problems.balanced_development([[2, 0, 9], [0, 1, 9]], [1, 1, 1])
        >>> print(f"{plan.allocation[0]:.3f}", plan.binding)
        0.333 [ True  True False]
    """
    amounts = as_floats("amounts", amounts, ndim=2)
    if amounts.size == 0:
        raise ValueError(f"`amounts` needs a product and an attribute, but is {amounts.shape}.")
    requirements = as_per_item("requirements", requirements, amounts.shape[1], "attribute")
    payoff = _payoff(amounts, requirements, as_per_item("prices", prices, len(amounts), "product"))
    options = ({} if "tol" in options else {"rtol": 1e-5}) | options
    tolerance = Tolerance.read(options.get("tol"), options.get("rtol"), payoff)
    game = _topped_up(matrix_game(_without_plentiful(payoff), **options), payoff, tolerance)
    served = matmul(game.rows, payoff)
    # An attribute with a price cannot be served much beyond the value: the gap bounds the product.
    binding = (game.columns > 0) & (served - game.value <= _BINDING * game.value)
    return Development(game.rows, jnp.min(served), binding, game.solution)


@jax.jit
def _payoff(*inputs: Array) -> Array:
    """The share of each requirement that a unit of money buys, if it is spent on each product."""

    def shares(amounts: Array, requirements: Array, prices: Array) -> Array:
        scale = jnp.outer(prices, requirements)
        return amounts / jnp.where((scale > 0) & (requirements > 0)[None], scale, jnp.nan)

    return detached_unless(all_finite, shares, *inputs)


@jax.jit
def _without_plentiful(payoff: Array) -> Array:
    """Counts an attribute as served if it is so cheap that it would only spoil the scaling."""
    best = detach(jnp.max(payoff, axis=0))
    ceiling = jnp.min(best)  # no plan has a greater value
    plentiful = (best * most_digits(best) > ceiling) & (best < jnp.inf) & (ceiling > 0)
    return jnp.where((plentiful & jnp.all(payoff >= 0, axis=0))[None], 2 * ceiling, payoff)


@jax.jit
def _topped_up(game: Game, payoff: Array, tolerance: Tolerance | None) -> Game:
    """The plan, with each attribute's shortfall bought from its cheapest source if that helps."""
    (rows, _, value, gap, solution), payoff = detach((game, payoff))
    served = matmul(rows, payoff)
    costs = divide(jnp.maximum(value - gap - served, 0), jnp.maximum(jnp.max(payoff, axis=0), 0))
    topped = rows.at[jnp.argmax(payoff, axis=0)].add(costs) / (1 + jnp.sum(costs))
    least = jnp.min(matmul(topped, payoff))
    helps = least > jnp.min(served) + noise(value) * jnp.abs(value)
    gap = jnp.maximum(gap, value - jnp.where(helps, least, jnp.min(served)))
    rows = jnp.where(helps, topped + (game.rows - rows), game.rows)

    holds = tolerance is None or gap <= tolerance.allowance(value) + noise(gap) * abs(value)
    solution = game.solution.replace(
        dual=rows, gap=gap, status=stalled_unless(holds, solution.status)
    )
    return game._replace(rows=rows, gap=gap, solution=solution)
