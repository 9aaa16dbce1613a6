"""What every public solver promises under JAX's transformations."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental.sparse import BCOO

import jaxcara as jc
from jaxcara import domains, problems
from tests import public
from tests.support import no_compilation, with_slow

RNG = np.random.default_rng(0)
POINTS, LABELS = RNG.normal(size=(8, 4)), np.arange(8) % 2
KEY = jax.random.key(0)
PATH = [(0, 1), (1, 2), (2, 3), (0, 2)]


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        yield


def data(x):
    return POINTS.astype(x.dtype) + LABELS[:, None].astype(x.dtype) * 3 * x[None]


def first_step(learner, gradient):
    params = jnp.full_like(gradient, 0.25)
    return learner.update(gradient, learner.init(params), params)[0]


# Each maps a positive vector of length four to a float array.
SOLVERS = {
    "caratheodory": lambda x: jc.caratheodory(POINTS.astype(x.dtype), x, max_atoms=3).point,
    "minimize": lambda x: (
        jc.minimize(lambda z, x: jnp.sum(jnp.exp(z - x)), domains.Simplex(4), (x,)).point
    ),
    "minimize_nonsmooth": lambda x: (
        jc.minimize_nonsmooth(jc.objectives.LInf(jnp.diag(x)), domains.Simplex(4)).value
    ),
    "project": lambda x: jc.project(domains.Birkhoff(2), x.reshape(2, 2)).point,
    "project onto a hull": lambda x: jc.project(POINTS.astype(x.dtype), 2 * x).point,
    "recombine": lambda x: jc.recombine(data(x)).point,
    "coreset": lambda x: (
        jc.caratheodory(domains.KernelHull(data(x)), jnp.full(8, 1 / 8, x.dtype), max_atoms=2).value
    ),
    "polyhedron": lambda x: jc.project(domains.Polyhedron(data(x), 1), 3 * x).point,
    "union": lambda x: jc.project(domains.Union(domains.Simplex(4), -x[None]), x * x - 1).point,
    "sum of blocks": lambda x: (
        jc.project(domains.MinkowskiSum(domains.Stack(domains.Simplex(4), 2)), x * x).point
    ),
    "flows": lambda x: (
        jc.minimize(
            lambda flow: jnp.sum(flow**2),
            domains.Flows([(0, 1), (1, 0), (0, 2), (2, 1)], 3, x.reshape(2, 2)),
        ).point
    ),
    "pytree": lambda x: (
        jc.project({"w": domains.Simplex(3), "b": domains.Box(0, np.inf)}, {"w": x[:3], "b": x[3]})
    ).point["w"],
    "losses": lambda x: (
        jc.losses.fenchel_young(domains.Subsets(4, 2), x, LABELS[:4])
        + jc.losses.spo_plus(domains.Simplex(4), x, np.arange(4))
        + jc.losses.perturbed_fenchel_young(
            domains.Simplex(4), 9 * x, np.eye(4, dtype=int)[0], KEY, scale=1e-5
        )
    ),
    "project exactly": lambda x: (
        jc.project(domains.Simplex(4), x, divergence=jc.divergences.KL()).point
    ),
    "minimize_submodular": lambda x: (
        jc.minimize_submodular(
            jc.submodular.Cut(PATH, x, x * np.array([-9, 0, 1, 9], x.dtype))
        ).value
    ),
    "isotonic_regression": jc.isotonic_regression,
    "soft": lambda x: jc.soft_sort(x) * jc.soft_rank(x) * jc.soft_top_k(x, 2),
    "nu_svm": lambda x: jc.svm.nu_svm(data(x), LABELS).decision_function(POINTS),
    "l1_svm": lambda x: jc.svm.l1_svm(data(x), LABELS, rtol=1e-5).solution.value,
    "geometric_median": lambda x: problems.geometric_median(data(x), coreset=False).point,
    "multiway_cut": lambda x: problems.multiway_cut(PATH, x, [0, -1, -1, 1]).value,
    "matrix_game": lambda x: problems.matrix_game(jnp.diag(x)).columns,
    "online": lambda x: first_step(jc.online.fista(domains.Simplex(4), 0.1), x),
    "online constrain": lambda x: first_step(jc.online.constrain(domains.Box(0, 1)), x - 0.7),
    "online frank_wolfe": lambda x: (
        x * first_step(jc.online.frank_wolfe(domains.LpBall(4), 0, KEY), x)
    ),
    "online stochastic": lambda x: first_step(
        jc.online.stochastic_frank_wolfe(domains.LpBall(), 0.5), x
    ),
    "regret": lambda x: jc.online.regret(domains.Simplex(4), x[None], x[None]),
    "balanced_development": lambda x: problems.balanced_development(jnp.diag(x), 1).solution.value,
    "matrix_completion": lambda x: (
        problems.matrix_completion(
            BCOO((x, np.array([(0, 0), (0, 1), (1, 0), (1, 2)])), shape=(2, 3)), 0.3
        ).solution.point
    ),
    "maximize_submodular": lambda x: (
        jc.maximize_submodular(
            jc.submodular.FacilityLocation(data(x)[:5], kernel=jc.kernels.RBF(0.1)), 2
        ).value
    ),
    "sparse_pca": lambda x: problems.sparse_pca(jnp.outer(x, x), 0.01).solution.value,
}


@pytest.mark.parametrize(
    "name",
    with_slow(
        SOLVERS,
        "nu_svm",
        "flows",
        "sum of blocks",
        "l1_svm",
        "balanced_development",
        "sparse_pca",
        "multiway_cut",
        "matrix_completion",
        "minimize_nonsmooth",
        "union",
        "matrix_game",
    ),
)
def test_transformations(x64, name):
    solver = SOLVERS[name]
    rng = np.random.default_rng(1)
    batch, tangent = rng.uniform(0.5, 1, (2, 2, 4)), rng.normal(size=4)
    batch[0, 1] = batch[0, 0] + 1e-3 * tangent
    batch[1, 0] = batch[0, 0] - 1e-3 * tangent
    batch[1, 1, 2] = np.nan

    @jax.jit
    def derivatives(x):
        value, forward = jax.linearize(solver, x)
        backward = jax.linear_transpose(forward, x)(jnp.cos(value))[0]
        return value, forward(tangent.astype(x.dtype)), backward

    # In float64, both modes of differentiation match central differences.
    doubles = value, forward, backward = derivatives(batch[0, 0])
    assert all(part.dtype == np.float64 for part in doubles)
    differences = (derivatives(batch[0, 1])[0] - derivatives(batch[1, 0])[0]) / 2e-3
    np.testing.assert_allclose(forward, differences, atol=5e-3, rtol=5e-3)
    np.testing.assert_allclose(backward @ tangent, np.sum(forward * np.cos(value)), atol=1e-7)
    # Ties are kinks for most of them.
    assert all(np.all(np.isfinite(part)) for part in derivatives(np.ones(4)))

    # Float32 stays float32 and agrees, under nested vmap, and one NaN member stays alone.
    nested = jax.jit(jax.vmap(jax.vmap(derivatives)))
    singles = nested(np.float32(batch))
    with no_compilation():
        cleans = nested(np.float32(np.nan_to_num(batch, nan=0.7)))
    assert np.all(np.isnan(singles[0][1, 1]))
    for double, single, clean in zip(doubles, singles, cleans, strict=True):
        assert single.dtype == np.float32
        np.testing.assert_allclose(single[0, 0], double, atol=1e-3)
        np.testing.assert_array_equal(single.reshape(4, -1)[:3], clean.reshape(4, -1)[:3])


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_it_lowers_for_accelerators_with_no_host_work_and_no_tf32(name):
    exported = export.export(jax.jit(jax.vmap(SOLVERS[name])), platforms=["cuda", "tpu"])
    module = exported(jax.ShapeDtypeStruct((2, 4), jnp.float32)).mlir_module()
    assert not re.search(r"custom_call @(jaxcara|lapack|\w*callback)", module)
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert all("HIGHEST" in product for product in products)


def test_set_functions_of_different_types_add_up(x64):
    x, functions = np.float32([-3, 0.5, 2]), jc.submodular
    f = (
        2 * functions.Cut([(0, 1)], 1, x)
        + functions.Modular(x)
        + functions.Cardinality([0, 2, 3, 3])
    )
    assert jc.minimize_submodular(f).check().value == pytest.approx(-5)


def test_the_progress_bar_shows_only_when_asked_for(capsys):
    solve = lambda progress: jax.jit(
        jax.vmap(
            lambda u: jc.caratheodory(
                POINTS, u, max_atoms=40, method=jc.methods.MirrorDescent(), progress=progress
            )
        )
    )
    assert "callback" not in solve(False).lower(POINTS / 2).as_text()
    jax.block_until_ready(solve(True)(POINTS / 2))
    jax.effects_barrier()
    assert "40/40" in capsys.readouterr().err


def public_signatures():
    for module in public.public_modules():
        for name, value in public.public_callables(module):
            yield f"{module.__name__}.{name}{public.signature(value)}\n"


def test_the_public_names_and_signatures_are_pinned():
    """A released line may gain optional keywords or defaults, but must lose or change nothing."""
    current = "".join(public_signatures()).splitlines()
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert set(current) <= set(pinned), "Add the new lines to public_api.txt."
    for line in set(pinned) - set(current):
        kept = re.sub(r"(?<=[( ])(\w+)(?=,|$)", r"\1(=[^,]+)?", re.escape(line.removesuffix(")")))
        grown = kept + r"((, \*)?(, \w+=[^,]+)+)?\)"
        assert any(re.fullmatch(grown, new) for new in current), line
