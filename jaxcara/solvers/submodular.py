"""Submodular function minimisation."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import when, with_batch_sizes
from jaxcara.core.checks import as_size, require_type, working_dtype
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import static
from jaxcara.core.numerics import detach, epsilon
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, final_status
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.domains.views import view_of
from jaxcara.methods.common.base import Method, iterate
from jaxcara.methods.common.problem import Distance, Probe, Tolerance, Verdict
from jaxcara.methods.corrective import Corrective
from jaxcara.primitives.reductions import argmin, running_total, total
from jaxcara.primitives.sort import argsort, unsort
from jaxcara.solvers.driver import Options
from jaxcara.solvers.sizing import default_capacity, require_room
from jaxcara.submodular import SetFunction

_BUNDLE = 256  # atoms by default; merging old ones costs fewer steps than carrying more saves


@on_any_mesh
def minimize_submodular(
    f: SetFunction,
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    minimizer: Literal["any", "minimal", "maximal"] = "any",
    max_steps: int = 100_000,
    max_atoms: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Finds a set that minimises a submodular function.

    It heads for the point x of least norm in the base polytope, and takes the best level set of
    x. Every x there proves that the minimum is at least f(∅) + Σ min(xᵢ, 0).

    For a graph cut alone, a max-flow code is much faster. Use this for other functions, for
    sums that include them, and for batches inside JAX.

    Args:
        f: The function. Wrap your own in `jc.submodular.Function`.
        method: `Corrective()` by default, which here is the Fujishige-Wolfe algorithm.
            `MirrorDescent()` is that of Mirrokni et al., and needs only O(n) memory.
        tol: Stop once gap ≤ tol + rtol·|value|. If neither is given, an integer function is
            minimised exactly, and any other to within rounding.
        rtol: See `tol`.
        minimizer: The minimisers are closed under union and intersection. "minimal" and "maximal"
            go on until the set is proved to be the least or the greatest of them.
        max_steps: The most steps. Each runs the greedy algorithm once.
        max_atoms: The most vertices to hold. Beyond that, the default method merges them.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Returns:
        A `Solution` with no atoms, whose `point` is the set as a boolean mask. For an integer
        function the bound is rounded up, so a gap of zero proves the set optimal.

    Derivatives:
        `value` is differentiable in the function's arrays, with the set held fixed.

    Example:
        >>> f = jc.submodular.Cut([(0, 1), (1, 2)], [3, 1], [-5, 0, 2])
        >>> solution = jc.minimize_submodular(f)
        >>> print(solution.point, solution.value, solution.gap)
        [ True  True False] -4.0 0.0
    """
    require_type("f", f, SetFunction, "jc.submodular.Function(function, n)")
    method = Corrective() if method is None else method
    require_type("method", method, Method, "jc.methods.MirrorDescent()")
    if not method.keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which needs a projection. Use Corrective()."
        )
    if minimizer not in ("any", "minimal", "maximal"):
        raise ValueError(
            f"`minimizer` must be 'any', 'minimal' or 'maximal', but is {minimizer!r}."
        )
    value = jax.eval_shape(lambda f: f(jnp.zeros(f.size, bool)), f)
    like = jnp.zeros(f.size, working_dtype(value.dtype.type(0)))
    options, capacity = Options.read(max_steps, history, progress), 1
    if max_atoms is not None:
        max_atoms = as_size("max_atoms", max_atoms, minimum=3)
    elif method.independent_atoms:
        max_atoms = _BUNDLE
    if method.reads_atoms:
        capacity = default_capacity(method, BasePolytope(f), like, options.max_steps, max_atoms)
    tolerance = Tolerance.read(tol, rtol, like)
    return _minimize(f, like, tolerance, method, minimizer, options._replace(capacity=capacity))


class _LevelSets(Distance):
    """The question "is the best level set of x proved good enough?". The target is zero."""

    empty: Array  # f(∅)
    integer: Array
    tolerance: Tolerance | None
    minimizer: str = static()

    @property
    def needs_atoms(self) -> bool:
        return False

    def judge(self, probe: Probe) -> Verdict:
        # The margin lets the final certificate, which is computed afresh, agree with the loop.
        best = lambda: self.best_level_set(probe.gradient, probe.atom, margin=2.0, forgiven=32.0)[1]
        if self.minimizer != "any":
            return best()
        # The level set at zero needs no sort, and is the best one in the limit. The others are
        # worth a look only near the end.
        x, vertex = self._in_user_units(probe.gradient, probe.atom)
        value = total(jnp.where(x < 0, vertex, 0))
        verdict, _ = self._verdict(x, vertex, value, margin=2.0, forgiven=32.0)
        goal = self.integer + (self.tolerance.allowance(verdict.value) if self.tolerance else 0)
        return when(verdict.gap <= 24 * goal, best, verdict)

    def best_level_set(
        self, residual: Array, atom: Any, margin: float, forgiven: float
    ) -> tuple[Array, Verdict]:
        """The set and its verdict, where `atom` is the greedy vertex for the residual."""
        x, vertex = self._in_user_units(residual, atom)
        order = argsort(x)
        values = running_total(jnp.pad(vertex[order], (1, 0)))
        worse = values > values[argmin(values)] + 4 * self._rounding(vertex)
        length = len(x) - argmin(worse[::-1]) if self.minimizer == "maximal" else argmin(worse)
        (value, gap, solved), slack = self._verdict(x, vertex, values[length], margin, forgiven)
        # Leaving out an element with x < 0, or taking one with x > 0, costs a minimiser |x| of
        # the slack. So an element beyond the slack is in all the minimisers, or in none.
        padded = jnp.pad(x[order], 1, constant_values=(-jnp.inf, jnp.inf))
        if self.minimizer == "minimal":
            solved &= -padded[length] > slack
        elif self.minimizer == "maximal":
            solved &= padded[length + 1] > slack
        return unsort(order, jnp.arange(len(x)) < length), Verdict(value, gap, solved)

    def _in_user_units(self, residual: Array, atom: Any) -> tuple[Array, Array]:
        return self.frame.unit * residual, self.frame.leave(self.domain.vertex(atom))

    def _rounding(self, vertex: Array) -> Array:
        """The error in a sum of the vertex's entries. Moderate whole numbers have none."""
        error = epsilon(vertex) * total(jnp.abs(vertex))
        return jnp.where(self.integer & (error < 1), 0, error)

    def _verdict(
        self, x: Array, vertex: Array, value: Array, margin: float, forgiven: float
    ) -> tuple[Verdict, Array]:
        """The verdict on a set of this value, and its distance from the unrounded bound."""
        errors = epsilon(x) * (2 * jnp.abs(x) + jnp.abs(vertex) / 4)
        lower = total(jnp.minimum(x, 0) - margin * errors)
        slack = jnp.maximum(value - lower, 0)
        gap = jnp.where(self.integer, jnp.maximum(value - jnp.ceil(lower), 0), slack)
        value += self.empty
        if self.tolerance is None:
            return Verdict(value, gap, gap <= forgiven * self._rounding(vertex)), slack
        return Verdict(value, gap, gap <= self.tolerance.allowance(value)), slack


@functools.partial(jax.jit, static_argnums=(4, 5))
def _minimize(
    f: SetFunction, like: Array, tolerance: Any, method: Method, minimizer: str, options: Options
) -> Solution:
    def plan(f: SetFunction, own: Any, copies: int, members: int) -> Solution:
        require_room(method, BasePolytope(f), own[0], options.capacity, members)
        return _solve(f, *own, minimizer, options)

    solution = with_batch_sizes(plan, *detach((f, (like, tolerance, method))))
    return solution.replace(value=f.evaluate(solution.point).astype(like.dtype)).voided()


@functools.partial(jax.jit, static_argnums=(4, 5))
def _solve(
    f: SetFunction, like: Array, tolerance: Any, method: Method, minimizer: str, options: Options
) -> Solution:
    domain = BasePolytope(f)
    frame = domain.frame(like)
    view, empty = view_of(domain, frame, notes=False), f.evaluate(like > 0).astype(like.dtype)
    question = (empty, f.is_integer(), tolerance, minimizer)
    problem = _LevelSets(view, frame, options.max_steps, frame.enter(like), *question)
    valid = f.is_valid() & method.is_valid() & (tolerance is None or tolerance.is_valid())
    start = ActiveSet.of(view.best_atom(like), options.capacity, like.dtype)
    method = method.specialise(problem)
    state, stop, steps, log = iterate(method, problem, start, valid=valid, **options.watching)

    residual = state.probe.gradient
    if state.active is not None:
        residual = view.combine(state.active.atoms, state.active.weights) - problem.target
    # If it ended short of rounding level, half the digits will do.
    mask, (value, gap, solved) = problem.best_level_set(
        residual, view.best_atom(residual), margin=1.0, forgiven=epsilon(like) ** -0.5
    )
    status = final_status(valid & jnp.isfinite(value + gap), solved, stop)
    mask &= status != Status.INVALID_INPUT
    return Solution(mask, value, gap, None, None, status, steps, log)
