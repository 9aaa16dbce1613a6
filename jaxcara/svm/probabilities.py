"""Class probabilities from the scores of pairwise classifiers, on the host.

Reference:
    Platt, "Probabilistic Outputs for Support Vector Machines". Wu, Lin and Weng, "Probability
    Estimates for Multi-class Classification by Pairwise Coupling", whose second method this is.
"""

import numpy as np
import scipy.optimize
from scipy.special import expit

_MIN_PROBABILITY = 1e-7  # This floor on pairwise probabilities keeps the coupling nonsingular.


def fit_sigmoid(scores: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slope and offset with which expit(slope·score + offset) best explains the labels.

    Platt's targets lie a little inside 0 and 1, so separable scores give a finite slope.
    """
    counts = np.bincount(positive, weights, 2)
    targets = np.where(positive, (counts[1] + 1) / (counts[1] + 2), 1 / (counts[0] + 2))
    unit = np.abs(scores).max() or 1.0
    features, shares = np.c_[scores / unit, np.ones(len(scores))], weights / weights.sum()

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        logits = features @ line
        value = shares @ (np.logaddexp(0, logits) - targets * logits)
        return value, (shares * (expit(logits) - targets)) @ features

    return scipy.optimize.minimize(loss, np.zeros(2), jac=True, tol=1e-9).x / [unit, 1]


def couple(logits: np.ndarray, pairs: list[tuple[int, int]], count: int) -> np.ndarray:
    """For each row, the p with Σp = 1 and the least Σ (rⱼᵢ·pᵢ − rᵢⱼ·pⱼ)².

    Here rᵢⱼ is the probability of class i given i or j, and `logits` has a column for each pair.
    """
    (first, second), wins = np.transpose(pairs), np.zeros((len(logits), count, count))
    wins[:, first, second] = expit(logits).clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    wins[:, second, first] = 1 - wins[:, first, second]
    system = np.ones((len(logits), count + 1, count + 1))
    system[:, :-1, :-1] = np.eye(count) * np.sum(wins**2, axis=1)[:, None]
    system[:, :-1, :-1] -= wins * wins.swapaxes(1, 2)
    system[:, -1, -1] = 0
    solved = np.linalg.solve(system, np.eye(count + 1)[None, :, -1:])[:, :-1, 0].clip(0)
    return solved / solved.sum(axis=1, keepdims=True)
