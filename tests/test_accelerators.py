"""The algorithms that are picked only where there are no CPU kernels, and how often they wait."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import make_classification
from sklearn.svm import NuSVC

import jaxcara as jc
from jaxcara import domains, problems, svm
from tests.support import assert_decomposes, hull_distance, member, operations, statuses

pytestmark = [
    pytest.mark.parametrize("path", ["xla"], indirect=True),
    pytest.mark.usefixtures("path"),
]

RNG = np.random.default_rng(0)
POINTS = np.float32(RNG.normal(size=(6000, 300)))
CHAIN = np.c_[0:299, 1:300]
X, Y = make_classification(150, 5, flip_y=0.1, random_state=0)

# Each takes 300 numbers. Then come its loops of unknown length, and its branches.
WAITS = {
    "soft_sort": (jc.soft_sort, 0, 0),
    "soft_rank": (jax.grad(lambda x: jc.soft_rank(x)[0]), 0, 0),
    "soft_rank by KL": (lambda x: jc.soft_rank(x, divergence=jc.divergences.KL()), 0, 0),
    "soft_rank by another": (
        lambda x: jc.soft_rank(x, divergence=jc.divergences.ItakuraSaito()),
        0,
        0,
    ),
    "soft_top_k": (lambda x: jc.soft_top_k(x, 3), 0, 0),
    "isotonic_regression": (jc.isotonic_regression, 0, 0),
    "project on a simplex": (lambda x: jc.project(domains.Simplex(300), x), 0, 0),
    "project on a ball": (lambda x: jc.project(domains.LpBall(300, 1), x), 0, 0),
    "project": (lambda x: jc.project(POINTS, x), 2, 0),
    "caratheodory": (lambda x: jc.caratheodory(POINTS, x, max_atoms=50), 2, 0),
    "birkhoff": (lambda x: jc.project(domains.Birkhoff(300), jnp.outer(x, x)), 3, 1),
    "recombine": (lambda x: jc.recombine(POINTS * x[None]), 0, 0),
    "coreset": (lambda x: jc.caratheodory(domains.KernelHull(POINTS[:300]), x, max_atoms=9), 1, 2),
    "assignment": (lambda x: domains.Birkhoff(300).oracle(jnp.outer(x, x)), 2, 0),
    "path": (lambda x: domains.Paths(CHAIN, 300, 0, 299).oracle(x[1:]), 1, 0),
    "tree": (lambda x: domains.SpanningTrees(CHAIN, 300).oracle(x[1:]), 1, 0),
    "minimize": (
        lambda x: jc.minimize(lambda z: jnp.sum(jnp.exp(z * x)), domains.LpBall(300, 1)),
        11,
        4,
    ),
    "minimize_nonsmooth": (lambda x: problems.matrix_game(jnp.diag(x)), 7, 2),
    "minimize_submodular": (lambda x: jc.minimize_submodular(jc.submodular.Cut(CHAIN, 1, x)), 3, 0),
    "nu_svm": (lambda x: svm.nu_svm(POINTS[:900] * x[None], POINTS[:900, 0] > 0), 2, 6),
    "l1_svm": (lambda x: svm.l1_svm(POINTS[:900] * x[None], POINTS[:900, 0] > 0), 14, 4),
    "geometric_median": (lambda x: problems.geometric_median(POINTS * x[None]), 3, 1),
}


@pytest.mark.parametrize("name", WAITS)
def test_the_places_where_a_gpu_waits_for_the_host_are_pinned(name):
    solve, *expected = WAITS[name]
    counts = collections.Counter(operations(jax.make_jaxpr(jax.vmap(solve))(POINTS[:2]).jaxpr))
    assert [counts["while"], counts["cond"]] == expected


@pytest.mark.slow
def test_single_pivots_find_the_nearest_point_and_spare_finished_members():
    points, targets = POINTS[:80, :12], POINTS[80:88, :12] * np.geomspace(0.1, 3, 8)[:, None]
    targets[0], targets[1, 0] = points[5], np.nan
    solutions = jax.vmap(lambda y: jc.project(points, y))(targets)
    assert statuses(solutions) == ["SUCCESS", "INVALID_INPUT"] + ["SUCCESS"] * 6
    assert solutions.steps[0] == solutions.support[0] == 1
    expected = [hull_distance(points, y) for y in targets[2:]]
    np.testing.assert_allclose(np.sqrt(2 * solutions.value[2:]), expected, atol=1e-5)


def awkward_tables():
    rng, rows = np.random.default_rng(1), POINTS[:60, :10]
    return {
        "columns of unequal size": rows * np.geomspace(1e-3, 1, 10)[None],
        "rows of unequal size": rows * np.geomspace(1e-3, 1, 60)[:, None],
        "near duplicates": np.r_[rows[:30], rows[:30] + 1e-5 * rows[30:]],
        "low rank": rows[:, :3] @ rng.normal(size=(3, 10)),
        "a moment curve": np.linspace(0, 1, 60)[:, None] ** np.arange(1, 11)[None],
    }


@pytest.mark.parametrize("name", awkward_tables())
def test_a_crash_start_leads_to_the_nearest_point_of_an_ill_conditioned_hull(name):
    points = np.float32(awkward_tables()[name])
    targets = points.mean(axis=0)[None] + POINTS[80:86, :10] * np.geomspace(1e-3, 3, 6)[:, None]
    solutions = jax.vmap(jc.project, (None, 0))(points, np.float32(targets)).check()
    expected = [hull_distance(points, y) for y in targets]
    np.testing.assert_allclose(np.sqrt(2 * solutions.value), expected, atol=1e-5)
    assert_decomposes(member(solutions, 3), points.__getitem__)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"tol": 0.2}, {"max_steps": 5}, {"max_atoms": 7}], ids=str)
def test_a_crash_start_stops_where_plain_pivots_would(options):
    points, targets = POINTS[:200, :20], POINTS[200:208, :20] / 9
    solve = lambda y, **more: jc.caratheodory(points, y, **{"max_atoms": 21} | options | more)
    crashed = jax.vmap(solve)(targets)
    plain = jax.vmap(lambda y: solve(y, history=True))(targets)  # A history rules out the crash.
    assert statuses(crashed) == statuses(plain)
    np.testing.assert_array_equal(crashed.atoms, plain.atoms)
    np.testing.assert_allclose(crashed.value, plain.value, rtol=1e-4)


@pytest.mark.slow
def test_means_of_vertices_find_the_minimum_cut_in_few_steps():
    unaries = np.round(4 * POINTS[:8])
    solve = lambda unary: jc.minimize_submodular(jc.submodular.Cut(CHAIN, 5, unary))
    solutions = jax.vmap(solve)(unaries).check()
    outside = inside = np.zeros(8)  # The least value so far, by the side of the last element.
    for unary in unaries.T:
        outside, inside = np.minimum(outside, inside + 5), np.minimum(inside, outside + 5) + unary
    np.testing.assert_array_equal(solutions.value, np.minimum(outside, inside))
    assert solutions.steps.max() <= 48


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options", "peer"),
    [
        (X, {}, {}),
        (X, {"method": svm.WorkingSet(64)}, {}),
        (scipy.sparse.csr_array(X), {"kernel": svm.Linear()}, {"kernel": "linear"}),
    ],
    ids=["stored", "working-set", "linear"],
)
def test_matrix_products_give_libsvms_model(data, options, peer):
    weights = np.arange(150) % 3
    model = svm.nu_svm(data, Y, sample_weight=weights, **options).check()
    kept, gamma = weights > 0, 1 / (5 * X.var())
    expected = NuSVC(tol=1e-9, gamma=gamma, **peer).fit(X[kept], Y[kept], weights[kept])
    np.testing.assert_allclose(
        model.decision_function(data), expected.decision_function(X), atol=2e-2
    )


@pytest.mark.slow
def test_only_one_of_two_nearly_equal_examples_is_free(x64):
    twins = np.r_[X, X + 1e-4 * np.random.default_rng(0).normal(size=X.shape)]
    weights = np.asarray(svm.nu_svm(twins, np.r_[Y, Y], nu=0.41).check().solution.point)
    free = ((weights > 1e-9) & (weights < 2 / (0.41 * 300) - 1e-9)).reshape(2, -1)
    assert free.any()
    assert not free.all(axis=0).any()


@pytest.mark.slow
def test_dependent_atoms_do_not_stall_least_squares_on_birkhoff():
    rng = np.random.default_rng(0)
    permutations = np.eye(5)[rng.random((600, 6, 5)).argsort()].reshape(600, 6, 25)
    truths = np.einsum("bk,bkn->bn", rng.dirichlet(np.ones(6), 600), permutations)
    matrices = rng.normal(size=(600, 60, 25))
    sides = np.einsum("bmn,bn->bm", matrices, truths) + 0.13 * rng.normal(size=(600, 60))
    loss = lambda x, matrix, side: jnp.sum((matrix @ x.ravel() - side) ** 2) / 2
    solve = lambda *data: jc.minimize(loss, domains.Birkhoff(5), data)
    solutions = jax.vmap(solve)(np.float32(matrices), np.float32(sides)).check()
    assert np.all(solutions.gap < 1e-4)


@pytest.mark.slow
def test_the_bound_on_a_log_determinant_holds_between_near_duplicates(x64):
    rng = np.random.default_rng(0)
    columns = np.tile(rng.normal(size=(300, 28, 7)), 2) + 1e-4 * rng.normal(size=(300, 28, 14))
    kernels = columns.mT @ columns / 28 * (1 + 1e-4 * np.eye(14))
    unary = 4.5 + 4 * rng.normal(size=(300, 14))
    solve = lambda k, u: jc.minimize_submodular(jc.submodular.LogDet(k) + jc.submodular.Modular(u))
    assert np.all(jax.vmap(solve)(kernels, unary).check().gap < 1e-9)
