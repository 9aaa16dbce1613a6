"""Projections with their gradients, as layers of a network use them, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, one_thread, race, row


def with_gradient(project):
    """A batch of projections onto one set, each with the pullback of a fixed vector."""

    def one(data, y, cotangent):
        point, pullback = jax.vjp(lambda y: project(data, y), y)
        return point, pullback(cotangent)[0]

    return jax.vmap(one, (None, 0, None))


def daqp_hull(points, y, cotangent):
    """The least u with ⟨p − y, u⟩ ≥ 1 for all rows p. It is far faster than the weights' QP."""
    import daqp

    (n, d), edges = points.shape, points - y
    u, _, _, info = daqp.solve(
        np.eye(d), np.zeros(d), edges, np.full(n, 1e30), np.ones(n), np.zeros(n, np.int32)
    )
    face = edges[info["lam"] != 0]
    face = face[1:] - face[0]
    along = scipy.linalg.cho_solve(scipy.linalg.cho_factor(face @ face.T), face @ cotangent)
    return y + u / (u @ u), along @ face


def problem(n, d, spread):
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(n, d)), 0.1 + spread * rng.normal(size=(256, d)), rng.normal(size=d)
    return [np.float64(np.float32(array)) for array in arrays]


def daqp_loop(points, ys, cotangent):
    return lambda: np.swapaxes([daqp_hull(points, y, cotangent) for y in ys], 0, 1)


def ours(arrays):
    nearest = lambda points, y: jc.project(points, y).point
    return compiled(with_gradient(nearest), *map(jnp.float32, arrays))


def hull():
    """256 targets and a hull of 500 x 100, against daqp in a loop"""
    header("targets", "jaxcara", "daqp", "speed-up", "compile", "difference")
    for name, spread in (("far", 1), ("near", 0.2)):
        arrays = problem(500, 100, spread)
        (solve, compile_time), peer = ours(arrays), daqp_loop(*arrays)
        (mine, found), (theirs, expected), (serial, _) = race(
            solve, peer, one_thread(peer), rounds=3
        )
        theirs = min(theirs, serial)
        times = duration(mine), duration(theirs), theirs / mine, duration(compile_time)
        row(name, *times, np.abs(np.array(found) - expected).max())


def small_hull():
    """256 targets and a hull of 50 x 10, against qpax; errors are medians, from daqp's answer"""
    import qpax

    def interior_point(points, y):
        n = len(points)
        constraints = jnp.ones((1, n)), jnp.ones(1), -jnp.eye(n), jnp.zeros(n)
        return qpax.solve_qp_primal(points @ points.T, -points @ y, *constraints) @ points

    arrays = problem(50, 10, 3)
    solve, compile_time = ours(arrays)
    peer, _ = compiled(with_gradient(interior_point), *map(jnp.float32, arrays))
    (mine, found), (theirs, other) = race(solve, peer, rounds=3)
    expected = daqp_loop(*arrays)()
    errors = [np.nanmedian(np.abs(x[1] - expected[1]).max(axis=1)) for x in (found, other)]
    header("jaxcara", "qpax", "speed-up", "compile", "our gradient's error", "qpax's")
    row(
        duration(mine), duration(theirs), theirs / mine, duration(compile_time), *map(float, errors)
    )


def polyhedron():
    """256 targets, 50 variables and 100 rows, against qpax; errors are from daqp's answer"""
    import daqp
    import qpax

    A, ys, cotangent = problem(100, 50, 1)
    b = np.float64(np.float32(np.random.default_rng(1).uniform(1, 2, 100)))

    def exact(y):
        x, _, _, info = daqp.solve(
            np.eye(50), -y, A, b, np.full(100, -1e30), np.zeros(100, np.int32)
        )
        face = A[info["lam"] != 0]
        return x, cotangent - np.linalg.lstsq(face, face @ cotangent)[0]

    def interior_point(data, y):
        none = jnp.zeros((0, 50), y.dtype), jnp.zeros(0, y.dtype)
        return qpax.solve_qp_primal(jnp.eye(50, dtype=y.dtype), -y, *none, *data)

    expected = np.swapaxes([exact(y) for y in ys], 0, 1)
    arrays = jax.tree.map(jnp.float32, ((A, b), ys, cotangent))
    nearest = lambda data, y: jc.project(jc.domains.Polyhedron(*data), y).point
    programs = [compiled(with_gradient(f), *arrays) for f in (nearest, interior_point)]
    runs = race(*(program for program, _ in programs), rounds=3)
    header("solver", "time", "speed-up", "compile", "points' median error", "gradients'", "NaNs")
    for name, (elapsed, found), (_, wait) in zip(("jaxcara", "qpax"), runs, programs, strict=True):
        errors = np.abs(np.array(found) - expected).max(axis=2)
        figures = *map(float, np.nanmedian(errors, axis=1)), np.isnan(errors).any(axis=0).sum()
        row(name, duration(elapsed), runs[1][0] / elapsed, duration(wait), *figures)


CASES = [hull, small_hull, polyhedron]
