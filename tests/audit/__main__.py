"""Prints a line of JSON for each family of a module, or for those that are named."""

import importlib
import json
import sys

from tests.audit.family import run

families = importlib.import_module(f"tests.audit.{sys.argv[1]}").FAMILIES
for name in sys.argv[2:] or families:
    print(json.dumps([name, run(families[name])]), flush=True)
