"""Data as users hold it, and non-finite data, at every entry point."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcara as jc

# Small whole numbers, which every type holds exactly.
TABLE = np.float32([[3, 1, 0, 2], [1, 4, 1, 0], [0, 1, 5, 1], [2, 0, 1, 6]])
ENTRY_POINTS = {
    "caratheodory": lambda a, v: jc.caratheodory(a, v, max_atoms=2).value,
    "project": lambda a, v: (
        jc.project(jc.domains.Permutahedron(v), v).value
        + jc.project(jc.domains.Spectraplex(4), a).value
    ),
    "minimize": lambda a, v: jc.minimize(jnp.sum, a, method=jc.methods.FrankWolfe()).value,
    "minimize_nonsmooth": lambda a, v: (
        jc.minimize_nonsmooth(jc.objectives.L1(a, v), jc.domains.Simplex(4)).value
    ),
    "minimize_submodular": lambda a, v: (
        jc.minimize_submodular(
            jc.submodular.FacilityLocation(a) + jc.submodular.Modular(v),
            method=jc.methods.MirrorDescent(),
        ).value
    ),
    "arrays": lambda a, v: (
        jc.isotonic_regression(a, v)[0]
        + jc.soft_sort(a)[0]
        + jc.soft_rank(a)[0]
        + jc.soft_top_k(a, 2)[0]
    ),
    "nu_svm": lambda a, v: jc.svm.nu_svm(a, [1, 2, 1, 2], sample_weight=v).decision_function(a),
    "l1_svm": lambda a, v: jc.svm.l1_svm(a, list("abab"), sample_weight=v).decision_function(a),
    "geometric_median": lambda a, v: jc.problems.geometric_median(a, v, coreset=False).value,
}


def read_only(array):
    array = np.asfortranarray(array, float)
    array.flags.writeable = False
    return array


HOLDERS = [
    np.ndarray.tolist,
    lambda x: x.astype(np.int8),
    lambda x: x.astype(np.float16),
    lambda x: jnp.asarray(x, jnp.bfloat16),
    lambda x: pd.DataFrame(x).astype({0: "Int64"}) if x.ndim == 2 else pd.Series(x, [7, 5, 3, 1]),
    read_only,
]


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_holder_gives_the_clean_result_and_nan_gives_nan(name):
    solve, vector = ENTRY_POINTS[name], np.float32([2, 1, 3, 2])
    clean = solve(TABLE, vector)
    assert np.all(np.isfinite(clean))
    for hold in HOLDERS:
        table = hold(TABLE)
        jax.tree.map(np.testing.assert_array_equal, solve(table, hold(vector)), clean)
        np.testing.assert_array_equal(np.asarray(table, float), TABLE)
    for bad in (np.nan, np.inf):
        assert np.all(np.isnan(solve(np.where(TABLE == 3, np.float32(bad), TABLE), vector)))
    with pytest.raises(TypeError, match="real numbers"):
        solve(TABLE.astype(str), vector)
