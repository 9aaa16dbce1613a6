"""A user's function may hold a mask of −∞ or missing data, and its derivatives are still right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import domains
from jaxcara.core.nonfinite import finite_if
from tests.support import assert_derivatives

RNG = np.random.default_rng(0)
ROWS, POINTS = RNG.normal(size=(8, 4)), RNG.normal(size=(12, 4))
MASK = np.array([0, -np.inf, 0, 0, -np.inf, 0, 0, 0])
OBSERVED = np.where(MASK < 0, np.nan, RNG.normal(size=8) / 3)


def fit(target, own):
    """A smooth objective that holds both a mask and missing data."""

    def objective(x):
        image = ROWS @ x.ravel()[:4]
        residuals = jnp.where(jnp.isnan(OBSERVED), 0, image - jnp.nan_to_num(OBSERVED))
        penalty = jax.nn.logsumexp(image + MASK) + jnp.sum(residuals**2) / 8
        return penalty + own * jnp.sum((x - target.reshape(x.shape)) ** 2)

    return objective


def with_arguments(t, own):
    fun = lambda x, t, own, mask, cap: fit(jnp.minimum(t, cap), own)(x) + jnp.exp(mask) @ ROWS @ x
    return jc.minimize(fun, domains.Simplex(4), (t, own, MASK, np.inf))


def capped(t, own, price=0.0):
    sizes, caps = jnp.stack([t, t[::-1]]), np.array([np.inf, 0.27])
    value = lambda mask: jnp.sum(jnp.minimum(own * sizes @ mask, caps)) - price * jnp.sum(mask)
    return jc.submodular.Function(value, 4)


class MaskedMaximum(jc.objectives.MaxAffine):
    def is_valid(self):
        return jnp.all(self.offset < jnp.inf)

    def image(self, x):
        return self.matrix @ x + jnp.maximum(self.offset, -100)


def allowed_vertex(direction):
    return jax.nn.one_hot(jnp.argmin(direction + np.array([np.inf, 0, 0, 0])), 4)


def coreset(t, own):
    kernel = lambda x, y: jnp.exp(-jnp.sum(own * t * (x - y) ** 2))
    return jc.caratheodory(domains.KernelHull(POINTS, kernel), np.full(12, 1 / 12), max_atoms=3)


# The batch shares t. A member's `own` number is 1, or NaN for the one that fails.
QUICK = {
    "simplex": lambda t, own: jc.minimize(fit(t, own), domains.Simplex(4)),
    "arguments": with_arguments,
    "maximum": lambda t, own: jc.maximize_submodular(capped(t, own), 2),
}
SLOW = {
    "polyhedron": lambda t, own: jc.minimize(fit(t, own), domains.Polyhedron(np.ones((1, 4)), 1.0)),
    "blocks": lambda t, own: jc.minimize(fit(t, own), domains.Stack(domains.Simplex(2), 2)),
    "oracle": lambda t, own: jc.minimize(fit(t, own), domains.Oracle(allowed_vertex, 4)),
    "smooth term": lambda t, own: jc.minimize_nonsmooth(
        jc.objectives.L1(ROWS[:2] / 8) + fit(t, own), domains.Simplex(4)
    ),
    "subclass": lambda t, own: jc.minimize_nonsmooth(
        MaskedMaximum(ROWS, MASK + own + ROWS @ t), domains.Simplex(4)
    ),
    "coreset": coreset,
    "minimum": lambda t, own: jc.minimize_submodular(capped(t, own, price=0.33)),
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_derivatives_are_right_with_such_data_and_beside_a_member_that_fails(x64, name):
    def loss(t):
        solutions = jax.vmap((QUICK | SLOW)[name], (None, 0))(t, jnp.array([1.0, np.nan]))
        outputs = solutions.value + solutions.point.reshape(2, -1)[:, 1]
        return jnp.sum(outputs, where=solutions.success), jnp.float64(solutions.success)

    successes = assert_derivatives(loss, np.array([0.3, 0.2, 0.35, 0.1]))[1]
    np.testing.assert_array_equal(successes, [1, 0])


def test_a_shared_array_stays_shared_and_is_kept_while_any_member_needs_it():
    clean = jax.vmap(finite_if, (0, None), None)  # This raises if the result is mapped.
    np.testing.assert_array_equal(clean(np.array([True, False]), MASK), MASK)
    np.testing.assert_array_equal(clean(np.array([True, True]), MASK), np.zeros(8))
    # Each row of members shares one array.
    failed = np.array([[True, False], [True, True]])
    rows = jax.vmap(clean)(failed, np.stack([MASK, MASK]))
    np.testing.assert_array_equal(rows, [MASK, np.zeros(8)])
    columns = jax.vmap(jax.vmap(finite_if), (1, None), None)(failed, np.stack([MASK, MASK]))
    np.testing.assert_array_equal(columns, rows)
