"""Wolfe's minimum-norm-point algorithm. Read `method.py` first."""

from jaxcara.methods.wolfe.method import Wolfe, WolfeAfterCrash

__all__ = ["Wolfe", "WolfeAfterCrash"]
