"""The derivative of `minimize` and `project`."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcara.capabilities import Faces
from jaxcara.core.nonfinite import finite
from jaxcara.domains.base import Domain
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.formulations.smooth.run import SmoothRun
from jaxcara.pipeline.differentiate.smooth import differentiate
from jaxcara.pipeline.differentiate.spanning_atoms import spanning_atoms
from jaxcara.pipeline.driver import stage, without_derivative_if
from jaxcara.pipeline.polish import Answer, Selection
from jaxcara.primitives.reductions import largest


def refine(objective: Objective, domain: Domain, found: tuple[SmoothRun, Array]) -> Any:
    """The exact minimiser, whether it is NaN, and atoms that span its face if they are needed."""
    run, is_nan = found
    if run.tolerance is not None:  # an answer that met a tolerance need not show the optimal face
        selection = _selection(run.answer, is_nan)
        run = run.replace(tolerance=None, goal=None).polished(objective, domain, selection)
    if run.answer.active is None or not Faces.of(domain).needs_atoms:
        return run, is_nan, None
    return run, is_nan, spanning_atoms(_posed, objective, domain, run, corral=run.corral)


@stage
def _selection(answer: Answer, is_nan: Array) -> Selection:
    return Selection.of(~is_nan & ~answer.estimate.is_optimal)


def model(objective: Objective, domain: Domain, refined: Any) -> dict[str, Array]:
    """The point and value, as smooth functions of the objective and the domain near an answer."""
    run, is_nan, span = finite(refined)
    domain, frame, function, active, gradient = _posed(objective, domain, refined[0])
    answer = Answer(run.answer.estimate._replace(predicted_gradient=gradient), active)
    point, value = differentiate(domain, frame, function, answer, span, run.entropic, run.corral)
    unit = jnp.where(is_nan, 0, objective.unit(frame))  # That of an invalid domain may overflow.
    point, value = frame.leave(point), unit * value
    return without_derivative_if(is_nan, point=point, value=value)


def _posed(objective: Objective, domain: Domain, run: SmoothRun) -> Any:
    """The domain, frame, objective, active set and gradient of a minimiser, free of NaNs."""
    objective, domain, run = finite((objective, domain, run))
    frame, gradient = run.frame.usable(), run.answer.estimate.predicted_gradient
    if objective.masked is not None:
        # A high enough price on the masked coordinates gives the same minimiser and face.
        steepest = largest(gradient)
        gradient = jnp.where(objective.masked, jnp.where(steepest > 0, 2 * steepest, 1), gradient)
    function = Partial(type(objective).framed, objective, frame)
    return domain, frame, function, run.answer.active, gradient
