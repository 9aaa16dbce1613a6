"""The papers' guarantees, as functions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcara.core.checks import as_constant, as_floats, as_size, require_type
from jaxcara.domains.oracle import with_example_point
from jaxcara.formulations.approximation.problem import finite_exponent
from jaxcara.objectives import Objective
from jaxcara.primitives.reductions import dot


def atom_bound(error: float, p: float = 2.0, radius: float = 1.0, *, dim: int | None = None) -> int:
    """The number of picks, ⌈4(p − 1)·radius²/error²⌉, after which mirror descent meets `error`.

    It holds for any target in the hull of points whose ℓp norms are at most `radius`, in any
    dimension. Only `p=inf` needs the dimension `dim`.

    Example:
        >>> jc.atom_bound(0.1, p=2)
        400
    """
    p = as_constant("p", p, 2)
    for name, value in (("error", error), ("radius", radius)):
        if not 0 < value < math.inf:
            raise ValueError(f"`{name}` must be positive and finite, but is {value}.")
    if p == math.inf:
        if dim is None:
            raise ValueError("`dim` is needed for p=inf, where the bound grows as log(dim).")
        p = finite_exponent(p, as_size("dim", dim))
        radius *= dim ** (1 / p)
    return max(1, math.ceil(4 * (p - 1) * (radius / error) ** 2 * (1 - 1e-12)))


def curvature_bound(objective: Objective, domain: Any, radius: ArrayLike = 1.0) -> Array:
    """A bound on the curvature constant for a neighbourhood of this radius: 2·diameter²/radius.

    The diameter is that of the domain's image, in the norm that suits the objective (Table 1 of
    Ravi, Collins and Singh). It takes two oracle calls for each entry of the image.
    """
    require_type("objective", objective, Objective, "jc.objectives.LInf(A, b)")
    domain, like = with_example_point(domain, None, objective)
    objective = objective.prepared(like)
    image, pull_back = jax.vjp(objective.image, like)

    def width(index: Array) -> Array:
        (row,) = pull_back(jax.nn.one_hot(index, image.size, dtype=like.dtype).reshape(image.shape))
        high, low = (domain.vertex(domain.best_atom(sign * row)) for sign in (-1, 1))
        return dot(row, high - low)

    widths = jax.lax.map(width, jnp.arange(image.size)).reshape(image.shape)
    return 2 * objective.squared_diameter(widths) / as_floats("radius", radius)


def convergence_bound(steps: ArrayLike, lipschitz: ArrayLike, curvature: ArrayLike) -> Array:
    """The error of `ConditionalSubgradient` after some steps: Theorem 1 of Ravi et al.

    It holds with `line_search=False` and a first radius of one, where `curvature` is
    `curvature_bound(objective, domain)`. For a first radius r, multiply `lipschitz` by r and
    divide `curvature` by it.
    """
    return jnp.sqrt(8 / (as_floats("steps", steps) + 2)) * (2 * lipschitz + curvature)
