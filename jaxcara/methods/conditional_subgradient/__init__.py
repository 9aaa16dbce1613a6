"""The deterministic nonsmooth Frank-Wolfe method. Read `method.py` first."""

from jaxcara.methods.conditional_subgradient.method import ConditionalSubgradient

__all__ = ["ConditionalSubgradient"]
