"""Takes the solvers' input from pytrees to vectors, and their solutions back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.checks import as_scalar, cast, working_dtype
from jaxcara.core.layouts import Layout
from jaxcara.core.solution import Solution
from jaxcara.core.status import Status, worst_status
from jaxcara.domains.base import Domain
from jaxcara.domains.trees import Tree


class _Leaves(NamedTuple):
    """The `memory` of a projection that was solved one array at a time."""

    solutions: list[Solution]


def point_of(init: Any) -> Any:
    return init.point if isinstance(init, Solution) else init


def flat_init(init: Any, domain: Domain, layout: Layout) -> Solution | Array | None:
    """The inverse of `restored`, for a solution, a point or `None`."""
    if not isinstance(init, Solution):
        return None if init is None else layout.flatten("init", init)
    flat = init.replace(point=layout.flatten("init", init.point))
    if not init.holds_atoms or domain.has_compact_atoms:
        return flat
    return flat.replace(atoms=layout.flatten("init.atoms", init.atoms, leading=1))


def restored(solution: Solution, domain: Domain, layout: Layout) -> Solution:
    """The solution with pytrees for its point, and for its atoms if they are vertices."""
    solution = solution.replace(point=layout.unflatten(solution.point))
    if not solution.holds_atoms or domain.has_compact_atoms:
        return solution
    return solution.replace(atoms=layout.unflatten(solution.atoms))


def project_leaves(
    project: Callable[..., Solution], tree: Tree, y: Any, init: Any, tol: Any
) -> Solution:
    """Projects each array by itself, so that each gets the method that suits its domain."""
    layout, count = tree.layout, len(tree.factors)
    starts: list[Any] = [None] * count if init is None else layout.leaves("init", point_of(init))
    if isinstance(init, Solution) and isinstance(init.memory, _Leaves):
        starts = init.memory.solutions
    share = None if tol is None else as_scalar("tol", tol) / count
    leaves = layout.leaves("y", y)
    problems = zip(tree.factors, cast(leaves, working_dtype(tree, leaves)), starts, strict=True)
    parts = [project(domain, y, init=start, tol=share) for domain, y, start in problems]

    status = worst_status([part.status for part in parts])
    point = layout.structure.unflatten([part.point for part in parts])
    value, gap = (sum(getattr(part, name) for part in parts) for name in ("value", "gap"))
    steps = jnp.max(jnp.stack([part.steps for part in parts]))
    solution = Solution(point, value, gap, None, None, status, steps, memory=_Leaves(parts))
    return solution.voided(status == Status.INFEASIBLE)
