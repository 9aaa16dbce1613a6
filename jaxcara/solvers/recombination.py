"""Recombination: the same mean from at most d + 1 of the points."""

from typing import Any

from jax.typing import ArrayLike

from jaxcara.core.checks import as_floats, as_per_item, cast, working_dtype
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.solution import Solution
from jaxcara.domains.trees import as_stack
from jaxcara.formulations.recombination import solve
from jaxcara.pipeline.pytrees import restored


@on_any_mesh
def recombine(points: Any, weights: ArrayLike | None = None) -> Solution:
    """At most d + 1 of N points in Rᵈ, with weights that give the same mean as all of them.

    The mean is exact to rounding in every column, whatever its scale. It takes O(Nd + d³ log N)
    time. To keep higher moments too, as a cubature rule does, pass them as more columns.

    Args:
        points: A row for each point, or a pytree of arrays that each have such rows.
        weights: A nonnegative weight for each, equal by default. They are scaled to sum to one.

    Returns:
        A `Solution` with d + 1 slots, whose `atoms` are rows. Its `point` is their mean, and its
        `value` is the distance from the mean of all.

    Derivatives:
        `point` is differentiable in the points and the weights, and so is `weights`, with the
        choice of rows held fixed. If those rows are too few to span the move, it is least squares.

    Example:
        >>> x = jnp.linspace(0, 1, 1001)
        >>> rule = jc.recombine(jnp.stack([x, x**2, x**3], axis=1))
        >>> print(rule.support, (rule.weights @ x[rule.atoms] ** 3).round(4))
        4 0.2503
    """
    if (stack := as_stack("points", points)) is not None:
        return restored(recombine(stack[0].points, weights), *stack)
    points = as_floats("points", points, ndim=2)
    if len(points) == 0:
        raise ValueError("`points` has no rows, so it has no mean.")
    weights = as_per_item("weights", 1.0 if weights is None else weights, len(points), "point")
    return solve(*cast((points, weights), working_dtype(points, weights))).among(len(points))
