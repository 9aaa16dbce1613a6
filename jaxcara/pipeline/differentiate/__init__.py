"""Differentiate: the stage that says how a minimiser moves on its face. Read `minimiser.py` first.

Everything here is traced only under differentiation, so a plain solve pays nothing for it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.core.nonfinite import is_user_defined
from jaxcara.core.numerics import map_floats
from jaxcara.domains.base import Domain


def finite(tree: Any) -> Any:
    """Zeros NaNs and infinities in every batch member, but keeps a domain's infinite bounds.

    Use it on arrays that hold them only if the member is invalid. Left in, they would reach the
    gradients of arrays that it shares with its neighbours, even through a cotangent of zero. A
    user's function or subclass may hold them in a valid member too, so this skips those, and
    `core/nonfinite.py` deals with them.
    """
    has_limits = lambda node: isinstance(node, Domain) and node.takes_infinities

    def cleaned(node: Any) -> Any:
        if is_user_defined(node):
            return node
        is_bad = jnp.isnan if has_limits(node) else lambda leaf: ~jnp.isfinite(leaf)
        return map_floats(lambda leaf: jnp.where(is_bad(leaf), 0, leaf), node)

    return jax.tree.map(
        cleaned, tree, is_leaf=lambda node: has_limits(node) or is_user_defined(node)
    )


def held_if(flag: Array, tree: Any) -> Any:
    """The same pytree, with no derivative for a member that has the flag.

    A NaN that arises in that member's model then cannot reach the gradients of what a batch shares.
    Unlike `detach_if`, this leaves a shared array shared. But it works only inside a derivative's
    model, which is differentiated before it is mapped. Each member stores its own cotangent.
    """
    return map_floats(lambda leaf: _held_if(flag, leaf), tree)


_held_if = jax.custom_jvp(lambda flag, leaf: leaf)
_held_if.defjvps(None, lambda tangent, _, flag, leaf: jnp.where(flag, 0, tangent))
