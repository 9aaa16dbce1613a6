"""What `caratheodory` computes, against the paper's theorems and against cvxpy."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxcara as jc
from jaxcara.methods import Corrective, FrankWolfe, MirrorDescent, Restarted, Sampling
from jaxcara.pipeline.sizing import gram_pays
from tests.support import assert_decomposes, hull_distance, seeded, seeds, statuses


def cloud(seed, n=30, d=8):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(n, d)), rng.dirichlet(np.ones(n))
    return points, weights @ points, weights


@pytest.mark.parametrize(("p", "d"), [(2, 8), (2, 16), (5.5, 8), (np.inf, 8)])
def test_the_certificate_brackets_the_distance(p, d):
    @seeded
    @hypothesis.given(seeds, hypothesis.strategies.sampled_from([0, 0.3, 1, 30]))
    def check(seed, push):
        points, target, _ = cloud(seed, d=d)
        target += push * np.random.default_rng(seed + 1).normal(size=d)
        solution = jc.caratheodory(points, target, max_atoms=d + 1, p=p).check()
        distance, slack = hull_distance(points, target, p), 1e-5 * (1 + push)
        assert_decomposes(solution, lambda i: points[i])
        assert solution.value == pytest.approx(
            np.linalg.norm(solution.point - target, p), abs=slack
        )
        assert solution.value - solution.gap <= distance + slack / 10
        assert solution.value <= distance * (d ** (1 / 16) if p == np.inf else 1) + 3 * slack
        if distance > 1e-3:
            assert solution.value - solution.gap > 0
        if p < np.inf:
            assert solution.gap <= (30 if p == 2 else 300) * slack

    check()


@pytest.mark.parametrize("spread", [1, 1e3])
def test_float64_is_exact_to_rounding_even_on_thin_hulls(x64, spread):
    for seed in range(10):
        points, _, weights = cloud(seed)
        points *= np.geomspace(1, spread**-2, 8)
        solution = jc.caratheodory(points, weights @ points, max_atoms=9).check()
        assert solution.point.dtype == jnp.float64
        assert solution.value < 1e-14


def test_float32_is_exact_to_rounding_on_thin_hulls():
    for seed in range(10):
        points, _, weights = cloud(seed)
        points *= np.geomspace(1, 1e-3, 8)
        assert jc.caratheodory(points, weights @ points, max_atoms=9).check().value < 1e-6


def test_statuses_with_a_tolerance_and_the_history():
    points, target, _ = cloud(0)
    solve = lambda target, tol: jc.caratheodory(points, target, max_atoms=5, tol=tol, history=True)
    loose, tight, outside = solve(target, 1.0), solve(target, 1e-6), solve(target + 9, 1.0)
    assert [statuses(s)[0] for s in (loose, tight, outside)] == [
        "SUCCESS",
        "MAX_ATOMS",
        "INFEASIBLE",
    ]
    assert loose.value <= 1 < loose.history.value[loose.steps - 2]
    assert outside.value == pytest.approx(hull_distance(points, target + 9), rel=1e-5)
    values = tight.history.value[: tight.steps]
    assert np.all(np.diff(values) < 0)
    assert values[-1] == pytest.approx(float(tight.value), rel=1e-4)
    assert tight.history.support[tight.steps - 1] == 5
    assert np.all(np.isnan(tight.history.value[tight.steps :]))
    assert statuses(jc.caratheodory(points, target, max_atoms=9, tol=0.0)) == ["STALLED"]


def papers_mirror_descent(points, target, first, p, picks):
    """Section 3 as printed, with its step size and its mirror map."""
    chosen, z = [first], np.zeros_like(target)
    for _ in range(picks - 1):
        z += 0.1 * (points[chosen[-1]] - target)
        length = np.linalg.norm(z, p)
        y = np.sign(z) * (np.abs(z) / length) ** (p - 1) * min(1, length)
        chosen.append(np.argmin(points @ y))
    return np.bincount(chosen, minlength=len(points)) / picks


@pytest.mark.parametrize(("p", "n"), [(2, 30), (2, 300), (3.5, 30)], ids=["gram", "direct", "lp"])
def test_mirror_descent_and_frank_wolfe_pick_the_papers_vertices(x64, p, n):
    points, target, _ = cloud(1, n)
    mirror, frank = (
        jc.caratheodory(points, target, max_atoms=40, p=p, method=method, history=True).check()
        for method in (MirrorDescent(), FrankWolfe())
    )
    expected = papers_mirror_descent(points, target, int(mirror.atoms[0]), p, 40)
    np.testing.assert_allclose(np.bincount(mirror.atoms, mirror.weights, n), expected, atol=1e-14)
    np.testing.assert_array_equal(frank.atoms, mirror.atoms)
    np.testing.assert_allclose(frank.history.value, mirror.history.value)
    assert_decomposes(mirror, lambda i: points[i])


@pytest.mark.parametrize("p", [2, 8, np.inf])
def test_mirror_descent_meets_its_atom_bound_on_the_hard_instances(p):
    atoms = jc.atom_bound(0.4, p, dim=256)
    assert p == np.inf or atoms == 25 * (p - 1)
    for points, target, _ in (
        jc.problems.hadamard(256, p),
        jc.problems.random_signs(jax.random.key(0), 256, p),
    ):
        np.testing.assert_allclose(np.linalg.norm(points, p, axis=1), 1, rtol=1e-5)
        solution = jc.caratheodory(points, target, max_atoms=atoms, p=p, method=MirrorDescent())
        assert solution.check().value <= 0.4
        assert solution.value == pytest.approx(np.linalg.norm(solution.point - target, p), rel=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        Corrective(),
        MirrorDescent(),
        FrankWolfe(),
        Restarted(),
        Sampling(np.ones(64), jax.random.key(0)),
    ],
    ids=lambda method: type(method).__name__,
)
def test_no_method_beats_the_hadamard_bound(method):
    points, target, _ = jc.problems.hadamard(64)
    solution = jc.caratheodory(points, target, max_atoms=32, method=method, history=True).check()
    log = jax.tree.map(lambda x: np.asarray(x)[: solution.steps], solution.history)
    assert np.all(log.support >= 1 / (log.value**2 + 1 / 64) - 1e-3)
    assert solution.value >= 1 / 8 - 1e-6
    if isinstance(method, Corrective | MirrorDescent):
        assert solution.value == pytest.approx(1 / 8, rel=1e-5)
    assert_decomposes(solution, lambda i: points[i])


def test_restarts_need_atoms_in_proportion_to_the_digits(x64):
    points, target, _ = cloud(2, 3000, 10)
    solve = lambda target, tol: jc.caratheodory(
        points, target, max_atoms=600, tol=tol, method=Restarted()
    )
    steps = [int(solve(target, 10.0**-digits).check().steps) for digits in (3, 6, 12)]
    assert steps[2] - steps[1] <= 3 * (steps[1] - steps[0])
    assert steps[2] < 600
    outside = solve(target + 5, 1e-3)
    assert statuses(outside) == ["INFEASIBLE"]
    assert outside.value == pytest.approx(hull_distance(points, target + 5), rel=1e-3)


def test_sampling_has_maureys_variance_and_never_draws_a_zero_weight():
    points, _, weights = cloud(3)
    weights[::2] = 0
    target = weights @ points / weights.sum()
    solve = lambda key: jc.caratheodory(points, target, max_atoms=20, method=Sampling(weights, key))
    solutions = jax.vmap(solve)(jax.random.split(jax.random.key(0), 2000)).check()
    assert np.all(solutions.atoms[solutions.weights > 0] % 2 == 1)
    variance = np.average(np.sum((points - target) ** 2, axis=1), weights=weights)
    assert np.mean(solutions.value**2) == pytest.approx(variance / 20, rel=0.05)


@pytest.mark.parametrize("kind", ["function", "object", "subclass"])
def test_a_users_domain_needs_only_its_oracle(kind):
    side = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    oracle = lambda direction: jnp.where(direction < 0, side, 0)

    class Plain:
        def oracle(self, direction):
            return oracle(direction)

    class Declared(jc.Domain):
        side: jax.Array

        def oracle(self, direction):
            return jnp.where(direction < 0, self.side, 0)

    domain = {"function": oracle, "object": Plain(), "subclass": Declared(side)}[kind]
    target = np.array([[0.5, 3.0], [-1.0, 1.0]])
    solution = jc.caratheodory(domain, target, max_atoms=5).check()
    np.testing.assert_allclose(solution.point, np.clip(target, 0, side), atol=1e-6)
    assert_decomposes(solution, lambda vertex: vertex)


def test_a_screened_oracle_makes_the_same_picks_as_a_plain_loop(x64):
    points, target, _ = cloud(0, 700, 800)
    solve = jax.jit(lambda a: jc.caratheodory(a, target, max_atoms=64, p=8, method=MirrorDescent()))
    assert "screened_best_row" in solve.lower(points).as_text()
    assert "@jaxcara" not in export.export(solve, platforms=["cuda"])(points).mlir_module()
    picks = [np.argmin(np.linalg.norm(points - target, axis=1))]
    while len(picks) < 64:
        picks.append(np.argmin(points @ (points[picks].mean(axis=0) - target) ** 7))
    np.testing.assert_allclose(solve(points).check().point, points[picks].mean(axis=0), atol=1e-12)


def test_the_gram_matrix_is_used_only_when_it_pays_and_fits():
    def pays(n, d, steps, copies=1, members=1):
        hull = jc.domains.ConvexHull([[0.0]]).replace(points=np.broadcast_to(np.float32(0), (n, d)))
        return gram_pays(MirrorDescent(), hull, np.zeros(d, np.float32), steps, copies, members)

    assert pays(1000, 1000, 300)
    assert not pays(1000, 1000, 10)
    assert pays(1000, 1000, 10, members=256)
    assert not pays(10**6, 50, 300, members=10**5)
    assert not pays(1000, 20, 300, copies=256, members=256)
