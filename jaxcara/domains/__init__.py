"""Convex sets. Each is known to the solvers through its linear oracle."""

from jaxcara.domains.base import CompactDomain, Domain
from jaxcara.domains.hull import ConvexHull
from jaxcara.domains.oracle import Oracle

__all__ = ["CompactDomain", "ConvexHull", "Domain", "Oracle"]
