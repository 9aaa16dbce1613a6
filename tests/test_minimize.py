"""`minimize` and the iterative `project`, with every method and step rule."""

import functools

import cvxpy as cp
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcara as jc
from jaxcara import domains, methods
from jaxcara.core.active_set import ActiveSet
from jaxcara.domains.base import Frame
from jaxcara.iteration import conditional_gradient
from jaxcara.iteration.problem import Distance
from tests.support import (
    assert_decomposes,
    member,
    no_compilation,
    seeded,
    seeds,
    solve_cvxpy,
    statuses,
)

A = np.random.default_rng(0).normal(size=(12, 8)).astype(np.float32)
B = np.random.default_rng(1).normal(size=12).astype(np.float32)
SIMPLEX = domains.Simplex(8)


def loss(x, b):
    """It is NaN if a coordinate is negative, however slightly."""
    return jnp.sum((A @ x - b) ** 2) / 2 + jnp.sum(x**1.5)


@functools.cache
def case(seed):
    b = np.float32(np.random.default_rng(seed).normal(size=12) * (seed % 3))
    x = cp.Variable(8, nonneg=True)
    return b, solve_cvxpy(cp.sum_squares(A @ x - b) / 2 + cp.sum(x**1.5), [cp.sum(x) == 1])


METHODS = {
    "default": lambda: None,
    "vanilla": methods.FrankWolfe,
    "vanilla-lazy": lambda: methods.FrankWolfe(methods.Backtracking(), lazy=True),
    "schedule": lambda: methods.FrankWolfe(lambda k: 2 / (k + 2)),
    "away": methods.AwayStep,
    "away-short": lambda: methods.AwayStep(methods.ShortStep(60.0)),
    "pairwise": lambda: methods.Pairwise(methods.Backtracking()),
    "blended-lazy": lambda: methods.BlendedPairwise(lazy=True),
    "corrective": methods.Corrective,
    "mirror": methods.MirrorDescent,
    "mirror-kl": lambda: methods.PrimalMirrorDescent(jc.divergences.KL()),
    "mirror-schedule": lambda: methods.PrimalMirrorDescent(step=optax.linear_schedule(0, 0.02, 10)),
    "accelerated": methods.AcceleratedGradient,
}


@pytest.mark.parametrize("name", METHODS)
def test_every_method_reaches_the_optimum_without_leaving_the_domain(name):
    tol = 1e-2 if name.startswith(("vanilla", "schedule")) else 1e-4
    solve = jax.jit(
        jax.vmap(
            lambda b: jc.minimize(
                loss, SIMPLEX, (b,), method=METHODS[name](), tol=tol, history=True
            )
        )
    )

    @hypothesis.settings(seeded, max_examples=10)
    @hypothesis.given(seeds)
    def check(seed):
        b, optimum = case(seed)
        both = solve(np.stack([b, np.nan * b]))
        assert statuses(both) == ["SUCCESS", "INVALID_INPUT"]
        solution = member(both, 0)
        x = np.asarray(solution.point, float)
        gradient = A.T @ (A @ x - b) + 1.5 * np.sqrt(x)
        extra = solution.gap - (gradient @ x - gradient.min())
        assert extra >= -2e-5
        assert extra <= 2e-5 or name == "corrective"  # It adds its Newton step's possible error.
        assert optimum - 2e-5 <= solution.value <= optimum + solution.gap + 2e-5
        lower = (solution.history.value - solution.history.gap)[: solution.steps]
        assert np.all(lower <= optimum + 2e-5)
        if solution.weights is not None:
            assert_decomposes(solution, lambda i: np.eye(8)[i], atol=1e-4)

    check()


@pytest.mark.parametrize(
    "method",
    [None, methods.Corrective(), methods.AwayStep(methods.Quadratic())],
    ids=["default", "corrective", "away"],
)
def test_the_default_tolerance_follows_scale_and_offset(method):
    def solve(size, weight, shift=0.0):
        fun = lambda x, size, weight, shift: weight * jnp.sum((A @ ((x - shift) / size) - B) ** 2)
        box = domains.Box(np.full(8, shift - size / 4), np.full(8, shift + size / 4))
        return (
            jc.minimize(fun, box, (size, weight, shift), method=method).check().point - shift
        ) / size

    x = cp.Variable(8)
    solve_cvxpy(cp.sum_squares(A @ x - B), [cp.abs(x) <= 0.25])
    for size, weight in [(1.0, 1.0), (1e-10, 1e-10), (1e10, 1e10), (1.0, 1e-10), (1e10, 1.0)]:
        np.testing.assert_allclose(solve(size, weight), x.value, atol=1e-4)
    np.testing.assert_allclose(solve(1e3, 1.0, 1e6), x.value, atol=1e-3)


@pytest.mark.parametrize(("d", "thinness", "shift"), [(10, 1e-4, 2e-4), (50, 1e-2, 2e-5)])
def test_compression_keeps_the_point_even_on_a_thin_hull_in_float32(d, thinness, shift):
    def compress(points, weights):
        problem = Distance(domains.ConvexHull(points), Frame.identity(points[0]), 1, points[0])
        atoms = ActiveSet(jnp.arange(len(points)), weights)
        return conditional_gradient._compress(problem, atoms, jnp.array(True)).weights

    rng = np.random.default_rng(0)  # many, as few sets pass through nearly dependent members
    points = np.float32(rng.normal(size=(500, 2 * d + 4, d)) * np.geomspace(1, thinness, d))
    weights = np.float32(rng.dirichlet(np.ones(2 * d + 4), 500))
    fewer = jax.lax.map(lambda cloud: compress(*cloud), (points, weights), batch_size=100)
    assert np.count_nonzero(fewer, axis=1).max() <= d + 3  # d + 1, but for rounding
    assert np.abs(np.einsum("bk,bkd->bd", fewer - weights, points)).max() < shift


@pytest.mark.slow
def test_a_tolerance_that_rounding_allows_is_met():
    rng = np.random.default_rng(0)
    f = jc.submodular.Coverage(rng.random((50, 50)) < 0.2)
    targets = np.float32(1 + rng.normal(size=(1000, 50)))
    solve = jax.jit(lambda tol: jax.lax.map(lambda y: jc.project(f, y, tol=tol), targets))
    least = solve(0.0).gap
    for tol in (2e-5, 7e-5, 2e-4):
        assert np.mean(least <= tol) > 0.5
        assert np.all(solve(tol).success[least <= tol])


@pytest.mark.slow
def test_long_runs_fit_in_a_small_active_set():
    f = jc.submodular.Coverage(np.random.default_rng(0).random((50, 50)) < 0.2)
    targets = 1 + np.float32(np.random.default_rng(1).normal(size=(30, 50))) / 2
    solve = lambda y: jc.project(f, y, method=jc.methods.AwayStep(), tol=1e-3, max_atoms=60)
    assert jax.lax.map(solve, targets).check().steps.max() > 1000  # so many were needed


@pytest.mark.slow
def test_drop_steps_leave_no_stale_atom():
    y = np.array([0.9, 0.2, 0.1, 0, -1, -1, -2, -3], np.float32)
    start = jc.project(SIMPLEX, np.full(8, 1 / 8), method=methods.AwayStep(), tol=1e-6).check()
    solution = jc.project(SIMPLEX, y, method=methods.AwayStep(), tol=1e-6, init=start).check()
    assert (start.support, solution.support) == (8, 3)
    assert np.all(solution.point[3:] == 0)


@pytest.mark.slow
def test_a_full_active_set_is_compressed_or_reported():
    cube, y = domains.Box(0, 1), np.float32([0.3, 0.55, 0.7, 0.2, 0.9])
    solve = functools.partial(
        jc.project, cube, y, method=methods.FrankWolfe(), tol=1e-5, history=True
    )
    roomy, tight, short = (
        solve(max_atoms=32).check(),
        solve(max_atoms=7).check(),
        solve(max_atoms=3),
    )
    assert roomy.support > 7
    np.testing.assert_allclose(tight.history.value[:12], roomy.history.value[:12], rtol=1e-2)
    assert_decomposes(tight, lambda vertex: vertex)
    assert statuses(short) == ["MAX_ATOMS"]


@pytest.mark.slow
def test_curved_domains_with_and_without_atoms():
    target = np.random.default_rng(2).normal(size=(3, 3)).astype(np.float32)
    for domain in (domains.Spectraplex(3), domains.NuclearBall((3, 3), 2)):
        solution = jc.project(domain, target, method=methods.BlendedPairwise(), tol=1e-4).check()
        np.testing.assert_allclose(solution.point, jc.project(domain, target).point, atol=1e-2)
        assert_decomposes(solution, domain.vertex)
    x = cp.Variable(8)
    optimum = solve_cvxpy(cp.sum_squares(x - B[:8]) / 2, [cp.norm(x, 3) <= 1])
    assert jc.project(domains.LpBall(8, 3), B[:8]).check().value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
def test_warm_starts_in_a_scan_save_steps_and_notice_a_changed_domain():
    incidence = np.random.default_rng(3).random((12, 20)) < 0.3
    f = jc.submodular.Coverage(incidence)
    cold = jc.project(f, B).check()
    again = lambda previous, y: (new := jc.project(f, y, init=previous), new)
    _, warm = jax.lax.scan(again, cold, B[None] + 1e-3 * np.arange(5)[:, None])
    assert np.all(warm.check().steps <= 3)
    assert cold.steps > 8
    halved = jc.project(jc.submodular.Coverage(incidence, 0.5), B, init=cold).check()
    assert halved.point.sum() == pytest.approx(float(cold.point.sum()) / 2)


@pytest.mark.slow
def test_a_barrier_needs_only_an_interior_start():
    barrier = lambda x: -jnp.sum(jnp.arange(1, 9) * jnp.log(x))
    assert statuses(jc.minimize(barrier, SIMPLEX, method=methods.AwayStep())) == ["INVALID_INPUT"]
    for options in ({}, {"method": methods.Corrective(), "init": np.full(8, 1 / 8)}):
        np.testing.assert_allclose(
            jc.minimize(barrier, SIMPLEX, **options).check().point, np.arange(1, 9) / 36, atol=1e-4
        )


def test_a_bregman_projection_by_the_oracle_alone_is_sinkhorns():
    y = np.random.default_rng(4).uniform(0.1, 2, (4, 4))
    solution = jc.project(domains.Birkhoff(4), y, divergence=jc.divergences.KL()).check()
    for _ in range(200):
        y = y / y.sum(0) / (y / y.sum(0)).sum(1, keepdims=True)
    np.testing.assert_allclose(solution.point, y, atol=1e-3)


@pytest.mark.slow
def test_non_finite_assignment_costs_end_at_once():
    costs = np.stack([np.full((4, 4), np.nan), np.eye(4), np.eye(4)])
    costs[1, 2] = np.inf
    solutions = jax.vmap(lambda c: jc.minimize(jnp.vdot, domains.Birkhoff(4), (c,)))(costs)
    assert statuses(solutions) == ["INVALID_INPUT", "INVALID_INPUT", "SUCCESS"]
    assert np.all(solutions.steps <= 2)
    assert solutions.value[2] == 0


def test_statuses_and_no_recompilation():
    solve = lambda b, tol: jc.minimize(loss, SIMPLEX, (b,), tol=tol, max_steps=4)
    assert statuses(solve(B, 1e-9)) == ["MAX_STEPS"]
    with no_compilation():
        assert statuses(solve(2 * B, 1e3)) == ["SUCCESS"]
    assert statuses(jc.minimize(loss, SIMPLEX, (B,), tol=0.0, method=methods.Corrective())) == [
        "STALLED"
    ]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": lambda x: x}, ValueError, "`fun` must return a scalar"),
        ({"domain": jnp.sign}, ValueError, "`domain` does not fix"),
        ({"init": np.ones(3)}, ValueError, "`init` has shape"),
        ({"method": methods.Restarted()}, TypeError, "only approximates"),
        (
            {"domain": domains.Birkhoff(2), "method": methods.AcceleratedGradient()},
            TypeError,
            "exact Euclidean",
        ),
        ({"rtol": -1}, ValueError, "`rtol`"),
    ],
)
def test_wrong_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        jc.minimize(**{"fun": jnp.sum, "domain": SIMPLEX} | change)


@pytest.mark.slow
def test_a_member_that_is_solved_at_its_start_keeps_its_value_while_others_run():
    targets = np.float32([*(2 * np.eye(3)), [0.3, 0.3, 0.4]])
    function = lambda x, y: jnp.sum((x - y) ** 2) + 5
    solve = lambda y: jc.minimize(function, jc.domains.ConvexHull(np.eye(3)), (y,), tol=1e-5)
    solutions = jax.vmap(solve)(targets)
    assert statuses(solutions) == ["SUCCESS"] * 4
    assert min(solutions.steps) == 1  # which only examines the start
    np.testing.assert_allclose(solutions.value, [6, 6, 6, 5], atol=2e-5)
