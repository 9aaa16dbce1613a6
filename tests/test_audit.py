"""With default options, in float32, awkward data gets the right answer and gradient."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.audit import FAMILIES
from tests.support import with_slow


@pytest.mark.parametrize("name", with_slow(FAMILIES, "deviations", "softmax", "birkhoff"))
def test_answers_and_gradients_are_right_with_optimisations_on(name):
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    command, root = [sys.executable, "-m", "tests.audit", name], Path(__file__).parents[1]
    run = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for kind, rows in json.loads(run.stdout).items():
        for status, fit_error, slope_error in rows:
            assert status == "SUCCESS", kind
            assert fit_error < 1e-2, kind
            assert slope_error < 5e-2, kind
