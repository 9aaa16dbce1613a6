"""The levels of accuracy that solvers aim for and accept. Each is relative to some scale.

    level                 float32   float64
    `beyond_all_digits`   4e-11     3e-24
    `jitter`              5e-7      9e-16
    `noise`               1e-6      2e-15
    `nearly_all_digits`   2e-6      1e-13
    `rounding`            8e-6      1e-14
    `most_digits`         2e-5      4e-11
    `half_digits`         3e-4      1e-8
    `few_digits`          2e-2      1e-4

The scale of a sum is the sum of its terms' sizes, and never the size of what is left of them.
"""

from jax import Array

from jaxcara.core.numerics import epsilon


def jitter(like: Array) -> float:
    """The error of a few operations, such as a product and a difference."""
    return 4 * epsilon(like)


def noise(like: Array) -> float:
    """The usual error of a computed sum. No method can tell a smaller quantity from zero."""
    return 8 * epsilon(like)


def rounding(like: Array) -> float:
    """The most that rounding explains, in a sum whose terms were themselves computed."""
    return 64 * epsilon(like)


def beyond_all_digits(like: Array) -> float:
    """How far the residual of an ill-conditioned linear system must fall.

    The directions of least curvature can hold as little as ε of it at the start, and still be most
    of the solution.
    """
    return epsilon(like) ** 1.5


def nearly_all_digits(like: Array) -> float:
    """The share of its first gap that a first-order method can reach before rounding slows it."""
    return epsilon(like) ** 0.83  # 2·10⁻⁶ in float32, or 15 roundings


def most_digits(like: Array) -> float:
    """A change too small to matter, that is still clear of rounding."""
    return epsilon(like) ** (2 / 3)


def half_digits(like: Array) -> float:
    """An error whose square is rounding, so that one Newton step removes it."""
    return epsilon(like) ** 0.5


def few_digits(like: Array) -> float:
    """An error that tells a wrong result from one that an ill-conditioned system has rounded."""
    return epsilon(like) ** 0.25
