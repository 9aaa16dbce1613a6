"""Bregman projections."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.capabilities import Projection, Structure
from jaxcara.core.accuracy import rounding
from jaxcara.core.checks import require_type
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.nonfinite import finite_if
from jaxcara.core.numerics import detach
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence, as_divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import with_point
from jaxcara.domains.trees import Tree, flattened
from jaxcara.formulations.blocks.minimisation import minimise_on_blocks
from jaxcara.formulations.blocks.separable import project_blocks
from jaxcara.formulations.flows.stages import is_flow_projection, project_flow
from jaxcara.formulations.long_rows import has_long_rows, through_gram
from jaxcara.formulations.polyhedral.stages import project_onto_polyhedron
from jaxcara.formulations.projection_target import BregmanTarget
from jaxcara.formulations.smooth.objectives import (
    Bregman,
    MirroredBregman,
    MirroredTarget,
    Objective,
    Target,
)
from jaxcara.formulations.smooth.stages import smooth_method, solve
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.methods.corrective import Corrective
from jaxcara.pipeline.certify import certify
from jaxcara.pipeline.driver import Options
from jaxcara.pipeline.pytrees import flat_init, project_leaves, restored
from jaxcara.primitives.reductions import norm


@on_any_mesh
def project(
    domain: Any,
    y: Any,
    *,
    divergence: Divergence | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_atoms: int | None = None,
    init: Any = None,
    history: bool = False,
    progress: bool = False,
    mirrored: bool = False,
) -> Solution:
    """The point x of the domain with the least divergence D(x, y), by default ½‖x − y‖².

    If no `method` is named, the domain decides how:

    - An exact projection takes one step, keeps no atoms or history, and ignores the options. That
      of a `Polyhedron` also gives the `dual`, and starts from the binding constraints of `init`.
    - `Birkhoff`, `Transport` and `PartialMatchings` are solved through their dual, in the Euclidean
      distance and in `KL`, and so is `Paths` in `KL`. That always runs to rounding, so `tol` only
      sets what counts as `SUCCESS`. The atoms are found when they are first read. Giving
      `max_atoms`, or an `init` that holds atoms, selects `Corrective()` instead.
    - Otherwise the method is `Corrective()`, and the options are those of `jc.minimize`.

    The domain may be a pytree of domains, and y a matching pytree. Each array is then projected by
    itself, unless a `method`, `max_atoms` or a `history` asks for one solve over them all.

    In a stream of nearby projections, pass each solution as the next one's `init`.

    If `mirrored` is true, `y` is the mirror image θ = φ'(y) of the point to project. Under `KL`
    that means logits, which cannot overflow as their exponentials would. `value` is then
    Σφ(x) − ⟨θ, x⟩, which is the divergence less a constant.

    An entry of y whose mirror image is −inf (that is −inf itself, or 0 under `KL`) is a mask. It
    gets exactly zero, and the status is `INFEASIBLE` if the domain does not allow that. Exact
    projections of vectors take masks. So do simplices, base polytopes, `Paths` and the domains of
    matchings, unless the method keeps no atoms. Elsewhere a mask is `INVALID_INPUT`.

    Derivatives:
        `point` and `value` are differentiable in y, the domain's arrays and the divergence's, to
        any order. `point` moves within its face, so it is constant in y at a vertex. Where the
        face changes, the derivative is one-sided.

    Example:
        >>> y = jnp.array([1.0, 3.0, 0.0])
        >>> jc.project(jc.domains.Simplex(3), y, divergence=jc.divergences.KL()).point.round(4)
        Array([0.25, 0.75, 0.  ], dtype=float32)
        >>> logits, kl = jnp.array([[500.0, 499.0], [0.0, 1.0]]), jc.divergences.KL()
        >>> plan = jc.project(jc.domains.Birkhoff(2), logits, divergence=kl, mirrored=True).point
        >>> print(f"{plan[0, 0]:.3f}")
        0.731
    """
    if (found := flattened(domain, "y", y)) is not None:
        shared = {"divergence": divergence, "mirrored": mirrored, "max_steps": max_steps}
        solver: Any = functools.partial(project, rtol=rtol, progress=progress, **shared)  # type: ignore[arg-type]
        flat, layout = found
        if isinstance(flat, Tree) and method is None and max_atoms is None and not history:
            return project_leaves(solver, flat, y, init, tol)
        rest = {"method": method, "tol": tol, "max_atoms": max_atoms, "history": history}
        solution = solver(flat, layout.flatten("y", y), init=flat_init(init, flat, layout), **rest)
        return restored(solution, flat, layout)
    domain, y = with_point(domain, "y", y)
    if Structure.of(domain).embedding is not None:
        raise TypeError("`domain` measures distances through a kernel. Use `jc.caratheodory`.")
    divergence = as_divergence(divergence, y)
    target = BregmanTarget(divergence, y, bool(mirrored))
    projection, blocks = Projection.of(domain, divergence), Structure.of(domain).blocks
    if method is None and blocks and blocks.is_sum:
        options = Options.read(max_steps, history, progress)
        problem = _objective(target, takes_masks=False), domain, y, Tolerance.read(tol, rtol, y)
        return minimise_on_blocks(project, *problem, max_atoms, init, options)
    if method is None and blocks and not history and not (projection and projection.is_formula):
        each = functools.partial(project, divergence=divergence, mirrored=mirrored)
        limits: Any = {"max_steps": max_steps, "max_atoms": max_atoms, "progress": progress}
        return project_blocks(functools.partial(each, **limits), blocks, y, init, tol, rtol)
    if method is None and projection:
        if not projection.is_formula and (polyhedron := Structure.of(domain).polyhedron(y)):
            return project_onto_polyhedron(polyhedron, target, init)
        return _project_exactly(domain, target)
    wants_atoms = max_atoms is not None or (isinstance(init, Solution) and init.holds_atoms)
    if method is None and not wants_atoms and is_flow_projection(domain, y, divergence):
        options = Options.read(max_steps, history, progress)
        tolerance = Tolerance.read(tol, rtol, y)
        return project_flow(domain, target, tolerance, init, options)
    is_default = method is None
    if not divergence.is_euclidean:
        method = smooth_method(method, domain, y)
    method = Corrective() if method is None else method
    require_type("method", method, Method, "jc.methods.AwayStep()")
    objective = _objective(
        target, Traits.of(method).keeps_atoms and Structure.of(domain).takes_masks
    )
    goal: Any = {"tol": tol, "rtol": rtol, "max_steps": max_steps, "max_atoms": max_atoms}
    reporting: Any = {"history": history, "progress": progress}
    run: Any = functools.partial(solve, method=method, is_default=is_default, **goal, **reporting)
    if is_default and divergence.is_euclidean and not mirrored and has_long_rows(domain, init):
        nearest = lambda hull, y, init, **goal: run(Target(None, y), hull, y, init=init, **goal)
        exactly = functools.partial(nearest, tol=None, rtol=None)
        tolerance = Tolerance.read(tol, rtol, y)
        return through_gram(
            nearest, domain, y, init, is_squared=True, tolerance=tolerance, solve_small=exactly
        )
    return run(objective, domain, y, init=init)


def _objective(target: BregmanTarget, takes_masks: bool) -> Objective:
    masked, unmasked = _split(target) if takes_masks else (None, target.given)
    if target.divergence.is_euclidean:
        return (MirroredTarget if target.mirrored else Target)(None, unmasked, masked)
    if target.mirrored:
        return MirroredBregman(target.divergence, unmasked, masked)
    return Bregman(target.divergence, target.given, masked)


@jax.jit
def _split(target: BregmanTarget) -> tuple[Array, Array]:
    """The mask, and the target with zeros there."""
    return target.masked, jnp.where(target.masked, 0, target.given)


@jax.jit
def _project_exactly(domain: Domain, target: BregmanTarget) -> Solution:
    is_valid, is_empty = domain.is_valid(), domain.is_empty()
    domain = finite_if(~is_valid, domain)
    theta, divergence = detach(target).theta, target.divergence
    masked, bad = theta == -jnp.inf, ~(theta < jnp.inf)
    # Bad entries are replaced, so that they cannot reach gradients that a batch shares.
    usable = jnp.where(bad, -1, target.made_valid().theta)
    point, gap = Projection.unchecked(domain).with_gap(usable, divergence)
    value, x = target(jnp.where(jnp.isnan(point), 0.5, point)), detach(point)

    # One reduction finds the worst fault of any entry. It is the main cost beside the projection.
    faults = jnp.where(bad | jnp.isnan(x), 2.0, jnp.where(masked & (x != 0), 1.0, 0.0))
    fault = jnp.max(faults, initial=0)
    invalid = ~is_valid | (fault == 2) & ~is_empty
    solved = Projection.unchecked(domain).is_formula or _is_rounding(
        gap, x, jnp.where(masked, 0, theta)
    )
    status = certify(valid=~invalid, solved=solved)
    solution = Solution(point, value, gap, None, None, status, jnp.int32(1))
    return solution.voided(~invalid & ((fault == 1) | is_empty))


def _is_rounding(gap: Array, x: Array, y: Array) -> Array:
    """Whether the gap of a Euclidean projection is no more than rounding x and y explains."""
    distance, error = norm(x - detach(y)), rounding(x) * (norm(x) + norm(detach(y)))
    return jnp.sqrt(gap) <= jnp.sqrt(error) * jnp.sqrt(distance + error)
