"""Derivatives on a face that only the oracle can complete, in float32 and at mixed scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc

SIZE = 12
CUBE = jc.domains.Oracle(lambda direction: jnp.where(direction < 0, 1.0, 0.0), SIZE)


@jax.jit
@jax.vmap
@jax.jacfwd
def jacobians(target):
    return jc.minimize(lambda x: jnp.sum((x - target) ** 2), CUBE).point


@pytest.mark.parametrize("far", [2, 700, 1e5])
@pytest.mark.parametrize("spread", [0, 5e-5, 1e-2])
def test_entries_that_nearly_agree_move_apart_beside_a_large_multiplier(far, spread):
    """The solve cannot tell such entries apart, so its atoms span only a part of the face."""
    rng, shape = np.random.default_rng(0), (32, SIZE)
    inside = rng.choice([0.2, 0.43, 0.66], shape) + spread * rng.normal(size=shape)
    is_free = rng.random(shape) > 0.2
    targets = np.where(is_free, inside, rng.choice([-far, far], shape))
    expected = is_free[:, :, None] * np.eye(SIZE)
    np.testing.assert_allclose(jacobians(np.float32(targets)), expected, atol=1e-3)


def test_a_small_multiplier_holds_its_entry_beside_a_large_one():
    targets = np.tile(np.float32([1e4, -1e-3, 1 + 1e-3, 0.5]), (32, SIZE // 4))
    targets[:, 3::4] += np.random.default_rng(0).uniform(-0.3, 0.3, (32, SIZE // 4))
    expected = np.broadcast_to(np.diag(np.arange(SIZE) % 4 == 3), (32, SIZE, SIZE))
    np.testing.assert_allclose(jacobians(targets), expected, atol=1e-3)


@pytest.mark.slow
def test_one_heavy_weight_does_not_hide_the_other_directions():
    weights = jnp.ones(SIZE).at[-1].set(1e6)
    point = lambda target: jc.minimize(lambda x: weights @ (x - target) ** 2, CUBE).point
    np.testing.assert_allclose(jax.jacfwd(point)(jnp.full(SIZE, 0.3)), np.eye(SIZE), atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 100, 1e4, 1e6])
def test_a_facet_far_from_the_origin_stays_flat_although_its_vertices_are_rounded(offset, x64):
    rng = np.random.default_rng(0)
    for _ in range(10):
        axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        target = offset + axes @ np.append(3, rng.uniform(-0.8, 0.8, 5))
        expected = axes[:, 1:] @ axes[:, 1:].T
        np.testing.assert_allclose(on_turned_cube(target, axes, offset), expected, atol=1e-4)


@jax.jit
@jax.jacfwd
def on_turned_cube(target, axes, offset):
    oracle = lambda direction: offset + axes @ jnp.where(direction @ axes < 0, 1.0, -1.0)
    return jc.project(jc.domains.Oracle(oracle, 6), target).point


@pytest.mark.slow
def test_a_nonsmooth_minimum_of_zero_moves_within_the_whole_domain():
    point = lambda y: jc.minimize_nonsmooth(jc.objectives.L1(jnp.eye(SIZE), -y), CUBE).point
    np.testing.assert_allclose(jax.jacfwd(point)(jnp.full(SIZE, 0.5)), np.eye(SIZE), atol=1e-2)
