"""The notebooks, the code in the manual, and the list of public names."""

import doctest
import re
from pathlib import Path

import jax
import matplotlib
import nbclient
import nbformat
import pytest

from tests.public import public_callables, public_modules

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    (ROOT / "build" / "notebooks").mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, ROOT / "build" / "notebooks" / path.name)  # for `make docs`


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_pages_code_runs_and_what_it_names_exists(path):
    matplotlib.use("agg")
    text, names = path.read_text(), {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, names)
    tests = "".join(file.read_text() for file in (ROOT / "tests").glob("*.py"))
    assert not [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests]
    assert not [
        link for link in re.findall(r"\]\(([\w./]+)", text) if not (path.parent / link).exists()
    ]


def test_the_tutorial_shows_its_true_outputs():
    flags, path = doctest.NORMALIZE_WHITESPACE, str(ROOT / "docs" / "tutorial.md")
    results = doctest.testfile(path, module_relative=False, optionflags=flags, encoding="utf-8")
    assert results.attempted > results.failed == 0


def test_the_reference_lists_every_public_name():
    sections = (ROOT / "docs" / "reference.md").read_text().split("\n## ")[1:]
    listed = {text.split()[0]: re.findall(r"^\| `(\w+)`", text, re.MULTILINE) for text in sections}
    names = lambda module: [name for name, _ in public_callables(module)]
    assert listed == {module.__name__: names(module) for module in public_modules()}
