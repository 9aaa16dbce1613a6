"""Approximate Carathéodory on a Minkowski sum, with a lottery over a few vertices of each block.

The block method adds no vertex to a block whose slots are full. With very few slots, equal blocks
would all fill them with the same vertices. So it first runs with more slots. Then each block in
turn keeps the few vertices that best cancel the error so far, and the method runs again from those.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.capabilities import Frame, Structure
from jaxcara.core.accuracy import half_digits, jitter, most_digits, noise
from jaxcara.core.active_set import ActiveSet, Noted
from jaxcara.core.checks import as_constant, as_size, cast
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.module import static
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import apply_times, divide, dual_exponent, power_of_two, select
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, first_status
from jaxcara.domains.base import Domain
from jaxcara.domains.views import DenseView, track
from jaxcara.formulations.blocks.run import BlockMemory, BlockSolution, run_blocks
from jaxcara.iteration.newton_system import Face
from jaxcara.methods.block_pairwise.columns import Columns
from jaxcara.methods.block_pairwise.method import BlockProblem, Certificate
from jaxcara.pipeline.certify import Validity, contradicts
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.differentiate.smooth import face_of_weights
from jaxcara.pipeline.driver import Options, stage, without_derivative_if
from jaxcara.pipeline.start import fingerprint
from jaxcara.primitives.reductions import all_finite, dot, largest, norm
from jaxcara.primitives.sort import top_indices

_MAX_STEPS = 1000  # The default.
_FIRST_RUN_SLOTS = 32  # The first run has the d + 1 slots of Carathéodory's theorem, up to so many.


class _Approximation(BlockProblem):
    """The objective ½‖(x − target)/unit‖², in a smooth norm that stands for ℓp."""

    target: Array
    unit: Array
    tol: Array | None
    p: float = static()

    @property
    def blocks(self) -> Any:
        """The user gets the atoms of the outer blocks, so nested ones are not taken apart."""
        return Structure.of(self.domain).blocks

    def objective(self, x: Array) -> Array:
        # In d dimensions, ℓ2 is within a factor of √d of ℓ1, and this ℓq within √e of ℓ∞.
        q = {1: 2, math.inf: max(2, 2 * math.log(x.size))}.get(self.p, self.p)
        residual = (x - self.target) / self.unit
        return jnp.sum(residual**2) / 2 if q == 2 else norm(residual, q) ** 2 / 2

    def atom_for(self, block: Domain, direction: Array) -> Any:
        """A vertex notes its direction, from which the oracle can give its derivative."""
        atom = block.best_atom(direction)
        return atom if block.has_compact_atoms else Noted(atom, direction)

    def figures(self, found: Certificate) -> tuple[Array, Array]:
        """The error and its gap.

        For any g, the error is at least the least ⟨g, v − target⟩ over the dual norm of g.
        """
        residual, g = found.point.ravel() - self.target.ravel(), found.gradient.ravel()
        error, dual_norm = norm(residual, self.p), norm(g, dual_exponent(self.p))
        lower = divide(dot(g, residual) - found.gap, dual_norm) - noise(g) * self.size(found)
        return error, error - jnp.clip(lower, 0, error)

    def size(self, found: Certificate) -> Array:
        """The size of the terms that make up the residual, which sets its rounding error."""
        return norm(jnp.sum(jnp.abs(found.parts), axis=0), self.p) + norm(self.target, self.p)

    def is_solved(self, found: Certificate) -> Any:
        return self.tol is not None and self.figures(found)[0] <= self.tol


def approximate_by_lotteries(
    domain: Domain,
    target: Array,
    tol: Array | None,
    init: Any,
    max_atoms: Any,
    p: Any,
    max_steps: Any,
    **reporting: Any,
) -> Solution:
    """The solution of `jc.caratheodory`, whose atoms and weights have a row for each block."""
    options = Options.read(_MAX_STEPS if max_steps is None else max_steps, **reporting)
    options, p = options._replace(capacity=as_size("max_atoms", max_atoms)), as_constant("p", p, 1)
    blocks: Any = Structure.of(domain).blocks
    memory: Any = getattr(init, "memory", None)
    fits = isinstance(memory, BlockMemory) and memory.columns.atoms is not None
    fits = fits and memory.columns.table.rows.shape == (blocks.count, options.capacity, target.size)
    solve = functools.partial(_solve, options=options, p=p)
    start = cast(memory, target.dtype) if fits else None
    solution = solve_differentiably(solve, _model, (domain, target), tol, start)
    return solution.among(blocks.first().num_vertices)


@stage
def _solve(
    domain: Domain, target: Array, tol: Array | None, start: Any, *, options: Options, p: float
) -> tuple[Solution, Any]:
    problem = _Approximation(domain, target.shape, target, jnp.ones((), target.dtype), tol, p)
    blocks, slots = problem.blocks, options.capacity
    vertices, atoms = problem.oracle(-target)
    error = largest(jnp.sum(vertices, axis=0) - target.ravel())
    problem = problem.replace(unit=power_of_two(error))
    is_valid = all_finite(target) & (tol is None or tol >= 0)
    validity = Validity.of(domain, is_valid, None, data=target)

    needed = min(target.size + 1, blocks.first().num_vertices or target.size + 1)
    first_slots = max(slots, min(needed, _FIRST_RUN_SLOTS))
    is_warm = jnp.array(False) if start is None else start.fingerprint == fingerprint(domain)
    columns, past = Columns.of(vertices, atoms, first_slots, 1), None
    if slots < first_slots:
        last, _, steps, log = run_blocks(problem, columns, validity.can_run & ~is_warm, options)
        columns = _thinned(last.columns, slots)
        past = jnp.minimum(steps, options.max_steps - 1), log
    if start is not None:
        columns = select(is_warm, start.columns, columns)
    last, stop, steps, log = run_blocks(problem, columns, validity.can_run, options, past)

    found, columns = last.certificate, last.columns
    (value, gap), point = problem.figures(found), found.point.reshape(target.shape)
    lotteries = jax.vmap(ActiveSet.packed)(ActiveSet(columns.atoms, columns.weights))
    atoms = lotteries.atoms.atom if isinstance(lotteries.atoms, Noted) else lotteries.atoms
    is_full = jnp.any(jnp.all(columns.weights > 0, axis=1)) & (slots < needed)
    # Given no tolerance, SUCCESS means that no point is nearer, or that the method stalled while
    # some block had no free slot.
    is_nearest = gap <= most_digits(gap) * problem.size(found) + half_digits(gap) * value
    solved = ((stop == Status.STALLED) & is_full | is_nearest) if tol is None else value <= tol
    lacks_atoms = (stop == Status.STALLED) & is_full & ~is_nearest
    stop = first_status((lacks_atoms, Status.MAX_ATOMS), otherwise=stop)
    gradient, parts = found.gradient.reshape(target.shape), found.parts.reshape(-1, *target.shape)
    memory = BlockMemory(columns, gradient, fingerprint(domain))
    solution = BlockSolution(
        point, value, gap, atoms, lotteries.weights, stop, steps, log, memory, parts=parts
    )
    solution = validity.certified(
        solution,
        solved=solved,
        infeasible=tol is not None and value - gap > tol,
        inconsistent=contradicts(domain, gradient, point),
    )
    without_arrays = problem.replace(domain=None, target=None)  # The derivative supplies its own.
    return solution, (without_arrays, lotteries, jnp.isnan(solution.value))


def _thinned(columns: Columns, slots: int) -> Columns:
    """Columns in fewer slots, with nearly the same sum.

    A block with too many vertices picks among them `slots` times, and each pick gets an equal
    weight. It is the vertex that leaves the least error in the sum so far.
    """

    def round_block(error: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, weights = block
        changes = (rows - jnp.sum(weights[:, None] * rows, axis=0)[None]) / slots

        def pick(now: tuple[Array, Array]) -> tuple[Array, Array]:
            error, picked = now
            squares = jnp.sum(((error[None] + changes) / unit) ** 2, axis=1)
            best = jnp.argmin(jnp.where(weights > 0, squares, jnp.inf))
            return error + changes[best], picked.at[best].add(1 / slots)

        rounded = apply_times(pick, (error, jnp.zeros_like(weights)), slots)
        return select(jnp.sum(weights > 0) > slots, rounded, (error, weights))

    rows = columns.table.rows
    unit = power_of_two(largest(rows))
    _, weights = lax.scan(round_block, jnp.zeros_like(rows[0, 0]), (rows, columns.weights))
    kept = top_indices(weights, slots)
    take = jax.vmap(lambda leaf, kept: leaf[kept])
    return jax.tree.map(lambda leaf: take(leaf, kept), columns.replace(weights=weights))


def _model(domain: Domain, target: Array, found: Any) -> dict[str, Array]:
    """The weights stay optimal over their atoms, which move with the domain's arrays."""
    (problem, lotteries, is_nan), (domain, target) = finite(found), finite((domain, target))
    problem = problem.replace(domain=domain, target=target)

    def vertices_of(block: Domain, atoms: Any) -> Array:
        if not isinstance(atoms, Noted):
            return jax.vmap(block.vertex)(atoms).astype(target.dtype)
        return track(DenseView(block, Frame.identity(target), True), atoms).atom

    def onto_weights(free: Array, y: Array, weights: Array, gradient: Array) -> Array:
        project = lambda free, *rows: face_of_weights(free).project(*rows)
        return jax.vmap(project)(free, y, weights, gradient)

    combine = lambda vertices, weights: jnp.tensordot(weights, vertices, 2)
    vertices = problem.blocks.map(vertices_of, lotteries.atoms)
    sizes = combine(jnp.abs(vertices), lotteries.weights) + jnp.abs(target)
    is_exact = norm(combine(vertices, lotteries.weights) - target) <= jitter(target) * norm(sizes)

    def of_weights(
        problem: _Approximation, vertices: Array, is_exact: Array, weights: Array
    ) -> Array:
        """At the target, only the Euclidean norm's square has a Hessian."""
        x = combine(vertices, weights)
        general = problem.objective(jnp.where(is_exact, problem.target + problem.unit, x))
        return jnp.where(is_exact, problem.replace(p=2).objective(x), general)

    face = Face(Partial(onto_weights, lotteries.weights > 0), flat=True)
    weights, _ = minimiser(
        lotteries.weights, Partial(of_weights, problem, vertices, is_exact), face
    )
    point = combine(vertices, weights)
    value = norm(jnp.where(is_exact, 0, point - target), problem.p)
    return without_derivative_if(is_nan, point=point, weights=weights, value=value)
