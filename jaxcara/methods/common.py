"""Pickles of release 0.1.0 look for their classes in the modules of a package of this name."""

import sys

from jaxcara.methods import (
    conditional_gradient,
    corral,
    decompose,
    line_search,
    problem,
    projecting,
    protocol,
    saddle,
)

_HOMES = {
    "base": protocol,
    "conditional": conditional_gradient,
    "corral": corral,
    "decompose": decompose,
    "line_search": line_search,
    "problem": problem,
    "proximal": projecting,
    "saddle": saddle,
}
sys.modules.update({f"{__name__}.{name}": module for name, module in _HOMES.items()})
