"""Algorithms. Pass an instance to a solver as `method=`."""

from jaxcara.core.active_set import ActiveSet
from jaxcara.iteration.line_search import Backtracking, Quadratic, Secant, ShortStep
from jaxcara.iteration.problem import Probe, Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.methods.accelerated_gradient import AcceleratedGradient
from jaxcara.methods.adaptive_away_step import AdaptiveAwayStep
from jaxcara.methods.away_step import AwayStep
from jaxcara.methods.conditional_subgradient import ConditionalSubgradient
from jaxcara.methods.corrective import Corrective
from jaxcara.methods.frank_wolfe import FrankWolfe
from jaxcara.methods.mirror_descent import MirrorDescent
from jaxcara.methods.pairwise import BlendedPairwise, Pairwise
from jaxcara.methods.primal_dual import PrimalDual
from jaxcara.methods.primal_mirror_descent import PrimalMirrorDescent
from jaxcara.methods.randomized_smoothing import RandomizedSmoothing
from jaxcara.methods.restarted import Restarted
from jaxcara.methods.sampling import Sampling
from jaxcara.methods.spectral_gradient import SpectralGradient

__all__ = [
    "AcceleratedGradient",
    "ActiveSet",
    "AdaptiveAwayStep",
    "AwayStep",
    "Backtracking",
    "BlendedPairwise",
    "ConditionalSubgradient",
    "Corrective",
    "FrankWolfe",
    "Method",
    "MirrorDescent",
    "Pairwise",
    "PrimalDual",
    "PrimalMirrorDescent",
    "Probe",
    "Problem",
    "Quadratic",
    "RandomizedSmoothing",
    "Restarted",
    "Sampling",
    "Secant",
    "ShortStep",
    "SpectralGradient",
    "State",
    "Stepping",
    "Traits",
]
