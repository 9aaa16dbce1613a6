"""Traffic equilibria, against SciPy's shortest paths, cvxpy, finite differences and real roads."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from scipy.sparse.csgraph import dijkstra

import jaxcara as jc
from examples.roads import read_tntp
from jaxcara import domains
from tests.support import assert_derivatives, data_file, seeded, seeds, solve_cvxpy, statuses

RNG = np.random.default_rng(0)
GRID = np.array(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).to_directed().edges)
EDGES = np.argsort([0, 15, 3, 12, 5, 1, 2, 4, 6, 7, 8, 9, 10, 11, 13, 14])[GRID]  # zones at corners
DEMANDS, THROUGH = np.float32(RNG.uniform(0.2, 1, (5, 5))), np.arange(16) != 4
TIMES = np.float32(RNG.uniform(1, 2, 48))
INFLOW = np.eye(16)[:, EDGES[:, 1]] - np.eye(16)[:, EDGES[:, 0]]


def roads(demands=DEMANDS):
    return domains.Flows(EDGES, 16, demands, through=THROUGH)


def beckmann(x, times):
    return jnp.sum(times * x + x**3 / 3)


def flows_by_origin(demands):
    x, constraints = cp.Variable((5, 48), nonneg=True), []
    for origin, row in enumerate(np.float64(demands)):
        needs = np.pad(row, (0, 11)) - row.sum() * np.eye(16)[origin]
        is_closed = ~THROUGH[EDGES[:, 0]] & (EDGES[:, 0] != origin)
        constraints += [INFLOW @ x[origin] == needs, cp.multiply(is_closed, x[origin]) == 0]
    return cp.sum(x, 0), constraints


ORACLE = jax.jit(jax.vmap(lambda domain, costs: domain.oracle(costs), (None, 0)))


@seeded
@given(seeds)
def test_the_oracle_loads_shortest_paths_despite_free_cycles(path, seed):
    costs = np.random.default_rng(seed).integers(-1, 3, (2, 48))
    for cost, flow in zip(costs.clip(0), ORACLE(roads(), np.float32(costs)), strict=True):
        least = 0
        for origin in range(5):
            kept = THROUGH[EDGES[:, 0]] | (EDGES[:, 0] == origin)
            graph = scipy.sparse.csr_array((1e-12 + cost[kept], EDGES[kept].T), (16, 16))
            least += DEMANDS[origin] @ dijkstra(graph, indices=origin)[:5]
        assert cost @ flow == pytest.approx(least, abs=1e-4)
        needs = np.pad(DEMANDS.sum(0) - DEMANDS.sum(1), (0, 11))
        np.testing.assert_allclose(INFLOW @ flow, needs, atol=1e-5)


def test_equilibria_are_right_and_bad_scenarios_get_their_status(path):
    demands = np.stack([DEMANDS, 3 * DEMANDS * (DEMANDS > 0.6), 0 * DEMANDS, DEMANDS, -DEMANDS])
    times = np.stack([TIMES, TIMES * (TIMES > 1.3), TIMES, TIMES - 50, TIMES])
    solve = lambda demands, times: jc.minimize(beckmann, roads(demands), (times,))
    solutions = jax.jit(jax.vmap(solve))(demands, times)
    assert statuses(solutions) == ["SUCCESS"] * 3 + ["NEGATIVE_COST", "INVALID_INPUT"]
    assert solutions.gap[3] == np.inf
    for i in range(3):
        x, constraints = flows_by_origin(demands[i])
        least = solve_cvxpy(times[i] @ x + cp.sum(x**3) / 3, constraints)
        assert solutions.value[i] == pytest.approx(least, rel=2e-6, abs=1e-6)
        np.testing.assert_allclose(solutions.parts[i].sum(0), solutions.point[i], atol=1e-5)


def test_only_a_trip_with_no_route_is_infeasible(path):
    def solve(demands):
        line = domains.Flows([(0, 1), (1, 2)], 3, demands, through=[True, False, True])
        return jc.minimize(beckmann, line, (1.0,))

    solutions = jax.vmap(solve)(np.eye(9, dtype=np.float32).reshape(9, 3, 3))
    assert np.flatnonzero(solutions.status == jc.Status.INFEASIBLE).tolist() == [2, 3, 6, 7]
    assert np.flatnonzero(solutions.success).tolist() == [0, 1, 4, 5, 8]


@pytest.mark.slow
def test_derivatives_reach_the_tolls_and_the_demands_past_links_of_constant_cost(x64):
    # Real files give such a link a scale of zero, at which JAX's second derivative is NaN.
    scales, powers = np.where(TIMES > 1.8, 0, 1.0), np.where(TIMES > 1.8, 1, 2.5)
    objective = lambda x, times: jnp.sum(x * (times + (scales * x) ** powers))

    def solve(times, demands):
        solution = jc.minimize(objective, roads(demands), (times,))
        return solution.point, solution.value

    assert_derivatives(solve, TIMES, DEMANDS, step=1e-5, tolerance=1e-4)


def test_spo_plus_is_exact_without_a_negative_cycle_and_else_bounds_the_regret():
    triangle = domains.Flows([(0, 1), (1, 2), (0, 2)], 3, np.outer([1, 0, 0], [0, 0, 1]))
    assert jc.losses.spo_plus(triangle, [0, 0, 1], [3, 3, 1]) == 7
    predicted, true = np.float32(RNG.uniform(0, 2, (2, 20, 48)))
    predicted[:10] += true[:10] / 2 - 0.1 * (predicted[:10] < 0.1)
    losses = jax.vmap(jc.losses.spo_plus, (None, 0, 0))(roads(), predicted, true)
    regrets = np.sum(true * (ORACLE(roads(), predicted) - ORACLE(roads(), true)), axis=1)
    assert np.all(losses >= regrets - 1e-4)


@pytest.mark.slow
def test_only_the_flows_of_a_pytree_need_nonnegative_costs():
    trip = domains.Flows([(0, 1), (0, 1)], 2, [[0, 3], [0, 0]])
    objective = lambda x, times: beckmann(x["flows"], times) - x["share"][0]
    solve = lambda t: jc.minimize(objective, {"flows": trip, "share": domains.Simplex(2)}, (t,))
    solutions = jax.vmap(solve)(np.float32([[1, 4], [-20, -20]]))
    assert statuses(solutions) == ["SUCCESS", "NEGATIVE_COST"]
    np.testing.assert_allclose(solutions.point["flows"][0], [2, 1], atol=1e-5)


@pytest.mark.slow
def test_classes_of_traffic_are_a_stack_of_flows():
    demands, times = np.stack([DEMANDS, DEMANDS.T / 2]), np.stack([TIMES, TIMES[::-1]])
    classes = domains.Stack(jax.vmap(roads)(demands), 2, batched=True)
    objective = lambda x, times: jnp.sum(times * x) + jnp.sum(x.sum(0) ** 2) + jnp.sum(x**2)
    value = lambda times: jc.minimize(objective, classes, (times,)).value
    found, gradient = jax.value_and_grad(value)(times)
    (cars, first), (lorries, second) = map(flows_by_origin, demands)
    x = cp.vstack([cars, lorries])
    cost = cp.sum(cp.multiply(times, x)) + cp.sum_squares(cars + lorries) + cp.sum_squares(x)
    assert found == pytest.approx(solve_cvxpy(cost, first + second), rel=1e-6)
    np.testing.assert_allclose(gradient, x.value, atol=2e-3)


@pytest.mark.slow
def test_minimize_takes_shortest_paths_and_named_methods_on_the_same_terms():
    trip = np.outer(np.eye(5)[0], np.eye(5)[1])
    flows, paths = domains.Flows(EDGES, 16, trip), domains.ShortestPaths(EDGES, 16, 0, 1)
    times = np.stack([TIMES / 20, TIMES - 3])
    solve = lambda domain, **more: jax.vmap(lambda t: jc.minimize(beckmann, domain, (t,), **more))
    expected = solve(flows)(times)
    for found in (solve(paths)(times), solve(flows, method=jc.methods.Corrective())(times)):
        assert statuses(found) == ["SUCCESS", "NEGATIVE_COST"]
        np.testing.assert_allclose(found.point[0], expected.point[0], atol=1e-4)
    for solver in (jc.project, lambda domain, y: jc.caratheodory(domain, y, max_atoms=3)):
        with pytest.raises(TypeError, match="negative costs"):
            solver(flows, TIMES)


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_real_networks_reach_their_published_equilibria(name):
    network = read_tntp(data_file(f"roads/{name}_net.tntp"), data_file(f"roads/{name}_trips.tntp"))
    published = np.loadtxt(data_file(f"roads/{name}_flow.tntp"), skiprows=1)[:, 2]
    solution = jc.minimize(network.beckmann, network.flows()).check()
    # An almost empty link has an almost constant time, so float32 fixes its time but not its flow.
    np.testing.assert_allclose(
        network.times(np.float64(solution.point)), network.times(published), 1e-5
    )
    assert solution.value == pytest.approx(float(network.beckmann(published)), rel=1e-6)


@pytest.mark.slow
def test_the_oracle_alone_finds_the_whole_face_of_an_equilibrium_in_float32():
    network = read_tntp(*(data_file(f"roads/SiouxFalls_{kind}.tntp") for kind in ("net", "trips")))
    flows = network.flows()

    def total_time(tolls, domain):
        point = jc.minimize(lambda x: network.beckmann(x) + tolls @ x, domain).point
        return point @ network.times(point)

    with jax.enable_x64():  # The block method has its own way to find the face.
        expected = np.asarray(jax.grad(total_time)(np.zeros(76), flows))
    oracle = domains.Oracle(lambda times: flows.oracle(jnp.maximum(times, 1e-6)), 76)
    tolls = np.float32(1e-6 * np.random.default_rng(0).random((48, 76)))
    found = jax.lax.map(jax.grad(lambda tolls: total_time(tolls, oracle)), tolls)
    assert np.all(np.linalg.norm(found - expected[None], axis=1) < 0.02 * np.linalg.norm(expected))


@pytest.mark.parametrize(
    ("arguments", "options", "name"),
    [
        ((EDGES, 15, DEMANDS), {}, "edges"),
        (([], 16, DEMANDS), {}, "edges"),
        ((EDGES, 16, DEMANDS[:2]), {}, "demands"),
        ((EDGES, 16, np.ones((17, 17))), {}, "demands"),
        ((EDGES, 16, DEMANDS), {"through": [4, 5]}, "through"),
    ],
)
def test_bad_arguments_are_named(arguments, options, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        domains.Flows(*arguments, **options)
