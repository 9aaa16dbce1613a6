"""Isotonic regression, cardinality-based projections and soft sorting, on both paths."""

import functools

import cvxpy as cp
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import jaxcara as jc
from jaxcara.divergences import KL, Euclidean, ItakuraSaito, Logistic, Separable
from jaxcara.domains import CappedSimplex, Permutahedron, Simplex, Subsets, TruncatedPermutations
from tests.support import assert_derivatives, seeded, seeds, solve_cvxpy, statuses

pytestmark = pytest.mark.usefixtures("path")
close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-6)


def test_isotonic_regression_matches_scipy():
    @seeded
    @hypothesis.given(seeds, hypothesis.strategies.sampled_from([1, 1e-10, 1e10]))
    def check(seed, scale):
        rng = np.random.default_rng(seed)
        ramp = np.arange(50.0)
        shapes = [rng.normal(size=50), rng.integers(0, 3, 50), ramp, -ramp, 0 * ramp, ramp % 7]
        y, weights = np.array([*shapes, np.append(ramp[1:], -1e3)]), rng.uniform(0.1, 3, 50)
        for increasing in (True, False):
            fit = jc.isotonic_regression(y * scale, weights / scale, increasing=increasing)
            expected = [
                scipy.optimize.isotonic_regression(r, weights=weights, increasing=increasing).x
                for r in y
            ]
            close(fit / scale, expected, atol=1e-4)
            assert np.all(np.diff(fit) * (1 if increasing else -1) >= 0)

    check()


def test_long_rows_keep_their_digits_beside_outliers_and_uneven_weights():
    rng = np.random.default_rng(0)

    def check(y, weights):
        y, weights = np.float32(y), np.float32(weights)
        expected = scipy.optimize.isotonic_regression(np.float64(y), weights=weights).x
        close(jc.isotonic_regression(y, weights), expected, atol=1e-5)

    for n in (700, 270_000):
        noisy, uneven = np.linspace(0, 1, n) + rng.normal(size=n), np.exp(8 * rng.normal(size=n))
        check(np.r_[-1e30, noisy[2:], 1e30], uneven)
        if n == 700:
            for y in (-np.sort(noisy), 1e4 + noisy, rng.standard_cauchy(n)):
                check(y, uneven)
                check(y, np.ones(n))


def pooled(scores, values, kl):
    """The projection onto a permutahedron, by pooling adjacent violators in float64."""
    order, blocks = np.argsort(-scores, kind="stable"), []
    add = np.logaddexp if kl else np.add
    level = lambda total, theta, size: (total - theta) / (1 if kl else size)
    for block in zip(
        np.log(values) if kl else values, scores[order], [1] * len(order), strict=True
    ):
        while blocks and level(*blocks[-1]) >= level(*block):
            last = blocks.pop()
            block = (add(last[0], block[0]), add(last[1], block[1]), last[2] + block[2])
        blocks.append(block)
    image = scores[order] + np.repeat([level(*b) for b in blocks], [b[2] for b in blocks])
    return (np.exp(image) if kl else image)[np.argsort(order)]


@pytest.mark.parametrize("kl", [False, True], ids=["euclidean", "kl"])
def test_ranks_and_top_k_of_several_tiles_match_sequential_pooling(kl):
    n = 1100
    top = np.clip(37.5 - np.arange(n), 1e-300, 1)

    @hypothesis.settings(seeded, max_examples=10)
    @hypothesis.given(seeds, hypothesis.strategies.sampled_from([-12, -9, -6, 0, 4]))
    def check(seed, exponent):
        rng, strength = np.random.default_rng(seed), 2.0**exponent
        x = np.float32([rng.normal(size=n), rng.integers(0, 9, n), rng.standard_cauchy(n)])
        options = {"strength": strength, "divergence": KL() if kl else None}
        expected = lambda values: [pooled(np.float64(row) / strength, values, kl) for row in x]
        close(jc.soft_rank(x, **options), expected(np.arange(n, 0.0, -1)), atol=1e-5 * n)
        close(jc.soft_top_k(x, 37.5, **options), expected(top), atol=1e-5)

    check()


def test_several_tiles_keep_all_the_digits_of_float64(x64):
    x, ranks = 100 * np.random.default_rng(0).standard_cauchy(600), np.arange(600.0, 0, -1)
    close(jc.soft_rank(x), pooled(x, ranks, kl=False), rtol=1e-12, atol=1e-11)


def test_isotonic_regression_with_awkward_weights_and_values():
    y = np.array(
        [
            [9, 3, 1, np.nan, 5],
            [3, 1, 4, 2, 5],
            [1, np.nan, 2, 3, 4],
            [1, 2, 3, 4, 5],
            [2, 1, 0, 5, 4],
        ]
    )
    weights = np.array([[0, 1, 1, 0, 1], [0] * 5, [1] * 5, [1, -1, 1, 1, 1], [1] * 5])
    y[4] += 1e6
    expected = [
        [2, 2, 2, 2, 5],
        [2, 2, 3, 3, 5],
        [np.nan] * 5,
        [np.nan] * 5,
        1e6 + np.array([1, 1, 1, 4.5, 4.5]),
    ]
    np.testing.assert_array_equal(jc.isotonic_regression(y, weights), expected)
    assert jc.project(Permutahedron([]), []).check().value == 0
    assert jc.isotonic_regression([]).shape == jc.soft_rank([]).shape == (0,)
    with pytest.raises(ValueError, match="`weights` has shape"):
        jc.isotonic_regression(y, [1, 2])


# At its default tolerance, Clarabel's points are up to 1e-3 off.
TIGHT = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
DIVERGENCES = {
    "euclidean": (Euclidean(), lambda x, y: cp.sum_squares(x - y) / 2),
    "kl": (KL(), lambda x, y: cp.sum(cp.kl_div(x, y))),
    "itakura": (ItakuraSaito(), lambda x, y: cp.sum(x / y - cp.log(x / y) - 1)),
    "logistic": (Logistic(), lambda x, y: cp.sum(cp.rel_entr(x, y) + cp.rel_entr(1 - x, 1 - y))),
    "own": (
        Separable(lambda x: jnp.exp(2 * x)),
        lambda x, y: cp.sum(cp.exp(2 * x) - cp.multiply(np.exp(2 * y), 1 + 2 * (x - y))),
    ),
}


@pytest.mark.parametrize("name", DIVERGENCES)
def test_projections_match_cvxpy(name):
    divergence, expression = DIVERGENCES[name]
    rng = np.random.default_rng(0)
    for values in [
        rng.uniform(0, 1, 7),
        np.eye(7)[0],
        [1, 1, 1, 0, 0, 0, 0],
        [0.3, 0.3, 0.3, 0.1, 0, 0, 0],
        np.linspace(0.3, 0.5, 7),
    ]:
        for y in (rng.uniform(0.01, 0.99, 7) ** 2, rng.choice([0.1, 0.5, 0.9], 7)):
            x, sums = cp.Variable(7), np.cumsum(np.sort(values)[::-1])
            constraints = [cp.sum_largest(x, k + 1) <= sums[k] for k in range(6)]
            constraints.append(cp.sum(x) == sums[-1])
            optimum = solve_cvxpy(expression(x, y), constraints, **TIGHT)
            solution = jc.project(
                Permutahedron(np.float32(values)), y, divergence=divergence
            ).check()
            close(solution.point, x.value, atol=3e-4)
            close(solution.value, optimum, atol=2e-5)
            assert solution.gap <= 1e-5 * (1 + optimum)


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (lambda: Simplex(3), [0.6, 0.4, 0]),
        (lambda: CappedSimplex(3, 0.45), [0.45, 0.45, 0.1]),
        (lambda: Subsets(3, 2), [1, 1, 0]),
        (lambda: TruncatedPermutations(3, 1), [2, 2, 1]),
        (
            lambda: jc.submodular.Cardinality(jnp.array([5, 8, 9, 7])),
            np.array([2.1, 1.9, 0]) - 2 / 3,
        ),
    ],
)
def test_the_papers_example_on_each_polytope(domain, expected):
    close(jc.project(domain(), [4.8, 4.6, 2.7]).check().point, expected)


def test_masks_scale_offset_and_bad_members():
    inf = np.inf
    y = np.array(
        [
            [1, -inf, 1.5, -inf],
            [-inf] * 4,
            [1, np.nan, 0, 0],
            [1, inf, 0, 0],
            [1e6, 1e6 + 0.5, 0, -1e30],
        ]
    )
    solutions = jax.vmap(lambda y: jc.project(Simplex(4), y))(y)
    assert statuses(solutions) == [
        "SUCCESS",
        "INFEASIBLE",
        "INVALID_INPUT",
        "INVALID_INPUT",
        "SUCCESS",
    ]
    np.testing.assert_array_equal(solutions.point[::4], [[0.25, 0, 0.75, 0], [0.25, 0.75, 0, 0]])
    assert (solutions.value[0], solutions.gap[0]) == (0.5625, 0)
    assert np.all(np.isnan(solutions.point[1:4]))
    kl = lambda values, y: jc.project(
        Permutahedron(np.float32(values)), np.float32(y), divergence=KL()
    )
    close(kl([1, 0, 0], [1e-20, 0, 1e10]).check().point, [1e-30, 0, 1], atol=0, rtol=1e-4)
    assert (
        statuses(kl([1, 0, 0], [1, -1, 1]))
        == statuses(kl([3, 0, -1], [1, 2, 1]))
        == ["INVALID_INPUT"]
    )
    for scale in (1e-10, 1e10):
        solution = jc.project(Permutahedron(scale * np.arange(3.0)), scale * np.array([0.5, 9, 0]))
        close(solution.check().point / scale, [0.75, 2, 0.25])
    assert statuses(jc.project(CappedSimplex(3, jnp.array(0.2)), np.zeros(3))) == ["INFEASIBLE"]
    assert statuses(jc.project(jc.submodular.Cardinality([0, 1, 4, 9]), np.zeros(3))) == [
        "INVALID_INPUT"
    ]


@pytest.mark.parametrize("divergence", [Euclidean(), KL()], ids=["euclidean", "kl"])
def test_no_strength_or_a_tiny_one_gives_the_hard_answer(divergence):
    rng = np.random.default_rng(0)
    x = np.float32(
        [rng.random(9), rng.integers(0, 3, 9), 1e6 + rng.permutation(9), 1e10 * rng.normal(size=9)]
    )
    ranks = scipy.stats.rankdata(x, axis=1)
    above, equal = (x[:, None] > x[:, :, None]).sum(2), (x[:, None] == x[:, :, None]).sum(2)
    for strength in (0, 1e-30, 1e-12):
        options = {"strength": strength, "divergence": divergence}
        np.testing.assert_array_equal(jc.soft_sort(x, **options), np.sort(x))
        close(jc.soft_rank(x, **options), ranks, rtol=2e-7, atol=0)
        close(jc.soft_top_k(x, 4, **options), np.clip((4 - above) / equal, 0, 1), rtol=2e-7, atol=0)
    loss = lambda x, s: sum(
        jnp.sum(jnp.sin(f(x, strength=s, divergence=divergence)))
        for f in (jc.soft_rank, jc.soft_sort, functools.partial(jc.soft_top_k, k=4))
    )
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    assert all(np.all(np.isfinite(g)) for s in (1e-4, 0.0) for g in gradient(x[:2], s))
    x[0, :3], x[1, 0] = [np.inf, -np.inf, -np.inf], np.nan
    close(jc.soft_rank(x, strength=1e-9, divergence=divergence), scipy.stats.rankdata(x, axis=1))


def test_soft_operations_follow_their_definitions():
    x = np.random.default_rng(1).normal(size=(4, 9)).astype(np.float32)
    kl = {"strength": 2.0, "divergence": KL()}
    close(jc.soft_top_k(x, 1, **kl), scipy.special.softmax(x / 2, axis=1))
    close(
        scipy.special.logsumexp(jc.soft_sort(x, **kl), axis=1), scipy.special.logsumexp(x, axis=1)
    )
    assert np.max(np.diff(jc.soft_sort(x, **kl))) == pytest.approx(0.5, rel=1e-5)
    steps = np.arange(9) / 2
    close(
        jc.soft_sort(x, strength=2.0),
        [steps - scipy.optimize.isotonic_regression(steps - r).x for r in np.sort(x)],
    )


@pytest.mark.parametrize("name", ["euclidean", "kl", "logistic", "own"])
def test_derivatives_of_first_and_second_order(x64, name):
    def projection(y, values, shape):
        own = Separable(lambda x: jnp.exp(shape * x), lambda theta: jnp.log(theta / shape) / shape)
        divergence = own if name == "own" else DIVERGENCES[name][0]
        solution = jc.project(Permutahedron(values), y, divergence=divergence)
        return jnp.append(solution.point, solution.value)

    def with_gradient(*inputs):
        return projection(*inputs), jax.grad(lambda a: jnp.sum(jnp.sin(3 * projection(*a))))(inputs)

    y, values = np.array([0.5, 0.95, 0.48, 0.1, 0.11, 0.45]), np.linspace(0.3, 0.6, 6)
    assert_derivatives(with_gradient, y, values, 2.0)


def test_derivatives_of_the_array_functions(x64):
    def everything(x, weights, strength, k):
        soft = [
            f(x, strength=strength, divergence=d)
            for f in (jc.soft_sort, jc.soft_rank)
            for d in (None, KL())
        ]
        fit = lambda w: jc.isotonic_regression(x, w)
        return (
            *soft,
            jc.soft_top_k(x, k, strength=strength),
            fit(weights),
            jax.grad(lambda w: fit(w)[2])(weights),
        )

    rng = np.random.default_rng(0)
    assert_derivatives(everything, 2 * rng.normal(size=8), rng.uniform(1, 2, 8), 0.8, 2.5)


def test_tied_scores_that_are_held_at_a_bound_do_not_move():
    jacobian = jax.jacobian(lambda y: jc.project(Simplex(4), y).point)(
        jnp.array([5.0, 0, 0, -jnp.inf])
    )
    np.testing.assert_array_equal(jacobian, np.zeros((4, 4)))
