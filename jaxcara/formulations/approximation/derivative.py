"""The derivative of `caratheodory`, with the choice of atoms held fixed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces
from jaxcara.core.active_set import ActiveSet, Span
from jaxcara.core.batching import any_in_batch, may_be_true, when
from jaxcara.core.module import Module, static
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach, divide, dual_exponent
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.views import track, view_of
from jaxcara.formulations.approximation.problem import as_linear_program, finite_exponent
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.problem import Distance
from jaxcara.pipeline.differentiate.nonsmooth import differentiate_saddle
from jaxcara.pipeline.differentiate.smooth import differentiate, on_atoms
from jaxcara.pipeline.differentiate.spanning_atoms import spanning_atoms
from jaxcara.pipeline.driver import stage, without_derivative_if
from jaxcara.pipeline.multipliers import PrimalDualAnswer
from jaxcara.pipeline.polish import Answer
from jaxcara.primitives.reductions import norm, square


class Found(Module):
    """What the derivative needs to know about an answer, in the frame's coordinates.

    Attributes:
        direction: The gradient at the answer, up to a positive factor.
        corral: The method's memory, which may be the factor of the atoms.
        is_nan: Whether the answer is NaN.
        is_exact: Whether its error is rounding.
        is_nearest: Whether it is the nearest point of the whole domain, in a smooth norm. This is
            `None` if it is known that no batch member is.
        at_vertex: The same, for the solution of the linear program of p = 1 or ∞.
        span: Atoms that span the face of the nearest point, if they are needed.
    """

    frame: Frame
    active: ActiveSet
    direction: Array
    corral: Any
    is_nan: Array
    is_exact: Array
    is_nearest: Any
    at_vertex: Any
    p: float = static()
    max_atoms: int = static()
    optimises_weights: bool = static(default=True)
    span: Span | None = None


def refine(domain: Domain, target: Array, found: Found) -> Found:
    """Leaves out the cases that no batch member is in, and finds the face of a nearest point."""
    if not found.optimises_weights:
        return found
    any_nearest, any_at_vertex = _in_batch(found.is_nearest, found.at_vertex)
    if found.p == finite_exponent(found.p, target.size) or not may_be_true(any_at_vertex):
        found = found.replace(at_vertex=None)
    if not may_be_true(any_nearest):
        return found.replace(is_nearest=None)
    if not Faces.of(domain).needs_atoms:
        return found
    return found.replace(span=spanning_atoms(_posed, domain, target, found, corral=found.corral))


@stage
def _in_batch(*flags: Array) -> list[Array]:
    return list(map(any_in_batch, flags))


def _posed(domain: Domain, target: Array, found: Found) -> Any:
    """The domain, frame, objective, active set and gradient of an answer, free of NaNs."""
    domain, target, found = finite((domain, target, found))
    frame, active = found.frame.usable(), found.active
    loss = _Loss(frame.enter(target), found.is_exact, finite_exponent(found.p, target.size))
    residual = detach(view_of(domain, frame).combine(active.atoms, active.weights) - loss.target)
    length = jnp.where(found.is_exact, 0, norm(residual, loss.p))
    gradient = length * divide(found.direction, norm(found.direction, dual_exponent(loss.p)))
    return domain, frame, loss, active, gradient


def model(domain: Domain, target: Array, found: Found) -> dict[str, Array]:
    """The point, value and weights, as smooth functions of the input near an answer."""
    (domain, frame, loss, active, gradient), found = _posed(domain, target, found), finite(found)
    view, weights = view_of(domain, frame), active.weights

    # The value and the weights are those of the nearest point in the affine hull of the atoms.
    if found.optimises_weights:
        free = active.occupied | active.at(0)
        weights, point, _value = on_atoms(view, loss, active, free, found.corral)
    else:
        point = view.combine(track(view, active.atoms), weights)
    on_hull = point

    def on_whole_face() -> Array:
        problem = Distance(detach(view), frame, 0, detach(loss.target), p=loss.p)
        answer = Answer(Estimate.of(problem, detach(on_hull), 0 * frame.unit, gradient), active)
        return differentiate(domain, frame, loss, answer, found.span)[0]

    def on_vertex() -> tuple[Array, Array, Array]:
        program = as_linear_program(view, loss.target, found.p)
        bracket = detach(program).examine(detach(on_hull), found.direction)
        answer = PrimalDualAnswer.rough(bracket, active)
        span = Span(active, active.occupied)
        weights, vertex, _, _ = differentiate_saddle(domain, program, answer, span)
        return vertex, vertex, weights

    if found.optimises_weights and found.is_nearest is not None:
        point = when(found.is_nearest, on_whole_face, point)
    if found.optimises_weights and found.at_vertex is not None:
        point, on_hull, weights = when(found.at_vertex, on_vertex, (point, on_hull, weights))
    value = frame.unit * norm(jnp.where(found.is_exact, 0, on_hull - loss.target), found.p)
    weights = jnp.pad(weights, (0, found.max_atoms - len(weights)))
    return without_derivative_if(
        found.is_nan, point=frame.leave(point), value=value, weights=weights
    )


class _Loss(Module):
    """½‖x − target‖ₚ². At the target it has no Hessian unless p = 2, so there it uses p = 2."""

    target: Array
    is_exact: Array
    p: float = static()

    def __call__(self, point: Array) -> Array:
        residual = point - self.target
        if self.p == 2:
            return square(residual) / 2
        general = norm(jnp.where(self.is_exact, 1, residual), self.p) ** 2 / 2
        return jnp.where(self.is_exact, square(residual) / 2, general)
