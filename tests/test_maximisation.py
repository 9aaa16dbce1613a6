"""Submodular maximisation, against the plain greedy algorithm and brute force."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains, submodular
from tests.support import member, statuses, with_slow

N, DRAWS = 8, 12
MASKS = np.array(list(itertools.product([False, True], repeat=N)))
EDGES = np.array([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (4, 2), (1, 1), (0, 1)])
LINKS = np.random.default_rng(0).integers(N, size=(N * N // 4, 2))
GROUPS, CAPACITIES = np.array([0, 0, 0, 1, 1, 1, 2, 2]), np.array([2, 1, 0])
COSTS = np.float32([3, 1, 2, 0, 5, 9, 1, 2])
TABLES = np.float32(np.random.default_rng(1).integers(5, size=(DRAWS, N, N)))  # with many ties
SMOOTH = np.float32(np.random.default_rng(2).normal(size=(DRAWS, N, N)))

FUNCTIONS = {
    "facilities": submodular.FacilityLocation,
    "coverage": lambda a: submodular.Coverage(a > 2, a[0]),
    "cut": lambda a: submodular.Cut(LINKS, a[:2].ravel(), a[2] - 2),
    "directed": lambda a: submodular.Cut(LINKS, a[:2].ravel(), a[2] - 2, directed=True),
    "sum": lambda a: (
        2 * submodular.FacilityLocation(a)
        + submodular.Modular(-2 * a[0])
        + submodular.Cardinality(lambda size: 9 + size * (5 - size), N)
    ),
    "ranks": lambda a: (
        4 * submodular.KForest(EDGES, 5, 3)
        + 3 * submodular.PartitionRank(GROUPS, CAPACITIES)
        + submodular.MatroidRank(lambda mask: mask.sum() <= 2, N)
        + submodular.Modular(a[0] - 3)
    ),
    "own": lambda a: submodular.Function(lambda mask: 7 + (mask @ a) @ (1.0 - mask), N),
    "log_det": lambda a: submodular.LogDet(a @ a.T / 4 + jnp.eye(N) / 9),
    "kernel": lambda a: submodular.FacilityLocation(a[:, :2] + 50, kernel=jc.kernels.RBF(0.1)),
}


def is_forest(mask):
    graph = nx.MultiGraph(EDGES[mask].tolist())
    return not mask.any() or nx.is_forest(graph)


def is_laminar(mask):
    return (mask[:4].sum() <= 1) & (mask.sum() <= 3)


CONSTRAINTS = {
    "count": (3, None, lambda mask: mask.sum() <= 3),
    "free": (99, None, lambda mask: True),
    "budget": (6.0, COSTS, lambda mask: COSTS @ mask <= 6),
    "subsets": (domains.Subsets(N, 2), None, lambda mask: mask.sum() <= 2),
    "partition": (
        domains.PartitionMatroid(GROUPS, CAPACITIES),
        None,
        lambda mask: np.all(np.bincount(GROUPS, mask) <= CAPACITIES),
    ),
    "forest": (domains.SpanningTrees(EDGES, 5), None, is_forest),
    "matroid": (domains.Matroid(is_laminar, N), None, is_laminar),
}
CASES = [f"{f}-count" for f in FUNCTIONS] + ["cut-free", "log_det-free", "sum-budget"]
CASES += [f"facilities-{name}" for name in list(CONSTRAINTS)[2:]] + ["own-forest"]
QUICK = ["facilities-count", "own-forest", "sum-budget", "log_det-free"]


def plain_greedy(value, n, is_feasible, costs):
    mask, picks, gains, singles = np.zeros(n, bool), [], [], np.eye(n, dtype=bool)
    gains_at = lambda mask: np.array(
        [value(mask | one) - value(mask) if is_feasible(mask | one) else 0 for one in singles]
    )
    while (found := gains_at(mask)).max() > 0:
        with np.errstate(divide="ignore", invalid="ignore"):
            picks.append(np.argmax(np.where(found > 0, found / (1 if costs is None else costs), 0)))
        gains.append(found[picks[-1]])
        mask = mask | singles[picks[-1]]
    first = gains_at(np.zeros(n, bool))
    return ([first.argmax()], [first.max()]) if first.max() > sum(gains) else (picks, gains)


@pytest.mark.parametrize("case", with_slow(CASES, *set(CASES).difference(QUICK)))
def test_it_picks_what_the_plain_greedy_does_and_bounds_the_optimum(case):
    name, kind = case.split("-")
    build, (constraint, costs, is_feasible) = FUNCTIONS[name], CONSTRAINTS[kind]
    tables = SMOOTH if name in ("log_det", "kernel") else TABLES

    def solve(table):
        f = build(table)
        return jc.maximize_submodular(f, constraint, costs=costs), jax.vmap(f)(MASKS)

    solutions, all_values = jax.device_get(jax.jit(jax.vmap(solve))(tables))
    feasible = np.array([is_feasible(mask) for mask in MASKS])
    for index, values in enumerate(all_values):
        found, value = (
            member(solutions, index).check(),
            lambda m, v=values: v[m @ 2 ** np.arange(N)[::-1]],
        )
        picks, gains = plain_greedy(value, N, is_feasible, costs)
        np.testing.assert_array_equal(found.picks[: found.steps], picks)
        np.testing.assert_array_equal(np.flatnonzero(found.point), sorted(picks))
        np.testing.assert_allclose(found.gains[: found.steps], gains, atol=1e-4)
        assert np.all(found.picks[found.steps :] == -1)
        assert found.value == pytest.approx(value(found.point), abs=1e-5)
        assert found.value + found.gap >= values[feasible].max() - 1e-5
        if name == "facilities" and kind == "count":  # no worse than the guarantee
            assert found.value >= (1 - 1 / np.e) * (found.value + found.gap)


def test_lazy_gains_on_many_elements_and_a_batch_of_counts(path):
    benefits = np.float32(np.random.default_rng(0).integers(30, size=(700, 40)) ** 2)
    f, counts = submodular.FacilityLocation(benefits), jnp.array([0, 5, 12, -1])
    solutions = jax.vmap(lambda k: jc.maximize_submodular(f, k))(counts)
    assert statuses(solutions) == 3 * ["SUCCESS"] + ["INVALID_INPUT"]
    value = lambda mask: benefits[mask].max(axis=0, initial=0).sum()
    picks, _ = plain_greedy(value, 700, lambda mask: mask.sum() <= 12, None)
    for index, count in enumerate(counts[:3]):
        np.testing.assert_array_equal(solutions.picks[index, : count + 1], [*picks[:count], -1])


def test_one_valuable_element_beats_a_cheap_one():
    solution = jc.maximize_submodular(submodular.Modular([1, 9]), 10, costs=[1, 10])
    assert (solution.picks.tolist(), solution.value) == ([1, -1], 9)
    assert float(solution.gap) == pytest.approx(0.1, abs=1e-5)
    assert pickle.loads(pickle.dumps(solution)).gains.tolist() == [9, 0]


def test_rounding_neither_wastes_a_budget_nor_overspends_it():
    f, large = submodular.Modular(np.ones(12)), np.float32([3] * 11 + [1e8 - 16])
    assert jc.maximize_submodular(f, 1.0, costs=np.full(12, 0.1)).steps == 10
    assert jc.maximize_submodular(f, 1e8, costs=large).steps == 11
    assert jc.maximize_submodular(f, np.inf, costs=large).check().steps == 12


def test_a_fractional_cost_gives_no_slack_to_a_whole_one():
    found = jc.maximize_submodular(submodular.Modular([5, 1]), 1e7, costs=[1e7 + 1, 0.5])
    assert found.picks.tolist() == [1, -1]


@pytest.mark.parametrize("holder", [np.int64, np.float64, jnp.int32, jnp.uint32])
def test_whole_costs_with_more_digits_than_a_float_are_compared_exactly(holder):
    costs = np.array([1_000_000_001, 999_999_970, 147_483_675, 1])
    f = submodular.Modular([4e10, 3e10, 2e9, 1e-3])  # Their order by gain per cost is as written.
    for count, total in enumerate(np.cumsum(costs), start=1):
        for budget in (total - 1, total):
            found = jc.maximize_submodular(f, holder(budget), costs=holder(costs))
            assert costs[found.point].sum() <= budget
            assert np.all(found.point[:count]) == (budget == total)


def test_the_bound_covers_gains_that_are_rounded_away():
    f = submodular.Function(lambda mask: 1e9 + 10.0 * mask.sum(), 100)
    found = jc.maximize_submodular(f, 100)
    assert found.value + found.gap >= 1e9 + 1000


def test_an_excluded_element_does_not_hide_a_rising_gain():
    f = submodular.Function(lambda m: 10.0 * m[0] * m[1] + m @ jnp.array([1.0, 1, 2, 0]), 4)
    found = jc.maximize_submodular(f + submodular.Modular([0, 0, 0, -1e9]), 2)
    assert found.status == jc.Status.INCONSISTENT


@pytest.mark.parametrize("is_own", [False, True])
def test_a_weight_of_minus_infinity_rules_an_element_out(is_own):
    def solve(weights, worth):
        f = submodular.Coverage([[1, 1, 1], [1, 1, 0], [0, 0, 1]], worth)
        f += submodular.Modular(weights)
        found = jc.maximize_submodular(submodular.Function(f.evaluate, 3) if is_own else f, 2)
        return found.value, found

    weights = jnp.array([[-jnp.inf, 0, 0], 3 * [-jnp.inf], [jnp.inf, 0, 0], [jnp.nan, 0, 0]])
    slopes, found = jax.vmap(jax.grad(solve, has_aux=True), (0, None))(weights, jnp.ones(3))
    assert statuses(found) == 2 * ["SUCCESS"] + 2 * ["INVALID_INPUT"]
    assert found.picks[:2].tolist() == [[1, 2], [-1, -1]]
    np.testing.assert_allclose((found.value + found.gap)[:2], [3, 0], atol=1e-5)
    np.testing.assert_array_equal(slopes[:2], [[0, 1, 1], [0, 0, 0]])


def test_a_gain_that_rises_from_minus_infinity_is_inconsistent():
    f = submodular.Function(lambda m: jnp.where(m[0] & ~m[1], -jnp.inf, m.sum()), 3)
    assert jc.maximize_submodular(f, 3).status == jc.Status.INCONSISTENT


def test_gains_and_costs_may_have_any_units():
    def solve(gain, cost):
        f = submodular.Modular(gain * jnp.array([1, 2, 30, 40, 99]))
        return jc.maximize_submodular(f, 2 * cost, costs=cost * jnp.array([1, 1, 1, 1, jnp.inf]))

    gains, costs = np.float32([[1, 1e20, 1e-20, 1e3, 1e35], [1, 1e-20, 1e20, 1e-36, 1e37]])
    found = jax.vmap(solve)(gains, costs).check()
    np.testing.assert_array_equal(found.picks, 5 * [[3, 2, -1, -1, -1]])
    np.testing.assert_allclose(found.value + found.gap, 70 * gains, rtol=1e-6)


def test_free_elements_are_picked_first_and_by_their_gains():
    f = submodular.Coverage([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 1, 0], [0, 0, 0, 1]], [1, 1, 1, 9])
    assert jc.maximize_submodular(f, 1, costs=[0, 0, 0, 1]).picks.tolist() == [2, 3, -1, -1]


def test_a_copy_of_a_picked_point_is_never_picked():
    points = np.random.default_rng(0).normal(size=(25, 40))[np.arange(700) % 25]
    found = jc.maximize_submodular(submodular.FacilityLocation(points, jc.kernels.RBF(1 / 40)), 40)
    assert sorted(found.picks[: found.steps] % 25) == list(range(25))


@pytest.mark.parametrize(("dtype", "offset"), [("int32", -(10**8)), ("uint32", 4 * 10**9)])
def test_an_integer_functions_gains_are_exact(dtype, offset):
    weights, offset = np.array([1, 2, 3, 4], dtype), np.array(offset, dtype)
    f = submodular.Function(lambda m: offset + m @ weights - 9 * (m[1] & m[2]).astype(dtype), 4)
    assert jc.maximize_submodular(f, 4).check().gains.tolist() == [4, 3, 1, 0]


def test_a_budget_in_place_of_a_matroid_is_inconsistent():
    knapsack = domains.Matroid(lambda mask: mask @ jnp.array([1, 1, 1, 3]) <= 3, 4)
    found = jc.maximize_submodular(submodular.Modular([2, 2, 2, 3]), knapsack)
    assert found.status == jc.Status.INCONSISTENT


def test_a_large_penalty_is_not_taken_for_a_rising_gain():
    f = submodular.Function(lambda m: m @ jnp.full(3, 0.1) - 1e6 * (m[0] & m[1]), 3)
    assert jc.maximize_submodular(f, 3).check().picks.tolist() == [0, 2, -1]


@pytest.mark.slow
def test_an_invalid_budget_spares_a_shared_gradient():
    def total(weights):
        f = submodular.Function(lambda mask: jnp.sqrt(mask @ weights), 2)
        found = jax.vmap(lambda b: jc.maximize_submodular(f, b, costs=1.0))(jnp.array([1, jnp.nan]))
        return jnp.sum(found.value, where=found.success)

    np.testing.assert_allclose(jax.grad(total)(jnp.array([1.0, 4.0])), [0, 0.25])


def test_a_function_that_is_not_submodular_or_not_finite():
    def solve(power):
        f = submodular.Function(lambda mask: (mask @ jnp.arange(1.0, 5)) ** power, 4)
        return jc.maximize_submodular(f, 2)

    found = jax.vmap(solve)(jnp.array([0.5, 1, 2, jnp.nan]))
    assert statuses(found) == ["SUCCESS", "SUCCESS", "INCONSISTENT", "INVALID_INPUT"]
    assert not found.point[3].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_det", "kernel", "sum"])
def test_the_derivative_holds_the_set_fixed(name):
    table = jnp.abs(SMOOTH[0])
    solve = lambda a: jc.maximize_submodular(FUNCTIONS[name](a), 3)
    mask = solve(table).point
    expected = jax.jit(jax.grad(lambda a: FUNCTIONS[name](a)(mask)))(table)
    np.testing.assert_allclose(jax.grad(lambda a: solve(a).value)(table), expected, atol=1e-5)


def test_a_kernel_stands_for_its_matrix(monkeypatch):
    monkeypatch.setattr(submodular.facility, "_BLOCK_NUMBERS", 3 * N)
    points = SMOOTH[0]
    f = submodular.FacilityLocation(points, jc.kernels.Linear())
    stored = submodular.FacilityLocation(np.maximum(points @ points.T, 0))
    both = jax.jit(lambda f: jnp.append(f.greedy(COSTS), f(MASKS[77])))
    np.testing.assert_allclose(both(f), both(stored), rtol=1e-5)


def test_a_subclass_with_other_values_does_not_inherit_gains():
    class Capping:
        def evaluate(self, mask):
            return jnp.minimum(super().evaluate(mask), 4)

    class Capped(Capping, submodular.Modular):
        pass

    assert jc.maximize_submodular(Capped([3, 2, 2]), 3).gains.tolist() == [3, 1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: -1 * f, "maximize_submodular"),
        (lambda f: -f, "maximize_submodular"),
        (lambda f: f - f, "Modular"),
        (lambda f: jc.maximize_submodular(f, 1).dense_weights(), "`picks`"),
        (lambda f: jc.maximize_submodular(f, 1.5), "whole number"),
        (lambda f: jc.maximize_submodular(f, -1), "`constraint`"),
        (lambda f: jc.maximize_submodular(f, 1, costs=[1, 2]), "`costs`"),
        (lambda f: jc.maximize_submodular(f, domains.Subsets(3, 1), costs=1), "budget"),
        (lambda f: jc.maximize_submodular(f, domains.Subsets(4, 1)), "4 elements"),
        (lambda f: jc.maximize_submodular(f, domains.TruncatedPermutations(3, 1)), "not a matroid"),
    ],
)
def test_bad_arguments_of_maximisation_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(submodular.Modular([1, 2, 3]))
