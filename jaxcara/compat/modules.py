"""The old names of modules, under which pickles of earlier releases look for their classes."""

import importlib
import sys

_ITERATION = ("conditional_gradient", "corral", "line_search", "problem", "projecting", "saddle")
_MOVED = {
    # Release 0.1.0.
    "methods.common": "iteration",
    "methods.common.base": "iteration.protocol",
    "methods.common.conditional": "iteration.conditional_gradient",
    "methods.common.proximal": "iteration.projecting",
    **{f"methods.common.{name}": f"iteration.{name}" for name in _ITERATION},
    "svm.kernels": "kernels",
    # Release 0.2.0.
    "methods.protocol": "iteration.protocol",
    **{f"methods.{name}": f"iteration.{name}" for name in _ITERATION},
    "solvers.flows": "formulations.flows",
    "solvers.start": "pipeline.start",
    "solvers.trees": "pipeline.pytrees",
}


def register_old_names() -> None:
    """Lets `import` and `pickle` find each moved module by its old name."""
    for old, new in _MOVED.items():
        sys.modules[f"jaxcara.{old}"] = importlib.import_module(f"jaxcara.{new}")
