"""Convex sets. Each is known to the solvers through its linear oracle."""

from jaxcara.capabilities import Blocks, Faces, Frame, Projection, Scaling, Structure
from jaxcara.domains.balls import KSparse, LpBall
from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.domains.base_polytope import BasePolytope, Matroid, PartitionMatroid, SpanningTrees
from jaxcara.domains.birkhoff import Birkhoff
from jaxcara.domains.box import Box
from jaxcara.domains.flows import Flows
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.kernel_hull import KernelHull
from jaxcara.domains.oracle import Oracle
from jaxcara.domains.paths import Paths, cancel_cycles
from jaxcara.domains.polyhedron import Multipliers, Polyhedron
from jaxcara.domains.product import Product
from jaxcara.domains.shortest_paths import ShortestPaths
from jaxcara.domains.spectral import NuclearBall, SpectralBall, Spectraplex
from jaxcara.domains.stack import MinkowskiSum, Stack
from jaxcara.domains.symmetric import (
    CappedSimplex,
    Permutahedron,
    Simplex,
    Subsets,
    TruncatedPermutations,
)
from jaxcara.domains.transport import PartialMatchings, Transport
from jaxcara.domains.union import Union
from jaxcara.kernels import Embedding
from jaxcara.primitives.networks import Bipartite, Network, Routes

__all__ = [
    "BasePolytope",
    "Bipartite",
    "Birkhoff",
    "Blocks",
    "Box",
    "CappedSimplex",
    "CompactDomain",
    "ConvexHull",
    "Domain",
    "Embedding",
    "Faces",
    "Flows",
    "Frame",
    "KSparse",
    "KernelHull",
    "LpBall",
    "Matroid",
    "MinkowskiSum",
    "Multipliers",
    "Network",
    "NuclearBall",
    "Oracle",
    "PartialMatchings",
    "PartitionMatroid",
    "Paths",
    "Permutahedron",
    "Polyhedron",
    "Product",
    "Projection",
    "Routes",
    "Scaling",
    "ShortestPaths",
    "Simplex",
    "SpanningTrees",
    "SpectralBall",
    "Spectraplex",
    "Stack",
    "Structure",
    "Subsets",
    "Transport",
    "TruncatedPermutations",
    "Union",
    "cancel_cycles",
]
