"""Bad and awkward input of every kind, at every entry point."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxcara as jc
from jaxcara import domains, methods, online, problems, submodular, svm, toolkit
from tests.entry_points import EDGES, ENTRIES, SIDES
from tests.support import hull_distance, no_compilation, statuses, with_slow

# Small whole numbers, which every type holds exactly.
TABLE = np.float32(
    [[3, -6, 7, -2], [1, 4, -1, 2], [0, 1, 5, 1], [2, 0, 1, 6], [-3, 2, 0, 1], [4, 3, -2, -1]]
)
RAMP = np.arange(24, dtype=np.float32).reshape(6, 4)
JITTER = np.float32(1 + 2e-7 * np.random.default_rng(0).normal(size=(6, 4)))
AWKWARD = {
    "plain": TABLE,
    "repeated rows": TABLE[[0, 1, 0, 1, 2, 1]],
    "the target at a vertex": TABLE[[1, 1, 2, 3, 4, 5]],
    "one point": TABLE[[1] * 6],
    "zeros": 0 * TABLE,
    "constant": 0 * TABLE + 3,
    "collinear": np.outer(np.float32([7, 1, 2, 3, 4, 5]), TABLE[1]),
    "sorted": RAMP,
    "reversed": RAMP[::-1, ::-1],
    "sawtooth": RAMP % 3,
    "a ramp and a cliff": np.where(RAMP == 23, -50, RAMP),
    "almost equal rows": TABLE[[0, 1, 0, 1, 2, 1]] * JITTER,
    "almost equal classes": TABLE[[0, 0, 1, 1, 2, 2]] * JITTER,
}


@pytest.mark.parametrize("mode", with_slow(["jitted", "eager"], "eager"))
@pytest.mark.parametrize("name", ENTRIES)
def test_awkward_tables_at_any_scale_and_offset_give_the_optimum(name, mode):
    entry = ENTRIES[name]
    solve = jax.jit(entry.solve) if mode == "jitted" else entry.solve
    solve(TABLE)
    guard = no_compilation if mode == "jitted" else contextlib.nullcontext  # a stage may be new
    for kind, table in AWKWARD.items():
        optimum, size = entry.optimum(table.astype(float)), max(1, float(np.abs(table).max()))
        slack = 1e-5 * size**entry.degree
        moves = [(1, 0), (1e-10, 0), (1e10, 0)]
        moves += [(1, 1e6)] * (entry.ignores_shifts and "almost" not in kind)
        for scale, shift in moves:
            with guard():
                solution = solve(table * np.float32(scale) + np.float32(shift))
            case = (kind, scale, shift)
            if "svm" in name and optimum < slack:  # the classes touch
                assert statuses(solution) == ["INFEASIBLE"], case
                continue
            assert statuses(solution) == ["SUCCESS"], case
            value, gap = (x.item() / scale**entry.degree for x in (solution.value, solution.gap))
            assert value == pytest.approx(optimum, rel=entry.rtol, abs=slack), case
            assert value - gap <= optimum + slack, case


@pytest.mark.parametrize("name", ENTRIES)
def test_nan_and_infinity_end_a_solve_at_once(name):
    # To a cut, an infinite weight is a constraint.
    for bad in (np.nan,) if name == "minimize_submodular" else (np.nan, np.inf, -np.inf):
        table = TABLE.copy()
        table[1, 2] = bad
        if name == "minimize over a box" and np.isinf(bad):
            least = ENTRIES[name].optimum(np.clip(table, -1e3, 1e3).astype(float))
            assert ENTRIES[name].solve(table).check().value == pytest.approx(least, rel=1e-5)
            table = TABLE.copy()
            table[0, 2] = bad  # in the objective's data instead
        solution = ENTRIES[name].solve(table)
        assert statuses(solution) == ["INVALID_INPUT"]
        assert np.all(np.isnan(solution.value) & (solution.steps <= 1))


def read_only(array):
    array = np.asfortranarray(array, float)
    array.flags.writeable = False
    return array


HOLDERS = [
    np.ndarray.tolist,
    lambda x: x.astype(np.int8),
    lambda x: x.astype(np.float16),
    lambda x: jnp.asarray(x, jnp.bfloat16),
    lambda x: pd.DataFrame(x).astype({0: "Int64"}) if x.ndim == 2 else pd.Series(x, 9 - x),
    read_only,
]
COVERAGE = submodular.Coverage(np.tri(4))
LEVELS = [0, 2, 0, 2]

# Each passes every array through `hold`, and has the shapes of its entry above.
HELD = {
    "caratheodory": lambda a, hold: jc.caratheodory(hold(a[1:]), hold(a[0]), max_atoms=5).value,
    "project": lambda a, hold: jc.project(domains.Permutahedron(hold(a[1])), hold(a[0])).value,
    "nonsmooth": lambda a, hold: (
        jc.minimize_nonsmooth(jc.objectives.L1(hold(a)), domains.Simplex(4)).value
    ),
    "submodular": lambda a, hold: (
        jc.minimize_submodular(submodular.Cut(EDGES, hold(abs(a[1])), hold(a[0]))).value
    ),
    "minimize": lambda a, hold: jc.minimize(jnp.sum, hold(a), method=methods.FrankWolfe()).value,
    "isotonic": lambda a, hold: jc.isotonic_regression(hold(a), hold(abs(a[1])))[1],
    "soft": lambda a, hold: [
        operation(hold(a))[1]
        for operation in (jc.soft_sort, jc.soft_rank, lambda x: jc.soft_top_k(x, 2))
    ],
    "nu_svm": lambda a, hold: svm.nu_svm(
        hold(a), 1 + SIDES, nu=1 / 3, kernel=svm.Linear()
    ).decision_function(hold(a)),
    "l1_svm": lambda a, hold: svm.l1_svm(hold(a), SIDES).decision_function(hold(a)),
    "median": lambda a, hold: problems.geometric_median(hold(a)).point,
    "game": lambda a, hold: problems.matrix_game(hold(a)).value,
    "development": lambda a, hold: problems.balanced_development(hold(abs(a)), 1).value,
    "multiway": lambda a, hold: problems.multiway_cut(EDGES, hold(abs(a[1])), [0, -1, -1, 1]).value,
    "pca": lambda a, hold: problems.sparse_pca(hold(np.diag(abs(a[1]))), 0.1).solution.value,
    "regret": lambda a, hold: online.regret(domains.Simplex(4), hold(np.eye(6, 4)), hold(a)),
    "lovasz": lambda a, hold: COVERAGE.lovasz(hold(a[1]))[0],
    "divergence": lambda a, hold: jc.divergences.KL()(hold(abs(a[1])), hold(abs(a[0]))),
    "round_integer": lambda a, hold: toolkit.round_integer(hold(a[1]))[2],
    "same_face": lambda a, hold: toolkit.same_face(
        submodular.Cardinality([0, 4, 7, 9, 10]), hold(a[0]), LEVELS, hold(a[1])
    )[0][::2],
}


@pytest.mark.parametrize("name", HELD)
def test_every_holder_gives_the_clean_result_and_nan_gives_nan(name):
    solve, held = HELD[name], []
    clean = solve(TABLE, np.float32)
    assert np.all(np.isfinite(clean))
    for hold in HOLDERS:

        def remember(array, hold=hold):
            held.append((hold(array), array.copy()))
            return held[-1][0]

        np.testing.assert_array_equal(solve(TABLE, remember), clean)
    for holder, original in held:
        np.testing.assert_array_equal(np.asarray(holder, float), original)
    assert np.all(np.isnan(solve(np.where(TABLE == -1, np.nan, TABLE), np.float32)))
    with pytest.raises(TypeError, match="real numbers"):
        solve(TABLE, lambda x: x.astype(str))


def test_oracles_and_tools_take_any_holder():
    cut, costs = submodular.Cut(EDGES, 0.5, np.zeros(4)), TABLE[1]
    calls = [
        cut.greedy,
        (2 * COVERAGE + cut).greedy,
        domains.ConvexHull(TABLE).oracle,
        domains.Product(domains.Simplex(2), domains.Permutahedron([0.5, 1])).oracle,
        lambda x: toolkit.greedy_on_face(cut, x, LEVELS),
        lambda x: toolkit.tight_sets(toolkit.split_at_jumps(x, 1, LEVELS)),
        lambda x: toolkit.infer_from_projection(x, np.ones(4), x),
        lambda x: toolkit.infer_from_iterate(x, x, 0),
    ]
    for call in calls:
        for hold in HOLDERS:
            np.testing.assert_array_equal(call(hold(costs)), call(jnp.asarray(costs)))


def test_a_warm_start_from_a_longer_table_names_only_rows_that_exist():
    centre = TABLE[3:].mean(axis=0)
    solution = jc.project(TABLE[:3], centre, init=jc.project(TABLE, centre)).check()
    assert solution.atoms.max() < 3
    assert solution.value == pytest.approx(hull_distance(TABLE[:3], centre) ** 2 / 2, rel=1e-5)


LOOSE = {
    "nu_svm": lambda **o: svm.nu_svm(TABLE, SIDES, nu=1 / 3, kernel=svm.Linear(), **o).solution,
    "l1_svm": lambda **o: svm.l1_svm(TABLE, SIDES, **o).solution,
    "median": lambda **o: problems.geometric_median(TABLE, **o),
    "submodular": lambda **o: jc.minimize_submodular(
        submodular.Cut(EDGES, abs(TABLE[1]), TABLE[0]), **o
    ),
}


@pytest.mark.parametrize("name", LOOSE)
def test_tol_and_rtol_mean_the_same_everywhere(name):
    tight = LOOSE[name](tol=1e-5, rtol=1e-5).check()
    for tol, rtol in [(1e3, 0.0), (0.0, 1e3)]:
        loose = LOOSE[name](tol=tol, rtol=rtol).check()
        assert loose.steps < tight.steps
        assert loose.value - loose.gap - 1e-5 <= tight.value <= loose.value + 1e-5
    assert statuses(LOOSE[name](tol=jnp.array(-1e-9), rtol=0.0)) == ["INVALID_INPUT"]


def test_a_game_with_a_large_fee_has_the_same_strategies():
    plain, dear = problems.matrix_game(TABLE), problems.matrix_game(TABLE + 1e6)
    np.testing.assert_allclose(dear.columns, plain.columns, atol=1e-3)
    assert float(dear.value) - 1e6 == pytest.approx(float(plain.value), abs=0.07)


def test_extreme_weights_and_an_attribute_that_nothing_supplies():
    heavy = problems.geometric_median(TABLE, np.full(6, 3e38, np.float32)).check()
    np.testing.assert_allclose(heavy.point, problems.geometric_median(TABLE).point, atol=1e-4)
    plan = problems.balanced_development(abs(TABLE) * np.float32([1, 1, 0, 1]), 1)
    assert (plan.value, plan.binding.tolist()) == (0, [False, False, True, False])
    assert jc.divergences.KL()([1, 0], [1, 0]) == 0


def test_a_label_for_a_row_with_nan_comes_with_a_warning():
    model = svm.l1_svm(TABLE, SIDES)
    with pytest.warns(RuntimeWarning, match="2 labels mean nothing"):
        model.predict(np.where(TABLE == -1, np.nan, TABLE))


def first_update(learner, params=(0.5, 0.5), gradients=(1, 0)):
    params = np.array(params)
    return learner.update(np.array(gradients), learner.init(params), params)[0]


def test_online_learners_give_nan_on_an_empty_domain_or_bad_numbers():
    empty, key, simplex = domains.Box(np.ones(2), 0), jax.random.key(0), domains.Simplex(2)
    np.testing.assert_allclose(first_update(online.fista(simplex, 0.5)), [-0.25, 0.25])
    results = [
        first_update(online.frank_wolfe(empty, 1.0, key)),
        first_update(online.frank_wolfe(simplex, jnp.array(np.nan), key)),
        first_update(online.mirror_descent(empty, 1.0)),
        first_update(online.mirror_descent(simplex, 1.0), gradients=(np.inf, 0)),
        online.regret(empty, [[1, 0]], [[0, 1]]),
        online.regret(simplex, [[1, 0]], [[np.inf, 1]]),
    ]
    assert all(np.all(np.isnan(result)) for result in results)


def traced(function, *shape):
    return jax.eval_shape(function, jax.ShapeDtypeStruct(shape, jnp.float32))


HUGE, PAIR = 10**6, domains.Simplex(2)
MANY_LABELS, CHAIN = np.arange(HUGE) % 2, np.c_[0:HUGE, 1 : HUGE + 1]
REFUSALS = {
    "`direction` must have shape": [
        lambda: domains.ConvexHull(TABLE).oracle(np.ones(5)),
        lambda: domains.Birkhoff(3).oracle(np.ones((2, 2))),
        lambda: domains.Simplex(3).oracle([1, 0]),
        lambda: domains.BasePolytope(COVERAGE).oracle([1]),
    ],
    "`costs` must have shape": [lambda: COVERAGE.greedy(np.ones(5))],
    "`new_y` must have shape": [lambda: toolkit.infer_from_projection([9, 0], [2, 1], [9])],
    "`levels` must have 4": [lambda: toolkit.greedy_on_face(COVERAGE, np.ones(4), [0])],
    "`solution` has no atoms": [
        lambda: toolkit.reuse_active_set(PAIR, jc.project(PAIR, [1, 1]), [1, 1])
    ],
    "`gradients` must have shape": [lambda: first_update(online.fista(PAIR, 1), gradients=[1])],
    "`params` has dtype int": [lambda: first_update(online.fista(PAIR, 1), params=[1, 0])],
    "`key` must be a JAX key": [
        lambda: online.frank_wolfe(PAIR, 1, 0),
        lambda: methods.RandomizedSmoothing(0),
    ],
    "`y` has missing labels": [lambda: svm.nu_svm([[0], [1]], ["a", None])],
    "`X` has no columns": [lambda: svm.l1_svm(np.zeros((2, 0)), [0, 1])],
    "`points` has no rows": [lambda: problems.geometric_median(np.zeros((0, 2)))],
    "`amounts` needs a product": [lambda: problems.balanced_development(np.zeros((0, 2)), 1)],
    "`covariance` must be square": [lambda: problems.sparse_pca(np.zeros((0, 0)), 1)],
    "`A` has shape": [lambda: jc.objectives.L1(TABLE)([1, 2])],
    "is for `jc.svm.nu_svm`": [lambda: jc.project(PAIR, [1, 1], method=svm.SMO())],
    "`newton_steps`": [lambda: methods.Corrective(-1)],
    "sparse": [
        lambda: jc.minimize(lambda x, a: jnp.sum(a @ x), PAIR, (scipy.sparse.eye_array(2),)),
        lambda: problems.geometric_median(scipy.sparse.eye_array(2)),
        lambda: jc.soft_rank(scipy.sparse.eye_array(2)),
        lambda: submodular.Coverage(scipy.sparse.eye_array(2)),
    ],
    "GiB.*`max_atoms`": [
        lambda: traced(lambda y: jc.project(submodular.Modular(y), y, max_atoms=HUGE), HUGE),
        lambda: traced(
            lambda y: jc.minimize_submodular(submodular.Modular(y), max_atoms=HUGE), HUGE
        ),
        lambda: traced(lambda y: jc.caratheodory(jnp.sign, y, max_atoms=2**31 - 1), 1000),
    ],
    "GiB.*WorkingSet": [
        lambda: traced(lambda x: svm.nu_svm(x, MANY_LABELS, method=svm.SMO()), HUGE, 1)
    ],
    "GiB.*`size`": [
        lambda: traced(lambda x: svm.nu_svm(x, MANY_LABELS, method=svm.WorkingSet(HUGE)), HUGE, 1)
    ],
    "GiB.*coreset=False": [lambda: traced(problems.geometric_median, HUGE, HUGE)],
    "GiB.*domain.oracle": [
        lambda: traced(
            jax.grad(lambda y: jc.project(domains.Paths(CHAIN, HUGE + 1, 0, HUGE), y).point[0]),
            HUGE,
        )
    ],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_the_cause(message):
    for call in REFUSALS[message]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
