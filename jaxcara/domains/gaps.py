"""The Frank-Wolfe gap."""

from typing import Any

from jax import Array

from jaxcara.primitives.reductions import dot


def descent(domain: Any, point: Array, gradient: Array, atom: Any) -> Array:
    """⟨gradient, point − vertex⟩. For the oracle's atom, this is the Frank-Wolfe gap."""
    return dot(gradient, point - domain.vertex(atom).astype(point.dtype))
