"""Support vector machines, as the nearest points of two reduced convex hulls."""

from jaxcara.kernels import RBF, Custom, Kernel, Linear, Polynomial, Precomputed, Sigmoid
from jaxcara.svm.l1 import L1Model, l1_svm
from jaxcara.svm.methods import SMO, BarzilaiBorwein, WorkingSet
from jaxcara.svm.model import KernelModel
from jaxcara.svm.nu import nu_svm

__all__ = [
    "RBF",
    "SMO",
    "BarzilaiBorwein",
    "Custom",
    "Kernel",
    "KernelModel",
    "L1Model",
    "Linear",
    "Polynomial",
    "Precomputed",
    "Sigmoid",
    "WorkingSet",
    "l1_svm",
    "nu_svm",
]
