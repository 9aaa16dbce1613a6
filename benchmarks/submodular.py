"""Image segmentation, and the experiments of "Reusing Combinatorial Structure"."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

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
from jaxcara.methods import AdaptiveAwayStep, AwayStep

ROUNDS, TOL = 1000, 1e-3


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


def inferred_sets():
    """section 7.1: the share of tight sets seen before, and inferred by T1, over 500 projections"""
    domain = jc.domains.Permutahedron(np.arange(1.0, 101))

    @jax.jit
    def shares(key):
        centre_key, noise_key = jax.random.split(key)
        ys = (
            100
            + 100 * jax.random.normal(centre_key, (1, 100))
            + jax.random.normal(noise_key, (501, 100)) / 50
        )
        xs = jax.vmap(lambda y: jc.project(domain, y).point)(ys)
        levels = jax.vmap(lambda g: jc.toolkit.split_at_jumps(g, 1e-4))(xs - ys)
        hashes = jax.random.bits(key, (100,))

        def describe(levels):  # a hash of the tight set of each size, or zero if there is none
            masks = jc.toolkit.tight_sets(levels)
            return jnp.where(
                masks.sum(axis=1) == jnp.arange(1, 101), (masks * hashes).sum(axis=1), 0
            )

        tight = jax.vmap(describe)(levels)
        earlier = jnp.tri(501, k=-1, dtype=bool)
        seen = jnp.any((tight[:, None] == tight[None]) & earlier[..., None], axis=1) & (tight != 0)
        nearest = jnp.argmin(
            jnp.where(earlier, jnp.linalg.norm(ys[:, None] - ys[None], axis=2), jnp.inf), axis=1
        )
        inferred = jax.vmap(describe)(
            jax.vmap(jc.toolkit.infer_from_projection)(ys[nearest], xs[nearest], ys)
        )
        counts = jnp.array([seen, inferred != 0, (inferred != 0) & (inferred != tight)])[:, 1:].sum(
            axis=(1, 2)
        )
        return counts / jnp.sum(tight[1:] != 0)

    runs = np.array([shares(key) for key in jax.random.split(jax.random.key(0), 100)], float)
    header("seen before", "inferred by T1", "inferred but not tight")
    row(*runs.mean(axis=0))


def losses(seed, n, preferences):
    """Click-through rates that follow one of a few rankings, at most `preferences` swaps apart."""
    rng = np.random.default_rng(seed)
    rankings = np.tile(rng.permutation(n), (preferences, 1))
    for ranking in rankings[1:]:
        for _ in range(preferences // 2):
            i, j = rng.choice(n, 2, replace=False)
            ranking[[i, j]] = ranking[[j, i]]
    rates = np.take_along_axis(
        np.sort(rng.random((ROUNDS, n))), rankings[rng.integers(preferences, size=ROUNDS)], 1
    )
    return jnp.asarray(rates / rates.sum(axis=1, keepdims=True))


def coverage(seed):
    return jc.submodular.Coverage(np.random.default_rng(seed).random((50, 50)) < 0.2)


def learning_rate(domain, costs):
    """The diameter over G√T, with the diameter taken between two opposite vertices."""
    diameter = jnp.linalg.norm(domain.oracle(costs[0]) - domain.oracle(-costs[0]))
    return diameter / (jnp.linalg.norm(costs, axis=1).max() * np.sqrt(ROUNDS))


def play(domain, costs, *, perturbed=False, **options):
    """One scan over all the rounds. Returns the regret, the solver's steps and its failures."""
    if perturbed:
        radius = jnp.linalg.norm(costs, axis=1).max() * np.sqrt(costs.size)
        learner = jc.online.frank_wolfe(domain, radius, jax.random.key(0))
    else:
        learner = jc.online.mirror_descent(domain, learning_rate(domain, costs), tol=TOL, **options)

    def round_(carry, cost):
        x, state = carry
        updates, state = learner.update(cost, state, x)
        solution = getattr(state, "solution", None)
        return (optax.apply_updates(x, updates), state), (
            x,
            *((solution.steps, ~solution.success) if solution else (0, 0)),
        )

    start = domain.oracle(jnp.cos(jnp.arange(costs.shape[1]) * 1.0))
    points, steps, failures = jax.lax.scan(round_, (start, learner.init(start)), costs)[1]
    return jc.online.regret(domain, points, costs), steps.sum(), failures.sum()


OFF = dict.fromkeys(["infer_previous", "infer", "reuse", "restrict", "relax", "round"], False)
VARIANTS = {
    "UAFW": {"method": AdaptiveAwayStep(**OFF)},
    "ASAFW": {"method": AdaptiveAwayStep(**OFF | {"reuse": True})},
    "TSAFW": {"method": AdaptiveAwayStep(reuse=False)},
    "A2FW": {"method": AdaptiveAwayStep()},
    "OFW": {"perturbed": True},
    "default": {},
}


def table(build, n, seeds):
    header("losses", "variant", "regret", "time", "steps", "seconds", "unsolved rounds")
    programs = {
        name: jax.jit(functools.partial(play, **options)) for name, options in VARIANTS.items()
    }
    programs = {name: f.lower(build(0), losses(0, n, 1)).compile() for name, f in programs.items()}
    for preferences in (1, 6):
        inputs, base = [(build(seed), losses(seed, n, preferences)) for seed in range(seeds)], None
        for name, program in programs.items():
            runs = [seconds(functools.partial(program, *data)) for data in inputs]
            figures = np.array(
                [[regret, elapsed, steps, failures] for elapsed, (regret, steps, failures) in runs],
                float,
            )
            base = figures if base is None else base
            relative = [f"{x:.4g}" for x in 1000 * np.mean(figures[:, :3] / base[:, :3], axis=0)]
            row(
                f"a = {preferences}",
                name,
                *relative,
                figures[:, 1].mean(),
                int(figures[:, 3].sum()),
            )


def table_4():
    """the permutahedron, n = 100, in float64, with UAFW scaled to 1000; one seed"""
    with jax.enable_x64():
        table(lambda seed: jc.domains.Permutahedron(np.arange(1.0, 101)), 100, 1)


def table_5():
    """coverage, n = 50, with UAFW scaled to 1000; one seed"""
    table(lambda seed: jc.domains.BasePolytope(coverage(seed)), 50, 1)


def numpy_play(incidence, costs, rate):
    def greedy(x):
        order = np.argsort(x, kind="stable")
        return np.bincount(order[incidence[order].argmax(axis=0)], minlength=len(x)).astype(x.dtype)

    x, calls = greedy(np.cos(np.arange(50, dtype=costs.dtype))), 0
    wolfe = Wolfe(x, Dense(51, 50, costs.dtype))
    for cost in costs:
        y = x - rate * cost
        x, used = wolfe.solve(
            y, greedy, lambda residual, vertex, y=y: residual @ (residual + y - vertex) <= TOL
        )
        calls += used
    return calls


def warm_projections():
    """1000 rounds on coverage to a gap of 1e-3, against cold AwayStep and a warm NumPy Wolfe"""
    domain = jc.domains.BasePolytope(coverage(0))
    header(
        "losses",
        "default",
        "cold AwayStep",
        "speed-up",
        "NumPy Wolfe",
        "speed-up",
        "20 seeds, each",
        "compile",
    )

    def cold(domain, costs):
        rate = learning_rate(domain, costs)
        step = lambda x, cost: (
            jc.project(domain, x - rate * cost, method=AwayStep(), tol=TOL).point,
            None,
        )
        return jax.lax.scan(step, domain.oracle(jnp.cos(jnp.arange(50.0))), costs)[0]

    for preferences in (1, 6):
        costs = losses(0, 50, preferences)
        solve, compile_time = compiled(play, domain, costs)
        many, _ = compiled(
            jax.vmap(play, (None, 0)),
            domain,
            jnp.stack([losses(seed, 50, preferences) for seed in range(20)]),
        )
        peer = functools.partial(
            numpy_play,
            np.asarray(domain.function.incidence),
            np.asarray(costs, float),
            float(learning_rate(domain, costs)),
        )
        (mine, result), (away, _), (theirs, _), (batch, _) = race(
            solve, compiled(cold, domain, costs)[0], one_thread(peer), many, rounds=1
        )
        assert result[2] == 0
        row(
            f"a = {preferences}",
            duration(mine),
            duration(away),
            away / mine,
            duration(theirs),
            theirs / mine,
            duration(batch / 20),
            duration(compile_time),
        )


CASES = [segmentation, large_segmentation, inferred_sets, warm_projections, table_4, table_5]
