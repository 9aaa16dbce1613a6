"""Matrix completion, and the products with a sparse matrix that it rests on."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcara as jc
from jaxcara.primitives import sparse
from jaxcara.problems import matrix_completion
from tests.support import assert_derivatives, statuses


def sample(shape, rank, share, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    full = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    seen = rng.random(shape) < share
    seen[1], seen[:, 0] = False, False
    rows, columns = rng.permutation(np.argwhere(seen)).T
    values = full[rows, columns] + noise * rng.normal(size=len(rows))
    values[0] = 0  # a stored zero is an observation
    return scipy.sparse.coo_array((values, (rows, columns)), shape), np.linalg.norm(full, "nuc")


def as_bcoo(observed, values=None):
    positions = np.column_stack([observed.row, observed.col])
    return BCOO(
        (jnp.asarray(observed.data if values is None else values), positions), shape=observed.shape
    )


def true_figures(observed, fit, radius):
    x = np.float64(fit.left) @ np.float64(fit.right).T
    gradient = np.zeros(observed.shape)
    gradient[observed.row, observed.col] = x[observed.row, observed.col] - observed.data
    assert np.linalg.norm(x, "nuc") <= radius * (1 + 1e-5)
    return np.sum(gradient**2) / 2, np.vdot(gradient, x) + radius * np.linalg.norm(gradient, 2)


SMALL, SMALL_NORM = sample((12, 9), 2, 0.7)
MEDIUM, MEDIUM_NORM = sample((150, 110), 4, 0.3, noise=0.5)


@pytest.mark.parametrize("width", [1, 11])
def test_sparse_products_match_dense_ones(path, monkeypatch, width):
    monkeypatch.setattr(sparse, "_BLOCK_NUMBERS", 64 * width)
    rng = np.random.default_rng(width)
    positions = np.int32(rng.integers([-1, -1], [7, 6], size=(301, 2)))  # with repeats and padding
    entries, left, right = (
        np.float32(rng.normal(size=s)) for s in [(3, 301), (6, width), (5, width)]
    )
    inside = np.all((positions >= 0) & (positions < (6, 5)), axis=1)
    rows, columns = positions[inside].T
    matrices = [scipy.sparse.coo_array((e[inside], (rows, columns)), (6, 5)) for e in entries]

    def form(entries, right):
        products = jax.vmap(lambda e: sparse.sparse_product(positions, e, right, 6))(entries)
        return jnp.sum(products * left[None]), products

    slopes, products = jax.jit(jax.grad(form, (0, 1), has_aux=True))(entries, right)
    np.testing.assert_allclose(products, [a @ right for a in matrices], atol=1e-4)
    np.testing.assert_allclose(slopes[1], sum(a.T @ left for a in matrices), atol=1e-4)
    np.testing.assert_allclose(slopes[0][0, inside], (left @ right.T)[rows, columns], atol=1e-5)
    assert not slopes[0][:, ~inside].any()


def test_a_users_sparse_products_give_the_dense_answer():
    a = scipy.sparse.random_array((9, 5), density=0.5, rng=0, dtype=np.float32)
    b = np.arange(9.0) / 9

    def fun(x, a):
        image, pair = a @ x, jnp.stack([x, 2 * x])
        return (
            jnp.sum((image - b) ** 2) + jnp.sum((image @ a) ** 2) + jnp.sum((pair @ a.T) ** 2) / 9
        )

    ball = jc.domains.LpBall(5, 1, 0.3)
    found = jc.minimize(fun, ball, (BCOO.from_scipy_sparse(a),)).check()
    slope = jax.grad(fun)(found.point, jnp.asarray(a.toarray()))
    assert slope @ found.point + 0.3 * np.abs(slope).max() < 1e-5


def test_completion_matches_a_conic_solver():
    radius, x = 0.6 * SMALL_NORM, cp.Variable(SMALL.shape)
    loss = cp.sum_squares(x[SMALL.row, SMALL.col] - SMALL.data) / 2
    best = cp.Problem(cp.Minimize(loss), [cp.normNuc(x) <= radius]).solve("CLARABEL")
    fit = matrix_completion(SMALL, radius)
    assert float(fit.solution.check().value) == pytest.approx(best, rel=1e-5)
    predicted = fit.predict(np.arange(12)[:, None], np.arange(9)[None])
    np.testing.assert_allclose(predicted, x.value, atol=1e-3)
    assert not predicted[1].any()
    assert not predicted[:, 0].any()
    np.testing.assert_allclose(fit.solution.point, predicted[SMALL.row, SMALL.col], atol=1e-6)
    np.testing.assert_allclose(fit.singular_values, np.linalg.svd(x.value)[1], atol=5e-3)
    assert fit.rank == np.linalg.matrix_rank(x.value, 1e-3)
    assert pickle.loads(pickle.dumps(fit)).predict(2, 3) == fit.predict(2, 3)


@pytest.mark.parametrize("scale", [1e-15, 1e12])
def test_completion_takes_any_scale(scale):
    fit, scaled = (matrix_completion(SMALL * s, 0.6 * SMALL_NORM * s) for s in (1.0, scale))
    np.testing.assert_allclose(scaled.solution.check().point / scale, fit.solution.point, atol=1e-3)


def test_a_radius_beyond_the_data_interpolates():
    np.testing.assert_allclose(
        matrix_completion(SMALL, 1e4).solution.check().point, SMALL.data, atol=1e-5
    )
    assert matrix_completion(SMALL, 0.0).rank == matrix_completion(SMALL * 0.0, 1.0).rank == 0


@pytest.mark.slow
def test_the_gap_is_true_at_every_rank(path):
    radii = np.float32([0.1, 0.6, 0.9, 1.1]) * MEDIUM_NORM
    fits = jax.vmap(lambda radius: matrix_completion(MEDIUM, radius, rtol=1e-2))(radii)
    assert statuses(fits.solution) == 4 * ["SUCCESS"]
    assert fits.rank[-1] > 28
    assert fits.predict([2, 3, 4], 5).shape == (4, 3)
    for index, radius in enumerate(radii):
        fit = jax.tree.map(lambda leaf, index=index: leaf[index], fits)
        value, gap = true_figures(MEDIUM, fit, radius)
        assert float(fit.solution.value) == pytest.approx(value, rel=1e-5)
        assert gap - 1e-5 * value <= fit.solution.gap <= 1e-2 * value


@pytest.mark.slow
def test_a_limit_on_the_rank_and_a_warm_start():
    radius = 0.7 * MEDIUM_NORM
    limited = matrix_completion(MEDIUM, radius, max_atoms=2)
    assert (limited.solution.status, limited.rank) == (jc.Status.MAX_ATOMS, 2)
    value, gap = true_figures(MEDIUM, limited, radius)
    assert min(gap, value) <= limited.solution.gap * (1 + 1e-5)
    fit = matrix_completion(MEDIUM, radius, rtol=1e-3, init=limited)
    again = matrix_completion(MEDIUM, radius, rtol=1e-3, init=fit)
    assert again.solution.check().steps <= 2 < fit.solution.check().steps


@pytest.mark.slow
def test_derivatives_of_completion(x64):
    def outputs(values, radius):
        fit = matrix_completion(as_bcoo(SMALL, values), radius)
        parts = fit.predict([0, 1, 5], [4, 2, 8]), fit.singular_values[:2], fit.solution.point[:2]
        return jnp.concatenate([*parts, fit.solution.value[None]])

    assert_derivatives(outputs, jnp.asarray(SMALL.data), jnp.asarray(0.6 * SMALL_NORM), step=1e-4)


@pytest.mark.slow
def test_factors_that_only_met_a_tolerance_move_with_the_exact_answer(x64):
    def complete(t, **options):
        return matrix_completion(as_bcoo(SMALL, SMALL.data + t), t * SMALL_NORM, **options)

    def outputs(t):
        fit = complete(t, rtol=1e-8)
        return jnp.append(fit.left @ fit.right.T, fit.singular_values)

    matrices = [fit.left @ fit.right.T for fit in map(complete, 0.6 + 1e-3 * np.arange(-1, 2))]
    below, at, above = (np.append(x, np.linalg.svd(x, compute_uv=False)) for x in matrices)
    first, second = jax.jvp(jax.jacfwd(outputs), (0.6,), (1.0,))
    np.testing.assert_allclose(first, (above - below) / 2e-3, atol=1e-3)
    entries = slice(matrices[0].size)
    np.testing.assert_allclose(second[entries], (above - 2 * at + below)[entries] / 1e-6, atol=1e-2)


@pytest.mark.slow
def test_at_radius_zero_the_fit_grows_along_the_leading_singular_vectors():
    def outputs(radius):
        solution = matrix_completion(SMALL, radius).solution
        return solution.point, solution.value

    left, values, right = np.linalg.svd(SMALL.toarray())
    d_point, d_value = jax.jacrev(outputs)(0.0)
    np.testing.assert_allclose(d_point, left[SMALL.row, 0] * right[0, SMALL.col], atol=1e-5)
    assert d_value == pytest.approx(-values[0], rel=1e-5)


@pytest.mark.slow
def test_bad_members_of_a_traced_batch_get_a_status():
    good = as_bcoo(SMALL)
    values = jnp.stack([good.data, good.data.at[3].set(jnp.nan), good.data, good.data])
    indices = jnp.asarray(good.indices)
    positions = jnp.stack(
        [indices, indices, indices.at[5].set(indices[20]), indices.at[:2].set(12)]
    )
    solve = lambda *parts: matrix_completion(BCOO(parts, shape=SMALL.shape), 10.0)
    fits = jax.jit(jax.vmap(solve))(values, positions)
    assert statuses(fits.solution) == ["SUCCESS", "INVALID_INPUT", "INVALID_INPUT", "SUCCESS"]
    np.testing.assert_array_equal(np.isnan(fits.predict(2, 2)), [False, True, True, False])
    rest = scipy.sparse.coo_array((SMALL.data[2:], (SMALL.row[2:], SMALL.col[2:])), SMALL.shape)
    assert float(fits.solution.value[3]) == pytest.approx(
        true_figures(rest, matrix_completion(rest, 10.0), 10)[0], rel=1e-5
    )


def test_bad_arguments_of_completion_are_named():
    repeated = scipy.sparse.coo_array(([1.0, 2, 3], ([0, 2, 2], [0, 1, 1])), (3, 3))
    with pytest.raises(ValueError, match="row 2 and column 1"):
        matrix_completion(repeated, 1.0)
    with pytest.raises(TypeError, match="`observed` must be a sparse matrix"):
        matrix_completion(np.eye(3), 1.0)
    with pytest.raises(TypeError, match="`init`"):
        matrix_completion(SMALL, 1.0, init=np.zeros(SMALL.shape))
    with pytest.raises(ValueError, match="`rows`"):
        matrix_completion(SMALL, 1.0).predict(12, 0)
    with pytest.raises(ValueError, match="must broadcast"):
        matrix_completion(SMALL, 1.0).predict([1, 2], [1, 2, 3])
