"""Stochastic Frank-Wolfe, and the balls that bound a network's weights."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from sklearn.datasets import load_digits

import jaxcara as jc
from jaxcara import domains
from jaxcara.online import stochastic_frank_wolfe
from jaxcara.primitives.polar import rough_polar_factor
from tests.support import seeded, seeds

RNG = np.random.default_rng(0)
WEIGHTS = {"w": np.float32(RNG.normal(size=(2, 3, 4))), "b": np.float32(RNG.normal(size=4))}
BALLS = {
    "l1": (domains.LpBall(p=1, radius=0.7), lambda x: np.abs(x).sum()),
    "l2": (domains.LpBall(radius=0.7), np.linalg.norm),
    "l3": (domains.LpBall(p=3, radius=0.7), lambda x: np.linalg.norm(x.ravel(), 3)),
    "max": (domains.LpBall(p=np.inf, radius=0.7), lambda x: np.abs(x).max()),
    "box": (domains.Box(-0.7, 0.7), lambda x: np.abs(x).max()),
    "sparse": (domains.KSparse(None, 2, 0.7), lambda x: max(np.abs(x).max(), np.abs(x).sum() / 2)),
    "spectral": (
        domains.SpectralBall(radius=0.7),
        lambda x: np.linalg.norm(x.reshape(-1, x.shape[-1]), 2),
    ),
}


def play(learner, params, gradients):
    def step(carry, gradient):
        updates, state = learner.update(gradient, carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    return jax.lax.scan(step, (params, learner.init(params)), gradients)[1]


@pytest.mark.parametrize("name", BALLS)
def test_a_ball_with_no_shape_bounds_each_array(name):
    ball, size = BALLS[name]
    nearest = jc.project(ball, WEIGHTS).check().point
    for key, y in WEIGHTS.items():
        assert size(np.float64(nearest[key])) == pytest.approx(0.7, rel=1e-3)
        assert size(np.float64(ball.oracle(y))) == pytest.approx(0.7, rel=1e-5)
        # A projection is nearest if no vertex lies further along the residual.
        residual = y - nearest[key]
        assert np.sum(residual * (ball.oracle(-residual) - nearest[key])) < 1e-3


def test_the_spectral_oracle_attains_the_nuclear_norm():
    direction = WEIGHTS["w"][0]
    vertex = domains.SpectralBall((3, 4), 2).oracle(direction)
    assert np.sum(vertex * direction) == pytest.approx(-2 * np.linalg.norm(direction, "nuc"), 1e-5)


@seeded
@given(seeds)
def test_the_rough_polar_factor_is_in_the_ball_and_nearly_best(seed):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-30, 30) * 10 ** rng.uniform(-3, 0, 9) * (rng.random(9) < 0.8)
    matrix = np.float32(rng.normal(size=(14, 9)) * scales)
    factor = np.float64(jax.jit(rough_polar_factor)(matrix))
    assert np.linalg.norm(factor, 2) <= 1 + 1e-5
    assert np.sum(factor * matrix) >= 0.85 * np.linalg.norm(np.float64(matrix), "nuc")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize("name", BALLS)
def test_parameters_reach_the_boundary_by_tiny_steps_and_never_cross_it(name, dtype):
    ball, size = BALLS[name]
    start = {"w": jnp.zeros((6, 8), dtype), "b": jnp.zeros(8, dtype)}
    rates = optax.piecewise_constant_schedule(1 / 256, {780: 256})
    pull = lambda x: (
        RNG.normal(size=x.shape)[None] + RNG.normal(size=(800, *x.shape)) / 99
    ).astype(dtype)
    played = play(stochastic_frank_wolfe(ball, rates), start, jax.tree.map(pull, start))
    for path in played.values():
        sizes = np.array([size(x) for x in np.float64(path)]) / np.float32(0.7)
        assert path.dtype == dtype
        assert sizes.max() <= 1 + (dtype == jnp.float32 and name not in ("max", "box")) * 1e-5
        # The steps go 95% of the way, and a Newton-Schulz vertex has at least 0.86 of the radius.
        assert sizes[779] > 0.93 * (0.86 if name == "spectral" else 1)


@pytest.mark.parametrize("name", BALLS)
def test_a_zero_gradient_picks_no_vertex_and_a_nan_shows(name):
    start, gradients = jnp.full(3, 0.1), jnp.array([[0.0, 0, 0], [1, jnp.nan, 0]])
    first, spoilt = play(stochastic_frank_wolfe(BALLS[name][0], 0.5), start, gradients)
    np.testing.assert_array_equal(first, start if name in ("box", "sparse") else start / 2)
    assert np.isnan(spoilt[1])


def test_options_out_of_range_give_nan_or_an_error():
    start = jnp.zeros(3)
    too_far = stochastic_frank_wolfe(domains.LpBall(), optax.constant_schedule(2.0))
    assert np.isnan(play(too_far, start, jnp.ones((1, 3)))).all()
    for name, options in [("learning_rate", {}), ("momentum", {"momentum": 1})]:
        with pytest.raises(ValueError, match=f"`{name}`"):
            stochastic_frank_wolfe(domains.LpBall(), 0.1 if options else 2, **options)


def test_it_works_under_optaxs_wrappers():
    gradients = jax.tree.map(lambda x: x[None], WEIGHTS)
    start = jax.tree.map(jnp.zeros_like, WEIGHTS)
    plain = stochastic_frank_wolfe(domains.LpBall(), 0.5)
    injected = optax.inject_hyperparams(stochastic_frank_wolfe)(domains.LpBall(), 0.5)
    split = optax.partition({"w": plain, "b": injected}, {"w": "w", "b": "b"})
    for key, path in play(split, start, gradients).items():
        np.testing.assert_allclose(path[0], -WEIGHTS[key] / np.linalg.norm(WEIGHTS[key]) / 2, 1e-5)
    state = optax.tree_map_params(plain, lambda x: x + 1, plain.init(start))
    assert np.all(state.average["w"] == 1)


def test_a_network_in_spectral_balls_learns_the_digits():
    pixels, labels = load_digits(return_X_y=True)
    pixels, labels = jnp.asarray(pixels / 16, jnp.float32), jnp.asarray(labels)
    logits = lambda params, x: jax.nn.relu(x @ params[0]) @ params[1]
    loss = lambda params, rows: optax.softmax_cross_entropy_with_integer_labels(
        logits(params, pixels[rows]), labels[rows]
    ).mean()
    ball = domains.SpectralBall(radius=6)
    learner = stochastic_frank_wolfe(ball, optax.linear_schedule(0.05, 0, 200))
    params = [np.float32(RNG.normal(size=shape)) / 8 for shape in [(64, 32), (32, 10)]]

    def step(carry, rows):
        updates, state = learner.update(jax.grad(loss)(carry[0], rows), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    batches = RNG.integers(0, 1400, (200, 64))
    (params, _), _ = jax.lax.scan(step, (params, learner.init(params)), batches)
    assert np.mean(logits(params, pixels[1400:]).argmax(1) == labels[1400:]) > 0.88
    assert max(np.linalg.norm(w, 2) for w in params) <= 6 * (1 + 1e-5)
