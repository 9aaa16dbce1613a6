"""Both paths of every primitive, against NumPy and SciPy."""

import functools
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
from jaxcara.core.active_set import ActiveSet
from jaxcara.primitives import (
    assignment,
    distances,
    exchange,
    graphs,
    native,
    permutahedron,
    permutations,
    pooling,
    reductions,
    rows,
    screening,
    simplex,
    slots,
    sort,
)
from jaxcara.primitives.factor import Cycle, Entry, Factor
from tests.support import member, seeded, seeds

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
    np.testing.assert_array_equal(nested(reductions.argmin)(values), np.argmin(values, axis=-1))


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


@pytest.mark.parametrize(
    ("batch", "n", "width", "dtype"),
    [(3, 301, 70, "float32"), (83, 1201, 19, "float32"), (40, 5, 1, "float64")],
)
def test_the_best_row_is_the_first_of_least_product(x64, batch, n, width, dtype):
    rng = np.random.default_rng(0)  # whole numbers, so that ties are exact
    matrices = rng.integers(-2, 3, (2, n, width)).astype(dtype)
    directions = rng.integers(-1, 2, (batch, width)).astype(dtype)
    expected = np.argmin(matrices @ directions.T, axis=1)
    shared = jax.vmap(rows.best_row, (None, 0))
    np.testing.assert_array_equal(jax.jit(shared)(matrices[0], directions), expected[0])
    both = jax.jit(jax.vmap(shared, (0, None)))
    np.testing.assert_array_equal(both(matrices, directions), expected)


@pytest.mark.parametrize(("n", "width", "dtype"), [(1201, 70, "float32"), (5, 1, "float64")])
def test_screening_never_rules_out_the_best_row(x64, n, width, dtype):
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def search(matrix, directions):
        sketch = screening.Sketch.of(matrix)
        return jax.vmap(lambda y: screening.screened_best_row(matrix, sketch, y))(directions)

    @seeded
    @hypothesis.given(seeds, hypothesis.strategies.sampled_from([-60, 0, 60]))
    def check(seed, exponent):
        rng = np.random.default_rng(seed)  # whole numbers, so that products and ties are exact
        draw = lambda most: rng.integers(-most, most + 1, (n, width))
        alike = draw(2000)[0] + draw(3)  # bfloat16 cannot tell these rows apart
        uneven = draw(2) * 10 ** rng.integers(0, 4, (n, 1))
        matrices = np.array([draw(1), draw(2000), alike, uneven, 0 * alike])
        directions = rng.integers(-1, 2, (19, width)) * np.where(np.arange(width) < 3, 999, 1)
        directions[0], directions[1:5, :3] = 0, 0
        found = search((matrices / 2048).astype(dtype), (directions * 2.0**exponent).astype(dtype))
        np.testing.assert_array_equal(found, np.argmin(matrices @ directions.T, axis=1))

    check()
    spoilt = np.ones((5, n, width), dtype), np.ones((19, width), dtype)
    spoilt[0][0], spoilt[1][:2, 0] = np.nan, (np.nan, np.inf)
    assert set(np.ravel(search(*spoilt))) <= set(range(n))


@pytest.mark.parametrize(("n", "dtype"), [(2, "float64"), (37, "float64"), (37, "float32")])
def test_pairwise_steps_reach_the_optimum_and_spare_finished_members(x64, n, dtype):
    rng = np.random.default_rng(0)
    features, signs = rng.normal(size=(n, 50)), np.resize([1.0, -1.0], n)
    features[-1] = features[1]  # a pair with no curvature
    matrix, sides = features @ features.T / 50, np.array([signs > 0, signs < 0], float)
    start = 1 / (sides.sum(axis=1) @ sides)
    caps = start * np.array([[1], [1.3], [9], [9], [9]])
    outputs = np.tile(matrix @ (signs * start), (5, 1))
    outputs[4] = np.nan
    sweep = lambda caps, outputs, wanted: exchange.exchange(
        matrix, signs, caps, start.astype(dtype), outputs, 4001, wanted
    )
    weights, outputs = map(np.asarray, jax.vmap(sweep)(caps, outputs, np.arange(5) != 3))
    np.testing.assert_array_equal(weights[3], start.astype(dtype))
    np.testing.assert_allclose(outputs[:4], signs * weights[:4] @ matrix, atol=1e-5)
    value = lambda w: signs * w @ matrix @ (signs * w) / 2
    for found, cap in zip(np.float64(weights[:3]), caps, strict=False):
        best = scipy.optimize.minimize(
            value,
            start,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(0, cap),
            constraints=scipy.optimize.LinearConstraint(sides, 1, 1),
            tol=1e-12,
        )
        assert value(found) == pytest.approx(best.fun, rel=1e-4)
        assert np.all((found >= 0) & (found <= cap.astype(dtype)))
        np.testing.assert_allclose(sides @ found, 1, atol=1e-5)


def test_reductions_match_numpy_at_any_scale_and_see_nan():
    x = np.random.default_rng(0).normal(size=(5, 2500))
    x = np.float32(x * [[1], [1e-30], [1e30], [0], [1]])
    x[4, 1234] = np.nan
    y, wide = x[0], x.astype(float)
    reduce = lambda x: (
        reductions.dot(x, y),
        reductions.total(x),
        reductions.running_total(x)[1500],
        reductions.largest(jnp.nan_to_num(x)),
        reductions.norm(x),
        reductions.all_finite((x, 1.0, [2])),
    )
    expected = (
        wide @ y,
        wide.sum(axis=1),
        wide[:, :1501].sum(axis=1),
        np.nanmax(np.abs(wide), axis=1),
        np.linalg.norm(wide, axis=1),
        [True] * 4 + [False],
    )
    for actual, wanted in zip(jax.jit(jax.vmap(reduce))(x), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-4)


@jax.jit
def factor_of(vectors, slots):
    """The factor of the vectors in these slots, each added along its edge from the first."""
    at = lambda slot: jnp.arange(len(vectors)) == slot

    def append(factor, slot):
        change = at(slot) * 1.0 - at(slots[0])
        edge, length = change @ vectors, jnp.linalg.norm(vectors[slot])
        products = factor.members * (vectors @ edge)
        entry = Entry(at(slot), change, products, edge @ edge, length, jnp.array(False))
        return factor.append(entry)[0], None

    first = Factor.of_one(at(slots[0]), jnp.linalg.norm(vectors[slots[0]]))
    return jax.lax.scan(append, first, slots[1:])[0]


def test_the_factor_projects_onto_the_affine_hull_as_vectors_come_and_go(x64):
    rng = np.random.default_rng(0)
    vectors, slots = rng.normal(size=(21, 30)), np.array([3, 0, -1, 19, 7, 8, 12, 5])
    vectors[5] = (vectors[0] + vectors[7]) / 2  # so it must stay out
    factor = factor_of(vectors, slots)
    assert np.flatnonzero(factor.members).tolist() == [0, 3, 7, 8, 12, 19]
    shrunk = jax.vmap(factor.drop)(np.array([19, 3, 7]), np.array([True, True, False]))
    for index, gone in enumerate([19, 3, None]):
        anchor, *others = [slot for slot in slots if slot not in (-1, 5, gone)]
        u, change = rng.normal(size=30), np.zeros(21)
        change[others] = np.linalg.lstsq((vectors[others] - vectors[anchor]).T, u)[0]
        change[anchor] = -change.sum()
        np.testing.assert_allclose(member(shrunk, index).project(vectors @ u), change, atol=1e-12)


def test_minor_cycles_end_at_the_nearest_point_of_the_members_that_remain(x64):
    rng = np.random.default_rng(0)
    points, targets = rng.normal(size=(12, 15)), rng.normal(size=(30, 15))
    factor, weights = factor_of(points, np.arange(12)), jnp.full(12, 1 / 12)

    def descend(target):
        products = points @ (weights @ points - target)
        products -= weights @ products

        def pivot(carry, _):
            factor, cycle, move, wanted = carry
            factor, cycle, change, _ = factor.pivot(
                cycle, weights, products, Entry.none(weights), wanted
            )
            return (factor, cycle, move + change, wanted & ~cycle.is_over), None

        start = factor, Cycle.none(weights), 0 * weights, jnp.array(True)
        return jax.lax.scan(pivot, start, length=12)[0][::2]

    factors, moves = jax.jit(jax.vmap(descend))(targets)
    assert factors.members.sum(axis=1).min() <= 4
    for target, kept, move in zip(targets, *map(np.array, (factors.members, moves)), strict=True):
        new = np.asarray(weights + move)
        assert np.array_equal(new > 0, kept)
        assert new.sum() == pytest.approx(1)
        assert np.ptp(points[kept] @ (new @ points - target)) < 1e-12
        assert np.linalg.norm(new @ points - target) < np.linalg.norm(weights @ points - target)


def test_the_cheapest_row_takes_each_column():
    rng = np.random.default_rng(0)
    incidence, weights = rng.random((9, 70)) < 0.2, np.float32(rng.random(70))
    costs = np.float32([2, np.inf, 0, 1, 0, 2, -np.inf, 1, np.inf])
    order = np.argsort(costs, kind="stable")
    expected = np.bincount(order[incidence[order].argmax(0)], weights * incidence.any(0), 9)
    np.testing.assert_allclose(graphs.cheapest_cover(incidence, weights, costs), expected, 1e-6)


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_a_slot_is_found_among_the_occupied_ones(dtype):
    active = ActiveSet(dtype([[7, 1], [3, 0], [5, 2], [3, 0]]), np.float32([0.5, 0, 0.25, 0.25]))
    atoms = dtype([[3, -0.0], [5, 2], [5, 1]])
    find = jax.vmap(slots.find_slot, (None, 0))
    assert find(active, atoms).tolist() == [3, 2, 1]
    assert find(active.replace(weights=np.ones(4)), atoms).tolist() == [1, 2, 4]


def test_the_simplex_projection_is_the_pooled_one():
    rng = np.random.default_rng(0)
    scores = np.float32(rng.normal(size=(9, 70)) * np.geomspace(1e-3, 10, 9)[:, None])
    scores[1] += 1e4
    scores[2], scores[3, ::2], scores[4, :2] = -(0.5 ** np.arange(70)), -np.inf, np.inf
    scores[5], scores[6, 69], scores[7] = -np.inf, np.nan, scores[7].round()
    corner = np.float32(np.arange(70) == 0)
    for kind, total, project in [
        (0, 3, lambda y: simplex.onto_simplex(y, 3)),
        (1, 1, simplex.softmax),
    ]:
        pooled = functools.partial(permutahedron.project, strength=jnp.float32(1), kind=kind)
        expected = jax.jit(jax.vmap(pooled, (0, None)))(scores, total * corner)
        np.testing.assert_allclose(jax.jit(jax.vmap(project))(scores), expected, atol=2e-6)


def test_no_primitive_reads_past_an_operand_of_the_wrong_shape():
    with pytest.raises((TypeError, ValueError), match="shape"):
        rows.best_row(jnp.ones((3, 4)), jnp.ones(2))
    with pytest.raises((TypeError, ValueError), match="shape"):
        graphs.cheapest_cover(jnp.ones((3, 4), bool), jnp.ones(4), jnp.ones(2))


def test_block_means_are_their_own_transpose():
    labels, x = jnp.array([2, 0, 2, 0, 4]), jnp.array([1.0, 2, 3, 6, 5])
    means = lambda x: pooling.block_means(x, labels)
    np.testing.assert_array_equal(means(x), [2, 4, 2, 4, 5])
    np.testing.assert_array_equal(jax.jacrev(means)(x), jax.vmap(means)(jnp.eye(5)))


@pytest.mark.parametrize("n", [1, 13, 70])
def test_assignment_matches_scipy(n):
    solve = jax.jit(assignment.assignment)

    @seeded
    @hypothesis.given(
        seeds, hypothesis.strategies.sampled_from(["real", "tied", "barred", "tiny", "sorting"])
    )
    def check(seed, kind):
        rng = np.random.default_rng(seed)
        costs = rng.normal(size=(n, n))
        barred = np.where((rng.random((n, n)) < 0.5) & ~np.eye(n, dtype=bool), np.inf, costs)
        kinds = {"real": costs, "tied": costs.round(), "barred": barred, "tiny": costs * 1e-30}
        costs = np.float32(kinds.get(kind, np.outer(costs[0], costs[-1] ** 3)))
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
def test_the_distance_sums_skip_the_points_at_the_anchor(d):
    rng = np.random.default_rng(0)
    points, offset = np.float32(rng.normal(size=(2100, d))), np.float32(rng.normal(size=d))
    weights = np.float32(rng.random(2100) * (rng.random(2100) < 0.5))
    points[7], weights[[0, 7]] = points[0], 0.5
    found = distances.distance_sums(
        *map(jnp.asarray, (points, weights, points[0], offset, np.float32(2)))
    )
    differences = (points - points[0] - offset) / 2
    lengths = np.linalg.norm(differences, axis=1)
    others = weights * ~np.isin(np.arange(2100), (0, 7))
    expected = distances.DistanceSums(
        direction=others / lengths @ differences,
        total=others @ lengths,
        curvature=np.sum(others / lengths),
        anchor_weight=1,
        farthest=lengths.max(),
        nearest=np.argmin(np.where(weights > 0, lengths, np.inf)),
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


def test_an_entry_that_isotonic_regression_ignores_has_no_derivative_in_its_weight():
    level = lambda weights: jc.isotonic_regression(jnp.array([3.0, 1, 0]), weights)[0]
    np.testing.assert_allclose(jax.grad(level)(jnp.array([1.0, 1, 0])), [0.5, -0.5, 0])
