"""Working with optax, Flax, chex, pickle and `jax.export`, and within a machine's limits."""

import copy
import pickle
import subprocess
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jaxcara as jc
from jaxcara.core import memory
from jaxcara.domains import Birkhoff, Oracle, Simplex
from jaxcara.methods import Method, State
from tests.support import no_compilation, statuses

RNG = np.random.default_rng(0)
X, Y = np.float32(RNG.normal(size=(30, 3))), np.float32([0.9, 0.5, -0.2])
NEAREST = [0.7, 0.3, 0]


@pytest.mark.parametrize("domain", [Simplex(3), np.eye(3)], ids=["exact", "iterative"])
def test_constrain_descends_after_an_optimiser_and_its_buffers_can_be_donated(domain):
    learner = optax.chain(optax.sgd(0.2, momentum=0.5), jc.online.constrain(domain))

    def step(x, state):
        updates, state = learner.update(x - Y, state, x)
        return optax.apply_updates(x, updates), state

    chex.clear_trace_counter()
    donating, x = jax.jit(chex.assert_max_traces(step, 1), donate_argnums=(0, 1)), jnp.ones(3) / 3
    state = learner.init(x)
    for _ in range(60):
        x, state = donating(x, state)
    np.testing.assert_allclose(x, NEAREST, atol=1e-5)


def test_under_kl_it_makes_sgd_exponentiated_gradient():
    learner = optax.chain(
        optax.sgd(0.5), jc.online.constrain(Simplex(3), divergence=jc.divergences.KL())
    )
    x = jnp.array([0.2, 0.3, 0.5])
    expected = x * np.exp(-0.5 * Y) / np.sum(x * np.exp(-0.5 * Y))
    np.testing.assert_allclose(x + learner.update(Y, learner.init(x), x)[0], expected, rtol=1e-6)


class Variants(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_a_projection_is_the_same_however_it_is_called(self):
        point = self.variant(lambda y: jc.project(Simplex(3), y).point)(Y)
        chex.assert_trees_all_close(point, np.float32(NEAREST), atol=1e-6)


def test_defining_project_is_enough_unless_it_means_something_else():
    class Ball(jc.Domain):
        def oracle(self, direction):
            return -direction / jnp.linalg.norm(direction)

        def project(self, y, divergence):
            return y / jnp.maximum(1, jnp.linalg.norm(y))

    class Other(Ball):
        def project(self, y):
            return y[:2]

    jacobian = jax.jacobian(lambda y: jc.project(Ball(), y).point)(np.float32([3, 4]))
    np.testing.assert_allclose(jacobian, np.array([[16, -12], [-12, 9]]) / 125, atol=1e-6)
    assert not Other().can_project(jc.divergences.Euclidean())
    assert not Ball().can_project(jc.divergences.KL())


class FixedStep(Method):
    def init(self, problem, start, memory):
        return State(start, problem.probe(problem.domain.combine(start.atoms, start.weights)))

    def step(self, problem, state, running):
        return self.init(
            problem, state.active.plus(state.probe.atom, 0.01, running)[0].normalised(), None
        )


@pytest.mark.parametrize(("atoms", "status"), [(24, "SUCCESS"), (4, "MAX_ATOMS")])
def test_a_users_full_active_set_is_compressed_or_reported(atoms, status):
    y = np.float32(0.2 + RNG.normal(size=(5, 5)) / 30)
    solution = jc.project(Birkhoff(5), y, method=FixedStep(), tol=0.03, max_atoms=atoms)
    assert statuses(solution) == [status]
    assert solution.steps < 2000


def laplace(x, y):
    return jnp.exp(-jnp.abs(x - y) @ np.float32([1, 2, 3]))


def size(mask):
    return jnp.sqrt(jnp.sum(mask))


def test_what_holds_a_users_function_can_be_pickled_and_copied():
    model, f = (
        jc.svm.nu_svm(X, X[:, 0] > 0, kernel=laplace).check(),
        jc.submodular.Function(size, 4),
    )
    for twin, g in (pickle.loads(pickle.dumps((model, f))), copy.deepcopy((model, f))):
        np.testing.assert_array_equal(twin.decision_function(X), model.decision_function(X))
        assert g(np.ones(4)) == 2


@pytest.mark.slow
def test_flax_stores_results_whichever_is_imported_first():
    first, second = (jc.project(X, y, history=True, max_steps=20) for y in (3 * Y, -3 * Y))
    chex.assert_trees_all_equal(
        serialization.from_bytes(second, serialization.to_bytes(first)), first
    )
    code = (
        "import jaxcara; s = jaxcara.domains.Box(0, 1); import flax; flax.serialization.to_bytes(s)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_exported_program_calls_no_kernel():
    solve = jax.jit(lambda y: (jc.project(np.eye(3), y).point, jc.soft_rank(y, strength=0.01)))
    solve(Y)
    exported = jax.export.export(solve)(Y)
    assert "custom_call @jaxcara" not in exported.mlir_module()
    np.testing.assert_allclose(
        exported.call(Y), [NEAREST, jc.soft_rank(Y, strength=0.01)], atol=1e-6
    )


def test_new_numbers_do_not_recompile_and_integers_can_still_be_sizes():
    def solve(weight, shift):
        fun = lambda x, shift, n: weight * jnp.sum((x[:n] - shift * Y[:n]) ** 2)
        return jc.minimize(fun, Simplex(3), (shift, 3), method=jc.methods.AwayStep(), tol=1e-5)

    solve(0.5, 2)
    with no_compilation():
        solution = solve(3.0, 1)
    assert solution.value == pytest.approx(3 * 0.12, abs=1e-5)


def host_oracle(direction):
    return np.eye(3, dtype=np.float32)[np.argmin(np.asarray(direction))]


def test_an_oracle_in_numpy_is_told_how_to_wrap_itself_and_then_compiles_once():
    with pytest.raises(TypeError, match="pure_callback"):
        jc.project(host_oracle, Y)
    like = jax.ShapeDtypeStruct((3,), np.float32)
    domain = Oracle(lambda d: jax.pure_callback(host_oracle, like, d, vmap_method="sequential"))
    jc.project(domain, -Y)
    with no_compilation():
        solution = jc.project(domain, Y)
    np.testing.assert_allclose(solution.point, NEAREST, atol=1e-6)


def test_a_wall_of_nans_stops_a_named_method_early():
    fun = lambda x: jnp.sum((x - np.float32([2, 0, 0])) ** 2) + 0 * jnp.sqrt(0.5 - x[0])
    solution = jc.minimize(
        fun, Simplex(3), method=jc.methods.AwayStep(), init=[0.1, 0.4, 0.5], tol=1e-4
    )
    assert statuses(solution) == ["STALLED"]
    assert solution.steps < 300


def test_the_tightest_limit_on_memory_applies(monkeypatch, tmp_path):
    (tmp_path / "cgroup").write_text("0::/outer/inner\n")
    (tmp_path / "outer/inner").mkdir(parents=True)
    (tmp_path / "outer/inner/memory.max").write_text("max\n")
    (tmp_path / "outer/memory.max").write_text(f"{2**29}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"only 0\.5 GiB\. Lower `max_atoms`"):
        jc.caratheodory(jc.domains.Box(0, 1), np.zeros(20_000), max_atoms=10_000)
    monkeypatch.setattr("resource.getrlimit", lambda kind: (2**28, -1))
    assert memory.available_memory() == 2**28
    full = {"bytes_limit": 900, "bytes_in_use": 800}
    card = types.SimpleNamespace(process_index=0, memory_stats=lambda: full)
    monkeypatch.setattr(jax, "devices", lambda platform: [card])
    assert memory.available_memory() == 100


def test_a_huge_black_box_set_function_is_refused_with_its_cost():
    with pytest.raises(ValueError, match=r"1e\+12 operations"):
        jc.minimize_submodular(jc.submodular.Function(size, 10**6))
