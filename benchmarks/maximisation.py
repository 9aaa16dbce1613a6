"""Facility location, against a lazy greedy algorithm in NumPy and against submodlib."""

import functools
import heapq

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import rbf_kernel

import jaxcara as jc
from benchmarks.harness import (
    compiled,
    duration,
    header,
    in_fresh_process,
    peak_megabytes,
    race,
    row,
    seconds,
)

PICKS = 100


def gaussian():
    points = np.random.default_rng(0).standard_normal((20_000, 16), np.float32)
    return rbf_kernel(points, points[:2000], gamma=1 / 16)


def digits():
    images = np.float32(load_digits().data)
    return rbf_kernel(images, gamma=1 / (64 * images.var()))


def numpy_lazy_greedy(benefits):
    """A heap of stale gains, of which the greatest is refreshed until it stays the greatest."""
    best, scratch = np.zeros((2, benefits.shape[1]), benefits.dtype)
    heap = [(-gain, j) for j, gain in enumerate(benefits.sum(axis=1).tolist())]
    heapq.heapify(heap)
    picks, level = [], 0.0
    while len(picks) < PICKS:
        _, j = heapq.heappop(heap)
        gain = float(np.maximum(benefits[j], best, out=scratch).sum()) - level
        if (-gain, j) <= heap[0]:
            picks.append(j)
            best[:] = scratch
            level = float(best.sum())
        else:
            heapq.heappush(heap, (-gain, j))
    return picks


def submodlib_call(benefits):
    """Its lazy greedy alone. Building its function, which takes longer, is not timed."""
    from submodlib import FacilityLocationFunction

    n, clients = benefits.shape
    similarities = np.ascontiguousarray(benefits.T)
    f = FacilityLocationFunction(n, "dense", separate_rep=True, n_rep=clients, sijs=similarities)
    return lambda: [j for j, _ in f.maximize(PICKS, "LazyGreedy", show_progress=False)]


def choose(benefits):
    return jc.maximize_submodular(jc.submodular.FacilityLocation(benefits), PICKS)


def facility_location():
    """100 picks, from the similarities of an RBF kernel"""
    header("benefits", "jaxcara", "over NumPy", "over submodlib", "same value", "gap", "compile")
    for benefits in (gaussian(), digits()):
        ours, wait = compiled(choose, jnp.asarray(benefits))
        peer = functools.partial(numpy_lazy_greedy, benefits)
        (mine, found), (theirs, picks) = race(ours, peer, rounds=3)
        others = seconds(submodlib_call(benefits))[0]
        value = benefits[picks].max(axis=0).sum()
        figures = f"{found.check().value / value:.5f}", f"{found.gap / found.value:.1%}"
        shape = " x ".join(map(str, benefits.shape))
        row(shape, duration(mine), theirs / mine, others / mine, *figures, duration(wait))


def choose_among_points(count):
    points = np.random.default_rng(0).standard_normal((count, 16), np.float32)
    f = jc.submodular.FacilityLocation(points, kernel=jc.kernels.RBF())
    return seconds(lambda: jc.maximize_submodular(f, PICKS).check())[0], peak_megabytes()


def points():
    """100 picks among points in R^16, with no stored matrix, and with compilation"""
    header("points", "time", "peak memory")
    for count in (10**4, 10**5):
        elapsed, memory = in_fresh_process(choose_among_points, count)
        row(f"{count:,}", duration(elapsed), f"{memory:.0f} MB")


CASES = [facility_location, points]
