"""MkDocs hooks that add what lives outside docs/: the README, the notebooks and the docstrings."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MODULES = re.findall(
    r"^## (jaxcara\S*)", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE
)


def on_config(config):
    title = lambda path: json.loads(path.read_text())["cells"][0]["source"][0].strip("# \n")
    notebooks = [{title(path): f"notebooks/{path.name}"} for path in NOTEBOOKS]
    modules = [{name: f"api/{name}.md"} for name in MODULES]
    config.nav[3:3] = [{"Notebooks": notebooks}, {"Reference": ["reference.md", *modules]}]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    readme = readme.replace("](notebooks)", f"](notebooks/{NOTEBOOKS[0].name})")
    pages = {"index.md": readme} | {f"api/{name}.md": f"# {name}\n\n::: {name}" for name in MODULES}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in [ROOT / "LICENSE", *(ROOT / "examples").glob("*.py")]:
        files.append(File.generated(config, str(path.relative_to(ROOT)), abs_src_path=str(path)))
    for path in NOTEBOOKS:
        # The notebooks are stored without pictures. Their test leaves copies that have them.
        executed = ROOT / "build" / "notebooks" / path.name
        is_current = executed.exists() and executed.stat().st_mtime > path.stat().st_mtime
        source = executed if is_current else path
        place = f"notebooks/{path.name}", str(source.parents[1]), config.site_dir
        files.append(File(*place, config.use_directory_urls))


on_files.mkdocs_priority = 50  # before the plugin that turns notebooks into pages


def on_page_markdown(markdown, page, config, files):
    """In the repository, a link to a notebook or an example leaves docs/."""
    return markdown.replace("](../", "](")
