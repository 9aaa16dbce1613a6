"""Wolfe's minimum-norm-point algorithm in NumPy and SciPy, with Cholesky updates."""

import numpy as np
import scipy.linalg


class Dense:
    """Atoms that are the vertices themselves."""

    def __init__(self, capacity, dimension, dtype=np.float32):
        self.rows = np.empty((capacity, dimension), dtype)

    def dense(self, atom):
        return atom

    def combine(self, weights):
        return weights @ self.rows[: len(weights)]

    def inner(self, size, vector):
        return self.rows[:size] @ vector


class Wolfe:
    """The atoms' lifted Gram matrix is RᵀR, with R packed by columns so that it grows in place."""

    def __init__(self, atom, atoms):
        vertex, capacity = atoms.dense(atom), len(atoms.rows)
        self.atoms, self.lift, self.target = atoms, vertex @ vertex, np.zeros_like(vertex)
        self.packed = np.empty(capacity * (capacity + 1) // 2, vertex.dtype)
        self.tpsv = scipy.linalg.get_blas_funcs("tpsv", dtype=vertex.dtype)
        self.weights, self.size = np.empty(0, vertex.dtype), 0
        self.ones, self.targets = np.empty((2, capacity), vertex.dtype)  # R⁻ᵀ1 and R⁻ᵀAu
        self.products = np.empty(capacity, vertex.dtype)  # Au
        self._add(atom)
        self.weights[0] = 1

    def solve(self, target, oracle, done):
        """Moves to the nearest point to `target`, until `done(residual, atom)`."""
        self.target, calls = target, 0
        self.products[: self.size] = self.atoms.inner(self.size, target)
        self._refresh()
        while True:
            self._settle()
            residual = self.atoms.combine(self.weights) - target
            atom, calls = oracle(residual), calls + 1
            if done(residual, atom) or self.size == len(self.ones) or not self._add(atom):
                return residual + target, calls

    def _forward(self, vector):
        return self.tpsv(len(vector), self.packed, vector, trans=1) if len(vector) else vector

    def _refresh(self):
        k = self.size
        self.ones[:k] = self._forward(np.ones(k, self.packed.dtype))
        self.targets[:k] = self._forward(self.products[:k])

    def _add(self, atom):
        k, vertex = self.size, self.atoms.dense(atom)
        column = self._forward(self.atoms.inner(k, vertex) + self.lift)
        square = vertex @ vertex + self.lift - column @ column
        if square <= 0:
            return False
        start, diagonal = k * (k + 1) // 2, np.sqrt(square)
        self.packed[start : start + k], self.packed[start + k] = column, diagonal
        self.ones[k] = (1 - column @ self.ones[:k]) / diagonal
        self.products[k] = vertex @ self.target
        self.targets[k] = (self.products[k] - column @ self.targets[:k]) / diagonal
        self.atoms.rows[k], self.size = atom, k + 1
        self.weights = np.append(self.weights, self.packed.dtype.type(0))
        return True

    def _settle(self):
        while True:
            ones, targets = self.ones[: self.size], self.targets[: self.size]
            goal = self.tpsv(
                self.size, self.packed, targets + ones * ((1 - ones @ targets) / (ones @ ones))
            )
            if goal.min() > 0:
                self.weights = goal
                return
            blocking = np.flatnonzero(goal <= 0)
            fractions = self.weights[blocking] / np.maximum(
                self.weights[blocking] - goal[blocking], 1e-30
            )
            self.weights += fractions.min() * (goal - self.weights)
            self._drop(blocking[fractions.argmin()])

    def _drop(self, j):
        k, dtype = self.size, self.packed.dtype
        unpack, pack = scipy.linalg.get_lapack_funcs(("tpttr", "trttp"), dtype=dtype)
        r, _ = unpack(k, self.packed[: k * (k + 1) // 2])
        if j < k - 1:  # Givens rotations, on the trailing block alone
            _, tail = scipy.linalg.qr_delete(
                np.eye(k - j, dtype=dtype), r[j:, j:], 0, which="col", check_finite=False
            )
            r[:j, j:-1], r[j:, j:-1] = r[:j, j + 1 :], tail
        self.packed[: k * (k - 1) // 2], _ = pack(r[:-1, :-1])
        for array in (self.atoms.rows, self.products):
            array[j : k - 1] = array[j + 1 : k]
        self.weights, self.size = np.delete(self.weights, j), k - 1
        self._refresh()
