"""A family of problems with its reference, and how its errors are measured."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc

INSTANCES = 4  # of each kind


class Family(NamedTuple):
    """A map from some arrays to a result. Inputs are rounded to float32 for the reference too."""

    make: Callable  # from a generator and a kind of data to the arrays
    solve: Callable  # from those to a `Solution` and the result, or to the result alone
    reference: Callable  # from those to the result, in NumPy
    kinds: tuple  # The kind "plain" is well scaled.
    moving: tuple = (0,)  # the arrays to differentiate in
    size: Callable = lambda result, *arrays: np.linalg.norm(result)  # that of a result


def differences(function, arrays, index, sign):
    """The gradient in one array, by one-sided differences of second order."""
    array = arrays[index]
    finite = array[np.isfinite(array)]
    step = sign * 1e-6 * (np.std(finite) or np.abs(finite).max() or 1)
    at = lambda change: function(*arrays[:index], array + change, *arrays[index + 1 :])
    level, units = at(0), step * np.eye(array.size).reshape(array.size, *array.shape)
    return np.array([(4 * at(unit) - at(2 * unit) - 3 * level) / (2 * step) for unit in units])


def errors(family, kind, arrays, weights, result, gradients):
    """The relative errors of the result and of its gradient, which is `None` at a kink."""
    expected = family.reference(*arrays)
    size, gradient_errors = family.size(expected, *arrays), []
    loss = lambda *arrays: np.sum(weights * family.reference(*arrays))
    for index, gradient in zip(family.moving, gradients, strict=True):
        # A zero part can only grow, so there the one-sided derivative is the right one.
        ahead = differences(loss, arrays, index, 1)
        behind = ahead if kind == "zero parts" else differences(loss, arrays, index, -1)
        spread = np.linalg.norm(np.nan_to_num(arrays[index], neginf=0, posinf=0)) or 1
        scale = max(np.linalg.norm(ahead), 1e-2 * size / spread)
        if np.linalg.norm(ahead - behind) > 1e-4 * scale:
            return np.linalg.norm(result - expected) / size, None
        gradient_errors.append(np.linalg.norm(gradient.ravel() - ahead) / scale)
    return np.linalg.norm(result - expected) / size, np.max(gradient_errors, initial=0)


def run(family):
    """The status and errors of each instance, by kind. One more, with a NaN, must fail alone."""
    rng = np.random.default_rng(0)
    kinds = np.repeat([*family.kinds, "plain"], INSTANCES)[: 1 - INSTANCES]
    inputs = [np.float32(part) for part in zip(*(family.make(rng, k) for k in kinds), strict=True)]
    inputs[0][-1].flat[0] = np.nan

    def loss(*arrays):
        found = family.solve(*arrays)
        solution, result = found if isinstance(found, tuple) else (None, found)
        invalid = jnp.where(jnp.isnan(result).any(), jc.Status.INVALID_INPUT, jc.Status.SUCCESS)
        weights = jnp.cos(jnp.arange(result.size, dtype=result.dtype) ** 2).reshape(result.shape)
        return jnp.sum(weights * result), (
            invalid if solution is None else solution.status,
            weights,
            result,
        )

    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(loss, family.moving, has_aux=True)
        both = gradient if family.moving else lambda *arrays: ((), loss(*arrays)[1])
        found = jax.jit(jax.vmap(both))(*inputs)
    rows = {}
    for i, kind in enumerate(kinds.tolist()):
        member = jax.tree.map(lambda x, i=i: np.asarray(x[i], float), (inputs, found))
        arrays, (gradients, (status, weights, result)) = member
        if i == len(kinds) - 1:
            rows["NaN"] = [(jc.Status(int(status)).name, 0, 0)]
        else:
            figures = errors(family, kind, arrays, weights, result, gradients)
            rows.setdefault(kind, []).append((jc.Status(int(status)).name, *figures))
    return rows
