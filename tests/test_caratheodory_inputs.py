"""Bad and awkward input to `caratheodory`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcara as jc
from jaxcara.methods import Corrective, MirrorDescent, Restarted, Sampling
from tests.support import assert_decomposes, hull_distance, member, no_compilation, statuses

POINTS = np.random.default_rng(0).integers(-8, 9, (12, 4)).astype(np.float32)
TARGET = np.float32([1, 0, -1, 1])
solve = functools.partial(jc.caratheodory, max_atoms=5)
settings = pytest.mark.parametrize(
    "options",
    [{}, {"p": 64}, {"method": MirrorDescent()}, {"method": Restarted()}],
    ids=["default", "p64", "mirror", "restarted"],
)


@settings
def test_scale_and_offset_change_nothing(options):
    plain = solve(POINTS, TARGET + 4, **options).check()
    for scale, shift in [(1e-10, 0), (1e10, 0), (1e-30, 0), (1e30, 0), (1, 1e6)]:
        moved = solve(POINTS * scale + shift, (TARGET + 4) * scale + shift, **options).check()
        np.testing.assert_array_equal(moved.atoms, plain.atoms)
        np.testing.assert_allclose(moved.weights, plain.weights, atol=2e-3)
        assert float(moved.value) / scale == pytest.approx(float(plain.value), rel=1e-4)


@settings
def test_degenerate_hulls(options):
    line = np.outer(np.arange(12.0), [1, 2, 0, -1])
    for points, target in [
        (POINTS, POINTS[7]),
        (POINTS[[3] * 12], POINTS[3]),
        (0 * POINTS, 0 * TARGET),
    ]:
        solution = solve(points, target, **options).check()
        assert (solution.value, solution.gap, solution.support) == (0, 0, 1)
    for points, target in [
        (POINTS[[3] * 12], TARGET),
        (POINTS[[1, 2, 3] * 4], TARGET),
        (line, line[3] + 0.25),
    ]:
        solution = solve(points, target, **options).check()
        assert_decomposes(solution, lambda i, points=points: points[i])
        if "p" not in options:
            distance = hull_distance(points, target)
            assert solution.value - solution.gap - 1e-6 <= distance <= solution.value + 1e-5
        if "method" not in options:
            assert solution.gap <= 2e-3 * solution.value


def test_one_point_no_coordinates_and_a_very_far_target():
    assert solve([[3.0, 4.0]], [0, 0]).check().value == pytest.approx(5)
    assert solve(np.zeros((3, 0)), np.zeros(0)).check().value == 0
    far = solve(POINTS, np.float32([1e30, 0, 0, 0])).check()
    assert (far.point[0], far.value) == pytest.approx((POINTS[:, 0].max(), 1e30))


def test_a_far_small_domain_given_by_its_oracle():
    cube = lambda direction: 1e6 + jnp.where(direction < 0, 1.0, 0.0)
    solution = solve(cube, 1e6 + np.float32([0.25, 0.5, 2, 0.75])).check()
    np.testing.assert_allclose(
        solution.weights @ (solution.atoms - 1e6), [0.25, 0.5, 1, 0.75], atol=1e-5
    )


@pytest.mark.parametrize("method", [Corrective(), MirrorDescent()], ids=["default", "mirror"])
def test_a_bad_member_leaves_its_neighbours_alone(method):
    batched = jax.jit(jax.vmap(lambda *a: solve(*a[:2], tol=a[2], method=method)))
    points, targets, tols = np.stack([POINTS] * 5), np.stack([TARGET] * 5), np.full(5, 2.0)
    clean = batched(points, targets, tols).check()
    points[1, 5, 2], targets[2, 0], tols[3], tols[4] = np.nan, np.inf, -1, np.nan
    spoilt = batched(points, targets, tols)
    assert statuses(spoilt) == ["SUCCESS"] + ["INVALID_INPUT"] * 4
    assert np.all(np.isnan(spoilt.point[1:]))
    assert np.all(spoilt.steps[1:] == 0)
    jax.tree.map(np.testing.assert_array_equal, member(spoilt, 0), member(clean, 0))
    with pytest.raises(
        jc.SolverError, match=r"INVALID_INPUT in 4 of 5 batch members \(1, 2, 3, 4\)"
    ):
        spoilt.check()


def test_an_oracle_that_returns_nan_and_weights_that_are_no_distribution():
    assert statuses(solve(lambda direction: direction * jnp.nan, TARGET)) == ["INVALID_INPUT"]
    for weights in (np.zeros(12), np.arange(12.0) - 1):
        method = Sampling(weights, jax.random.key(0))
        assert statuses(solve(POINTS, TARGET, method=method)) == ["INVALID_INPUT"]


def test_booleans_and_large_integers():
    assert (
        solve(POINTS > 0, TARGET > 0).value == solve(1.0 * (POINTS > 0), 1.0 * (TARGET > 0)).value
    )
    large = solve(POINTS.astype(np.int64) * 2**40, TARGET.astype(np.int64) * 2**40)
    np.testing.assert_array_equal(large.weights, solve(POINTS, TARGET).weights)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"domain": POINTS.T}, ValueError, "`target` has shape"),
        ({"domain": TARGET}, ValueError, "`domain` must be 2-dimensional"),
        ({"domain": POINTS[:0]}, ValueError, "`points` has no rows"),
        ({"domain": [[1, 2], [3]]}, TypeError, "`domain` must be a rectangular"),
        ({"domain": scipy.sparse.csr_array(POINTS)}, TypeError, "`domain` is sparse"),
        ({"domain": lambda direction: direction[:2]}, ValueError, "`domain`'s oracle"),
        ({"target": TARGET * 1j}, TypeError, "`target` must hold real"),
        ({"target": list("abcd")}, TypeError, "`target` must hold real"),
        ({"max_atoms": 0}, ValueError, "`max_atoms`"),
        ({"max_atoms": 2.5}, TypeError, "`max_atoms`"),
        ({"p": 0.5}, ValueError, "`p`"),
        ({"tol": -1.0}, ValueError, "`tol`"),
        ({"method": MirrorDescent}, TypeError, "`method`"),
        ({"method": Sampling([1.0], jax.random.key(0))}, ValueError, "`weights` has 1"),
        (
            {"domain": jnp.sign, "target": np.ones(10**6), "max_atoms": 10**6},
            ValueError,
            "GiB.*max_atoms",
        ),
    ],
)
def test_wrong_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        jc.caratheodory(**{"domain": POINTS, "target": TARGET, "max_atoms": 5} | change)


def test_new_values_do_not_recompile_and_are_never_stale():
    def cube(side):
        return lambda direction: jnp.where(direction < 0, side, 0)

    first, second = jnp.ones(4), jnp.ones(4) / 2
    solve(POINTS, TARGET), solve(cube(first), TARGET)
    with no_compilation():
        solve(POINTS + 1, TARGET * 2)
        solution = solve(cube(second), TARGET)
    np.testing.assert_allclose(solution.point, [0.5, 0, 0, 0.5], atol=1e-6)


def test_one_atom_takes_one_step_and_too_few_steps_are_no_success(path):
    points = np.float32(np.random.default_rng(0).normal(size=(40, 10)))
    assert jc.caratheodory(points, points.mean(axis=0), max_atoms=1).check().steps == 1
    cut_short = jc.caratheodory(points, points.mean(axis=0), max_atoms=11, max_steps=3)
    assert cut_short.status == jc.Status.MAX_STEPS
