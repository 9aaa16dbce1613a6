"""The error of the best coreset of one row, in a kernel's feature space."""

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import jaxcara as jc
from tests.audit.family import Family

ROWS = 16
TARGET = np.full(ROWS, 1 / ROWS, np.float32)


def points(rng, kind):
    far = {"far clusters": 4096 * (np.arange(ROWS) % 2), "offset": np.full(ROWS, 1000)}
    far["sentinel"] = np.where(np.arange(ROWS) == 1, -99999, 0)
    return rng.normal(size=(ROWS, 2)), far.get(kind, np.zeros(ROWS))[:, None] * np.ones(2)


def family(kernel, matrix, kinds):
    """The derivative is in a small shift of the points, so that differences suit far ones too."""

    def solve(shift, points):
        hull = jc.domains.KernelHull(points + shift, kernel)
        solution = jc.caratheodory(hull, TARGET, max_atoms=1)
        return solution, solution.value

    def make(rng, kind):
        return np.zeros((ROWS, 2)), np.add(*points(rng, kind))

    def reference(shift, points):
        gram = matrix(points + shift)
        return np.sqrt(np.min(np.diag(gram) - 2 * gram @ TARGET) + TARGET @ gram @ TARGET)

    return Family(make, solve, reference, kinds)


def gaussian(x):
    return np.exp(-cdist(x, x, "sqeuclidean") / 2)


FAR = ("plain", "offset", "far clusters", "sentinel")
FAMILIES = {
    "KernelHull RBF": family(jc.kernels.RBF(0.5), gaussian, FAR),
    "KernelHull Custom": family(lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / 2), gaussian, FAR),
    "KernelHull Polynomial": family(
        jc.kernels.Polynomial(2, 0.5, 1.0), lambda x: (x @ x.T / 2 + 1) ** 2, ("plain",)
    ),
}
