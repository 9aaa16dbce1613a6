"""The projection in every divergence, given a mirror image. Also transport with empty bins."""

import numpy as np
from scipy.special import expit

import jaxcara as jc
from jaxcara import divergences, domains
from tests.audit.family import Family
from tests.audit.references import nearest, sinkhorn, vertices_of, with_sum
from tests.audit.sets import MARGINS


def capped(divergence, inverse, cap=0.5, spread=1.0, offset=1000):
    """On a capped simplex, each entry is the `inverse` of the mirror map, clipped."""

    def make(rng, kind):
        theta = spread * rng.normal(size=6)
        masked = np.r_[-np.inf, theta[1:]]
        kinds = {"sharp": 30 * theta, "offset": theta + offset, "ties": theta[[0, 0, 1, 1, 2, 3]]}
        return ((kinds | {"masks": masked}).get(kind, theta),)

    def solve(theta):
        options = {"divergence": divergence, "mirrored": True}
        solution = jc.project(domains.CappedSimplex(6, cap), theta, **options)
        return solution, solution.point

    reference = lambda theta: with_sum(lambda z: np.clip(inverse(z), 0, cap), theta, 1)
    return Family(make, solve, reference, ("plain", "sharp", "offset", "ties", "masks"))


def entmax(alpha):
    tsallis = divergences.Separable(lambda x: x**alpha / (alpha * (alpha - 1)))
    inverse = lambda z: np.maximum((alpha - 1) * z, 0) ** (1 / (alpha - 1))
    family = capped(tsallis, inverse, cap=1.0, spread=0.3 / alpha)
    return family._replace(kinds=("plain", "sharp", "masks"))


def onto_plans(theta, rows, columns):
    sums = np.r_[rows / rows.sum(), columns / columns.sum()]
    vertices = vertices_of(-np.eye(6), np.zeros(6), MARGINS[:4], sums[:4])
    return nearest(vertices, theta.ravel()).reshape(2, 3)


def below_bounds(theta, rows, columns):
    vertices = vertices_of(np.r_[MARGINS, -np.eye(6)], np.r_[rows, columns, np.zeros(6)])
    return nearest(vertices, theta.ravel()).reshape(2, 3)


def transport(solver, reference, at_most=None):
    def make(rng, kind):
        rows, columns = rng.uniform(0.2, 1, 2), rng.uniform(0.2, 1, 3)
        columns[1] *= rng.choice([0, 1e-20, 1e-9]) if kind == "zero parts" else 1
        return 0.2 + 0.2 * rng.normal(size=(2, 3)), rows, columns

    def solve(theta, rows, columns):
        sums = (rows, columns) if at_most else (rows / rows.sum(), columns / columns.sum())
        solution = solver(domains.Transport(*sums, at_most=at_most), theta)
        return solution, solution.point

    return Family(make, solve, reference, ("plain", "zero parts"), moving=(0, 1, 2))


def in_kl(domain, theta):
    return jc.project(domain, theta, divergence=divergences.KL(), mirrored=True)


def by_minimize(domain, y):
    return jc.minimize(lambda x: ((x - y) ** 2).sum(), domain)


FAMILIES = {
    "Euclidean": capped(divergences.Euclidean(), lambda z: z, spread=0.3),
    "KL": capped(divergences.KL(), np.exp),
    "Logistic": capped(divergences.Logistic(), expit),
    "ItakuraSaito": capped(divergences.ItakuraSaito(), lambda z: -1 / np.minimum(z, -1), spread=3),
    "Separable 1.5": entmax(1.5),
    "Separable 6": entmax(6.0),
    "Separable 12": entmax(12.0),
    "KL transport": transport(in_kl, sinkhorn),
    "Euclidean transport": transport(jc.project, onto_plans),
    "Euclidean transport below bounds": transport(jc.project, below_bounds, "both"),
    "Euclidean transport by minimize": transport(by_minimize, onto_plans),
}
