"""Differentiate: the stage that says how a minimiser moves on its face. Read `minimiser.py` first.

Everything here is traced only under differentiation, so a plain solve pays nothing for it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcara.core.numerics import map_floats
from jaxcara.domains.base import Domain


def finite(tree: Any) -> Any:
    """Zeros the NaNs and infinities of an invalid batch member.

    Its answer is NaN anyway. Left in, they would reach the gradients of arrays that it shares
    with its neighbours, even through a cotangent of zero.
    """
    has_limits = lambda node: isinstance(node, Domain) and node.takes_infinities

    def cleaned(node: Any) -> Any:
        is_bad = jnp.isnan if has_limits(node) else lambda leaf: ~jnp.isfinite(leaf)
        return map_floats(lambda leaf: jnp.where(is_bad(leaf), 0, leaf), node)

    return jax.tree.map(cleaned, tree, is_leaf=has_limits)
