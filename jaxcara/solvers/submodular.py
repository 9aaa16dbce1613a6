"""Submodular function minimisation."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcara.core.checks import as_size, require_type, working_dtype
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.solution import Solution
from jaxcara.domains.base_polytope import BasePolytope
from jaxcara.formulations.submodular.stages import Request, solve
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.methods.corrective import Corrective
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.sizing import default_capacity
from jaxcara.primitives.native import expects_kernels
from jaxcara.submodular.base import SetFunction

_DEFAULT_ATOMS = 256  # Beyond this, merging old atoms is faster than carrying more of them.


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
    If that leaves some elements undecided, it fixes the others and goes on at the scale of the
    rest. So hard constraints may be written as huge or infinite weights of a `Cut` or `Modular`.
    If no set meets the infinite ones, the status is `INFEASIBLE`.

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
        max_steps: The most steps. Each runs the greedy algorithm once, or on a GPU four times.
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
    if not Traits.of(method).keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which needs a projection. Use Corrective()."
        )
    if minimizer not in ("any", "minimal", "maximal"):
        raise ValueError(
            f"`minimizer` must be 'any', 'minimal' or 'maximal', but is {minimizer!r}."
        )
    value = jax.eval_shape(lambda f: f(jnp.zeros(f.size, bool)), f)
    like = jax.device_put(np.zeros(f.size, working_dtype(value.dtype.type(0))))
    options, capacity = Options.read(max_steps, history, progress), 1
    if max_atoms is not None:
        max_atoms = as_size("max_atoms", max_atoms, minimum=3)
    elif Traits.of(method).independent_atoms:
        max_atoms = _DEFAULT_ATOMS // (1 if expects_kernels() else 4)  # XLA reads free slots too.
    if Traits.of(method).reads_atoms:
        capacity = default_capacity(method, BasePolytope(f), like, options.max_steps, max_atoms)
    tolerance = Tolerance.read(tol, rtol, like)
    options = options._replace(capacity=capacity)
    return solve(f, Request(like, tolerance, method, minimizer, options))
