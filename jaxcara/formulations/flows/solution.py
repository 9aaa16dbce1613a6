"""The solution of a projection onto a network's flows."""

import weakref
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import is_concrete
from jaxcara.core.solution import Solution
from jaxcara.formulations.decomposition import decomposition

_DECOMPOSED: weakref.WeakKeyDictionary[Solution, ActiveSet] = weakref.WeakKeyDictionary()


class FlowSolution(Solution):
    """A solution that finds its `atoms` and `weights` when they are first read.

    Its `memory` holds the potentials of the network's nodes.
    """

    domain: Any = None

    @property
    def atoms(self) -> Any:
        return self._decomposed().atoms

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self._decomposed().weights

    def _decomposed(self) -> ActiveSet:
        if self.holds_atoms:  # they were put in by `replace`
            return ActiveSet(vars(self)["atoms"], vars(self)["weights"])
        if self in _DECOMPOSED:
            return _DECOMPOSED[self]
        found = decomposition(self.domain, self.point, jnp.ndim(self.status))
        if is_concrete(found):
            _DECOMPOSED[self] = found
        return found
