"""Large spectral domains, against full decompositions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jaxcara as jc
from jaxcara import domains
from jaxcara.primitives.lanczos import leading_eigenpair
from jaxcara.primitives.spectra import LARGE
from tests.support import seeded, seeds, statuses

SHAPE = (LARGE + 4, LARGE)
RNG = np.random.default_rng(0)


def with_values(values, shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in shape)
    return (left * values) @ right.T


def shrunk(values, radius):
    level = np.max((np.cumsum(values) - radius) / np.arange(1, len(values) + 1))
    return np.maximum(values - level, 0)


def onto_ball(y, radius):
    left, values, right = np.linalg.svd(y, full_matrices=False)
    return y if values.sum() <= radius else (left * shrunk(values, radius)) @ right


def onto_spectraplex(y):
    values, vectors = np.linalg.eigh(-(y + y.T) / 2)
    return (vectors * shrunk(-values, 1)) @ vectors.T


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


NOISE = RNG.normal(size=SHAPE)
ONE_ENTRY = np.zeros(SHAPE)
ONE_ENTRY[7, 3] = -2
DIRECTIONS = np.float32(
    [
        NOISE,
        1e-25 * NOISE,
        1e25 * NOISE,
        ONE_ENTRY,
        np.eye(*SHAPE),
        with_values(1 - 1e-4 * np.arange(LARGE)),
        with_values(1 - (np.arange(LARGE) / LARGE) ** 3),  # too clustered for Lanczos's method
        np.zeros(SHAPE),
        np.where(ONE_ENTRY == 0, NOISE, np.inf),
    ]
)


def test_the_iterative_oracles_attain_the_extreme_value(path):
    vertices = np.float64(jax.jit(jax.vmap(domains.NuclearBall(SHAPE, 2).oracle))(DIRECTIONS))
    squares = np.float64(
        jax.jit(jax.vmap(domains.Spectraplex(LARGE).oracle))(DIRECTIONS[:, :LARGE])
    )
    for g, vertex, square in zip(np.float64(DIRECTIONS[:-1]), vertices, squares, strict=False):
        size, part = np.linalg.norm(g, 2), g[:LARGE]
        assert np.linalg.norm(vertex) == pytest.approx(2, rel=1e-5)
        assert abs(np.vdot(g, vertex) + 2 * size) <= 2e-5 * size
        assert np.trace(square) == pytest.approx(1, rel=1e-5)
        assert abs(np.vdot(part, square) - np.linalg.eigvalsh(part + part.T)[0] / 2) <= 1e-5 * size
    assert np.isnan(vertices[-1]).all()
    assert np.isnan(squares[-1]).all()


@jax.jit
def diagonal_bounds(values, slack):
    return leading_eigenpair(lambda v: values * v, values, lambda _: slack)


@pytest.mark.slow
@seeded
@given(seeds)
def test_lanczos_brackets_the_greatest_eigenvalue(seed):
    rng = np.random.default_rng(seed)
    values = np.float32(rng.normal() - rng.random(2000) ** rng.choice([0.2, 1, 4]))
    values[rng.integers(2000)] += rng.choice([0, 1e-3, 1])
    found = diagonal_bounds(values, 10.0 ** rng.integers(-6, 0))
    assert found.value - 1e-5 <= values.max() <= found.bound <= values.max() + 0.1


LOW = with_values([9.0, 7, 4, 2]) + NOISE / 100


def nearest(y, radius, **options):
    return jc.minimize(distance, domains.NuclearBall(SHAPE, radius), (y,), **options)


def test_a_low_rank_minimiser_has_a_true_gap():
    seen = RNG.random(SHAPE) < 0.3
    fun = lambda x: jnp.sum(seen * (x - LOW) ** 2) / 2
    solution = jc.minimize(fun, domains.NuclearBall(SHAPE, 15.0), history=True).check()
    x = np.float64(solution.point)
    gradient = seen * (x - LOW)
    gap = np.vdot(gradient, x) + 15 * np.linalg.norm(gradient, 2)
    assert np.linalg.norm(x, "nuc") <= 15 * (1 + 1e-4)
    assert float(solution.gap) == pytest.approx(gap, abs=2e-5)
    assert gap <= 1e-4 * solution.value
    assert solution.history.support[solution.steps - 1] == np.linalg.matrix_rank(x, 1e-3) == 4


@pytest.mark.slow
def test_each_member_of_a_batch_gets_the_rank_that_it_needs():
    """Rank 0, rank 3, the second level, full rank on the boundary and inside, and bad input."""
    radii = np.float32([0, 12, 23, 45, 100, -1])
    solve = jax.vmap(lambda radius: nearest(np.float32(LOW), radius, history=True))
    solutions = solve(radii)
    assert statuses(solutions) == 5 * ["SUCCESS"] + ["INVALID_INPUT"]
    expected = [onto_ball(LOW, radius) for radius in radii[:-1]]
    assert 28 < np.linalg.matrix_rank(expected[2]) <= 64 < np.linalg.matrix_rank(expected[3])
    np.testing.assert_allclose(solutions.point[:-1], expected, atol=2e-4)
    assert np.isnan(solutions.point[-1]).all()
    recorded = np.sum(~np.isnan(solutions.history.value), axis=1)
    np.testing.assert_array_equal(recorded[:-1], solutions.steps[:-1])


@pytest.mark.slow
def test_a_warm_start_and_a_limit_on_the_steps():
    cold = nearest(LOW, 12.0, rtol=1e-4).check()
    assert nearest(LOW, 12.0, rtol=1e-4, init=cold).check().steps <= 2 < cold.steps
    short = nearest(LOW, 12.0, max_steps=2)
    assert (short.status, short.steps) == (jc.Status.MAX_STEPS, 2)
    assert short.value - short.gap <= cold.value < short.value < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("radius", [12.0, 100.0])
def test_derivatives_at_low_rank(x64, radius):
    y = LOW if radius < 50 else with_values([9.0, 7, 4, 2])
    weights, change = np.random.default_rng(1).normal(size=(2, *SHAPE))
    score = lambda y, radius: jnp.vdot(weights, nearest(y, radius, tol=1e-3).point)
    slopes = jax.grad(score, (0, 1))(y, radius)
    moved = lambda t: np.vdot(weights, onto_ball(y + t * change, radius + t))
    expected = (moved(1e-6) - moved(-1e-6)) / 2e-6
    assert np.vdot(slopes[0], change) + slopes[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_batch_of_derivatives_inside_jit():
    weights, radii = np.float32(NOISE), np.float32([0, 5, 12])
    score = lambda radius: jnp.vdot(weights, nearest(np.float32(LOW), radius).point)
    slopes = jax.jit(jax.vmap(jax.grad(score)))(radii)
    exact = lambda radius: np.vdot(NOISE, onto_ball(LOW, radius))
    expected = [(exact(r + 1e-6) - exact(r)) / 1e-6 for r in radii.tolist()]
    np.testing.assert_allclose(slopes, expected, atol=1e-3)


@pytest.mark.slow
def test_a_large_spectraplex_and_its_derivative():
    y, (weights, change) = LOW[:LARGE] @ LOW[:LARGE].T / 100, RNG.normal(size=(2, LARGE, LARGE))

    def score(y):
        solution = jc.minimize(distance, domains.Spectraplex(LARGE), (y,))
        return jnp.vdot(weights, solution.point), solution

    slope, solution = jax.grad(score, has_aux=True)(np.float32(y))
    np.testing.assert_allclose(solution.check().point, onto_spectraplex(y), atol=1e-5)
    np.testing.assert_array_equal(solution.point, solution.point.T)
    moved = lambda t: np.vdot(weights, onto_spectraplex(y + t * change))
    assert np.vdot(slope, change) == pytest.approx((moved(1e-6) - moved(-1e-6)) / 2e-6, rel=2e-3)


@pytest.mark.slow
def test_a_barrier_starts_at_the_centre():
    costs = np.linspace(0, 100, LARGE)
    log_det = lambda x: 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(x))))

    def solve(weight):
        fun = lambda x: jnp.diag(x) @ costs - weight * log_det(x)
        solution = jc.minimize(fun, domains.Spectraplex(LARGE), rtol=1e-5)
        return solution.value, solution

    slope, solution = jax.grad(solve, has_aux=True)(1.0)
    assert np.ptp(1 / np.diag(solution.check().point) - costs) < 0.1
    assert float(slope) == pytest.approx(-float(log_det(solution.point)), rel=1e-4)


@pytest.mark.slow
def test_frank_wolfe_ends_with_an_exact_gap():
    solution = nearest(LOW, 12.0, method=jc.methods.FrankWolfe(), max_steps=8)
    gradient = np.float64(solution.point) - LOW
    gap = np.vdot(gradient, solution.point) + 12 * np.linalg.norm(gradient, 2)
    assert float(solution.gap) == pytest.approx(gap, rel=1e-4)


@pytest.mark.slow
def test_a_badly_scaled_regression_does_not_succeed_far_from_its_optimum():
    features = np.random.default_rng(2).normal(size=(300, SHAPE[0]))
    features[:, 0] *= 1e5
    weights = with_values([1.0, 0.5])
    fun = lambda x, features, targets: distance(features @ x, targets)
    data = np.float32(features), np.float32(features @ weights)
    solution = jc.minimize(fun, domains.NuclearBall(SHAPE, 1.6), data, max_steps=150)
    assert not solution.success or solution.value < 1
