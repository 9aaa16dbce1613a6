"""Pickles of release 0.1.0 look for the kernels here."""

from jaxcara.kernels import RBF, Custom, Kernel, Linear, Polynomial, Precomputed, Sigmoid

__all__ = ["RBF", "Custom", "Kernel", "Linear", "Polynomial", "Precomputed", "Sigmoid"]
