"""Disaggregate simplicial decomposition: Frank-Wolfe with a few columns for each block.

The domain is a product of blocks, or their sum. Each block holds its part as a convex combination
of a few points, called columns. So k columns in each of n blocks stand for the hull of kⁿ points.
A step is

    v ← each block's vertex for the gradient g at x          the gap is Σ ⟨g, part − v⟩
    add v to each block in which it is cheaper than all columns
    u ← weights that lower the quadratic model at x          (`master.py`)
    w ← w + t·(u − w), for a t ≤ 1 that lowers the objective

Reference:
    Larsson and Patriksson, "Simplicial Decomposition with Disaggregated Representation for the
    Traffic Assignment Problem". Lacoste-Julien, Jaggi, Schmidt and Pletscher, "Block-Coordinate
    Frank-Wolfe Optimization for Structural SVMs".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Blocks, Structure
from jaxcara.core.accuracy import half_digits, noise
from jaxcara.core.active_set import Noted
from jaxcara.core.batching import repeat
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import divide, epsilon
from jaxcara.core.stalling import Progress
from jaxcara.core.status import RUNNING, Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.methods.block_pairwise.columns import Columns
from jaxcara.methods.block_pairwise.master import Master, gram_matrices, solve_master

_PROBES = 4  # The number of random products from which the Hessian's row norms are estimated.
# The method stalls after this many steps without progress, plus a quarter of all the steps taken.
# Progress is a fall of the gap by a tenth, or a fall of the value by more than rounding.
_PATIENCE = 30
_FIRST_CHUNKS = 4  # The first master problem gets so many. Every fourth one then gets one more.
_MOST_BACKTRACKS = 30  # If the line search fails so often, the step has a length of zero.


class Certificate(NamedTuple):
    """A point, and what is known of its distance from the optimum.

    The parts have shape (blocks, dimension), and the other vectors (groups, dimension).

    Attributes:
        weights: The weights of the columns that make the point.
        parts: Each block's part of the point.
        point: The point.
        value: The objective there.
        gradient: Its gradient there.
        gap: The Frank-Wolfe gap.
        gradient_error: How much the point's rounding may have changed each entry of the gradient.
        gap_error: How much that may have added to the gap.
    """

    weights: Array
    parts: Array
    point: Array
    value: Array
    gradient: Array
    gap: Array
    gradient_error: Array
    gap_error: Array


class Iterate(NamedTuple):
    """The columns after a step, and the certificate of the point from which that step started."""

    columns: Columns
    certificate: Certificate
    first_gap: Array
    lipschitz: Array  # the master problem's L
    progress: Progress
    steps: Array
    status: Array


class BlockProblem(Module):
    """A smooth convex function on a domain of blocks. Each solver subclasses this with its goal.

    The method sees a point as a matrix, with a flat row for each of the blocks' groups.

    Attributes:
        domain: The domain.
        shape: The shape of its points.
    """

    domain: Domain
    shape: tuple[int, ...] = static()

    @property
    def blocks(self) -> Blocks:
        return Structure.of(self.domain).blocks.innermost()  # type: ignore[union-attr]

    def objective(self, point: Array) -> Array:
        raise NotImplementedError

    def is_solved(self, found: Certificate) -> Any:
        """Whether the goal is met. If it never is, the method runs until rounding stops it."""
        raise NotImplementedError

    def figures(self, found: Certificate) -> tuple[Array, Array]:
        """The value and the gap in the user's terms."""
        return found.value, found.gap

    def atom_for(self, block: Domain, direction: Array) -> Any:
        """What is recorded of a block's best vertex."""
        return block.best_atom(direction)

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        return jax.value_and_grad(lambda x: self.objective(x.reshape(self.shape)))(x)

    def oracle(self, direction: Array) -> tuple[Array, Any]:
        """The flat vertex of each block for a direction, and its atom."""

        def of_block(block: Domain, direction: Array) -> tuple[Array, Any]:
            atom = self.atom_for(block, direction)
            vertex = atom.atom if isinstance(atom, Noted) else block.vertex(atom)
            return vertex.astype(direction.dtype).ravel(), atom

        return self.blocks.map_direction(of_block, direction.reshape(self.shape))


def start(columns: Columns) -> Iterate:
    """The state before the first step, whose certificate is blank."""
    parts = jnp.zeros_like(columns.table.rows[:, 0])
    zeros, unknown = parts[: columns.table.groups], jnp.array(jnp.inf, parts.dtype)
    blank = Certificate(columns.weights, parts, zeros, unknown, zeros, unknown, zeros, unknown)
    progress, lipschitz = Progress.start(unknown, unknown), jnp.ones_like(unknown)
    return Iterate(columns, blank, unknown, lipschitz, progress, jnp.int32(0), jnp.int32(RUNNING))


def step(problem: BlockProblem, now: Iterate, running: Array) -> Iterate:
    """Certifies the present point, and moves on unless that ends the solve."""
    columns, found, master, errors = _examine(problem, now.columns.with_room(running))
    weights, progress = columns.weights, _progress(now.progress, found)
    gaps = jnp.sum(weights * master.costs, axis=1)
    # Rounding is the usual end if there is no tolerance. The caller judges whether that is SUCCESS.
    status = first_status(
        (~jnp.isfinite(found.value + found.gap), Status.INVALID_INPUT),
        (problem.is_solved(found), Status.SUCCESS),
        (jnp.all(gaps <= errors), Status.STALLED),
        (progress.is_slow(_PATIENCE + now.steps // 4), Status.STALLED),
    )
    goes_on = running & (status == RUNNING)

    # Early on, new vertices gain more than better weights do. So the master gets more time later.
    chunks = jnp.where(goes_on, _FIRST_CHUNKS + now.steps // 4, 0)
    better, lipschitz = solve_master(master, weights, now.lipschitz, errors, chunks)
    end = columns.table.combine(better)
    length = _step_length(problem, master, found, end, better - weights, goes_on)
    moved = (1 - length) * weights + length * better
    moved = jnp.where(goes_on, moved / jnp.sum(moved, axis=1, keepdims=True), weights)

    first_gap = jnp.where(now.steps == 0, found.gap, now.first_gap)
    columns = columns.replace(weights=moved)
    return Iterate(columns, found, first_gap, lipschitz, progress, now.steps + 1, status)


def _examine(problem: BlockProblem, columns: Columns) -> tuple[Columns, Certificate, Master, Array]:
    """Calls the oracles at the point that the columns make.

    Returns the columns with the new vertices, the point's certificate, the quadratic model there,
    and the rounding error of each block's gap.
    """
    weights, parts = columns.weights, columns.table.parts(columns.weights)
    held, x = weights > 0, jnp.sum(columns.table.grouped(parts), axis=1)
    (value, gradient), product = jax.linearize(problem.evaluate, x)
    hessian = lambda move: jnp.nan_to_num(product(move)[1], posinf=0, neginf=0)
    curvatures = hessian_row_norms(hessian, x)

    # Columns are measured from their block's new vertex, so that what they share with it cancels.
    # That vertex's own difference is zero, and so are its cost and its row of the Gram matrix.
    vertices, atoms = problem.oracle(gradient)
    columns, entered = columns.with_vertices(vertices, atoms)
    differences = columns.table.replace(rows=columns.table.rows - vertices[:, None])
    costs, sizes = differences.products(held, gradient), differences.sizes(weights)
    is_cheapest = jnp.all(~held | (costs > 0), axis=1, keepdims=True)
    grams = gram_matrices(differences, sizes, curvatures, held)
    master = Master(differences, hessian, costs, grams, held | (entered & is_cheapest))

    # A gap's rounding comes from the sum in each cost, and from the effect of x's rounding on g.
    gradient_error = noise(x) * curvatures * jnp.abs(x)
    error_from = lambda entries: jnp.sum(differences.grouped(sizes) * entries[:, None], axis=2)
    point_errors, sum_errors = error_from(gradient_error), error_from(noise(x) * jnp.abs(gradient))
    errors = epsilon(x) / noise(x) * (point_errors + sum_errors).ravel()  # with one ε for each term
    gap, gap_error = jnp.maximum(jnp.sum(weights * costs), 0), jnp.sum(point_errors)
    found = Certificate(weights, parts, x, value, gradient, gap, gradient_error, gap_error)
    return columns, found, master, errors


def _progress(before: Progress, found: Certificate) -> Progress:
    """Once the gap is small enough to accept, only halving it counts as progress."""
    value, gap, terms = found.value, found.gap, jnp.sum(jnp.abs(found.gradient * found.point))
    is_small = gap <= half_digits(gap) * jnp.minimum(terms, jnp.abs(value))
    return before.after(
        (gap, jnp.where(is_small, 0.5, 0.9) * gap),
        (jnp.where(is_small, jnp.inf, value), value - noise(value) * jnp.abs(value)),
    )


def hessian_row_norms(hessian: Callable[[Array], Array], x: Array) -> Array:
    """Estimates the norm of each row of the Hessian. If that is diagonal, this is its diagonal."""
    draws = jax.random.uniform(jax.random.key(0), (_PROBES, *x.shape), x.dtype, -1, 1)
    probes = draws + jnp.where(draws < 0, -1, 1)  # With signs alone, a row's entries could cancel.
    return jnp.sum(jnp.abs(jax.vmap(hessian)(probes)), axis=0) / jnp.sum(jnp.abs(probes), axis=0)


def _step_length(
    problem: BlockProblem,
    master: Master,
    start: Certificate,
    end: Array,
    change: Array,
    wanted: Array,
) -> Array:
    """A share of the way from the `start` to the `end`, at which the objective is lower.

    By convexity that holds while the slope is not positive. Near the optimum, slopes show this more
    accurately than values do. A slope of up to half the first one is allowed if the value agrees.
    """
    x, ceiling = start.point, start.value + noise(end) * jnp.abs(start.value)
    move, descent = master.differences.combine(change), -jnp.sum(master.costs * change)

    def backtrack(now: tuple[Array, Array], running: Array) -> tuple[Array, Array]:
        length, is_good = now
        value, gradient = problem.evaluate((1 - length) * x + length * end)
        terms = gradient * move
        slope, error = jnp.sum(terms), noise(x) * jnp.sum(jnp.abs(terms))
        allowed = jnp.where(value <= ceiling, jnp.abs(descent) / 2, 0)
        is_good |= jnp.isfinite(value + slope) & (slope <= allowed + error)
        # The secant's root is too short where the slope rises steeply, as it does near a barrier.
        shorter = length * jnp.clip(jnp.nan_to_num(divide(descent, descent + slope)), 0.3, 0.7)
        return jnp.where(is_good | ~running, length, shorter), is_good

    first = jnp.ones_like(descent), ~wanted
    length, is_good = repeat(lambda now: ~now[1], backtrack, first, _MOST_BACKTRACKS)
    return jnp.where(is_good, length, 0)
