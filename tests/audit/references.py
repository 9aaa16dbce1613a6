"""Projections and vertices in NumPy and SciPy. Nothing here uses jaxcara."""

import itertools

import numpy as np
from scipy.optimize import brentq, lsq_linear, nnls


def checked_nnls(system, rhs):
    """SciPy's `nnls` can stop short on a degenerate system. Then BVLS adds a column at a time."""
    weights = nnls(system, rhs, maxiter=10_000)[0]
    for _ in range(100):
        slopes = system.T @ (system @ weights - rhs)
        if np.abs(np.minimum(weights, slopes)).max() < 1e-11:
            return weights
        kept = (weights > 0) | (np.arange(len(slopes)) == slopes.argmin())
        found = lsq_linear(system[:, kept], rhs, (0, np.inf), "bvls", tol=1e-14)
        weights[kept] = np.where(found.active_mask == 0, found.x, 0)
    raise ArithmeticError("The reference does not meet the KKT conditions.")


def nearest(points, target):
    """The projection onto a hull. Weights on the unit offsets from the target have a free sum."""
    offsets = (points - target).T
    lengths = np.linalg.norm(offsets, axis=0)
    if lengths.min() == 0:
        return target
    system = np.r_[offsets / lengths, [lengths.min() / lengths]]
    weights = checked_nnls(system, np.eye(len(system))[-1]) / lengths
    # Solving again on those points alone keeps the digits that a far target has rounded away.
    anchor, *others = points[np.argsort(-weights)[: np.count_nonzero(weights)]]
    edges = np.reshape(others, (-1, len(target))) - anchor
    scales = np.linalg.norm(edges, axis=1, keepdims=True)
    return anchor + np.linalg.lstsq((edges / scales).T, target - anchor)[0] @ (edges / scales)


def vertices_of(A, b, C=(), d=()):
    """Those of {x : Ax ≤ b, Cx = d}, by trying every basis. The rows of C must be independent."""
    C, found = np.reshape(C, (-1, A.shape[1])), []
    for rows in map(list, itertools.combinations(range(len(A)), A.shape[1] - len(C))):
        if abs(np.linalg.det(basis := np.r_[C, A[rows]])) > 1e-9:
            x = np.linalg.solve(basis, np.r_[d, b[rows]])
            found += [x] * bool(np.all(A @ x <= b + 1e-13 * np.abs(np.r_[b, d]).max()))
    return np.array(found)


def with_sum(inverse, theta, total, lowest=-1e4, highest=1e4):
    """The point inverse(θ + t) that has a given sum, for an increasing function."""
    theta = theta - theta.max()
    with np.errstate(over="ignore"):
        level = brentq(lambda t: inverse(theta + t).sum() - total, lowest, highest, xtol=1e-300)
        return inverse(theta + level)


def onto_simplex(y, total=1):
    return total * with_sum(lambda z: np.maximum(z, 0), y / total, 1)


def onto_lp_ball(y, p, radius):
    """Each entry solves x + λ·xᵖ⁻¹ = |y|, for p = 2 or 3."""
    z = np.abs(y) / radius
    shrunk = lambda t: z / (1 + t) if p == 2 else 2 * z / (1 + np.sqrt(1 + 4 * t * z))
    excess = lambda t: np.linalg.norm(shrunk(t), p) - 1
    return radius * np.sign(y) * shrunk(brentq(excess, 0, 1e9, xtol=1e-300) if excess(0) > 0 else 0)


def sinkhorn(theta, rows, columns):
    """The KL projection of exp(θ) onto the plans with these sums, in proportion."""
    kernel, v = np.exp(theta - theta.max()), np.ones(len(columns))
    for _ in range(300):
        u = rows / rows.sum() / (kernel @ v)
        v = columns / columns.sum() / (u @ kernel)
    return u[:, None] * kernel * v
