"""The ℓ1-regularised linear SVM."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.accuracy import most_digits
from jaxcara.core.checks import as_scalar, cast, working_dtype
from jaxcara.core.implicit import with_derivative
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.nonfinite import detached_unless, finite
from jaxcara.core.numerics import detach, divide, map_floats, opaque
from jaxcara.core.operators import Matrix, Sparse, as_matrix, times
from jaxcara.core.solution import Solution
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.formulations.nonsmooth import NonsmoothRun, chosen, exact_answer, refine, stages
from jaxcara.iteration.problem import Tolerance
from jaxcara.methods import Method
from jaxcara.objectives import LInf
from jaxcara.pipeline.certify import stalled_unless
from jaxcara.pipeline.driver import Options, stage
from jaxcara.primitives.reductions import all_finite, dot, norm
from jaxcara.svm.labels import Classes, read_labels
from jaxcara.svm.model import Classifier, require_features

_MAX_ROUNDING = 2.0**-6  # The most gap that is put down to rounding, as a share of the value.
_TOUCHING = 32  # Two points count as equal in a feature within this many times its own floor.


class L1Model(Classifier):
    """A sparse linear classifier, with decision function ⟨weights, x⟩ + intercept.

    Its `margin` is in the max norm.
    """

    weights: Array

    def _score(self, x: Matrix) -> Array:
        require_features(x, len(self.weights))
        return times(x, self.weights) + self.intercept

    def _infeasibility(self) -> str:
        return (
            "Either the classes' reduced hulls overlap, so that no hyperplane separates them and "
            "`reduction` must be raised, or `reduction` exceeds the size of the smaller class."
        )


@on_any_mesh
def l1_svm(
    X: Any,
    y: Any,
    *,
    reduction: ArrayLike = 1.0,
    sample_weight: ArrayLike | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike = 1e-3,
    max_steps: int = 10_000,
    history: bool = False,
    progress: bool = False,
) -> L1Model:
    """Fits the separating hyperplane of least ℓ1 norm, which uses few features.

    Its dual finds the nearest points, in the max norm, of the classes' reduced convex hulls.
    `solution.value` is their distance. Scale the features first, as the ℓ1 norm compares them.

    Args:
        X: The examples, as dense or sparse rows.
        y: Two distinct labels, of any type. The greater is the positive class.
        reduction: The R of Ravi, Collins and Singh. No example takes more than 1/R of its class's
            weight, so fewer than R of each class may violate the margin. One is the hard margin.
            If the reduced hulls overlap, the status is `INFEASIBLE`.
        sample_weight: How many times each example counts.
        method: `PrimalDual()` by default. `ConditionalSubgradient()` is the paper's algorithm.
        tol: Stop once gap ≤ tol + rtol·value, or once it is down to rounding. If that is over
            2% of the value, the status is `STALLED`.
        rtol: See `tol`.
        max_steps: The most steps.
        history: Whether to record the value, gap and number of support examples of every step.
        progress: Whether to show a progress bar. It needs tqdm.

    Derivatives:
        The model is differentiable in `X`, `reduction` and the weights. The derivative is that of
        the exact hyperplane, whatever `rtol` is.

    Example:
        >>> X, y = jnp.array([[0.0, 3], [0, -3], [2, 1], [2, -1]]), jnp.array([0, 0, 1, 1])
        >>> model = jc.svm.l1_svm(X, y).check()
        >>> print(model.weights.round(2) + 0, model.intercept.round(2))
        [1. 0.] -1.0
    """
    examples = as_matrix("X", X)
    if examples.shape[1] == 0:
        raise ValueError("`X` has no columns.")
    classes, positive, weights = read_labels(y, sample_weight, examples.shape[0])
    caps = _caps(weights, as_scalar("reduction", reduction, strict=True))
    examples, caps = cast((examples, caps), working_dtype(examples))
    domain = ReducedHulls(jnp.asarray(positive), caps)
    centre, objective, floor = _prepare(examples, domain)
    tolerance = Tolerance.of(tol, rtol, caps)._replace(floor=floor)
    options = Options.read(max_steps, history, progress)
    options, method = chosen(options, domain, caps, method, max_atoms=0)
    solution, (run, _) = stages(options, *detach((objective, domain, caps, method, tolerance)))
    return _fitted(solution, run, classes, domain, centre, objective)


@jax.jit
def _caps(weights: Array, reduction: Array) -> Array:
    return detached_unless(all_finite, jnp.divide, weights, reduction)


@jax.jit
def _prepare(examples: Any, domain: ReducedHulls) -> tuple[Array, LInf, Array]:
    """The centre, the objective on centred examples, and a distance that counts as zero."""
    examples = opaque(examples)
    if isinstance(examples, Sparse):
        centre, entries = jnp.zeros(examples.shape[1], examples.dtype), examples.entries
        signed = examples.replace(entries=entries * domain.signs[examples.rows])
    else:
        # A second pass removes the mean's rounding, so that a constant column becomes exactly zero.
        rough = jnp.mean(examples, axis=0)
        centre = detach(rough + jnp.mean(examples - rough[None], axis=0))
        examples = entries = examples - centre[None]
        signed = examples * domain.signs[:, None]
    typical = norm(entries) / (examples.shape[0] * examples.shape[1]) ** 0.5
    return centre, LInf(signed.T), detach(most_digits(centre) * typical)


@stage
def _fitted(
    solution: Solution,
    run: NonsmoothRun,
    classes: Classes,
    domain: ReducedHulls,
    centre: Array,
    objective: LInf,
) -> L1Model:
    solution = _certified(solution, objective.matrix.T, run.tolerance)
    point, value, dual = solution.point, solution.value, solution.dual
    answer: tuple[Array, ...] = (point, value, dual, *_hyperplane(objective, domain, point, dual))
    found = (run, ~jnp.isnan(value))
    point, value, dual, weights, intercept, margin = with_derivative(
        answer, _model, objective, domain, found
    )
    solution = solution.replace(point=point, value=value, dual=dual)
    return L1Model(solution, intercept - dot(weights, centre), margin, classes, weights)


def _certified(solution: Solution, signed: Matrix, tolerance: Any) -> Solution:
    """The solution, with its status corrected if the gap only reached the tolerance's floor.

    The largest features set that floor, and a small one may separate the classes below it.
    """
    signed, value, floor = detach(signed), solution.value, tolerance.floor
    allowance = tolerance._replace(floor=None).allowance(value)
    ones = jnp.ones_like(solution.point)
    sizes = times(map_floats(jnp.abs, signed).T, ones) / len(ones)
    meets = jnp.abs(times(signed.T, solution.point)) <= _TOUCHING * most_digits(value) * sizes
    overlap = solution.success & (value <= 4 * floor) & jnp.all(meets)
    clear = (solution.gap <= jnp.maximum(allowance, _MAX_ROUNDING * value)) & (value > floor)
    return solution.replace(status=stalled_unless(clear, solution.status)).voided(overlap)


def _model(objective: LInf, domain: ReducedHulls, found: Any) -> tuple[Array, ...]:
    """The exact answer and its hyperplane. A loose answer has the wrong examples on the margins."""
    objective, domain = finite((objective, domain))
    run, _ = refine(*detach((objective, domain, found)))
    point, value, dual = exact_answer(objective, domain, run)
    return point, value, dual, *_hyperplane(objective, domain, point, dual)


def _hyperplane(
    objective: LInf, domain: ReducedHulls, point: Array, dual: Array
) -> tuple[Array, Array, Array]:
    """The weights, the intercept for centred examples, and the margin."""
    low, high = domain.thresholds(point, times(objective.matrix.T, dual))
    half_width = (high + low) / 2
    weights = divide(dual, half_width)
    return weights, divide((low - high) / 2, half_width), divide(1, norm(weights, 1), jnp.inf)
