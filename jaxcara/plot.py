"""Pictures of solutions. Importing this module needs matplotlib."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxcara.core.solution import Solution

__all__ = ["atoms", "convergence"]


def convergence(
    solution: Solution, *, y: str = "gap", x: str = "step", ax: Axes | None = None, **style: Any
) -> Axes:
    """Draws one curve for each batch member, from a solve with `history=True`.

    Args:
        solution: The solution.
        y: "gap", "value" or "support".
        x: "step", or one of those.
        ax: Where to draw. By default, the current axes.
        **style: Passed to `Axes.plot`. A `label` is given to the first curve only.
    """
    if solution.history is None:
        raise ValueError("`solution` has no history. Solve with `history=True`.")
    length = solution.history.value.shape[-1]
    series = {
        name: np.reshape(values, (-1, length))
        for name, values in solution.history._asdict().items()
    }
    series["step"] = np.broadcast_to(np.arange(1, length + 1), series["value"].shape)
    if not {x, y} <= set(series):
        raise ValueError(f"`x` and `y` must be among {list(series)}, but are {x!r} and {y!r}.")
    ax = ax or plt.gca()
    for across, up, steps in zip(series[x], series[y], np.ravel(solution.steps), strict=True):
        (line,) = ax.plot(across[:steps], up[:steps], **style)
        style = style | {"label": None, "color": line.get_color()}
    logarithmic = y != "support" and not np.any(series[y] < 0) and np.any(series[y] > 0)
    ax.set(xlabel=x, ylabel=y, yscale="log" if logarithmic else "linear")
    return ax


def atoms(solution: Solution, points: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draws the weights of one solution's atoms.

    Without `points`, that is a bar for each. With the rows of a `ConvexHull`, it is a scatter of
    their first two coordinates, in which the chosen ones are sized by weight.
    """
    if np.ndim(solution.support):
        raise ValueError("`solution` is a batch. Index it with `jax.tree.map` first.")
    ax, weights = ax or plt.gca(), np.asarray(solution.weights)[: solution.support]
    indexed = getattr(solution.atoms, "ndim", 0) == 1
    indices = np.asarray(solution.atoms)[: len(weights)] if indexed else None
    if points is None:
        order = np.argsort(-weights)
        labels = None if indices is None or len(weights) > 30 else indices[order].astype(str)
        ax.bar(np.arange(len(weights)), weights[order], tick_label=labels)
        ax.set(xlabel="atom", ylabel="weight")
        return ax
    if indices is None:
        raise ValueError("`points` goes with a `ConvexHull`, but these atoms are not row indices.")
    across, up = np.asarray(points)[:, :2].T
    ax.scatter(across, up, s=6, color="lightgrey", label="points")
    ax.scatter(across[indices], up[indices], s=10 + 300 * weights, color="tab:blue", label="atoms")
    ax.scatter(
        solution.point[0], solution.point[1], 80, marker="x", color="tab:red", label="answer"
    )
    ax.legend()
    return ax
