"""Image segmentation by submodular minimisation."""

import functools

import numpy as np

import jaxcara as jc
from benchmarks.harness import (
    compiled,
    duration,
    header,
    in_fresh_process,
    one_thread,
    peak_megabytes,
    race,
    row,
    seconds,
)
from benchmarks.numpy_wolfe import Dense, Wolfe


def camera(side):
    """Edges, integer weights that fall with contrast, and unary terms that favour dark pixels."""
    import skimage.data
    import skimage.transform

    image = skimage.transform.downscale_local_mean(skimage.data.camera(), 512 // side).ravel()
    grid = np.arange(side * side).reshape(side, side)
    edges = np.vstack(
        [
            np.c_[grid[:, :-1].ravel(), grid[:, 1:].ravel()],
            np.c_[grid[:-1].ravel(), grid[1:].ravel()],
        ]
    )
    contrast = np.diff(image[edges]).ravel()
    return (
        edges,
        np.round(1 + 30 * np.exp(-((contrast / 30) ** 2) / 2)),
        np.round((image - 110) / 4),
    )


def max_flow(edges, weights, unary):
    import maxflow

    graph = maxflow.Graph[int]()
    nodes = graph.add_nodes(len(unary))
    graph.add_edges(*edges.T, weights.astype(int), weights.astype(int))
    graph.add_grid_tedges(
        nodes, np.maximum(-unary, 0).astype(int), np.maximum(unary, 0).astype(int)
    )
    return graph.maxflow() + np.minimum(unary, 0).sum()


def numpy_segment(edges, weights, unary, dtype):
    (tails, heads), n, best = np.ascontiguousarray(edges.T), len(unary), []

    def greedy(x):
        flow = np.where(x[tails] <= x[heads], weights, -weights)
        return (unary + np.bincount(tails, flow, n) - np.bincount(heads, flow, n)).astype(dtype)

    def done(x, vertex):
        best.append(min(0, vertex[np.argsort(x)].cumsum().min()))
        return best[-1] - np.minimum(x, 0).sum() < 1

    point, calls = Wolfe(greedy(np.zeros(n)), Dense(n + 1, n, dtype)).solve(
        np.zeros(n, dtype), greedy, done
    )
    return best[-1] if done(point, greedy(point)) else None, calls


def segmentation():
    """the camera picture at 64 x 64, against a NumPy Wolfe with the same oracle and PyMaxflow"""
    data = camera(64)
    solve, compile_time = compiled(jc.minimize_submodular, jc.submodular.Cut(*data))
    peers = [functools.partial(numpy_segment, *data, dtype) for dtype in (np.float32, np.float64)]
    (mine, solution), (flow, exact), *others = race(
        solve, lambda: max_flow(*data), *peers, *map(one_thread, peers), rounds=2
    )
    theirs, (_, calls) = min(run for run in others if run[1][0] == exact)
    header(
        "jaxcara",
        "NumPy Wolfe",
        "speed-up",
        "PyMaxflow",
        "compile",
        "our value",
        "max-flow's",
        "our steps",
        "NumPy's",
    )
    row(
        duration(mine),
        duration(theirs),
        theirs / mine,
        duration(flow),
        duration(compile_time),
        int(solution.check().value),
        int(exact),
        int(solution.steps),
        calls,
    )


def measure_segmentation(side):
    elapsed, solution = seconds(lambda: jc.minimize_submodular(jc.submodular.Cut(*camera(side))))
    return elapsed, peak_megabytes(), solution.value, solution.gap, solution.steps


def large_segmentation():
    """the camera picture at 256 x 256, compilation included"""
    elapsed, memory, value, gap, steps = in_fresh_process(measure_segmentation, 256)
    flow, exact = seconds(functools.partial(max_flow, *camera(256)))
    header("time", "peak memory", "value", "gap", "steps", "max-flow's value", "its time")
    row(
        duration(elapsed),
        f"{memory:.0f} MB",
        int(value),
        gap,
        int(steps),
        int(exact),
        duration(flow),
    )


CASES = [segmentation, large_segmentation]
