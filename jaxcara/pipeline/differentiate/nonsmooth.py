"""The derivative of a nonsmooth problem's point, value and dual point.

The primal-dual pair is a fixed point of the method of multipliers, so this differentiates a few of
its rounds. One is exact for a linear program. Otherwise each multiplies the error by O(1/σ),
where σ is the penalty of the augmented Lagrangian.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.capabilities import Faces, Projection
from jaxcara.capabilities.projection import project_euclidean
from jaxcara.core.active_set import Span
from jaxcara.core.numerics import detach, divide, epsilon
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.gaps import descent
from jaxcara.domains.views import track
from jaxcara.iteration.augmented_lagrangian import AugmentedLagrangian
from jaxcara.iteration.newton_system import LONGEST_STEP, face_of
from jaxcara.iteration.saddle import Saddle
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.differentiate.smooth import face_of_weights
from jaxcara.pipeline.multipliers import PrimalDualAnswer
from jaxcara.primitives.reductions import largest

_MAX_DUAL_ERROR = 2.0**-12  # σ keeps the dual point's rounding below this share of its size.
_ROUNDS = 3  # σ is about ε^(−1/3), so this many rounds bring the error down to ε.


class _Round(NamedTuple):
    unknown: Array
    value: Array
    dual: Array


def differentiate_saddle(
    domain: Domain, problem: Saddle, answer: PrimalDualAnswer, span: Span | None
) -> tuple[Array, Array, Array, Array]:
    """The variable, point, value and dual point, as functions of the problem's arrays.

    Args:
        domain: The domain, in its own coordinates.
        problem: The problem, on a view of the domain if there is a `span`.
        answer: Its solution.
        span: Atoms that span its face, whose weights are then the variable. Otherwise the point is.
    """
    fixed, (point, _, dual, _) = detach(problem), answer.bracket
    anchor = point
    if span is not None:
        unknown, face = span.active.weights, face_of_weights(span.on_face)
        to_point = Partial(_combined, problem.domain, track(problem.domain, span.active.atoms))
    else:
        slope = fixed.slope(point, dual)
        gap = descent(fixed.domain, point, slope, fixed.domain.best_atom(slope))
        face = face_of(domain, problem.frame, point).replace(gradient=slope, gap=gap)
        if Faces.of(domain).flat and Projection.of(domain, Euclidean()):
            anchor = _complementary(detach(domain), problem.frame, point, slope)
            face = face.replace(project=Partial(_anchored, face.project, anchor))
        unknown, to_point = point, Partial(jnp.asarray)

    # A large σ converges faster, but it magnifies rounding in the dual point and its derivative.
    size, error = largest(dual), largest(jnp.where(dual != 0, fixed.image_rounding(point), 0))
    scale = epsilon(point) ** (1 / 3) * largest(fixed.image(point))
    penalty = divide(jnp.where(size > 0, size, 1), jnp.maximum(scale, error / _MAX_DUAL_ERROR), 1)
    smooth = AugmentedLagrangian.of(problem, dual, penalty)
    smooth = smooth.replace(correction=dual - detach(smooth).dual(point))

    def one_round(last: _Round, _: None) -> tuple[_Round, None]:
        now = smooth.replace(multipliers=last.dual)
        moved, value = minimiser(unknown, Partial(_composed, now, to_point), face)
        return _Round(moved, value, now.dual(to_point(moved))), None

    last, _ = lax.scan(one_round, _Round(unknown, jnp.zeros_like(size), dual), length=_ROUNDS)
    # The point is moved onto the face too, since an SVM reads its support vectors from it.
    return last.unknown, to_point(last.unknown) + (anchor - point), last.value, last.dual


def _complementary(domain: Domain, frame: Frame, point: Array, slope: Array) -> Array:
    """The point after a long projected step, which restores complementary slackness.

    A gap as small as rounding error can still leave a little weight where the reduced cost is
    clearly positive. The step removes that weight, and hardly moves along the optimal face.
    """
    beyond = point - divide(LONGEST_STEP * largest(point), largest(slope)) * slope
    return frame.enter(project_euclidean(domain, frame.leave(beyond)))


def _anchored(project: Any, anchor: Array, y: Array, point: Array, gradient: Array) -> Array:
    return project(y, anchor, gradient)


def _combined(view: Domain, atoms: Any, weights: Array) -> Array:
    return view.combine(atoms, weights)


def _composed(outer: Any, inner: Any, unknown: Array) -> Array:
    return outer(inner(unknown))
