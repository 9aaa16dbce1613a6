"""Set functions and their minimisation, against brute force and max-flow."""

import itertools

import hypothesis
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import submodular
from jaxcara.formulations.submodular import stages
from tests.support import seeded, seeds, statuses

N = 7
MASKS = np.array(list(itertools.product([False, True], repeat=N)))
RNG = np.random.default_rng(0)
EDGES = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 4), (1, 0)]
WEIGHTS, TABLE, ROOT = RNG.uniform(0, 2, N), RNG.uniform(0, 1, (N, 5)), RNG.normal(size=(N, N))
MATRIX, UNARY = ROOT @ ROOT.T + np.eye(N), RNG.normal(size=N)


def rank(mask):
    graph = nx.MultiGraph([edge for edge, used in zip(EDGES, mask, strict=True) if used])
    return len(graph) - nx.number_connected_components(graph)


def cut(mask, directed):
    tails, heads = mask[np.transpose(EDGES)]
    return WEIGHTS @ (tails & ~heads if directed else tails != heads) + UNARY @ mask


FUNCTIONS = {
    "cardinality": (
        lambda: submodular.Cardinality(lambda k: 3 + k * (4 - k), N),
        lambda m: 3 + m.sum() * (4 - m.sum()),
    ),
    "coverage": (
        lambda: submodular.Coverage(TABLE > 0.6, WEIGHTS[:5]),
        lambda m: WEIGHTS[:5] @ (TABLE[m] > 0.6).any(0),
    ),
    "cut": (lambda: submodular.Cut(EDGES, WEIGHTS, UNARY), lambda m: cut(m, False)),
    "directed": (
        lambda: submodular.Cut(EDGES, WEIGHTS, UNARY, directed=True),
        lambda m: cut(m, True),
    ),
    "graphic": (lambda: submodular.GraphicRank(EDGES, 5), rank),
    "forest": (lambda: submodular.KForest(EDGES, 5, 2), lambda m: min(rank(m), 2)),
    "partition": (
        lambda: submodular.PartitionRank([0, 1] * 3 + [0], [2, 1]),
        lambda m: min(m[::2].sum(), 2) + m[1::2].any(),
    ),
    "matroid": (
        lambda: submodular.MatroidRank(lambda m: m.sum() <= 3, N),
        lambda m: min(m.sum(), 3),
    ),
    "facility": (
        lambda: submodular.FacilityLocation(TABLE),
        lambda m: TABLE[m].max(0, initial=0).sum(),
    ),
    "logdet": (lambda: submodular.LogDet(MATRIX), lambda m: np.linalg.slogdet(MATRIX[m][:, m])[1]),
    "own sum": (
        lambda: (
            np.float32(2) * submodular.Function(lambda m: jnp.sqrt(1 + m @ WEIGHTS), N)
            + submodular.Modular(UNARY)
        ),
        lambda m: 2 * np.sqrt(1 + m @ WEIGHTS) + m @ UNARY,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_greedy_vertices_and_the_lovasz_extension(name):
    f, reference = FUNCTIONS[name][0](), FUNCTIONS[name][1]
    costs = np.float32([*RNG.normal(size=(5, N)), *RNG.integers(0, 2, (5, N))])
    everything = jax.jit(
        lambda f: (
            jax.vmap(f)(MASKS),
            jax.vmap(f.greedy)(costs),
            jax.vmap(f.lovasz)(1.0 * MASKS)[0],
            f.is_valid(),
        )
    )
    values, vertices, extension, valid = everything(f)
    assert valid
    np.testing.assert_allclose(
        [values, extension], [[reference(mask) for mask in MASKS]] * 2, atol=1e-4
    )
    for cost, vertex in zip(costs, np.asarray(vertices), strict=True):
        order = np.argsort(cost, kind="stable")
        prefixes = [reference(np.isin(np.arange(N), order[:k])) for k in range(N + 1)]
        np.testing.assert_allclose(vertex[order], np.diff(prefixes), atol=1e-4)


@pytest.mark.slow
def test_the_randomised_check_tells_submodular_from_not():
    submodular.check_submodular(FUNCTIONS["own sum"][0](), jax.random.key(0))
    almost = submodular.Function(lambda m: jnp.sqrt(m.sum()) + 0.2 * (m[2] & m[5]), N)
    with pytest.raises(ValueError, match=r"adding [25] to the set .* once [25] has been added"):
        submodular.check_submodular(almost, jax.random.key(0))


def random_function(seed, scale=1):
    rng = np.random.default_rng(seed)
    graph = submodular.Cut(
        rng.integers(0, N, (9, 2)),
        scale * rng.integers(0, 3, 9),
        scale * rng.integers(-3, 3, N),
        directed=True,
    )
    return graph + submodular.Cardinality(scale * (5 + np.minimum(np.arange(N + 1), 2)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"minimizer": "minimal"},
        {"minimizer": "maximal"},
        {"method": jc.methods.MirrorDescent()},
        {"max_atoms": 3},
    ],
    ids=["any", "minimal", "maximal", "mirror", "merging"],
)
def test_integer_functions_are_minimised_exactly(options):
    @seeded
    @hypothesis.given(seeds)
    def check(seed):
        f = random_function(seed)
        values, solution = (
            np.asarray(jax.vmap(f)(MASKS)),
            jc.minimize_submodular(f, **options).check(),
        )
        assert (solution.value, solution.gap, f(solution.point)) == (values.min(), 0, values.min())
        best = MASKS[values == values.min()]
        expected = {"minimal": best.all(axis=0), "maximal": best.any(axis=0)}
        np.testing.assert_array_equal(
            solution.point, expected.get(options.get("minimizer"), solution.point)
        )

    check()


@pytest.mark.parametrize("scale", [1e-10, 0.37, 1e10])
def test_other_functions_are_minimised_to_rounding_at_any_scale(scale):
    for seed in range(10):
        solution = jc.minimize_submodular(random_function(seed, scale)).check()
        least = float(jax.vmap(random_function(seed))(MASKS).min())
        assert float(solution.value) / scale == pytest.approx(least, abs=1e-4)
        assert solution.gap / scale < 1e-3


def test_a_grid_matches_max_flow_and_a_tolerance_saves_steps():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12))
    weights, unary = RNG.integers(1, 20, len(grid.edges)), RNG.integers(-25, 26, 144)
    network = nx.Graph(
        [(u, v, {"capacity": w}) for (u, v), w in zip(grid.edges, weights, strict=True)]
    )
    network.add_edges_from(
        (node, "s" if term < 0 else "t", {"capacity": abs(term)}) for node, term in enumerate(unary)
    )
    least = nx.maximum_flow_value(network, "s", "t") + np.minimum(unary, 0).sum()
    solve = lambda tol: jc.minimize_submodular(
        submodular.Cut(grid.edges, weights, unary), tol=tol
    ).check()
    exact, rough = solve(0), solve(50)
    assert exact.value == least
    assert rough.value - rough.gap <= least <= rough.value <= least + 50
    assert rough.steps < exact.steps


@pytest.mark.slow
def test_bad_members_and_the_gradient():
    solve = lambda weights: jc.minimize_submodular(
        submodular.Cut([(0, 1), (1, 2)], weights, [-5, 0, 2])
    )
    solutions = jax.vmap(solve)(np.array([[3, 1], [np.nan, 1], [-1, 1]]))
    assert statuses(solutions) == ["SUCCESS", "INVALID_INPUT", "INVALID_INPUT"]
    np.testing.assert_array_equal(solutions.value, [-4, np.nan, np.nan])
    np.testing.assert_array_equal(jax.grad(lambda w: solve(w).value)(jnp.array([3.0, 1.0])), [0, 1])
    assert jc.minimize_submodular(submodular.Cardinality([2.0])).check().value == 2
    with pytest.raises(TypeError, match=r"`f` must be .*Function"):
        jc.minimize_submodular(jnp.sum)


def excesses(arcs, weights, unary, masks):
    """The cut's values less the sum of its negative terms, which keeps them small and finite."""
    paid = np.where(masks[:, arcs[:, 0]] & ~masks[:, arcs[:, 1]], weights, 0)
    return paid.sum(1) + np.maximum(np.where(masks, unary, -unary), 0).sum(1)


@pytest.mark.parametrize("in_a_sum", [False, True])
def test_huge_and_infinite_weights_are_hard_constraints(in_a_sum):
    rng, concave = np.random.default_rng(1), 2 * np.sqrt(np.arange(N + 1)) - np.arange(N + 1)

    def solve(arcs, weights, unary):
        if not in_a_sum:
            return jc.minimize_submodular(submodular.Cut(arcs, weights, unary, directed=True))
        f = 4 * submodular.Cut(arcs, weights / 4, np.zeros(N), directed=True)
        f += submodular.Modular(unary) + submodular.Cardinality(concave)
        return jc.minimize_submodular(f, minimizer="minimal")

    arcs, weights = rng.integers(N, size=(48, 14, 2)), rng.random((48, 14))
    unary, big = 2 * rng.normal(size=(48, N)), np.tile([1e6, 1e9, 1e20, np.inf], 12)[:, None]
    weights[:32, :4], unary[16:, :2] = big[:32], big[16:] * [-1, 1]  # closures, seeds, or both
    arcs[19, 0] = 0, 1  # an infinite arc between opposite seeds
    solutions = jax.vmap(solve)(arcs, weights, unary)
    for i, status in enumerate(statuses(solutions)):
        masks = np.r_[solutions.point[i][None], MASKS]
        values = excesses(arcs[i], weights[i], unary[i], masks) + in_a_sum * concave[masks.sum(1)]
        if values[1:].min() == np.inf:
            assert status == "INFEASIBLE"
        elif values.min() < 1e5:  # otherwise the finite constraints conflict
            assert status == "SUCCESS"
            assert values[0] == pytest.approx(values.min(), abs=1e-5)
    assert statuses(solutions)[19] == "INFEASIBLE"


@pytest.mark.slow
def test_further_passes_are_compiled_only_if_needed_and_agree_with_jit(monkeypatch):
    calls, passes = [], stages._all_passes
    monkeypatch.setattr(stages, "_all_passes", lambda *parts: calls.append(1) or passes(*parts))

    def loss(weights):
        solve = lambda weights: jc.minimize_submodular(submodular.Cut(EDGES, weights, UNARY))
        solutions = jax.vmap(solve)(weights)
        return jnp.sum(solutions.value), (solutions.point, solutions.value, solutions.status)

    gradient, mild = jax.grad(loss, has_aux=True), np.float32([WEIGHTS, WEIGHTS / 4])
    gradient(mild)
    assert not calls
    mild[1, 0] = 1e12
    eager = gradient(mild)
    assert calls
    assert not eager[1][2].any()
    for one, other in zip(*map(jax.tree.leaves, (eager, jax.jit(gradient)(mild))), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)


def test_a_stall_is_followed_by_a_pass_at_a_scale_that_is_only_somewhat_finer():
    rng = np.random.default_rng(1)
    arcs, weights = rng.integers(60, size=(400, 180, 2))[148], rng.random((400, 180))[148]
    weights[:15] *= 1000
    unary = 2 * rng.normal(size=(400, 60))[148] * np.r_[[1000] * 3, [1] * 57]
    solution = jc.minimize_submodular(submodular.Cut(arcs, weights, unary, directed=True))
    assert solution.check().gap < 1e-3


@pytest.mark.slow
def test_a_black_box_that_hides_huge_weights_stalls_and_one_that_is_not_submodular_is_named():
    arcs = [(3, 0), (3, 1), (4, 1), (4, 2), (5, 2), (6, 3)]
    closure = submodular.Cut(arcs, 1e9, [1.1, 0.9, 1.2, -4.5, -0.5, 2.5, 0.7], directed=True)
    assert statuses(jc.minimize_submodular(submodular.Function(closure, N))) == ["STALLED"]
    table = jnp.asarray(np.random.default_rng(3).normal(size=(40, 2**N)))
    lookup = lambda values: submodular.Function(lambda m: values[m @ 2 ** jnp.arange(N)], N)
    assert "INCONSISTENT" in statuses(jax.vmap(lambda v: jc.minimize_submodular(lookup(v)))(table))


@pytest.mark.slow
def test_a_small_bundle_costs_few_more_steps():
    nodes = np.arange(1024).reshape(32, 32)
    edges = np.r_[
        np.c_[nodes[:-1].flat, nodes[1:].flat], np.c_[nodes[:, :-1].flat, nodes[:, 1:].flat]
    ]
    disc = np.hypot(*np.indices((32, 32)) - 16).ravel() < 10
    unaries = np.round(6 * np.random.default_rng(0).normal(size=(4, 1024)) + 2 - 4 * disc)

    def solve(most):
        one = lambda unary: jc.minimize_submodular(
            jc.submodular.Cut(edges, 6, unary), max_atoms=most
        )
        return jax.vmap(one)(unaries).check()

    roomy, tight = solve(256), solve(48)
    np.testing.assert_array_equal(tight.value, roomy.value)
    assert np.all(tight.steps < 2 * roomy.steps)


def test_a_large_constant_in_an_integer_function_does_not_round_its_marginal_values():
    f = submodular.Function(lambda mask: 2**30 + jnp.sum(mask * jnp.array([-3, 2, -1])), 3)
    np.testing.assert_array_equal(f.greedy(jnp.arange(3.0)), [-3, 2, -1])
    np.testing.assert_array_equal(jc.minimize_submodular(f).check().point, [True, False, True])
