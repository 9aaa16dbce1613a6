"""Smooth convex minimisation over a domain."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Projection, Structure
from jaxcara.core.checks import is_concrete
from jaxcara.core.closure import Closure
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.nonfinite import finite_if, users_arrays_finite_if
from jaxcara.core.numerics import is_float
from jaxcara.core.solution import Solution
from jaxcara.divergences import Euclidean
from jaxcara.domains.oracle import with_example_point
from jaxcara.domains.trees import flattened
from jaxcara.formulations.blocks.minimisation import minimise_on_blocks
from jaxcara.formulations.low_rank.dense import minimise_at_low_rank
from jaxcara.formulations.polyhedral.stages import minimise_on_polyhedron
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.formulations.smooth.sparse_products import with_sparse_kernel
from jaxcara.formulations.smooth.stages import smooth_method, solve
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.pytrees import flat_init, point_of, restored
from jaxcara.solvers.project import project


@on_any_mesh
def minimize(
    fun: Callable[..., Any],
    domain: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_atoms: int | None = None,
    init: Any = None,
    history: bool = False,
    progress: bool = False,
    has_aux: bool = False,
) -> Solution:
    """Minimises a smooth convex function `fun(x, *args)` over a domain.

    `fun` is never evaluated outside the domain. It must be finite, with a finite gradient, at the
    starting point. Methods that keep atoms start at a vertex, so for a barrier or an entropy give
    them an interior `init`. A `Box` may have infinite bounds, unless you name such a method.

    Args:
        fun: A JAX function that returns a scalar.
        domain: A `Domain`, a matrix whose rows are points, a set function, or a linear oracle.
            It may also be a pytree of domains. Then `fun` takes a matching pytree, and so does
            `init`. A domain applies to each array below its place in that pytree.
        args: More arguments for `fun`.
        method: By default `SpectralGradient()` if the domain has an exact projection, and
            `Corrective()` if not. Name the latter to get atoms on any domain. On a `Polyhedron`
            the default is Newton's method, which always runs to rounding and gives the `dual`.
            On a `Stack`, a `MinkowskiSum` or `Flows`, the block method stands in for `Corrective`.
            On a large `NuclearBall` or `Spectraplex`, the steps are first taken at low rank.
        tol: Stop once gap ≤ tol + rtol·|value|. If neither is given, the answer is polished until
            it is settled, which means that a Newton step on its face finds nothing better.
        rtol: See `tol`.
        max_steps: The most steps.
        max_atoms: The size of the active set. When it is full, it is compressed if that leaves
            the point where it is, and otherwise the status is `MAX_ATOMS`. The block method keeps
            so many points for each block.
        init: An earlier solution, or a point, to start from.
        history: Whether to record the value, gap and support of every step.
        progress: Whether to show a progress bar. It needs tqdm.
        has_aux: Whether `fun` returns a pair, whose second part becomes the solution's `aux`.

    Derivatives:
        `point` and `value` are differentiable in `args`, in what `fun` closes over, and in the
        domain's arrays, as if the answer were exact. Time and memory do not grow with the number
        of steps. `point` moves within its face, so at a vertex only the domain moves it. Where
        the face changes, or the minimiser is not unique, there is no true derivative and the
        result is one-sided or arbitrary. `weights` and `gap` have derivative zero. On a
        `Polyhedron`, `dual` is differentiable too.

    Example:
        >>> fun = lambda x, y: jnp.sum(jnp.exp(x - y))
        >>> jc.minimize(fun, jc.domains.Simplex(3), (jnp.array([1.0, 1.0, -1.0]),)).point.round(3)
        Array([0.5, 0.5, 0. ], dtype=float32)
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, but is {fun!r}.")
    args = args if isinstance(args, tuple) else (args,)
    pytree = flattened(domain, "init", point_of(init))
    as_given = lambda x: x if pytree is None else pytree[1].unflatten(x)
    if pytree is not None:
        domain, init = pytree[0], flat_init(init, *pytree)
    leaves, treedef = jax.tree.flatten(args)
    if any(map(scipy.sparse.issparse, leaves)):
        raise TypeError(
            "`args` holds a SciPy sparse matrix, which JAX cannot compute with. "
            "Convert it with `jax.experimental.sparse.BCOO.from_scipy_sparse`."
        )
    # Arrays and floats become inputs of the compiled program. So do the other numbers that
    # `fun` computes with, but first it sees them as they are, in case they are sizes.
    arrays = {
        i: jnp.asarray(x) for i, x in enumerate(leaves) if is_float(x) or hasattr(x, "__array__")
    }
    domain, like = with_example_point(domain, init, arrays)

    def call(x: Array, arrays: dict[int, Array]) -> Any:
        given = jax.tree.unflatten(treedef, (dict(enumerate(leaves)) | arrays).values())
        return fun(as_given(x), *given)

    @functools.wraps(fun)
    def with_arrays(x: Array, arrays: dict[int, Array]) -> Array:
        result = call(x, arrays)
        if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("`fun` must return a pair (value, aux), since `has_aux` is true.")
        return result[0] if has_aux else result

    function = Closure(with_arrays, like, arrays, lifts_numbers=True)
    if getattr(function.result, "shape", None) != ():
        raise ValueError(f"`fun` must return a scalar, but returns {function.result}.")
    objective = Objective(with_sparse_kernel(function), arrays)
    structure = Structure.of(domain)
    read = lambda: (Tolerance.read(tol, rtol, like), Options.read(max_steps, history, progress))
    in_general = lambda init: solve(
        objective,
        domain,
        like,
        method=smooth_method(method, domain, like),
        is_default=method is None,
        tol=tol,
        rtol=rtol,
        max_steps=max_steps,
        max_atoms=max_atoms,
        init=init,
        history=history,
        progress=progress,
    )
    if method is None and structure.needs_newton and (polyhedron := structure.polyhedron(like)):
        tolerance, options = read()
        solution = minimise_on_polyhedron(objective, polyhedron, like, tolerance, init, options)
    elif method is None and structure.blocks and not Projection.of(domain, Euclidean()):
        tolerance, options = read()
        solution = minimise_on_blocks(
            project, objective, domain, like, tolerance, max_atoms, init, options
        )
    elif method is None and structure.spectrum:
        tolerance, options = read()
        solution = minimise_at_low_rank(
            in_general, objective, domain, like, tolerance, init, options
        )
    else:
        solution = in_general(init=init)
    if has_aux:
        solution = solution.replace(aux=_aux_at(solution, call, arrays))
    return solution if pytree is None else restored(solution, *pytree)


def _aux_at(solution: Solution, call: Callable[..., Any], arrays: dict[int, Array]) -> Any:
    """The second result of the user's function. For a failed member, its float arrays are NaN."""
    has_failed = jnp.isnan(solution.value)
    if is_concrete(has_failed) and not has_failed:
        return call(solution.point, {})[1]
    traced = None  # It keeps the leaves that are not arrays, which a `Closure` cannot return.

    def computed(x: Array) -> list[Array]:
        nonlocal traced
        traced = call(x, arrays)[1]
        return [leaf for leaf in jax.tree.leaves(traced) if isinstance(leaf, Array)]

    function = users_arrays_finite_if(has_failed, Closure(computed, solution.point))
    voided = lambda leaf: jnp.where(has_failed, jnp.nan, leaf) if is_float(leaf) else leaf
    results = map(voided, function(finite_if(has_failed, solution.point)))
    return jax.tree.map(lambda leaf: next(results) if isinstance(leaf, Array) else leaf, traced)
