"""Objects that earlier releases pickled, with their arrays converted to NumPy, still work."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from tests.test_inputs import TABLE

STORED = pickle.loads(Path(__file__).with_name("stored_0_1_0.pickle").read_bytes())
STORED_2 = pickle.loads(Path(__file__).with_name("stored_0_2_0.pickle").read_bytes())
Y = np.float32([1, 2, 1.5, 2.5])


def test_a_solution_a_method_and_a_learners_state_carry_on():
    f, state = STORED["function"], STORED["state"]
    again = jc.project(f, Y, init=STORED["solution"].check()).check()
    np.testing.assert_allclose(again.point, Y - 0.75, atol=1e-5)
    assert again.steps == 1
    assert STORED["method"].rule.accuracy == 0.01
    updates, _ = jc.online.mirror_descent(f, 0.5).update(Y, state, state.params)
    np.testing.assert_allclose(updates, [0, -0.125, 0.125, 0], atol=1e-5)


def test_classifiers_still_predict():
    assert "".join(STORED["kernel_model"].predict(TABLE)) == "ababab"
    assert STORED["l1_model"].predict(TABLE).tolist() == [0, 1] * 3


@pytest.mark.parametrize(
    "name",
    [
        "base.State",
        "conditional.ConditionalGradient",
        "corral.Corral",
        "line_search.Backtracking",
        "problem.Probe",
        "proximal.Projecting",
        "saddle.Bracket",
    ],
)
def test_a_class_that_has_moved_is_found_by_its_old_name(name):
    module, _, attribute = name.partition(".")
    found = pickle.loads(f"cjaxcara.methods.common.{module}\n{attribute}\n.".encode())
    assert found.__name__ == attribute


def test_a_method_may_still_pass_on_the_flag_as_active():
    class Wrapped(jc.methods.AwayStep):
        def step(self, problem, state, active):
            return super().step(problem, state, active=active)

    solution = jc.project(jc.domains.Simplex(4), Y, method=Wrapped(), tol=1e-5).check()
    np.testing.assert_allclose(solution.point, [0, 0.25, 0, 0.75], atol=1e-4)


# Release 0.2.0.

ROWS, DIRECTION, DOMAINS = (STORED_2[name] for name in ("table", "direction", "domains"))
COVER, SIMPLEX = DOMAINS["BasePolytope"].function, jc.domains.Simplex(4)


def square(x):
    return jnp.sum((x - Y / 4) ** 2)


def on_device(tree):
    """The pickle holds NumPy arrays where the release had JAX's."""
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, tree)


@pytest.mark.parametrize("name", DOMAINS)
def test_a_stored_domain_gives_the_same_vertex(name):
    domain = on_device(DOMAINS[name])
    vertex = jax.jit(lambda d: domain.oracle(d.reshape(domain.point_shape)))(DIRECTION)
    np.testing.assert_allclose(vertex, STORED_2["vertices"][name], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", STORED_2["methods"], ids=lambda method: type(method).__name__)
def test_a_stored_method_can_be_traced_by_its_solver(method):
    method, name = on_device(method), type(method).__name__
    if name in ("SMO", "BarzilaiBorwein", "WorkingSet"):
        solve = lambda: jc.svm.nu_svm(STORED_2["examples"], np.arange(6) % 2, method=method)
    elif name in ("ConditionalSubgradient", "PrimalDual", "RandomizedSmoothing"):
        objective = jc.objectives.LInf(ROWS, 1.0)
        solve = lambda: jc.minimize_nonsmooth(objective, SIMPLEX, method=method, tol=0.1)
    elif name in ("MirrorDescent", "Restarted", "Sampling"):
        solve = lambda: jc.caratheodory(ROWS, ROWS.mean(0), max_atoms=3, method=method)
    else:
        solve = lambda: jc.minimize(square, SIMPLEX, method=method, tol=0.1)
    jax.eval_shape(solve)


SOLVES = {
    "hull": lambda init: jc.project(ROWS, Y, init=init),
    "base": lambda init: jc.project(COVER, Y, init=init),
    "adaptive": lambda init: jc.project(
        COVER, Y, method=jc.methods.AdaptiveAwayStep(), tol=1e-5, init=init
    ),
    "flow": lambda init: jc.project(jc.domains.Birkhoff(2), Y.reshape(2, 2) / 4, init=init),
    "tree": lambda init: jc.project(
        {"a": SIMPLEX, "b": jc.domains.ConvexHull(ROWS)}, {"a": Y, "b": Y}, init=init
    ),
    "corrective": lambda init: jc.minimize(square, ROWS, init=init),
    "simplex": lambda init: jc.minimize(square, SIMPLEX, init=init),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_a_stored_solution_serves_as_a_start(name):
    stored = STORED_2["solutions"][name]
    again = SOLVES[name](stored).check()
    np.testing.assert_allclose(again.value, stored.value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["caratheodory", "coreset"])
def test_a_stored_approximation_serves_as_a_start(name):
    stored, kernel = STORED_2["solutions"][name], name == "coreset"
    domain = jc.domains.KernelHull(ROWS) if kernel else ROWS
    target = np.full(6, 1 / 6, np.float32) if kernel else ROWS.mean(0)
    assert jc.caratheodory(domain, target, max_atoms=4, init=stored).value <= stored.value


@pytest.mark.parametrize("name", STORED_2["solutions"])
def test_a_stored_result_is_a_pytree_that_prints(name):
    stored = STORED_2["solutions"][name]
    assert repr(on_device(stored))
    assert jax.tree.structure(on_device(stored)) == jax.tree.structure(stored)


@pytest.mark.parametrize(
    "name", [pytest.param("hull", marks=pytest.mark.slow), "simplex", "perturbed"]
)
def test_a_stored_optimiser_state_gives_the_same_update(name):
    learner = {
        "hull": jc.online.projected_gradient(jc.domains.ConvexHull(ROWS), 0.1),
        "simplex": jc.online.mirror_descent(SIMPLEX, 0.1, divergence=jc.divergences.KL()),
        "perturbed": jc.online.frank_wolfe(SIMPLEX, 0.1, jax.random.PRNGKey(0)),
    }[name]
    params, state, expected = STORED_2["states"][name]
    np.testing.assert_allclose(learner.update(DIRECTION, state, params)[0], expected, atol=1e-5)


@pytest.mark.parametrize("name", STORED_2["models"])
def test_a_stored_model_gives_the_same_scores(name):
    scores = STORED_2["models"][name].decision_function(STORED_2["examples"])
    np.testing.assert_allclose(scores, STORED_2["scores"][name], atol=1e-5)


def test_the_other_stored_objects_work():
    others = on_device(STORED_2["others"])
    objectives, functions, (divergence, kernel, game, _, state, frame, network, embedding) = (
        others[:2],
        others[2:7],
        others[7:],
    )
    for objective in objectives:
        assert np.isfinite(objective(Y))
    for function in functions:
        assert np.isfinite(function.greedy(jnp.asarray(DIRECTION))).all()
    np.testing.assert_allclose(divergence.mirror(Y), jc.divergences.ItakuraSaito().mirror(Y))
    assert kernel.prepared(ROWS)(ROWS, ROWS).shape == (6, 6)
    assert np.isfinite(game.value)
    assert state.active.size == 2
    np.testing.assert_allclose(frame.leave(frame.enter(Y)), Y)
    np.testing.assert_allclose(network.slack(jnp.eye(2)), 0)
    np.testing.assert_allclose(embedding.lengths(), 1)
