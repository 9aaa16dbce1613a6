"""Objects that release 0.1.0 pickled, with their arrays converted to NumPy, still work."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxcara as jc
from tests.test_inputs import TABLE

STORED = pickle.loads(Path(__file__).with_name("stored_0_1_0.pickle").read_bytes())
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
