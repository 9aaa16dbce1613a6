"""Approximate Carathéodory: a point of a convex set as a combination of few vertices."""

from typing import Any

import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Structure
from jaxcara.core.checks import as_scalar, require_type
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.solution import Solution
from jaxcara.domains.oracle import with_point
from jaxcara.domains.trees import flattened
from jaxcara.formulations.approximation.kernel import pick_coreset
from jaxcara.formulations.approximation.stages import Request, approximate
from jaxcara.formulations.blocks.lotteries import approximate_by_lotteries
from jaxcara.formulations.long_rows import has_long_rows, through_gram
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.methods.corrective import Corrective
from jaxcara.pipeline.pytrees import flat_init, restored
from jaxcara.pipeline.start import as_start


@on_any_mesh
def caratheodory(
    domain: Any,
    target: Any,
    *,
    max_atoms: int,
    p: float = 2.0,
    tol: ArrayLike | None = None,
    method: Method | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
    init: Any = None,
) -> Solution:
    """Approximates `target` in ℓp by a convex combination of at most `max_atoms` vertices.

    Args:
        domain: A `Domain`, a matrix whose rows are the points, or a linear oracle. It may also be
            a pytree of stacked points, such as an ensemble of models, with a matching `target`.
        target: The point to approximate. If it lies outside the domain, the answer heads for the
            nearest point, and `value - gap > 0` proves that it is outside. It may be sparse. If it
            lies inside a domain that takes masks, no atom uses a coordinate where it is zero.
        max_atoms: The most vertices to use. With d + 1, the default method is exact to rounding,
            and on a hull to the rounding of each column.
        p: The norm, from 1 to `inf`. For those two the method picks its atoms by a smooth norm: ℓ2,
            or a large finite p. If it ends with atoms to spare, the answer is polished to the least
            norm that was asked for.
        tol: Stop once the error is at most this. The status is `INFEASIBLE` if the certificate
            rules that out. With `None`, spend all the atoms.
        method: `Corrective()` by default. `MirrorDescent()` is the paper's algorithm. On
            `Birkhoff`, `Transport` and `Paths`, `Corrective` starts from the bottleneck rule.
        max_steps: The most steps. By default, a method that averages its picks makes `max_atoms`
            of them when there is no `tol`, and otherwise the limit is 10·max_atoms + 1000.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.
        init: An earlier solution, or a point, to go on from. If it has too many atoms, the heaviest
            stay. If they leave the target's face, the solve starts afresh.

    Returns:
        A `Solution` whose `value` is ‖point − target‖ₚ, measured before `point` is rounded to
        coordinates that may be far from the origin. On a `KernelHull` it is the MMD. On a
        `MinkowskiSum`, `atoms` and `weights` have a row for each block, unless you name a method.

    Derivatives:
        `point`, `weights` and `value` are differentiable in the target and the domain's arrays,
        with the choice of atoms held fixed. The weights move so as to stay optimal over those
        atoms, except under `MirrorDescent`, `Restarted`, `Sampling` and a step schedule, where
        they are constant. If the answer is the nearest point of the whole domain, `point` moves
        within that point's face, except on a `MinkowskiSum`, where `jc.project` gives that
        derivative. At an error of zero, `value` has derivative zero.

    Example:
        >>> square = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        >>> solution = jc.caratheodory(square, jnp.array([0.25, 0.0]), max_atoms=3).check()
        >>> print(solution.atoms, solution.weights.round(4))
        [0 1 0] [0.75 0.25 0.  ]

    Reference:
        Mirrokni, Paes Leme, Vladu and Wong, "Tight Bounds for Approximate Carathéodory and
        Beyond".
    """
    pytree = flattened(domain, "target", target)
    if pytree is not None:
        domain = pytree[0]
        target = pytree[1].flatten("target", target)
        init = flat_init(init, *pytree)
    is_sparse = scipy.sparse.issparse(target) or hasattr(target, "n_sparse")
    domain, target = with_point(domain, "target", target.todense() if is_sparse else target)
    domain.require_oracle()
    tol = None if tol is None else as_scalar("tol", tol).astype(target.dtype)
    if method is None and (blocks := Structure.of(domain).blocks) and blocks.is_sum and not pytree:
        limits = max_atoms, p, max_steps
        return approximate_by_lotteries(
            domain, target, tol, init, *limits, history=history, progress=progress
        )
    is_default, method = method is None, Corrective() if method is None else method
    require_type("method", method, Method, "jc.methods.MirrorDescent()")
    if not (traits := Traits.of(method)).keeps_atoms:
        raise TypeError(
            f"`method` is {type(method).__name__}, which keeps no atoms. Use Corrective()."
        )
    method = traits.for_approximation()
    request = Request.read(domain, target, method, max_atoms, p, tol, max_steps, history, progress)
    solve = approximate
    if Structure.of(domain).embedding is not None:
        if request.p != 2:
            raise ValueError(
                f"`p` must be 2 where a kernel measures the distance, but is {request.p:g}."
            )
        method, solve = Traits.of(method).for_kernel(), pick_coreset

    def run(domain: Any, target: Array, init: Any) -> Solution:
        start = as_start(init, domain, target, method)
        return solve(domain, target, tol, method, start, request).among(domain.num_vertices)

    if is_default and request.p == 2 and has_long_rows(domain, init):
        tolerance = Tolerance.read(tol, None, target)
        solution = through_gram(
            run, domain, target, init, is_squared=False, tolerance=tolerance, solve_small=run
        )
    else:
        solution = run(domain, target, init)
    return solution if pytree is None else restored(solution, *pytree)
