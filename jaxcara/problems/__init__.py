"""Ready-made problems, each posed and answered in its own terms."""

from jaxcara.problems.instances import Instance, gaussian, hadamard, random_signs

__all__ = ["Instance", "gaussian", "hadamard", "random_signs"]
