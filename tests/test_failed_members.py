"""A problem that fails, and is masked out of the loss, adds nothing to any gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxcara as jc
from jaxcara import domains, problems, svm

RNG = np.random.default_rng(0)
LABELS = np.arange(12) % 2
POINTS = RNG.normal(size=(12, 3)) + 2 * LABELS[:, None]
TARGET, WEIGHTS = np.array([3.0, -2, 1]), RNG.uniform(0.5, 1, 12)


def of_solution(solution):
    return (solution.point, solution.value, solution.aux), solution.success


def of_model(model, x):
    results = model.decision_function(x), model.margin, model.intercept, model.solution.value
    return results, model.solution.success


def onto(domain, **options):
    return lambda array, target: of_solution(jc.project(domain(array), target, **options))


def with_aux(radius, target, scale):
    fun = lambda x, target, scale: (scale * jnp.sum((x - target) ** 2), scale * x @ target)
    ball = domains.LpBall(3, radius=radius)
    return of_solution(jc.minimize(fun, ball, (target, scale), has_aux=True))


def coreset(points, gamma):
    hull = domains.KernelHull(points, svm.RBF(gamma))
    return of_solution(jc.caratheodory(hull, np.full(12, 1 / 12), max_atoms=3))


def nu_svm(points, nu, gamma, weights):
    model = svm.nu_svm(points, LABELS, nu=nu, kernel=svm.RBF(gamma), sample_weight=weights)
    return of_model(model, points[2:4])


def l1_svm(points, reduction, weights):
    model = svm.l1_svm(points, LABELS, reduction=reduction, sample_weight=weights)
    return of_model(model, points[2:4])


def completion(values, radius):
    observed = BCOO((values, np.array([(0, 0), (0, 1), (1, 0)])), shape=(2, 2))
    fit = problems.matrix_completion(observed, radius, rtol=1e-3)
    return (fit.predict(1, 1), fit.singular_values), fit.solution.success


def development(amounts, requirement):
    plan = problems.balanced_development(amounts, requirement)
    return (plan.allocation, plan.solution.value), plan.solution.success


def ranks(x, strength):
    found = jc.soft_rank(x, strength=strength)
    return found, jnp.all(jnp.isfinite(found))


def spo_plus(radius, predicted, true):
    loss = jc.losses.spo_plus(domains.LpBall(3, radius=radius), predicted, true)
    return loss, jnp.isfinite(loss)


def masked_loss(solve, arrays):
    results, success = solve(*arrays)
    return sum(jnp.sum(jnp.where(success, x, 0)) for x in jax.tree.leaves(results)), success


QUICK = {
    "ball": (onto(lambda radius: domains.LpBall(p=2, radius=radius)), 1.0, TARGET),
    "box": (onto(lambda lower: domains.Box(lower, 1.0)), -WEIGHTS[:3], TARGET),
    "permutahedron": (onto(domains.Permutahedron), WEIGHTS[:3], TARGET),
    "ranks": (ranks, TARGET, 5.0),
    "spo_plus": (spo_plus, 1.0, TARGET, WEIGHTS[:3]),
}
SLOW = {
    **{
        name: (onto(domains.Permutahedron, divergence=divergence), WEIGHTS[:3], WEIGHTS[3:6])
        for name in ("KL", "ItakuraSaito", "Logistic")
        for divergence in [getattr(jc.divergences, name)()]
    },
    "l3 ball": (onto(lambda radius: domains.LpBall(p=3, radius=radius)), 1.0, TARGET),
    "hull": (onto(domains.ConvexHull), POINTS, TARGET),
    "aux": (with_aux, 1.0, TARGET, 2.0),
    "coreset": (coreset, POINTS, 1.0),
    "nu_svm": (nu_svm, POINTS, 0.5, 0.5, WEIGHTS),
    "l1_svm": (l1_svm, POINTS, 2.5, WEIGHTS),
    "median": (lambda *data: of_solution(problems.geometric_median(*data)), POINTS, WEIGHTS),
    "completion": (completion, TARGET, 1.0),
    "development": (development, WEIGHTS.reshape(4, 3), 1.0),
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_a_bad_entry_in_any_array_gives_gradients_of_zero(name):
    solve, *arrays = (QUICK | SLOW)[name]
    gradients_at = jax.jit(jax.grad(lambda arrays: masked_loss(solve, arrays), has_aux=True))
    failures = 0
    for index in range(len(arrays)):
        for bad in (np.nan, np.inf, -1e3, 0):
            changed = [np.array(array, np.float32) for array in arrays]
            changed[index].flat[0] = bad
            gradients, success = gradients_at(changed)
            flat = np.concatenate([np.ravel(gradient) for gradient in gradients])
            assert np.all(np.isfinite(flat) if success else flat == 0), (index, bad)
            failures += not success
    assert failures >= len(arrays)


def fenchel_young(strength, radius, scores):
    ball = domains.LpBall(3, radius=radius)
    loss = jc.losses.fenchel_young(ball, scores, scores / 9, strength=strength)
    return loss, jnp.isfinite(loss)


def over_nu(nu, points, gamma, weights):
    return nu_svm(points, nu, gamma, weights)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(QUICK["ball"], id="radius"),
        pytest.param((lambda strength, x: ranks(x, strength), 5.0, TARGET), id="strength"),
        pytest.param((fenchel_young, 1.0, 1.0, TARGET), id="strength of a loss"),
        pytest.param((over_nu, 0.5, POINTS, 0.5, WEIGHTS), id="nu", marks=pytest.mark.slow),
    ],
)
def test_a_sweep_over_a_parameter_with_a_bad_value_has_the_gradient_of_the_good_one(case):
    solve, good, *shared = case
    loss = lambda parameter, shared: masked_loss(solve, (parameter, *shared))[0]
    total = lambda shared: jax.vmap(loss, (0, None))(jnp.array([np.nan, good]), shared).sum()
    expected = jax.jit(jax.grad(loss, 1))(good, shared)
    for found, alone in zip(jax.jit(jax.grad(total))(shared), expected, strict=True):
        np.testing.assert_allclose(found, alone, rtol=1e-3, atol=1e-4)


def test_a_nan_that_aux_closes_over_spares_the_gradient():
    table = jnp.array([3.0, np.nan])

    def loss(target, row):
        fun = lambda x: (table[row] * jnp.sum((x - target) ** 2), ("sum", table[row] * target))
        solution = jc.minimize(fun, domains.Simplex(3), has_aux=True)
        assert solution.aux[0] == "sum"
        return jnp.sum(solution.aux[1], where=solution.success)

    total = lambda target: jnp.sum(jax.vmap(loss, (None, 0))(target, jnp.arange(2)))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(TARGET), [3, 3, 3])


@pytest.mark.slow
def test_a_set_function_whose_index_picks_a_nan_spares_the_gradient():
    table = jnp.array([[1.0, -2, -3], [np.nan, 1, 1]])

    def loss(weights, row):
        f = jc.submodular.Function(lambda mask: jnp.sum(weights * table[row] * mask), 3)
        solution = jc.minimize_submodular(f)
        return jnp.where(solution.success, solution.value, 0)

    total = lambda weights: jnp.sum(jax.vmap(loss, (None, 0))(weights, jnp.arange(2)))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.ones(3)), [0, -2, -3])


def test_a_member_whose_index_picks_a_nan_from_shared_data_spares_the_gradient():
    data = jnp.array([[np.nan, 0, 0], [1.0, 0.5, -1]])

    def solve(weights, row):
        return jc.minimize(lambda x: weights @ (x - data[row]) ** 2, domains.Simplex(3))

    def loss(weights):
        found = jax.vmap(solve, (None, 0))(weights, jnp.arange(2))
        return jnp.sum(found.value, where=found.success)

    # The minimiser is (0.75, 0.25, 0), and the gradient holds its squared residuals.
    np.testing.assert_allclose(jax.grad(loss)(jnp.ones(3)), [1 / 16, 1 / 16, 1], rtol=1e-5)
