"""Differentiate: the stage that says how a minimiser moves on its face.

Everything here is traced only under differentiation, so a plain solve pays nothing for it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.module import Module
from jaxcara.core.numerics import detach, divide, epsilon, map_floats, select
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.gaps import descent
from jaxcara.domains.views import track, view_of
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.saddle import Saddle
from jaxcara.pipeline.faces import face_of, face_of_weights, spanning_atoms
from jaxcara.pipeline.minimiser import minimiser
from jaxcara.pipeline.multipliers import Equilibrium, image_rounding
from jaxcara.pipeline.newton_system import REACH
from jaxcara.pipeline.polished import Polished
from jaxcara.pipeline.tangents import on_tangents
from jaxcara.primitives.reductions import dot, largest

_DUAL_NOISE = 2.0**-12  # of the largest dual entry; a smaller entry may be taken for zero
_ROUNDS = 3  # of the method of multipliers. Each gains a third of the derivative's digits


def shared_frame(domain: Domain, frame: Frame) -> Frame:
    """A solve's frame. Found again from a table, it lets a batch go on sharing that table."""
    if domain.vertex_table() is not None and not domain.has_faces:
        frame = detach(domain).frame(jnp.zeros_like(frame.origin))
    return frame.usable()


def differentiate(
    domain: Domain,
    frame: Frame,
    objective: Any,
    answer: Polished,
    entropic: Array | None = None,
    corral: Any = None,
) -> tuple[Array, Array]:
    """The point and value of the minimiser over the domain, as functions of it and the objective.

    Args:
        domain: The domain, in its own coordinates.
        frame: The coordinates of everything else.
        objective: A callable pytree.
        answer: The minimiser.
        entropic: Whether to measure moves in the geometry of KL, if the domain allows that.
        corral: The factor of the answer's atoms, if it is known.
    """
    point, forecast = answer.point, answer.forecast
    if domain.has_faces:
        face = face_of(domain, frame, point, entropic)
        return minimiser(
            point, objective, face.replace(gradient=forecast.gradient, gap=forecast.gap)
        )
    assert answer.active is not None
    view = view_of(domain, frame)
    _, hessian = jax.linearize(jax.grad(detach(objective)), point)
    spanning = spanning_atoms(detach(view), answer.active, forecast.gradient, hessian)
    spanned = on_atoms(view, objective, *spanning, corral)[1:]
    if not domain.strictly_convex_parts:
        return spanned
    *slid, holds = on_tangents(domain, view, frame, objective, answer.active, forecast.gradient)
    return select(holds, tuple(slid), spanned)


def on_atoms(
    view: Domain,
    objective: Any,
    active: ActiveSet,
    free: Array,
    corral: Any = None,
    fits: Any = True,
) -> tuple[Array, Array, Array]:
    """The weights, point and value of the minimiser over the affine hull of the `free` atoms.

    A `corral` that still `fits` those atoms speeds up the solve.
    """
    atoms, face = track(view, active.atoms), face_of_weights(free)
    if isinstance(corral, Corral) and len(corral.members) <= len(free):
        fits &= jnp.all(jnp.pad(corral.members, (0, len(free) - len(corral.members))) == free)
        face = face.replace(precondition=Partial(_precondition, corral, fits))
    weights, value = minimiser(active.weights, Partial(_of_weights, objective, view, atoms), face)
    return weights, view.combine(atoms, weights), value


def _precondition(corral: Corral, fits: Array, products: Array) -> Array:
    size = len(corral.members)
    solved = jnp.pad(corral.project(products[:size]), (0, len(products) - size))
    return jnp.where(fits, solved, products)


def _of_weights(objective: Any, view: Domain, atoms: Any, weights: Array) -> Array:
    return objective(view.combine(atoms, weights))


def differentiate_saddle(
    domain: Domain, problem: Saddle, answer: Equilibrium, on_atoms: bool
) -> tuple[Array, Array, Array, Array]:
    """The unknown, point, value and dual point of a nonsmooth problem, as functions of its arrays.

    The pair is a fixed point of the method of multipliers, so this differentiates a few of its
    rounds. One is exact for a linear program. Otherwise each leaves a share O(1/σ) of the error.

    Args:
        domain: The domain, in its own coordinates.
        problem: The problem, on a view of the domain if the unknown is `on_atoms`.
        answer: Its solution.
        on_atoms: Whether the unknown is the weights of the atoms, or else the point.
    """
    fixed, (point, _, dual, _) = detach(problem), answer.bracket
    anchor = point
    if on_atoms:
        assert answer.active is not None
        unknown, face = answer.active.weights, face_of_weights(answer.active.occupied)
        place = Partial(_combined, problem.domain, track(problem.domain, answer.active.atoms))
    else:
        slope = fixed.slope(point, dual)
        gap = descent(fixed.domain, point, slope, fixed.domain.best_atom(slope))
        face = face_of(domain, problem.frame, point).replace(gradient=slope, gap=gap)
        if domain.has_flat_faces and domain.can_project(Euclidean()):
            anchor = _complementary(detach(domain), problem.frame, point, slope)
            face = face.replace(project=Partial(_anchored, face.project, anchor))
        unknown, place = point, Partial(jnp.asarray)

    # A large σ converges faster, but it magnifies rounding in the dual point and its derivative.
    image, size = fixed.image(point), largest(dual)
    errors = jnp.where(dual != 0, image_rounding(fixed, point), 0)
    scale = jnp.maximum(epsilon(point) ** (1 / 3) * largest(image), largest(errors) / _DUAL_NOISE)
    stiffness = divide(jnp.where(size > 0, size, 1), scale, 1)
    miss = dual - fixed.anywhere(dual + stiffness * image)

    def one_round(last: _Round, _: None) -> tuple[_Round, None]:
        smoothed = _Smoothed(problem, place, last.dual, stiffness, miss)
        moved, value = minimiser(unknown, smoothed, face)
        return _Round(moved, value, dual=smoothed.reply(problem.image(place(moved)))), None

    first = _Round(unknown, value=jnp.zeros_like(size), dual=dual)
    last, _ = lax.scan(one_round, first, length=_ROUNDS)
    # The caller may read the face from the point too.
    return last.unknown, place(last.unknown) + (anchor - point), last.value, last.dual


def _complementary(domain: Domain, frame: Frame, point: Array, slope: Array) -> Array:
    """The point after a long projected step, which shows its face better.

    A gap that is rounding can still leave a little weight where the reduced cost is clearly
    positive. The step removes that weight, and hardly moves along the optimal face.
    """
    landing = point - divide(REACH * largest(point), largest(slope)) * slope
    return frame.enter(domain.project(frame.leave(landing), Euclidean()))


def _anchored(project: Any, anchor: Array, y: Array, point: Array, gradient: Array) -> Array:
    return project(y, anchor, gradient)


class _Round(NamedTuple):
    unknown: Array
    value: Array
    dual: Array


class _Smoothed(Module):
    """The φ of `multipliers.py`, with the rounding `miss` of its reply put right."""

    problem: Saddle
    place: Any
    centre: Array
    stiffness: Array
    miss: Array

    def reply(self, image: Array) -> Array:
        return self.problem.anywhere(self.centre + self.stiffness * image) + self.miss

    def __call__(self, unknown: Array) -> Array:
        point = self.place(unknown)
        image = self.problem.image(point)
        return _envelope(self.reply(image), image) + self.problem.smooth(point)


@jax.custom_jvp
def _envelope(reply: Array, image: Array) -> Array:
    """⟨y, z⟩, where y is a best reply to z, so that its own change does not count."""
    return dot(reply, image)


_envelope.defjvps(None, lambda d_image, _, reply, image: dot(reply, d_image))


def _combined(view: Domain, atoms: Any, weights: Array) -> Array:
    return view.combine(atoms, weights)


def finite(tree: Any) -> Any:
    """Zeros the NaNs and infinities of an invalid batch member.

    Its answer is NaN anyway. Left in, they would reach the gradients of arrays that it shares
    with its neighbours, even through a cotangent of zero.
    """
    has_limits = lambda node: isinstance(node, Domain) and node.takes_infinities

    def cleaned(node: Any) -> Any:
        is_bad = jnp.isnan if has_limits(node) else lambda leaf: ~jnp.isfinite(leaf)
        return map_floats(lambda leaf: jnp.where(is_bad(leaf), 0, leaf), node)

    return jax.tree.map(cleaned, tree, is_leaf=has_limits)
