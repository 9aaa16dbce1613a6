"""The loop, the result type, the active set and the helpers under them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.core import loop
from jaxcara.core.active_set import ActiveSet, draw
from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.blocks import map_blocks
from jaxcara.core.closure import Closure
from jaxcara.core.products import is_analytic
from jaxcara.core.stalling import Progress
from jaxcara.core.status import first_status
from jaxcara.primitives.conjugate_gradients import conjugate_gradients
from jaxcara.primitives.reductions import norm


def test_each_member_of_a_batch_stops_at_its_own_step():
    def count_to(goal):
        report = lambda n: loop.Report(
            1.0 * n, 0.0, n, first_status((n >= goal, jc.Status.SUCCESS))
        )
        options = {"valid": goal >= 0, "max_steps": 6, "chunk": 4, "history": True}
        return loop.run(lambda n, active: n + active, report, jnp.int32(0), **options)

    outcome = jax.vmap(count_to)(jnp.array([0, 2, 9, -1]))
    assert outcome.steps.tolist() == [1, 3, 6, 0]
    assert outcome.state.tolist() == [0, 2, 5, 0]
    assert outcome.status.tolist() == [0, 0, jc.Status.MAX_STEPS, jc.Status.INVALID_INPUT]
    np.testing.assert_array_equal(outcome.history.value[1], [0, 1, 2, np.nan, np.nan, np.nan])


def test_a_function_learns_how_it_is_batched():
    sizes = lambda shared, own: with_batch_sizes(lambda a, b, *n: jnp.array(n), shared, own)
    nested = jax.vmap(jax.vmap(sizes, (None, 0)), (0, None))
    assert np.asarray(sizes(0.0, 0.0)).tolist() == [1, 1]
    assert jax.jit(nested)(jnp.zeros(3), jnp.zeros(5))[0, 0].tolist() == [3, 15]


def test_the_active_set_reuses_slots_and_packs():
    active = ActiveSet(jnp.array([7, 3, 5, 3]), jnp.array([0.5, 0.0, 0.25, 0.25]))
    assert [int(active.slot_for(jnp.int32(atom))) for atom in (3, 5, 9)] == [3, 2, 1]
    assert active.packed().atoms.tolist() == [7, 5, 3, 0]
    full, _ = active.plus(jnp.int32(9), 1.0, jnp.array(True))
    assert not full.plus(jnp.int32(8), 1.0, jnp.array(True))[1]


def test_draws_follow_the_weights_and_skip_zeros():
    weights = jnp.array([0, 0.1, 0, 0, 0.9, 1e-30, 0])
    counts = np.bincount(draw(jax.random.key(0), weights, (100_000,)), minlength=7)
    np.testing.assert_allclose(counts / 100_000, weights, rtol=0.03, atol=1e-9)


def test_a_batch_of_solutions_prints_samples_and_pickles():
    weights = jnp.array([[0.5, 0.5], [0.5, 0.5], [1.0, 0.0]])
    ones, codes = jnp.ones(3), jnp.array([0, 0, 2])
    solution = jc.Solution(
        weights, ones, ones / 4, jnp.array([[4, 6]] * 3), weights, codes, codes + 1
    )
    assert repr(pickle.loads(pickle.dumps(solution))) == (
        "Solution(2 SUCCESS, 1 MAX_ATOMS, value=1, gap=0.25, steps=1 to 3, support=1 to 2, "
        "point=float32[3, 2])"
    )
    draws = solution.sample(jax.random.key(0), (500,))
    np.testing.assert_allclose(draws.mean(axis=1), [5, 5, 4], atol=0.15)
    assert np.any(draws[0] != draws[1])
    with pytest.raises(jc.SolverError, match=r"MAX_ATOMS in 1 of 3 .*\(2\).*Raise `max_atoms`"):
        solution.check()
    with pytest.raises(AttributeError, match="immutable"):
        solution.value = 0


def test_closures_share_a_program_only_if_they_compute_the_same():
    structure = lambda function: jax.tree.structure(Closure(function, jnp.ones(2)))
    times = lambda factor: lambda x: x * factor
    hidden = lambda factor: lambda x: jax.jit(times(factor))(x)
    one, two = jnp.ones(2), 2 * jnp.ones(2)
    assert structure(times(one)) == structure(times(two))
    assert structure(times(1.0)) != structure(times(1.0000001))
    call = jax.jit(lambda closure: closure(one))
    assert [call(Closure(hidden(factor), one))[0] for factor in (one, two)] == [1, 2]


@pytest.mark.parametrize("p", [1, 2, 2.5, 64, np.inf])
def test_norms_survive_any_scale(p):
    x = np.array([3.0, -4.0, 0.0])
    for scale in (1e-30, 1, 1e30):
        assert norm(jnp.asarray(x * scale), p) / scale == pytest.approx(np.linalg.norm(x, p))
    assert np.all(np.isfinite(jax.grad(norm)(jnp.zeros(3), p)))


@pytest.mark.parametrize("depth", [1, 20])
def test_conjugate_gradients_survive_a_singular_system(depth):
    root = np.random.default_rng(0).normal(size=(20, 5)).astype(np.float32)
    matrix, rhs = root @ root.T, root @ np.ones(5, np.float32)
    solution = conjugate_gradients(lambda v: matrix @ v, jnp.asarray(rhs), rtol=1e-9, depth=depth)
    np.testing.assert_allclose(matrix @ solution.solution, rhs, atol=1e-4)


@pytest.mark.parametrize("block", [1, 4, 5, 11])
def test_blocks_cover_every_row(block):
    rows = jnp.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(map_blocks(lambda x: x[:, ::-1], rows, block), rows[:, ::-1])


def test_a_step_is_idle_unless_some_measure_passes_its_target():
    progress, idle = Progress.start(jnp.float32(1), jnp.float32(1)), []
    for value, gap in [(2, 2), (2, 0.9), (2, 0.5), (2, 0.5), (0.9, 0.5), (np.nan, np.nan)]:
        value, gap = jnp.float32(value), jnp.float32(gap)
        progress = progress.after((value, value), (gap, gap / 2))
        idle.append(int(progress.idle))
    assert idle == [1, 0, 1, 2, 0, 1]
    assert progress.is_slow(0)
    assert not progress.is_slow(1)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.sum(jnp.exp(x) * x**2 / jnp.log(3.0 + jnp.arange(3))), True),
        (lambda x: jnp.sum(x * jnp.log(x)), False),
        (lambda x: jnp.sum(1 / x), False),
        (lambda x: jnp.sum(x**-2), False),
        (jax.jit(lambda x: jnp.sum(x**1.5)), False),
    ],
)
def test_only_a_function_without_poles_counts_as_analytic(function, expected):
    assert is_analytic(Closure(function, jnp.ones(3))) == expected


def test_a_large_ill_conditioned_system_gets_the_whole_store_of_directions():
    diagonal = np.float32(np.repeat(np.geomspace(1e-4, 1e4, 50), 20))
    rhs = np.float32(np.random.default_rng(0).normal(size=1000))
    found = conjugate_gradients(lambda x: diagonal * x, jnp.asarray(rhs), rtol=1e-10)
    np.testing.assert_allclose(found.solution * diagonal, rhs, atol=1e-2)
