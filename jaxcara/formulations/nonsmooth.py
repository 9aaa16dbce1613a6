"""The stages of nonsmooth minimisation."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Projection, Scaling
from jaxcara.core.accuracy import half_digits, most_digits, noise
from jaxcara.core.active_set import ActiveSet, Span
from jaxcara.core.batching import any_in_batch, may_be_true, run_stage
from jaxcara.core.checks import as_size, require_type
from jaxcara.core.implicit import solve_differentiably
from jaxcara.core.loop import Outcome
from jaxcara.core.module import static
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach, divide, epsilon
from jaxcara.core.solution import Solution
from jaxcara.core.status import has_ended
from jaxcara.divergences import Euclidean
from jaxcara.domains.base import Domain, Frame
from jaxcara.domains.gaps import descent
from jaxcara.iteration.augmented_lagrangian import AugmentedLagrangian
from jaxcara.iteration.iterate import iterate
from jaxcara.iteration.problem import Tolerance
from jaxcara.iteration.protocol import Method, Traits
from jaxcara.iteration.saddle import Saddle
from jaxcara.methods.conditional_subgradient import ConditionalSubgradient
from jaxcara.methods.primal_dual import PrimalDual
from jaxcara.objectives import Objective, zero_weights_apart
from jaxcara.pipeline.certify import Validity, contains, contradicts
from jaxcara.pipeline.compression import specialised
from jaxcara.pipeline.differentiate.nonsmooth import differentiate_saddle
from jaxcara.pipeline.differentiate.spanning_atoms import spanning_atoms
from jaxcara.pipeline.driver import Options, Run, for_batch, stage, without_derivative_if
from jaxcara.pipeline.multipliers import PrimalDualAnswer, polish_saddle
from jaxcara.pipeline.prepare import view_for
from jaxcara.pipeline.sizing import default_capacity
from jaxcara.pipeline.start import cold_start, remember
from jaxcara.primitives.reductions import dot, largest

_DEFAULT_ATOMS = 4096  # The methods for these problems never drop an atom.
_ROUGH_GAP = 1e-3  # A method with atoms stops for the polish at this share of its first gap.


def solve(
    objective: Objective,
    domain: Domain,
    like: Array,
    method: Method | None,
    tolerance: Tolerance | None,
    options: Options,
    max_atoms: int | None,
) -> Solution:
    """Picks or checks the method, sizes its active set, and solves."""
    options, method = chosen(options, domain, like, method, max_atoms)
    objective = objective.prepared(like)
    if Scaling.of(domain).fixed_sum:
        objective = _centred(objective, domain, like)
    inputs, run = (objective, domain), functools.partial(stages, options)
    solution = solve_differentiably(run, _model, inputs, like, method, tolerance, refine=refine)
    return solution.among(domain.num_vertices)


def chosen(
    options: Options, domain: Domain, like: Array, method: Method | None, max_atoms: int | None
) -> tuple[Options, Method]:
    """The method, and the options with its number of slots."""
    domain.require_oracle()
    options = options._replace(stops_if_slow=method is None)
    if method is None:
        method = PrimalDual() if Projection.of(domain, Euclidean()) else ConditionalSubgradient()
    require_type("method", method, Method, "jc.methods.ConditionalSubgradient()")
    if not Traits.of(method).is_nonsmooth:
        raise TypeError(f"`method` is {type(method).__name__}, which needs a smooth objective.")
    capacity = 0
    if max_atoms is None:
        capacity = default_capacity(
            method, domain, like, _DEFAULT_ATOMS, None, spare=_DEFAULT_ATOMS
        )
    elif as_size("max_atoms", max_atoms, minimum=0):
        capacity = default_capacity(method, domain, like, options.max_steps, max_atoms)
    return options._replace(capacity=capacity), method


@stage
def _centred(objective: Objective, domain: Domain, like: Array) -> Objective:
    """The objective without any large mean in its matrix, on a domain whose points have one sum."""
    vertex = domain.vertex(domain.best_atom(jnp.zeros_like(detach(like))))
    return objective.given_sum(finite(jnp.sum(vertex).astype(like.dtype)))


class NonsmoothRun(Run):
    """A run, with the user's tolerance and steps, and whether the method kept atoms."""

    answer: PrimalDualAnswer
    tolerance: Tolerance | None
    has_atoms: bool = static()
    max_steps: int = static()
    span: Span | None = None  # Only the derivative fills this in.

    def problem(self, objective: Objective, domain: Domain) -> Saddle:
        frame = self.frame.usable()
        view = view_for(domain, frame, self.has_atoms)
        return Saddle(view, frame, self.max_steps, objective, None, 0)


def stages(options: Options, objective: Objective, domain: Domain, *fixed: Any) -> Any:
    """The solution, and what `refine` needs to know about it."""
    run, wanted, is_needed, certified = _iterate(objective, domain, *fixed, options=options)
    if (options.stops_if_slow or run.tolerance is None) and may_be_true(is_needed):
        polish = functools.partial(_polish, objective, domain, run, wanted)
        run = run.replace(answer=run_stage(is_needed, polish, run.answer))
        certified = _certify(objective, domain, run)
    solution, is_valid = certified
    return solution, (run, is_valid)


@stage
def _iterate(objective: Objective, domain: Domain, *fixed: Any, options: Options) -> Any:
    """The method's run, whether this member or any needs the polish, and the solution if not."""
    run = for_batch(_run_method, options, domain, *fixed, objective)
    wanted = has_ended(run.outcome.status) & run.answer.needs_polish(run.tolerance)
    return run, wanted, any_in_batch(wanted), _certify(objective, domain, run)


def _run_method(
    options: Options,
    domain: Domain,
    frame: Frame,
    like: Array,
    method: Method,
    tolerance: Tolerance | None,
    objective: Objective,
) -> NonsmoothRun:
    like, goal = jnp.zeros_like(like), tolerance
    validity = Validity.of(domain, objective.is_valid() & method.is_valid(), tolerance, objective)
    has_atoms = Traits.of(method).keeps_atoms
    view = view_for(domain, frame, has_atoms)
    problem = Saddle(view, frame, options.max_steps, objective, None, options.capacity)
    start, point = cold_start(problem, method, like, max(options.capacity, 1))
    if goal is None:
        share = _ROUGH_GAP if has_atoms else most_digits(like)
        goal = Tolerance.of(share * jnp.abs(problem.examine(point).gap), noise(like), like)
    problem = problem.replace(tolerance=goal.tightened())
    limits: dict[str, Any] = {"valid": validity.can_run, "stops_if_slow": options.stops_if_slow}
    outcome = iterate(specialised(method, problem), problem, start, **limits, **options.reporting)

    active, last = outcome.state.active, outcome.state.probe
    point = last.point if active is None else view.combine(active.atoms, active.weights)
    # A smooth term's tangent may have given a better bound at an earlier point, and that holds too.
    bracket = problem.examine(point, last.dual, None if objective.smooth(point) is None else last)
    answer, ending = PrimalDualAnswer.rough(bracket, active), Outcome(None, *outcome[1:])
    return NonsmoothRun(answer, ending, validity, frame, tolerance, has_atoms, options.max_steps)


@stage
def _polish(objective: Objective, domain: Domain, run: NonsmoothRun, wanted: Array) -> Any:
    problem, rough, start = run.problem(objective, domain), run.answer, None
    if rough.active is not None:  # these methods hold far more atoms than a face needs
        point, _value, dual, _bound = rough.bracket
        atom = problem.domain.best_atom(problem.slope(point, dual))
        start = ActiveSet.of(atom, min(rough.active.capacity, point.size + 2), point.dtype)
    return polish_saddle(problem, rough, start, wanted, run.tolerance)


@stage
def _certify(objective: Objective, domain: Domain, run: NonsmoothRun) -> tuple[Solution, Array]:
    """The solution, and whether it is free of NaN."""
    problem, (bracket, active, is_exact) = run.problem(objective, domain), run.answer
    (point, value, dual, bound), gap = bracket, jnp.maximum(bracket.gap, 0)
    slope, errors = problem.slope(point, dual), problem.image_rounding(point)
    if run.tolerance is None:
        solved = is_exact | _is_small(problem, point, slope, errors, bracket.gap)
    else:
        solved = gap <= run.tolerance.allowance(value)

    # Convexity rules out a lower bound that is clearly above the value.
    terms = dot(jnp.abs(dual), errors) / epsilon(point) + jnp.abs(value) + jnp.abs(bound)
    inconsistent = -bracket.gap > half_digits(point) * terms
    inconsistent |= contradicts(domain, slope, run.frame.leave(point))
    atoms, weights, _memory = remember(domain, run.frame, active, None)
    solution = Solution(
        run.frame.leave(point), value, gap, atoms, weights, *run.outcome[1:], dual=dual
    )
    proofs = {
        "is_inside": contains(domain, solution.point, run.frame),
        "inconsistent": inconsistent,
    }
    solution = run.validity.certified(solution, solved=solved, **proofs)
    return solution, ~jnp.isnan(solution.value)


def _is_small(problem: Saddle, point: Array, slope: Array, errors: Array, gap: Array) -> Array:
    """Whether the gap of an answer that is not exact still counts as SUCCESS, given no tolerance.

    It must be small beside what either player could lose by its worst response. No constant that is
    added to the objective changes that. Or else the whole image must be rounding error.
    """
    image, outer = problem.image(point), problem.objective.outer
    primal_loss = descent(problem.domain, point, -slope, problem.domain.best_atom(-slope))
    dual_loss, floor = outer(image) + outer(-image), 2 * outer(errors)
    is_small = gap <= half_digits(point) * jnp.minimum(primal_loss, dual_loss)
    return is_small | (dual_loss <= 2 * floor) & (gap <= floor)


def refine(
    objective: Objective, domain: Domain, found: tuple[NonsmoothRun, Array]
) -> tuple[NonsmoothRun, Array]:
    """The exact answer, and atoms that span its face if they are needed."""
    run, is_valid = found
    if run.tolerance is not None:  # an answer that met a tolerance need not show the optimal face
        run = run.replace(tolerance=None)
        run = run.replace(answer=_polish(objective, domain, run, is_valid))
    if run.answer.active is not None and not Faces.of(domain).project_locally:
        run = run.replace(span=spanning_atoms(_posed, objective, domain, run, corral=None))
    return run, is_valid


def _posed(objective: Objective, domain: Domain, run: NonsmoothRun) -> Any:
    """What `spanning_atoms` needs. The objective serves only to show the gradient's rounding."""
    objective, domain, run = finite((objective, domain, run))
    problem, (point, _, dual, _) = run.problem(objective, domain), run.answer.bracket
    size = jnp.where(jnp.any(dual), largest(dual), 1)
    penalty = divide(size, largest(problem.image_rounding(point)) / epsilon(point), 1)
    smooth = AugmentedLagrangian.of(problem, dual, penalty)
    return domain, problem.frame, smooth, run.answer.active, problem.slope(point, dual)


def exact_answer(
    objective: Objective, domain: Domain, run: NonsmoothRun
) -> tuple[Array, Array, Array]:
    """The point, value and dual point, as smooth functions of the input near an exact answer."""
    objective, domain, run = finite((objective, domain, run))
    problem = run.problem(objective, domain)
    problem = problem.replace(
        objective=zero_weights_apart(problem.objective, run.answer.bracket.point)
    )
    _, point, value, dual = differentiate_saddle(domain, problem, run.answer, run.span)
    return problem.frame.leave(point), value, dual


def _model(objective: Objective, domain: Domain, refined: tuple[NonsmoothRun, Array]) -> Any:
    point, value, dual = exact_answer(objective, domain, refined[0])
    return without_derivative_if(~refined[1], point=point, value=value, dual=dual)
