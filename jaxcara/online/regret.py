"""How much worse a sequence of points did than the best fixed one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.checks import as_array, as_floats, as_shaped
from jaxcara.core.layouts import is_container
from jaxcara.core.meshes import on_any_mesh
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.oracle import with_point
from jaxcara.domains.trees import as_tree, flattened
from jaxcara.primitives.reductions import all_finite, dot
from jaxcara.solvers.minimize import minimize


@on_any_mesh
def regret(
    domain: Any, points: Any, data: Any, loss: Callable[[Array, Any], Array] | None = None
) -> Array:
    """The total loss of the points played, less that of the best fixed point in hindsight.

    Args:
        domain: The domain.
        points: The point played in each round, stacked.
        data: Each round's data, stacked. Without a `loss`, these are linear losses. Gradients
            at the points then give an upper bound on the regret of any convex loss.
        loss: A smooth convex function `loss(point, datum)`. The best point's total is taken at
            its certified lower bound, so the regret is never understated.

    Example:
        >>> played, costs = jnp.array([[1.0, 0], [0, 1]]), jnp.array([[1.0, 0], [1, 3]])
        >>> float(jc.online.regret(jc.domains.Simplex(2), played, costs))
        2.0
    """
    first = jax.tree.map(lambda x: x[0], points) if _is_pytree(domain, points) else None
    if first is not None and (found := flattened(domain, "points", first)):
        domain, layout = found
        flat = layout.flatten("points", points, leading=1)
        if loss is None:
            return regret(domain, flat, layout.flatten("data", data, leading=1))
        return regret(domain, flat, data, lambda x, datum: loss(layout.unflatten(x), datum))
    points = as_floats("points", points)
    if points.ndim == 0 or len(points) == 0:
        raise ValueError("`points` must stack at least one round.")
    domain, first = with_point(domain, "points[0]", points[0])
    domain.require_oracle()
    if loss is None:
        costs = as_shaped("data", data, points.shape)
        summed = jnp.sum(costs, axis=0)
        best = domain.vertex(domain.best_atom(summed)).astype(first.dtype)
        excess = dot(costs, points - best[None])
        valid = domain.is_valid() & ~domain.is_empty() & all_finite((summed, excess))
        return jnp.where(valid, excess, jnp.nan)
    if isinstance(data, list) and all(isinstance(x, int | float) for x in jax.tree.leaves(data)):
        data = as_array("data", data)
    data = jax.tree.map(jnp.asarray, data)
    total = lambda x, data: jnp.sum(jax.vmap(loss, (None, 0))(x, data))
    hindsight = minimize(total, domain, (data,), init=jnp.mean(points, axis=0))
    return jnp.sum(jax.vmap(loss)(points, data)) - (hindsight.value - hindsight.gap)


def _is_pytree(domain: Any, points: Any) -> bool:
    if is_container(points) or as_tree(domain, "points", None) is not None:
        return True
    return isinstance(domain, ConvexHull) and domain.layout is not None
