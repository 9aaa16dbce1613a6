"""Algorithms. Pass an instance to a solver as `method=`."""

from jaxcara.methods.common.base import Method
from jaxcara.methods.common.line_search import Backtracking, Quadratic, Secant, ShortStep
from jaxcara.methods.corrective import Corrective
from jaxcara.methods.frank_wolfe import FrankWolfe
from jaxcara.methods.mirror_descent import MirrorDescent
from jaxcara.methods.restarted import Restarted
from jaxcara.methods.sampling import Sampling

__all__ = [
    "Backtracking",
    "Corrective",
    "FrankWolfe",
    "Method",
    "MirrorDescent",
    "Quadratic",
    "Restarted",
    "Sampling",
    "Secant",
    "ShortStep",
]
