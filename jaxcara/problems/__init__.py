"""Ready-made problems, each posed and answered in its own terms."""

from jaxcara.problems.completion import Completion, matrix_completion
from jaxcara.problems.games import Development, Game, balanced_development, matrix_game
from jaxcara.problems.instances import Instance, gaussian, hadamard, random_signs
from jaxcara.problems.median import geometric_median
from jaxcara.problems.multiway import MultiwayCut, multiway_cut
from jaxcara.problems.pca import SparseComponents, sparse_pca

__all__ = [
    "Completion",
    "Development",
    "Game",
    "Instance",
    "MultiwayCut",
    "SparseComponents",
    "balanced_development",
    "gaussian",
    "geometric_median",
    "hadamard",
    "matrix_completion",
    "matrix_game",
    "multiway_cut",
    "random_signs",
    "sparse_pca",
]
