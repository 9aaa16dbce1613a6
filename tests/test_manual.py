"""The notebooks, the code in the manual, and the reference that is made from docstrings."""

import re
from pathlib import Path

import jax
import matplotlib
import nbclient
import nbformat
import pytest

from docs import make_reference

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


def test_the_reference_is_up_to_date():
    files = [make_reference.INDEX, *(ROOT / "docs" / "reference").iterdir()]
    written = {path: path.read_text() for path in files}
    assert written == make_reference.pages(), "Run `make reference`."
