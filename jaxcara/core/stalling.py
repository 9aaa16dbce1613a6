"""The test for slow progress, which every iterative method uses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Progress(NamedTuple):
    """Counts the steps since a method last made progress.

    A method watches some measures, such as its value and its gap. A step makes progress if any
    measure falls below its target. That measure then gets a new, lower target.

    Attributes:
        targets: One for each measure.
        idle: The number of steps since the last one that made progress.
    """

    targets: tuple[Array, ...]
    idle: Array

    @classmethod
    def start(cls, *targets: Array) -> "Progress":
        """The count before any step, with the first target of each measure."""
        return cls(targets, jnp.int32(0))

    def after(self, *measures: tuple[Array, Array], gained: Any = False, counts: Any = True) -> Any:
        """The count after one more step.

        Args:
            *measures: For each measure, its present value and the target that would follow it.
            gained: Whether the step made progress of another kind, such as gaining an atom.
            counts: Whether the step counts as idle if it made no progress.
        """
        targets = []
        for target, (value, next_target) in zip(self.targets, measures, strict=True):
            targets.append(jnp.where(value < target, next_target, target))
            gained = gained | (value < target)
        return Progress(tuple(targets), jnp.where(gained, 0, self.idle + jnp.int32(counts)))

    def is_slow(self, patience: Any) -> Array:
        """Whether more than `patience` steps in a row have made no progress."""
        return self.idle > patience
