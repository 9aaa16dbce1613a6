"""What the stages of smooth minimisation hand to each other."""

from typing import Any, Self

from jax import Array

from jaxcara.core.loop import Outcome
from jaxcara.core.module import static
from jaxcara.domains.base import Domain
from jaxcara.formulations.smooth.objectives import Objective
from jaxcara.iteration.problem import Problem, Tolerance
from jaxcara.pipeline.driver import Run
from jaxcara.pipeline.polish import Answer, Selection, polish
from jaxcara.pipeline.prepare import view_for


class SmoothRun(Run):
    """A run on a smooth problem.

    Attributes:
        entropic: Whether the objective suits the geometry of KL, if the domain does.
        offset: The user's objective, less the problem's. It is a constant.
        typical_gap: The size of the gap far from the answer.
        tolerance: The user's, in the problem's units.
        goal: The gap at which the polish may stop. It is the same, but zero on an open box.
        box_centre: The problem's.
        first_value: The value at a cold start, if there is a `box_centre`.
        is_default: Whether the user left the choice of method to the solver.
        may_be_polished: Whether a polish may follow the method, which is known before it runs.
        max_steps: The user's.
    """

    answer: Answer
    entropic: Array | None
    offset: Array
    typical_gap: Array
    tolerance: Tolerance | None
    goal: Tolerance | None
    box_centre: Array | None
    first_value: Any
    is_default: bool = static()
    may_be_polished: bool = static()
    max_steps: int = static()

    @property
    def corral(self) -> Any:
        """The method's memory, which may be the factor of the atoms, if no polish changes them."""
        return None if self.may_be_polished else self.outcome.state

    def for_derivative(self) -> Self:
        """The run without the arrays that its derivative never reads, as each one costs time."""
        answer, outcome = self.answer, Outcome(self.corral, None, None, None)  # type: ignore[arg-type]
        if self.tolerance is None:  # then it will not be polished again
            read = ("point", "predicted_gradient", "predicted_gap")
            unread = dict.fromkeys(set(answer.estimate._fields).difference(read))
            answer = answer._replace(estimate=answer.estimate._replace(**unread))  # type: ignore[arg-type]
        unread = dict.fromkeys(["validity", "offset", "typical_gap", "goal", "first_value"])
        return self.replace(answer=answer, outcome=outcome, **unread)

    def polished(self, objective: Objective, domain: Domain, selection: Selection) -> Self:
        """The run after the polish."""
        inputs = (objective, domain, self)
        answer = polish(_problem, inputs, domain, self.answer, self.goal, selection)
        return self.replace(answer=answer, may_be_polished=True)


def _problem(objective: Objective, domain: Domain, run: SmoothRun) -> Problem:
    """The problem that the method solved, built again."""
    view = view_for(domain, run.frame, run.answer.active is not None)
    problem = objective.problem(domain, view, run.frame, run.max_steps)
    return problem.replace(entropic=run.entropic, box_centre=run.box_centre)
