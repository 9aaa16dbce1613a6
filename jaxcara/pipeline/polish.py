"""Polish: the stage that takes a rough answer to the optimum, by the active-set Newton method.

Value and gap alone cannot tell a solved problem from one that is too ill-conditioned for a
first-order method. A Newton step on the answer's face can. The face that it starts from is

- that of the answer's atoms, if it has any;
- its support, on a simplex;
- otherwise the one that a projection reveals. If that does not lead to the optimum, the method
  starts again with the point as its only atom, and gathers vertices. Given a tolerance it goes
  straight to that, since the polish is then seldom needed and one attempt compiles faster.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Projection, Structure
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import UNLIMITED, any_in_batch, repeat, run_stage, when
from jaxcara.core.numerics import select
from jaxcara.core.status import RUNNING
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain
from jaxcara.iteration.estimate import Estimate
from jaxcara.iteration.problem import Problem, Tolerance
from jaxcara.methods.active_set_newton.atom_face import AtomFace, SimplexFace
from jaxcara.methods.active_set_newton.method import MINOR_STEPS, NewtonState, major_iteration
from jaxcara.methods.active_set_newton.projected_face import ProjectedFace
from jaxcara.methods.active_set_newton.working_face import MAX_PRODUCTS, WorkingFace
from jaxcara.pipeline.driver import stage

_PRODUCTS_PER_STEP = 10  # The polish may take this many Hessian products per step of `max_steps`.
_PROJECTED_STEPS = 24  # On the optimal face a few are enough, and otherwise atoms take over.
_MIN_ATOMS, _MAX_ATOMS = 8, 512  # The range of slots for a point that comes with no atoms.
_MAX_NUMBERS = 2**18  # The most numbers in those slots. A problem of low rank gets 16 times more.


class Answer(NamedTuple):
    """An estimate without its atom, and the point as a convex combination if one is kept."""

    estimate: Estimate
    active: ActiveSet | None

    @classmethod
    def of(cls, estimate: Estimate, active: ActiveSet | None = None) -> "Answer":
        return cls(estimate._replace(atom=None), active)

    def needs_polish(self, tolerance: Tolerance | None) -> Array:
        """Whether the gap is above both the tolerance and rounding."""
        estimate = self.estimate
        if tolerance is None:
            return ~estimate.is_nearly_optimal
        return ~estimate.is_optimal & ~(estimate.gap <= tolerance.allowance(estimate.value))

    def or_better(self, other: "Answer", wanted: Array) -> "Answer":
        """The other answer if `wanted` and better in gap, or in value, as gaps are not monotone."""
        old, new = self.estimate, other.estimate
        is_better = (new.gap < old.gap) | (new.value < old.value) | new.is_nearly_optimal
        return select(wanted & is_better & jnp.isfinite(new.value + new.gap), other, self)


class Selection(NamedTuple):
    """Whether this batch member gets the `first` attempt and `later` ones, and whether any does."""

    first: Array
    later: Array
    is_needed: Array

    @classmethod
    def of(cls, wanted: Array, first_only: Any = False) -> "Selection":
        return cls(wanted | first_only, wanted, any_in_batch(wanted | first_only))


Attempt = Callable[[Problem, Answer, Array, Tolerance | None], Answer]
"""Maps `(problem, start, wanted, tolerance)` to the answer at which Newton's method ends."""


def _attempts(domain: Domain, start: Answer, tolerance: Tolerance | None) -> tuple[Attempt, ...]:
    """The ways to polish an answer, in order. Each is for what the one before it leaves."""
    if start.active is not None:
        return (_on_atoms,)
    if Faces.of(domain).barycentric:
        return (_on_simplex,)
    if Structure.of(domain).spectrum:  # The vertices that fit in memory cannot span its faces.
        return (_on_projected_face,)
    if tolerance is not None or not Projection.of(domain, Euclidean()):
        return (_on_vertices,)
    return (_on_projected_face, _on_vertices)


def polish(
    build: Callable[..., Problem],
    inputs: tuple[Any, ...],
    domain: Domain,
    answer: Answer,
    tolerance: Tolerance | None,
    selection: Selection,
) -> Answer:
    """The answer after those attempts that any batch member needs. Each is a stage of its own.

    Args:
        build: Builds the problem from the `inputs`, within a stage.
        inputs: Some pytrees.
        domain: The problem's domain.
        answer: The rough answer.
        tolerance: A gap at which to stop early.
        selection: Which members are to be polished.
    """
    for attempt in _attempts(domain, answer, tolerance):
        run = functools.partial(
            _attempt, inputs, answer, tolerance, selection, how=attempt, build=build
        )
        answer, selection = run_stage(selection.is_needed, run, (answer, selection))
    return answer


@stage
def _attempt(
    inputs: Any, rough: Answer, tolerance: Any, selection: Selection, *, how: Attempt, build: Any
) -> tuple[Answer, Selection]:
    found = how(build(*inputs), rough, selection.first, tolerance)
    answer = rough.or_better(found, selection.first)
    return answer, Selection.of(selection.later & answer.needs_polish(tolerance))


def minimise_from(
    problem: Problem, start: Answer, wanted: Array, tolerance: Tolerance | None = None
) -> Answer:
    """Makes all the attempts that are needed, within one program. It means nothing if not `wanted`.

    The first is made even if the gap is down to rounding. Between near-duplicates that can be so
    on a face that is too large, which would give the wrong derivative.
    """
    first, *others = _attempts(problem.domain, start, tolerance)
    answer = first(problem, start, wanted, tolerance)
    for attempt in others:
        wanted &= answer.needs_polish(tolerance)
        found = when(wanted, functools.partial(attempt, problem, answer, wanted, tolerance), answer)
        answer = answer.or_better(found, wanted)
    return answer


def _on_atoms(
    problem: Problem, start: Answer, wanted: Array, tolerance: Tolerance | None
) -> Answer:
    last = _run(problem, AtomFace(start.active), wanted, tolerance)
    return Answer.of(last.estimate, last.face.active.packed())


def _on_simplex(
    problem: Problem, start: Answer, wanted: Array, tolerance: Tolerance | None
) -> Answer:
    face = SimplexFace(ActiveSet(None, start.estimate.point))
    return Answer.of(_run(problem, face, wanted, tolerance).estimate)


def _on_projected_face(
    problem: Problem, start: Answer, wanted: Array, tolerance: Tolerance | None
) -> Answer:
    # Only the next major iteration shows a new face, so each has one minor iteration.
    face = ProjectedFace.of(start.estimate)
    return Answer.of(_run(problem, face, wanted, tolerance, _PROJECTED_STEPS, 1).estimate)


def _on_vertices(
    problem: Problem, start: Answer, wanted: Array, tolerance: Tolerance | None
) -> Answer:
    """The point is the first atom. It leaves unless it is on the optimal face."""
    point, rank = start.estimate.point, problem.rank
    affordable = _MAX_NUMBERS * (16 if rank < point.size else 1) // max(point.size, 1)
    capacity = min(rank + 2, max(min(affordable, _MAX_ATOMS), _MIN_ATOMS))
    face = AtomFace(ActiveSet.of(point, capacity, point.dtype))
    problem = problem.replace(domain=_Vertices(problem.domain))
    return Answer.of(_run(problem, face, wanted, tolerance).estimate)


class _Vertices(Domain):
    """A domain whose atoms are written out as points, so that any point can serve as one."""

    domain: Domain

    def best_atom(self, direction: Array) -> Array:
        return self.domain.vertex(self.domain.best_atom(direction)).astype(direction.dtype)


def _run(
    problem: Problem,
    face: WorkingFace,
    wanted: Array,
    tolerance: Tolerance | None,
    max_steps: int = UNLIMITED,
    minor_steps: int = MINOR_STEPS,
) -> NewtonState:
    """Major iterations, until the method ends, meets the tolerance or has spent its products."""
    # A small `max_steps` counts as enough for one whole Newton step.
    budget = min(_PRODUCTS_PER_STEP * max(problem.max_steps, MAX_PRODUCTS), UNLIMITED)

    def unfinished(now: NewtonState) -> Array:
        goes_on = wanted & (now.status == RUNNING) & (now.step.products + now.iterations < budget)
        if tolerance is None:
            return goes_on
        return goes_on & ~(now.estimate.gap < tolerance.allowance(now.estimate.value) / 2)

    advance = lambda now, running: major_iteration(problem, now, running, minor_steps)
    return repeat(unfinished, advance, NewtonState.start(problem, face), max_steps)
