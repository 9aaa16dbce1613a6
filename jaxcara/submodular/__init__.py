"""Submodular set functions, to minimise, to maximise, or to use as base polytopes."""

from jaxcara.submodular.base import Function, SetFunction
from jaxcara.submodular.cardinality import Cardinality, Modular
from jaxcara.submodular.check import check_submodular
from jaxcara.submodular.coverage import Coverage, LogDet
from jaxcara.submodular.cut import Cut
from jaxcara.submodular.facility import FacilityLocation
from jaxcara.submodular.matroids import GraphicRank, KForest, MatroidRank, PartitionRank

__all__ = [
    "Cardinality",
    "Coverage",
    "Cut",
    "FacilityLocation",
    "Function",
    "GraphicRank",
    "KForest",
    "LogDet",
    "MatroidRank",
    "Modular",
    "PartitionRank",
    "SetFunction",
    "check_submodular",
]
