"""Both paths of every primitive, against NumPy and SciPy."""

import os
import subprocess
import sys

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcara as jc
from jaxcara.primitives import distances, factor, graphs, native, permutations, pooling, rows, sort
from tests.support import seeded, seeds

pytestmark = pytest.mark.usefixtures("path")


@pytest.mark.parametrize(
    ("n", "dtype"), [(7, "float32"), (300, "float32"), (300, "float64"), (70_000, "float32")]
)
def test_sorting_is_stable_with_ties_zeros_infinities_and_nan(x64, n, dtype):
    rng = np.random.default_rng(0)
    special = rng.choice([0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1e30, 1e-30], (3, n))
    crowded = 1 + 1e-6 * rng.normal(size=(3, n))  # they differ only in their last bits
    values = np.stack([rng.normal(size=(3, n)), special, crowded]).astype(dtype)
    nested = lambda function: jax.jit(jax.vmap(jax.vmap(function), 1, 1))
    np.testing.assert_array_equal(nested(sort.argsort)(values), np.argsort(values, kind="stable"))
    values = np.where(np.isnan(values), 2, values)
    np.testing.assert_array_equal(nested(rows.argmin)(values), np.argmin(values, axis=-1))


@pytest.mark.parametrize(("batch", "count", "width"), [(2, 3, 700), (9, 50, 203)])
def test_row_products_read_only_the_rows_in_use(batch, count, width):
    rng = np.random.default_rng(0)
    matrix, vectors = rng.normal(size=(40, width)), rng.normal(size=(batch, width))
    indices, used = rng.integers(0, 40, (batch, count)), rng.random((batch, count)) < 0.7
    weights = used * rng.normal(size=used.shape)
    matrix = jnp.asarray(matrix)
    combined = jax.vmap(rows.combine_rows, (None, 0, 0))(matrix, indices, jnp.asarray(weights))
    products = jax.vmap(rows.row_products, (None, 0, 0, 0))(
        matrix, indices, used, jnp.asarray(vectors)
    )
    np.testing.assert_allclose(
        combined, np.einsum("bk,bkd->bd", weights, matrix[indices]), atol=1e-4
    )
    np.testing.assert_allclose(
        products, used * np.einsum("bd,bkd->bk", vectors, matrix[indices]), atol=1e-4
    )


def test_factor_products_and_updates():
    rng = np.random.default_rng(0)
    widths = np.int32([1, 2, 0, 19, 5, 6, 0] * 3)
    w = np.float32(rng.normal(size=(21, 21)) * (np.arange(21)[None] < widths[:, None]))
    vectors = np.float32(rng.normal(size=(2, 21)))
    np.testing.assert_allclose(
        factor.factor_solve(w, widths, vectors), vectors @ w.T @ w, atol=1e-4
    )
    shared = jnp.asarray(w)
    updated = jax.vmap(lambda v: factor.factor_update(shared, v, vectors[0]))(vectors)
    np.testing.assert_allclose(updated, w + vectors[:, :, None] * vectors[0], atol=1e-6)
    np.testing.assert_array_equal(shared, w)


def test_block_means_are_their_own_transpose():
    labels, x = jnp.array([2, 0, 2, 0, 4]), jnp.array([1.0, 2, 3, 6, 5])
    means = lambda x: pooling.block_means(x, labels)
    np.testing.assert_array_equal(means(x), [2, 4, 2, 4, 5])
    np.testing.assert_array_equal(jax.jacrev(means)(x), jax.vmap(means)(jnp.eye(5)))


@pytest.mark.parametrize("n", [1, 13])
def test_assignment_matches_scipy(n):
    solve = jax.jit(permutations.assignment)

    @seeded
    @hypothesis.given(seeds, hypothesis.strategies.sampled_from(["real", "tied", "barred", "tiny"]))
    def check(seed, kind):
        rng = np.random.default_rng(seed)
        costs = rng.normal(size=(n, n))
        barred = np.where((rng.random((n, n)) < 0.5) & ~np.eye(n, dtype=bool), np.inf, costs)
        costs = np.float32(
            {"real": costs, "tied": costs.round(), "barred": barred, "tiny": costs * 1e-30}[kind]
        )
        columns = np.asarray(solve(costs))
        assert sorted(columns) == list(range(n))
        best = costs[scipy.optimize.linear_sum_assignment(costs)].sum()
        assert costs[range(n), columns].sum() == pytest.approx(best, rel=1e-5, abs=1e-36)

    check()
    for fill in (np.nan, np.inf, -np.inf, 0):
        assert sorted(solve(np.full((n, n), fill, np.float32))) == list(range(n))


def test_permutation_products_match_dense_matrices():
    rng = np.random.default_rng(0)
    orders = np.array([rng.permutation(19) for _ in range(4)])
    weights, matrix = jnp.array([0.5, 0, -2, 1]), jnp.asarray(rng.normal(size=(19, 19)))
    dense = np.eye(19)[orders]
    np.testing.assert_allclose(
        permutations.combine_permutations(orders, weights), np.tensordot(weights, dense, 1)
    )
    products = permutations.permutation_products(orders, weights != 0, matrix)
    np.testing.assert_allclose(products, (weights != 0) * np.tensordot(dense, matrix), atol=1e-5)


@pytest.mark.parametrize("d", [1, 19])
def test_the_pull_of_points_skips_those_at_the_anchor(d):
    rng = np.random.default_rng(0)
    points, weights, offset = (
        np.float32(rng.normal(size=(300, d))),
        np.float32(rng.random(300)),
        np.float32(rng.normal(size=d)),
    )
    points[7] = points[0]
    found = distances.pull(*map(jnp.asarray, (points, weights, points[0], offset, np.float32(2))))
    differences = (points - points[0] - offset) / 2
    lengths, others = (
        np.linalg.norm(differences, axis=1),
        weights * ~np.isin(np.arange(300), (0, 7)),
    )
    expected = (
        lengths,
        others / lengths @ differences,
        others @ lengths,
        np.sum(others / lengths),
        weights[[0, 7]].sum(),
    )
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-4, atol=1e-4)


def test_edge_balance_breaks_ties_by_index():
    edges, flows = jnp.array([[0, 1], [2, 1], [2, 0]]), jnp.array([1.0, 10, 100])
    np.testing.assert_array_equal(
        graphs.edge_balance(edges, flows, -flows, jnp.array([1.0, 0, 0])), [-101, 11, 90]
    )


def test_the_corrective_method_drops_atoms_on_either_path():
    points = np.random.default_rng(0).normal(size=(60, 12))
    solve = lambda target: jc.caratheodory(points, target, max_atoms=13)
    solutions = jax.vmap(solve)(0.6 * points[:20] + 0.4 * points[20:40]).check()
    assert np.sum(solutions.steps > solutions.support + 2) >= 3
    assert np.all(solutions.value < 5e-6)


def test_the_backend_is_reported_and_can_be_forced(path, monkeypatch):
    if path == "xla":
        code = "import jaxcara as jc; print(jc.backend_info(), jc.soft_rank([3, 1], strength=0))"
        environment = os.environ | {"JAXCARA_NATIVE": "0"}
        output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        assert output == "BackendInfo(native=False, reason='JAXCARA_NATIVE=0 is set') [2. 1.]\n"
        return

    def reject(*_, **__):
        raise RuntimeError("FFI version mismatch")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", reject)
    with pytest.warns(RuntimeWarning, match="XLA path.*FFI version mismatch"):
        assert not native.backend_info.__wrapped__().native
