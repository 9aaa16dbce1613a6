"""Algorithms. Pass an instance to a solver as `method=`."""

from jaxcara.methods.accelerated_gradient import AcceleratedGradient
from jaxcara.methods.away_step import AwayStep
from jaxcara.methods.common.base import Method
from jaxcara.methods.common.line_search import Backtracking, Quadratic, Secant, ShortStep
from jaxcara.methods.corrective import Corrective
from jaxcara.methods.frank_wolfe import FrankWolfe
from jaxcara.methods.mirror_descent import MirrorDescent
from jaxcara.methods.pairwise import BlendedPairwise, Pairwise
from jaxcara.methods.primal_mirror_descent import PrimalMirrorDescent
from jaxcara.methods.restarted import Restarted
from jaxcara.methods.sampling import Sampling
from jaxcara.methods.spectral_gradient import SpectralGradient

__all__ = [
    "AcceleratedGradient",
    "AwayStep",
    "Backtracking",
    "BlendedPairwise",
    "Corrective",
    "FrankWolfe",
    "Method",
    "MirrorDescent",
    "Pairwise",
    "PrimalMirrorDescent",
    "Quadratic",
    "Restarted",
    "Sampling",
    "Secant",
    "ShortStep",
    "SpectralGradient",
]
