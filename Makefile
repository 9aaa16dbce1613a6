# Every target installs what it needs into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-oldest test-newest test-clang lint sanitize bench docs clean

demo: $(VENV)/examples.stamp
	$(BIN)/python examples/digits.py

test: $(VENV)/test.stamp
	$(BIN)/python -m pytest -q -n auto --dist loadfile -m "not slow"

test-slow: $(VENV)/test.stamp
	$(BIN)/python -m pytest -q -n auto --dist worksteal -m slow

# These three work in a copy of the project, with a venv of its own. TESTS picks a slice, NEEDS says
# what it must install, and CXX picks the compiler.
OTHER ?= build/other
OTHER_PYTHON ?= python3.13
NEEDS ?= .[test]
TESTS ?= -m "not slow"
SOURCES = LICENSE MANIFEST.in README.md conftest.py pyproject.toml setup.py benchmarks docs examples jaxcara kernels notebooks tests

test-oldest: JAX = jax==0.7.2 jaxlib==0.7.2
test-newest: JAX = --upgrade jax jaxlib
test-oldest test-newest: $(OTHER)/built.stamp
	tar -c --exclude '_kernels.*' $(SOURCES) | tar -x -C $(OTHER)
	cd $(OTHER) && .venv/bin/python -m pip install --quiet $(JAX) && \
	CI=1 .venv/bin/python -m pytest -q -n auto --dist loadfile $(TESTS)

test-clang:
	CC=clang CXX=clang++ $(MAKE) test-newest OTHER=build/clang TESTS="-k native"

$(OTHER)/built.stamp: pyproject.toml setup.py $(wildcard kernels/*)
	mkdir -p $(OTHER) && tar -c --exclude '_kernels.*' $(SOURCES) | tar -x -C $(OTHER)
	cd $(OTHER) && $(OTHER_PYTHON) -m venv .venv && .venv/bin/python -m pip install --quiet --editable $(NEEDS)
	touch $@

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/bench.stamp
	$(BIN)/python -m benchmarks

# The site goes into build/site. It shows the notebooks' pictures if `make test-slow` has run them.
docs: $(VENV)/docs.stamp
	$(BIN)/mkdocs build

# The sanitised library goes into a copy of the package, which leaves the installed one alone.
SANITIZE = -fsanitize=address,undefined -fno-sanitize-recover=undefined
sanitize: $(VENV)/test.stamp
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r examples jaxcara kernels tests conftest.py pyproject.toml build/sanitize
	cd build/sanitize && rm -f jaxcara/primitives/_kernels.* && \
	$(CXX) -std=c++17 -O1 -g -shared -fPIC -fopenmp-simd $(SANITIZE) kernels/*.cc -o jaxcara/primitives/_kernels.so \
		-isystem "$$($(abspath $(BIN))/python -c 'import jax; print(jax.ffi.include_dir())')" && \
	CI=1 ASAN_OPTIONS=detect_leaks=0 LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -q -s -k 'native and not derivatives and not every_rank' tests/test_primitives.py tests/test_exact_projections.py \
		tests/test_transport.py tests/test_decompositions.py tests/test_polyhedron.py \
		tests/test_quadratic_programs.py tests/test_flows.py tests/test_completion.py tests/test_long_rows.py \
		tests/test_maximisation.py

clean:
	rm -rf $(VENV) build out jaxcara.egg-info jaxcara/primitives/_kernels.*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stamp's name is the extra to install.
$(VENV)/%.stamp: pyproject.toml setup.py $(wildcard kernels/*) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
