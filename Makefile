# Every target installs what it needs into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench clean

demo: $(VENV)/examples.stamp
	$(BIN)/python examples/digits.py

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -q -n auto --dist loadfile

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build out jaxcara.egg-info jaxcara/primitives/_kernels.*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stamp's name is the extra to install.
$(VENV)/%.stamp: pyproject.toml setup.py $(wildcard kernels/*) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
