"""Bregman projections."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import noise
from jaxcara.core.checks import require_type
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import detach, divide, dot
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence, as_divergence
from jaxcara.domains.base import Domain, descent
from jaxcara.domains.oracle import with_point
from jaxcara.methods.common.base import Method
from jaxcara.methods.corrective import Corrective
from jaxcara.pipeline.certify import certify
from jaxcara.solvers.functions import Bregman, Objective, Target
from jaxcara.solvers.minimize import smooth_method
from jaxcara.solvers.smooth import solve


@on_any_mesh
def project(
    domain: Any,
    y: ArrayLike,
    *,
    divergence: Divergence | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: int = 10_000,
    max_atoms: int | None = None,
    init: Solution | ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """The point x of the domain with the least divergence D(x, y), by default ½‖x − y‖².

    If the domain has an exact projection and no `method` is named, that is used. It takes one
    step, keeps no atoms or history, and ignores the options. Otherwise the default method is
    `Corrective()`, and the options are those of `jc.minimize`. In a stream of nearby projections,
    pass each solution as the next one's `init`.

    An entry of y whose mirror image is −inf (that is −inf itself, or 0 under `KL`) is a mask. It
    gets exactly zero, and the status is `INFEASIBLE` if the domain does not allow that. Exact
    projections of vectors take masks. So do methods that keep atoms, on simplices, base polytopes,
    `Birkhoff` and `Paths`. Elsewhere a mask is `INVALID_INPUT`.

    Derivatives:
        `point` and `value` are differentiable in y, the domain's arrays and the divergence's, to
        any order. `point` moves within its face, so it is constant in y at a vertex. Where the
        face changes, the derivative is one-sided.

    Example:
        >>> y = jnp.array([1.0, 3.0, 0.0])
        >>> jc.project(jc.domains.Simplex(3), y, divergence=jc.divergences.KL()).point.round(4)
        Array([0.25, 0.75, 0.  ], dtype=float32)
    """
    domain, y = with_point(domain, "y", y)
    divergence = as_divergence(divergence, y)
    if method is None and domain.can_project(divergence):
        return _project_exactly(domain, y, divergence)
    is_default = method is None
    if not divergence.is_euclidean:
        method = smooth_method(method, domain, y)
    method = Corrective() if method is None else method
    require_type("method", method, Method, "jc.methods.AwayStep()")
    objective = _objective(y, divergence, method.keeps_atoms and domain.takes_masks)
    return solve(
        objective,
        domain,
        y,
        method=method,
        is_default=is_default,
        tol=tol,
        rtol=rtol,
        max_steps=max_steps,
        max_atoms=max_atoms,
        init=init,
        history=history,
        progress=progress,
    )


@functools.partial(jax.jit, static_argnums=2)
def _objective(y: Array, divergence: Divergence, takes_masks: bool) -> Objective:
    masked = divergence.mirror(y) == -jnp.inf if takes_masks else None
    if divergence.is_euclidean:
        return Target(None, y if masked is None else jnp.where(masked, 0, y), masked)
    return Bregman(divergence, y, masked)


@jax.jit
def _project_exactly(domain: Domain, y: Array, divergence: Divergence) -> Solution:
    theta = divergence.mirror(y)
    masked, bad = theta == -jnp.inf, ~(theta < jnp.inf)
    # Bad entries are replaced, so that they cannot reach gradients that a batch shares.
    point = domain.project(jnp.where(bad, -1, theta), divergence)
    safe = lambda x: jnp.where(masked | bad, 0.5, x)
    value = jnp.sum(divergence.terms(safe(point), safe(y)))

    x = detach(point)
    gap = _exact_gap(detach(domain), detach(divergence), x, detach(theta))

    # One reduction finds the worst fault of any entry. It is the main cost beside the projection.
    faults = jnp.where(bad | jnp.isnan(x), 2.0, jnp.where(masked & (x != 0), 1.0, 0.0))
    fault = jnp.max(faults, initial=0)
    invalid = ~domain.is_valid() | (fault == 2) & ~domain.is_empty()
    status = certify(valid=~invalid, solved=True)
    solution = Solution(point, value, gap, None, None, status, jnp.int32(1))
    return solution.voided(~invalid & ((fault == 1) | domain.is_empty()))


def _exact_gap(domain: Domain, divergence: Divergence, x: Array, theta: Array) -> Array:
    """The gap of a projection x of the point whose mirror image is θ."""
    masked, image = theta == -jnp.inf, divergence.mirror(divergence.interior(x))
    gradient = jnp.where(masked, -jnp.inf, image - theta)
    gradient = jnp.where(masked, jnp.max(gradient, initial=-jnp.inf), gradient)
    gap_of = lambda gradient: descent(domain, x, gradient, domain.best_atom(gradient))
    if divergence.is_euclidean:
        return jnp.maximum(gap_of(gradient), 0)
    # Where φ is steep, rounding x moves the gradient far off its tie with the others. A gradient
    # that is moved back by δ gives a bound too, at the cost of about δ²/φ''.
    flatness = divergence.flatness(x)
    level = divide(dot(flatness, gradient), jnp.sum(flatness))
    errors = jnp.where(masked, 0, noise(x) * jnp.abs(image))
    shifts = jnp.clip(level - gradient, -errors, errors)
    levelled = gap_of(gradient + shifts) + dot(flatness * shifts, shifts)
    return jnp.maximum(jnp.fmin(gap_of(gradient), levelled), 0)
