"""Wolfe's minimum-norm-point algorithm. Read `method.py` first."""

from jaxcara.methods.wolfe.method import Wolfe

__all__ = ["Wolfe"]
