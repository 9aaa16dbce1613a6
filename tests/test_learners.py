"""Learners stay inside their bounds, remember what underflows, and keep optax's contracts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from scipy.special import softmax

import jaxcara as jc
from jaxcara import domains, online
from tests.audit.references import nearest
from tests.support import seeded, seeds

KL, KEY, SIMPLEX = jc.divergences.KL(), jax.random.key(0), domains.Simplex(3)
THIRDS, GRADIENT = jnp.ones(3) / 3, jnp.array([1.0, 0.0, -1.0])


def step(learner, params, gradients):
    updates, state = learner.update(gradients, learner.init(params), params)
    return optax.apply_updates(params, updates), state


@jax.jit
def trajectory(domain, params, updates):
    learner = online.constrain(domain)

    def one_round(carry, update):
        update, state = learner.update(update, carry[1], carry[0])
        params = optax.apply_updates(carry[0], update)
        return (params, state), params

    return jax.lax.scan(one_round, (params, learner.init(params)), updates)[1]


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16])
@seeded
@given(seeds)
def test_rounding_never_takes_a_parameter_out_of_its_box(dtype, seed):
    rng = np.random.default_rng(seed)
    lower, upper = np.float32([10 ** rng.uniform(-9, -2), rng.uniform(0.5, 2)])
    lower, upper = (lower, upper) if rng.random() < 0.5 else (-upper, -lower)
    params, *updates = jnp.asarray(2 * rng.normal(size=(5, 200)), dtype)  # Some start outside.
    updates = jnp.stack(updates)
    new = np.float32(trajectory(domains.Box(lower, upper), params, updates))
    assert np.all((lower <= new) & (new <= upper))
    expected = np.clip(np.float32(params) + np.float32(updates[0]), lower, upper)
    sizes = np.abs(np.float32(params)) + np.abs(expected)
    assert np.all(np.abs(new[0] - expected) <= 2 * float(jnp.finfo(dtype).eps) * sizes + 1e-7)
    cap = np.float32(rng.uniform(0.01, 0.5))
    capped = np.float32(trajectory(domains.CappedSimplex(200, cap), params, updates))
    assert np.all((capped >= 0) & (capped <= cap))


@pytest.mark.parametrize("rounds", [1500, 2000, 2500])
def test_a_weight_that_underflows_returns_when_exact_mirror_descent_says(rounds):
    learner = optax.chain(optax.sgd(0.125), online.constrain(SIMPLEX, divergence=KL))
    gradients = np.zeros((rounds, 3), np.float32)
    gradients[:1000, 0], gradients[1000:, 0] = 1, -1

    def one_round(carry, gradient):
        updates, state = learner.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (_, state), _ = jax.lax.scan(one_round, (THIRDS, learner.init(THIRDS)), gradients)
    expected = softmax(-0.125 * gradients.sum(axis=0, dtype=float))
    np.testing.assert_allclose(state[1].point, expected, rtol=5e-3, atol=1e-37)


def test_a_zero_that_the_user_gave_stays_a_mask():
    new, _ = step(online.mirror_descent(SIMPLEX, 200, divergence=KL), jnp.eye(3)[0], GRADIENT)
    np.testing.assert_array_equal(new, [1, 0, 0])


FACTORIES = {
    "projected_gradient": (online.projected_gradient, {"learning_rate": 0.1, "tol": 1e-6}),
    "fista": (online.fista, {"learning_rate": 0.1}),
    "mirror_descent": (online.mirror_descent, {"learning_rate": 0.1}),
    "frank_wolfe": (online.frank_wolfe, {"perturbation": 0.1, "key": KEY}),
}


@pytest.mark.parametrize("name", FACTORIES)
def test_hyperparameters_can_be_injected(name):
    (factory, options), hull = FACTORIES[name], domains.ConvexHull(jnp.eye(3))
    injected = optax.inject_hyperparams(factory)(hull, **options)
    updates, _ = jax.jit(injected.update)(GRADIENT, injected.init(THIRDS), THIRDS)
    expected = [0, 0, 1] if name == "frank_wolfe" else THIRDS - 0.1 * GRADIENT
    np.testing.assert_allclose(THIRDS + updates, expected, atol=1e-4)


LEARNERS = {
    "constrain": online.constrain(SIMPLEX),
    "iterative": online.projected_gradient(domains.ConvexHull(jnp.eye(3)), 0.1),
    "KL": online.mirror_descent(SIMPLEX, 0.1, divergence=KL),
    "frank_wolfe": online.frank_wolfe(SIMPLEX, 0.1, KEY),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_tree_map_params_finds_the_fields_that_are_like_the_parameters(name):
    learner, params = LEARNERS[name], {"a": THIRDS, "b": THIRDS}
    state = jax.eval_shape(learner.init, params)
    labels = optax.tree_map_params(learner, lambda _, label: label, state, {"a": "A", "b": "B"})
    fields = ["total"] if name == "frank_wolfe" else ["point", "params"]
    assert labels == state._replace(**{field: {"a": "A", "b": "B"} for field in fields})


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_may_be_given_no_parameters(name):
    params, gradients = {"a": THIRDS}, {"a": GRADIENT}
    split = optax.partition({"ours": LEARNERS[name], "free": optax.sgd(1.0)}, {"a": "free"})
    masked = optax.chain(optax.sgd(1.0), optax.masked(LEARNERS[name], {"a": False}))
    for learner in (split, masked):
        np.testing.assert_allclose(step(learner, params, gradients)[0]["a"], THIRDS - GRADIENT)


@pytest.mark.slow
def test_the_hull_of_some_models_takes_pytrees_everywhere():
    rng = np.random.default_rng(0)
    rows, y = np.float32(rng.normal(size=(5, 6))), np.float32(rng.normal(size=6))
    as_tree = lambda x: {"b": x[..., :2], "w": x[..., 2:].reshape(*x.shape[:-1], 2, 2)}
    hull, target = domains.ConvexHull(as_tree(rows)), as_tree(jnp.asarray(y))
    distance = lambda x: optax.tree.norm(optax.tree.sub(x, target), squared=True)
    start = as_tree(jnp.asarray(rows[0]))
    points = [
        jax.jit(jc.project)(hull, target).point,
        jc.caratheodory(hull, target, max_atoms=5).point,
        jc.minimize(distance, hull).point,
        step(online.constrain(hull), start, optax.tree.sub(target, start))[0],
    ]
    expected = as_tree(nearest(np.float64(rows), np.float64(y)))
    for point in points:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), point, expected)
    np.testing.assert_array_equal(hull.oracle(target)["b"], rows[np.argmin(rows @ y), :2])
    regret = online.regret(hull, as_tree(rows[:1]), as_tree(y[None]))
    assert regret == pytest.approx(rows[0] @ y - np.min(rows @ y), abs=1e-5)


def test_a_list_of_layers_is_a_pytree_and_a_list_of_rows_is_an_array():
    box, layers = domains.Box(0, 1), [(np.ones((2, 2)), 3 * np.ones(2))]
    for point in (
        jc.project(box, layers).point,
        jc.minimize(lambda p: -p[0][0].sum() - p[0][1].sum(), box, init=layers).point,
    ):
        assert jax.tree.structure(point) == jax.tree.structure(layers)
        np.testing.assert_array_equal(point[0][1], [1, 1])
    assert jc.project(box, [np.ones(2), np.ones(2)]).point.shape == (2, 2)


def test_an_option_that_would_be_ignored_is_refused():
    with pytest.raises(TypeError, match="divergence"):
        online.projected_gradient(SIMPLEX, 0.1, divergence=KL)
