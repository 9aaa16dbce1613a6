"""The derivative of a minimiser on a domain of blocks, whose face is made of the blocks' faces.

The columns need not span a block's face, and a merged one may hold a vertex from outside it. So the
face is found afresh from the block's part and the gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.capabilities import Blocks, Faces, Frame, Projection, Scaling, Structure
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.iteration.newton_system import Face
from jaxcara.methods.block_pairwise.method import hessian_row_norms
from jaxcara.pipeline.differentiate.minimiser import minimiser
from jaxcara.pipeline.driver import without_derivative_if
from jaxcara.primitives.span_solver import SpanSolver


class Optimum(NamedTuple):
    """A minimiser: the parts of the innermost blocks, the gradient, the gap, and if it failed."""

    parts: Array
    gradient: Array
    gap: Array
    has_failed: Array


@functools.cache  # A new function would be compiled again.
def model_with(project: Callable[..., Any]) -> Callable[..., dict[str, Array]]:
    """The point and value, as smooth functions of the objective and the domain near an answer."""

    def model(objective: Objective, domain: Domain, optimum: Optimum) -> dict[str, Array]:
        objective, domain, optimum = finite((objective, domain, optimum))
        function = Partial(type(objective).framed, objective, Frame.identity(optimum.gradient))
        if Faces.of(_blocks(domain).first()).directions:
            point, value = _on_spanned_faces(function, domain, optimum)
        else:
            point, value = _on_projected_faces(project, function, domain, optimum)
        return without_derivative_if(optimum.has_failed, point=point, value=value)

    return model


def _blocks(domain: Domain) -> Blocks:
    return Structure.of(domain).blocks.innermost()  # type: ignore[union-attr]


def _on_projected_faces(
    project: Callable[..., Any], function: Any, domain: Domain, optimum: Optimum
) -> tuple[Array, Array]:
    """The unknowns are the parts. The Jacobian of the projection at x − t·g spans each face.

    The size of the unknowns sets t. So a part is measured from its block's origin, or a far offset
    would make t long enough for the rounding error in g to carry it across the block.
    """
    blocks = _blocks(domain)
    origin_of = lambda block, part: Scaling.of(block).frame(part).origin
    origins = finite(_blocks(detach(domain)).map(origin_of, optimum.parts))

    def onto_blocks(domain: Domain, origins: Array, y: Array, *_: Array) -> Array:
        return _blocks(domain).map(lambda block, y: project(block, y).point, origins + y) - origins

    flat = Faces.of(blocks.first()).flat
    is_curved = not flat and Projection.of(blocks.first(), Euclidean()) is not None
    face = Face(
        Partial(onto_blocks, domain, origins),
        flat,
        gap=optimum.gap,
        is_curved=is_curved,
        turns=True,
    )
    of_parts = lambda function, origins, parts: function(blocks.join(origins + parts))
    parts, value = minimiser(optimum.parts - origins, Partial(of_parts, function, origins), face)
    return blocks.join(origins + parts), value


def _on_spanned_faces(function: Any, domain: Domain, optimum: Optimum) -> tuple[Array, Array]:
    """The unknown is the point, and each block gives directions that span its face.

    The domain's arrays shift the face as they move the oracle's vertex.
    """
    blocks, gradient = _blocks(detach(domain)), optimum.gradient
    point = blocks.join(optimum.parts)
    directions = blocks.map_direction(
        lambda block, g, part: Faces.of(block).directions(part, g),  # type: ignore[misc]
        gradient,
        optimum.parts,
    )
    span = Partial(_spanned, detach(domain), directions)
    hessian = jax.linearize(jax.grad(detach(function)), point)[1]
    finite_hessian = lambda v: jnp.nan_to_num(hessian(v), posinf=0, neginf=0)
    solver = SpanSolver.of(span, optimum.parts, hessian_row_norms(finite_hessian, point))

    def moved(domain: Domain, y: Array, _: Array, gradient: Array) -> Array:
        """Returns y, with the derivative of the oracle's vertex added to its own."""
        vertex = domain.vertex(domain.best_atom(gradient))
        return y + (vertex - detach(vertex))

    face = Face(Partial(moved, domain), True, gradient=gradient, solver=solver)
    return minimiser(point, function, face)


def _spanned(domain: Domain, directions: Any, coefficients: Array) -> Array:
    """A combination of all blocks' directions. Its coefficients are shaped like the parts."""
    blocks = _blocks(domain)
    return blocks.join(blocks.map(lambda _, along, row: along(row), directions, coefficients))
