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
