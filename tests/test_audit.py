"""With default options, in float32, everything public gets the right answer and gradient."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcara as jc
from tests.audit import divergences, kernels, learners, losses, sets, solvers

MODULES = {
    module.__name__.rpartition(".")[2]: module
    for module in (divergences, kernels, learners, losses, sets, solvers)
}
# The bounds on the relative errors of a result and of its gradient.
WELL_SCALED, AWKWARD = (5e-6, 2e-4), (5e-4, 3e-3)
LOOSER = {
    "1e8": (5e-6, 5e-2),  # The weights span more than float32's digits.
    "reversal": (5e-4, 5e-2),  # A plan within e⁻¹⁰⁰ of a vertex hardly determines its potentials.
}


def test_every_public_domain_divergence_loss_and_learner_has_a_reference():
    classes = lambda module, base: {
        name
        for name in module.__all__
        if inspect.isclass(value := getattr(module, name)) and issubclass(value, base)
    }
    public = classes(jc.domains, jc.Domain) | classes(jc.divergences, jc.divergences.Divergence)
    public |= {*jc.losses.__all__, *jc.online.__all__}
    named = {
        word for module in MODULES.values() for name in module.FAMILIES for word in name.split()
    }
    assert public - named == {"Domain", "CompactDomain", "Divergence"}


@pytest.mark.slow
@pytest.mark.parametrize("route", ["native", "xla"])
@pytest.mark.parametrize("module", MODULES)
def test_answers_and_gradients_are_right_with_optimisations_on(module, route):
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    environment |= {"JAXCARA_NATIVE": "0"} if route == "xla" else {}
    command, root = [sys.executable, "-m", "tests.audit", module], Path(__file__).parents[1]
    run = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for name, kinds in map(json.loads, run.stdout.splitlines()):
        assert kinds.pop("NaN")[0][0] == "INVALID_INPUT", name
        assert any(row[2] is not None for row in kinds["plain"]), name  # Not all are at kinks.
        for kind, rows in kinds.items():
            usual = WELL_SCALED if kind == "plain" else AWKWARD
            bounds = LOOSER.get(name) or LOOSER.get(kind) or usual
            for status, error, gradient_error in rows:
                assert status == "SUCCESS", (name, kind)
                assert error < bounds[0], (name, kind)
                assert gradient_error is None or gradient_error < bounds[1], (name, kind)
