"""Sparse convex optimisation over polytopes, in JAX.

A convex set is its linear oracle, and an answer is a few of its vertices, with a certificate.
"""

from jaxcara import (
    divergences,
    domains,
    kernels,
    losses,
    methods,
    objectives,
    online,
    problems,
    submodular,
    svm,
    toolkit,
)
from jaxcara.compat.hooks import install_old_hooks
from jaxcara.compat.modules import register_old_names
from jaxcara.core.module import static
from jaxcara.core.solution import History, Solution
from jaxcara.core.status import SolverError, Status
from jaxcara.domains.base import Domain
from jaxcara.primitives.native import backend_info
from jaxcara.solvers.bounds import atom_bound, convergence_bound, curvature_bound
from jaxcara.solvers.caratheodory import caratheodory
from jaxcara.solvers.maximisation import maximize_submodular
from jaxcara.solvers.minimize import minimize
from jaxcara.solvers.nonsmooth import minimize_nonsmooth
from jaxcara.solvers.project import project
from jaxcara.solvers.recombination import recombine
from jaxcara.solvers.sorting import isotonic_regression, soft_rank, soft_sort, soft_top_k
from jaxcara.solvers.submodular import minimize_submodular

install_old_hooks()
register_old_names()

__version__ = "0.3.0"

__all__ = [
    "Domain",
    "History",
    "Solution",
    "SolverError",
    "Status",
    "atom_bound",
    "backend_info",
    "caratheodory",
    "convergence_bound",
    "curvature_bound",
    "divergences",
    "domains",
    "isotonic_regression",
    "kernels",
    "losses",
    "maximize_submodular",
    "methods",
    "minimize",
    "minimize_nonsmooth",
    "minimize_submodular",
    "objectives",
    "online",
    "problems",
    "project",
    "recombine",
    "soft_rank",
    "soft_sort",
    "soft_top_k",
    "static",
    "submodular",
    "svm",
    "toolkit",
]
