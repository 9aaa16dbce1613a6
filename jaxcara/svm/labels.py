"""Two-class labels, and sample weights."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.checks import as_per_item, is_concrete
from jaxcara.core.module import Module, static


class Classes(Module):
    """The two labels, in ascending order. Labels that JAX cannot hold exactly are `names`."""

    numbers: Array | None
    names: tuple[Any, ...] | None = static()

    def pick(self, positive: Array) -> Any:
        """The label for each flag."""
        if self.numbers is None:
            return np.asarray(self.names)[np.asarray(positive, int)]
        low, high = (jnp.expand_dims(self.numbers[..., i], -1) for i in (0, 1))
        return jnp.where(positive, high, low)


def read_labels(y: Any, sample_weight: Any, n: int) -> tuple[Classes, Any, Any]:
    """The classes, which examples have the greater label, and the examples' weights.

    If the labels are traced and there are more than two, the weights come back as NaN.
    """
    concrete = is_concrete(y)
    y = np.asarray(y) if concrete else jnp.asarray(y)
    if y.shape != (n,):
        raise ValueError(
            f"`y` must have one label for each of the {n} examples, but has shape {y.shape}."
        )
    weights = 1 if sample_weight is None else sample_weight
    weights = as_per_item("sample_weight", weights, n, "example")
    if not concrete:
        low, high = jnp.min(y), jnp.max(y)
        weights = jnp.where((y == low) | (y == high), weights, jnp.nan)
        return Classes(jnp.stack([low, high]), None), y == high, weights
    try:
        labels = np.unique(y)
    except TypeError:
        raise TypeError("`y` has missing labels, or labels of several types.") from None
    if len(labels) != 2 or np.any(labels != labels):
        raise ValueError(
            f"`y` must hold two classes, but its labels are {labels[:5].tolist()}. "
            "For more than two, use jaxcara.sklearn."
        )
    exact = labels.dtype.kind in "biuf" and np.all(labels == labels.astype(np.float32))
    if exact and np.all(np.abs(1.0 * labels) < 2**31):
        return Classes(jnp.asarray(labels), None), y == labels[1], weights
    return Classes(None, tuple(labels.tolist())), y == labels[1], weights
