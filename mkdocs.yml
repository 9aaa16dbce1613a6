site_name: jaxcara
site_description: Sparse convex optimisation over polytopes, in JAX
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
  !examples/*.py
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_requirejs: false, cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warnings: false
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

# docs/hooks.py adds the notebooks and the modules' pages.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - training.md
      - constraints.md
      - blocks.md
      - low_rank.md
      - selection.md
      - derivatives.md
      - failures.md
      - limits.md
  - Background:
      - extending.md
      - architecture.md
      - benchmarks.md
      - papers.md
      - glossary.md
