"""A randomised test of submodularity."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.checks import as_size, require_type
from jaxcara.core.numerics import epsilon
from jaxcara.primitives.reductions import largest
from jaxcara.submodular.base import SetFunction


def check_submodular(f: SetFunction, key: Array, *, trials: int = 1000) -> None:
    """Raises `ValueError`, with a counterexample, if a random search finds one.

    Each trial draws a set S, of any size, and two elements outside it. It tests that
    f(S + i) + f(S + j) ≥ f(S + i + j) + f(S), up to rounding. Passing is evidence, not proof.
    Call it outside `jit`.

    Example:
        >>> square = jc.submodular.Function(lambda mask: mask.sum() ** 2, 2)
        >>> jc.submodular.check_submodular(square, jax.random.key(0))
        Traceback (most recent call last):
        ValueError: `f` is not submodular: adding ... to the set [] gains 1, but 3 once ...
    """
    require_type("f", f, SetFunction, "jc.submodular.Function(function, n)")
    if f.size < 2:
        return

    def trial(key: Array) -> tuple[Array, Array, Array]:
        order_key, size_key = jax.random.split(key)
        place = jax.random.permutation(order_key, f.size)
        base = (place >= 2) & (place < jax.random.randint(size_key, (), 2, f.size + 1))
        masks = jnp.stack([base, base | (place == 0), base | (place == 1), base | (place < 2)])
        return place, base, jax.vmap(f.evaluate)(masks)

    keys = jax.random.split(key, as_size("trials", trials))
    places, bases, values = jax.lax.map(trial, keys, batch_size=min(64, trials))
    alone, after = values[:, 1] - values[:, 0], values[:, 3] - values[:, 2]
    excess = np.asarray(after - alone - 16 * epsilon(values) * largest(values))
    if not np.all(np.isfinite(excess)):
        raise ValueError("`f` returns NaN or infinity on some sets.")
    if excess[worst := np.argmax(excess)] > 0:
        i, j = np.argsort(places[worst])[:2]
        raise ValueError(
            f"`f` is not submodular: adding {i} to the set {np.flatnonzero(bases[worst]).tolist()} "
            f"gains {alone[worst]:.6g}, but {after[worst]:.6g} once {j} has been added."
        )
