"""Portfolios as a layer: quadratic programs that share a risk matrix, in float32."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, one_thread, race, row

SECTORS, SECTOR_CAP, ASSET_CAP = 5, 0.25, 0.1


def market(n, batch):
    """A risk matrix of five factors, the rows of the sectors, and a batch of expected returns."""
    rng = np.random.default_rng(0)
    factors = 0.006 * rng.normal(size=(n, 5)) + 0.01 * np.eye(5)[0]
    risk = 20 * (factors @ factors.T + np.diag(rng.uniform(0.01, 0.02, n) ** 2))
    sectors = np.arange(n) % SECTORS == np.arange(SECTORS)[:, None]
    arrays = risk, sectors, 1e-3 * rng.normal(size=(batch, n))
    return [np.float64(np.float32(array)) for array in arrays]


def ours(risk, sectors, returns, init=None):
    budget = jnp.ones((1, len(risk))), 1
    allowed = jc.domains.Polyhedron(
        sectors, SECTOR_CAP, equalities=budget, lower=0, upper=ASSET_CAP
    )
    return jc.minimize(lambda w: w @ risk @ w / 2 - returns @ w, allowed, init=init)


def daqp_loop(risk, sectors, batch):
    """The points and multipliers. One workspace serves the batch, and factorises the risk once."""
    import daqp

    n = len(risk)
    upper = np.r_[np.full(n, ASSET_CAP), np.full(SECTORS, SECTOR_CAP), 1]
    lower = np.r_[np.zeros(n), np.full(SECTORS, -1e30), 1]
    kinds = np.int32(np.r_[np.zeros(n + SECTORS), 5])  # 5 marks an equality.
    model, found = daqp.Model(), []
    model.setup(risk, -batch[0], np.r_[sectors, np.ones((1, n))], upper, lower, kinds)
    for returns in batch:
        model.update(f=-returns, sense=kinds)
        point, _, _, info = model.solve()
        found.append((point.copy(), info["lam"].copy()))
    return [np.array(part) for part in zip(*found, strict=True)]


def portfolios():
    """against daqp and cvxpy with Clarabel, each in a loop; errors are from daqp's answer"""
    import cvxpy as cp

    header("assets", "batch", "solver", "time", "over ours", "compile", "worst error")
    for n, size in [(60, 128), (50, 32)]:
        risk, sectors, batch = market(n, size)
        solve = jax.vmap(lambda *arrays: ours(*arrays).point, (None, None, 0))
        program, wait = compiled(solve, *map(jnp.float32, (risk, sectors, batch)))
        w, returns = cp.Variable(n), cp.Parameter(n)
        rules = [sectors @ w <= SECTOR_CAP, cp.sum(w) == 1, w >= 0, w <= ASSET_CAP]
        # Clarabel's tolerances are absolute, so its objective is scaled to about one.
        problem = cp.Problem(cp.Minimize(1e3 * (cp.quad_form(w, risk) / 2 - returns @ w)), rules)

        def clarabel(batch=batch, problem=problem, w=w, returns=returns):
            points = []
            for returns.value in batch:
                problem.solve("CLARABEL")
                points.append(w.value)
            return np.array(points)

        loop = one_thread(lambda arrays=(risk, sectors, batch): daqp_loop(*arrays)[0])
        runs = race(program, loop, clarabel, rounds=3)
        for name, (elapsed, points) in zip(("jaxcara", "daqp", "cvxpy"), runs, strict=True):
            error, waited = float(np.abs(points - runs[1][1]).max()), wait * (name == "jaxcara")
            row(n, size, name, duration(elapsed), elapsed / runs[0][0], duration(waited), error)


def exact_gradients(risk, sectors, batch, cotangent):
    """daqp's points, and each pullback from the KKT system of its binding constraints."""
    points, multipliers = daqp_loop(risk, sectors, batch)
    rows, gradients = np.r_[np.eye(len(risk)), sectors, np.ones((1, len(risk)))], []
    for prices in multipliers:
        normals = rows[prices != 0]
        system = np.block([[risk, normals.T], [normals, np.zeros(2 * normals.shape[:1])]])
        rhs = np.r_[cotangent, np.zeros(len(normals))]
        gradients.append(np.linalg.lstsq(system, rhs)[0][: len(risk)])
    return points, np.array(gradients)


def gradients():
    """128 portfolios of 60 assets with their gradients in the returns, against qpax"""
    import qpax

    risk, sectors, batch = market(60, 128)
    cotangent, identity = np.random.default_rng(1).normal(size=60), np.eye(60, dtype=np.float32)

    def interior_point(risk, sectors, returns):
        rows = jnp.concatenate([sectors, identity, -identity])
        limits = jnp.float32(np.repeat([SECTOR_CAP, ASSET_CAP, 0], [SECTORS, 60, 60]))
        budget = jnp.ones((1, 60), jnp.float32), jnp.ones(1, jnp.float32)
        # Its tolerances are absolute too.
        return qpax.solve_qp_primal(1e3 * risk, -1e3 * returns, *budget, rows, limits)

    def layer(solve):
        def one(risk, sectors, returns):
            point, pullback = jax.vjp(lambda returns: solve(risk, sectors, returns), returns)
            return point, pullback(jnp.float32(cotangent))[0]

        return compiled(jax.vmap(one, (None, None, 0)), *map(jnp.float32, (risk, sectors, batch)))

    programs = [layer(lambda *arrays: ours(*arrays).point), layer(interior_point)]
    runs = race(*(program for program, _ in programs), rounds=3)
    expected = exact_gradients(risk, sectors, batch, cotangent)
    header("solver", "time", "over ours", "compile", "points' median error", "gradients'", "NaNs")
    for name, (elapsed, found), (_, wait) in zip(("jaxcara", "qpax"), runs, programs, strict=True):
        pairs = zip(found, expected, strict=True)
        errors = [np.abs(x - truth).max(axis=1) / np.abs(truth).max() for x, truth in pairs]
        figures = *map(float, np.nanmedian(errors, axis=1)), np.isnan(errors).any(axis=0).sum()
        row(name, duration(elapsed), elapsed / runs[0][0], duration(wait), *figures)


def warm_starts():
    """the same portfolios after their returns have changed by 2%, from the old solutions"""
    risk, sectors, batch = map(jnp.float32, market(60, 128))
    solve = jax.vmap(ours, (None, None, 0, 0))
    old = solve(risk, sectors, batch, None)
    batch *= 1 + 0.02 * jax.random.normal(jax.random.key(0), batch.shape)
    runs = race(*(compiled(solve, risk, sectors, batch, init)[0] for init in (None, old)))
    header("cold", "warm", "speed-up")
    row(duration(runs[0][0]), duration(runs[1][0]), runs[0][0] / runs[1][0])


CASES = [portfolios, gradients, warm_starts]
