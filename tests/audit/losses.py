"""Every loss, against its definition over all vertices."""

import jax
import networkx as nx
import numpy as np
from scipy.special import logsumexp

import jaxcara as jc
from jaxcara import domains, losses
from tests.audit.family import Family
from tests.audit.references import nearest
from tests.test_domains import orders

KEY, SAMPLES = jax.random.key(0), 5
NOISE = np.float64(jax.random.normal(KEY, (SAMPLES, 3, 3))).reshape(SAMPLES, 9)
MATCHINGS, BIRKHOFF = np.reshape(orders(np.eye(3)), (6, 9)), domains.Birkhoff(3)
TARGET = np.eye(3, dtype=np.float32)
GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3)).to_directed()
ROADS = domains.ShortestPaths(np.array(GRID.edges), 6, 0, 5)
ROUTES = np.array(
    [[edge in path for edge in GRID.edges] for path in nx.all_simple_edge_paths(GRID, 0, 5)], float
)
KINDS = ("plain", "sharp", "offset", "masks")


def scores(rng, kind):
    plain = rng.normal(size=(3, 3))
    masked = np.where(np.arange(9).reshape(3, 3) == 1, -np.inf, plain)
    return ({"sharp": 100 * plain, "offset": plain + 1000, "masks": masked}.get(kind, plain),)


def unmasked(scores):
    """The matchings that respect the mask, and the scores with zeros there."""
    masked = scores.ravel() == -np.inf
    return MATCHINGS[~MATCHINGS[:, masked].any(axis=1)], np.where(masked, 0, scores.ravel())


def sparse_map(scores):
    vertices, y = unmasked(scores)
    x, target = nearest(vertices, y), TARGET.ravel()
    return (x - target) @ (y - y.mean() - (x + target) / 2)


def noisy_winners(scores):
    vertices, y = unmasked(scores)
    return vertices[np.argmax((y + NOISE) @ vertices.T, axis=1)], y - y.mean() + NOISE


def noisy_margin(scores):
    winners, noisy = noisy_winners(scores)
    return np.mean(np.sum((winners - TARGET.ravel()) * noisy, axis=1))


def spo_plus(vertices, predicted, true):
    best = vertices[np.argmin(vertices @ true.ravel())]
    return np.max((best - vertices) @ (2 * predicted - true).ravel())


def costs(rng, kind):
    scale = {"tiny": 1e-10, "huge": 1e10}.get(kind, 1)
    return scale * rng.normal(size=(2, 3, 3)) + 1000 * (kind == "offset")


def road_costs(rng, kind):
    """An edge of 2ĉ − c may be negative, but never by as much as the way back costs."""
    true, potentials = rng.uniform(2, 3, len(GRID.edges)), rng.uniform(0, 2, 6)
    tails, heads = np.transpose(GRID.edges)
    net = rng.uniform(0.05, 0.5, len(true)) + potentials[heads] - potentials[tails]
    return {"tiny": 1e-10, "huge": 1e10}.get(kind, 1) * np.array([(net + true) / 2, true])


def spread(result, first, *others):
    return np.std(first[np.isfinite(first)])


FAMILIES = {
    "fenchel_young": Family(
        scores, lambda s: losses.fenchel_young(BIRKHOFF, s, TARGET), sparse_map, KINDS, size=spread
    ),
    "fenchel_young KL": Family(
        scores,
        lambda s: losses.fenchel_young(
            domains.Simplex(3), s[0], TARGET[0], divergence=jc.divergences.KL()
        ),
        lambda s: logsumexp(s[0] - s[0, 0]),
        KINDS,
        size=spread,
    ),
    "perturbed_fenchel_young": Family(
        scores,
        lambda s: losses.perturbed_fenchel_young(BIRKHOFF, s, TARGET, KEY, samples=SAMPLES),
        noisy_margin,
        KINDS,
        size=spread,
    ),
    # Its derivative is an estimate, which `test_losses.py` compares with the normal distribution's.
    "perturbed_oracle": Family(
        scores,
        lambda s: losses.perturbed_oracle(BIRKHOFF, s, KEY, samples=SAMPLES),
        lambda s: noisy_winners(s)[0].mean(axis=0).reshape(3, 3),
        KINDS,
        moving=(),
    ),
    "spo_plus": Family(
        costs,
        lambda *costs: losses.spo_plus(BIRKHOFF, *costs),
        lambda *costs: spo_plus(MATCHINGS, *costs),
        ("plain", "tiny", "huge", "offset"),
        (0, 1),
        spread,
    ),
    "spo_plus on ShortestPaths": Family(
        road_costs,
        lambda *costs: losses.spo_plus(ROADS, *costs),
        lambda *costs: spo_plus(ROUTES, *costs),
        ("plain", "tiny", "huge"),
        (0, 1),
        spread,
    ),
}
