"""Traffic equilibria on public road networks, in float32, and the size of a stack's program."""

import functools
import os
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from benchmarks.harness import DATA, compiled, duration, header, race, row
from examples.roads import read_tntp

GAP = 1e-6  # The share of the total time that drivers could save by changing their routes.
WEIGHTS = {"SiouxFalls": (), "Anaheim": (), "ChicagoSketch": (0.02, 0.04)}  # of toll and length


def network_of(name):
    files = (DATA / "roads" / f"{name}_{kind}.tntp" for kind in ("net", "trips"))
    return read_tntp(*files, *WEIGHTS[name])


def relative_gap(network, flows):
    """In float64, and with SciPy's shortest paths."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    flows, zones = np.float64(flows), len(network.demands)
    times, shape, least = network.times(flows), (len(network.through),) * 2, 0
    for origin, trips in enumerate(network.demands):
        kept = network.through[network.edges[:, 0]] | (network.edges[:, 0] == origin)
        graph = csr_array((times[kept], network.edges[kept].T), shape)
        least += trips[trips > 0] @ dijkstra(graph, indices=origin)[:zones][trips > 0]
    return 1 - least / (times @ flows)


def solver(network):
    """A function of the tolls and the domain. The objective is at most the total time."""
    return lambda tolls, flows: jc.minimize(network.beckmann, flows, (tolls,), rtol=GAP)


def aequilibrae(network, cores):
    """The seconds and the flows of its fastest method, the bi-conjugate Frank-Wolfe."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae import matrix, routing, traffic
    from aequilibrae.traffic.vdf import bpr

    zones, numbers = 1 + np.arange(len(network.demands)), 1 + np.arange(len(network.edges))
    links = pd.DataFrame(1 + network.edges, columns=["a_node", "b_node"]).assign(
        link_id=numbers,
        direction=1,
        modes="c",
        time=np.maximum(network.free_time, 1e-9),  # It refuses a time of zero.
        capacity=1.0,
        alpha=network.scale**network.power,
        beta=network.power,
        fixed=network.fixed,
    )
    trips = matrix.AequilibraeMatrix(index=zones)
    trips["all"] = np.where(np.eye(len(zones)), 0, network.demands)
    closed = {"block_centroid_flows": not network.through.all()}
    vehicles = traffic.TrafficClass(
        mode="c", cost="time", demand=trips, fixed_cost_field="fixed", graph_options=closed
    )
    assignment = traffic.TrafficAssignment(
        network=routing.Network(links, centroids=zones),
        classes=[vehicles],
        algorithm="bfw",
        vdf=bpr,
        time_field="time",
        capacity_field="capacity",
        name_mapping={"alpha": "alpha", "beta": "beta"},
    )
    start = time.perf_counter()
    loads = assignment.execute(max_iterations=10_000, rgap=GAP, cores=cores)
    return time.perf_counter() - start, loads.loc[numbers, "PCE_tot"].to_numpy()


def equilibria():
    """a relative gap of 1e-6, against AequilibraE on one core or two, whichever is faster"""
    header(
        "network", "steps", "jaxcara", "AequilibraE", "speed-up", "compile", "our gap", "its gap"
    )
    for name in WEIGHTS:
        network = network_of(name)
        solve, wait = compiled(solver(network), jnp.zeros(len(network.edges)), network.flows())
        runs = [aequilibrae(network, cores) for cores in (1, 2, 1)]
        theirs, flows = min(runs, key=lambda run: run[0])
        ((mine, solution),) = race(solve, rounds=3)
        times = duration(mine), duration(theirs), theirs / mine, duration(wait)
        gaps = (float(relative_gap(network, x)) for x in (solution.check().point, flows))
        row(name, int(solution.steps), *times, *gaps)


def toll_gradients():
    """default options, and the gradient of the total time in the tolls, against float64"""
    header("network", "solve", "relative gap", "with gradient", "compile", "gradient's error")
    for name in ("SiouxFalls", "Anaheim"):
        network = network_of(name)
        solve = functools.partial(
            lambda n, tolls: jc.minimize(n.beckmann, n.flows(), (tolls,)), network
        )

        def total_time(tolls, solve=solve, network=network):
            flows = solve(tolls).point
            return flows @ network.times(flows)

        tolls = np.zeros(len(network.edges))
        (forward, _), (backward, wait) = (compiled(f, tolls) for f in (solve, jax.grad(total_time)))
        (plain, solution), (both, gradient) = race(forward, backward, rounds=1)
        gap = float(relative_gap(network, solution.check().point))
        with jax.enable_x64():
            exact = np.asarray(jax.grad(total_time)(tolls))
        error = float(np.linalg.norm(np.asarray(gradient) - exact) / np.linalg.norm(exact))
        row(name, duration(plain), gap, duration(both), duration(wait), error)


def toll_scenarios():
    """A function that solves Anaheim under 64 sets of tolls, and its arguments."""
    network = network_of("Anaheim")
    tolls = np.float32(network.free_time * np.random.default_rng(0).random((64, 914)))
    return jax.vmap(solver(network), (0, None)), tolls, network.flows()


def scenarios():
    """64 sets of tolls on Anaheim. `gpu_model.traffic` models the same call"""
    ((elapsed, solutions),) = race(compiled(*toll_scenarios())[0], rounds=2)
    print(f"{duration(elapsed)}, in at most {solutions.check().steps.max()} steps")


def stacks():
    """least squares on n hulls of 20 x 8, with a term that couples them"""
    header("n", "kernels", "compile", "solve", "steps")

    def solve(points, y):
        hulls = jc.domains.Stack(jax.vmap(jc.domains.ConvexHull)(points), len(y), batched=True)
        return jc.minimize(
            lambda x: jnp.sum((x - y) ** 2) + jnp.sum(jnp.diff(x, axis=0) ** 2), hulls
        )

    for n in (10, 5000):
        rng = np.random.default_rng(0)
        arrays = (
            rng.standard_normal((n, 20, 8), np.float32),
            rng.standard_normal((n, 8), np.float32),
        )
        run, wait = compiled(solve, *arrays)
        kernels = jax.jit(solve).lower(*arrays).compile().as_text().count(" fusion(")
        ((elapsed, solution),) = race(run, rounds=2)
        row(n, kernels, duration(wait), duration(elapsed), int(solution.check().steps))


CASES = [equilibria, toll_gradients, scenarios, stacks]
