PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The oldest and the newest Python that are tested. PYENV_VERSION lets pyenv find them, and is harmless without it.
OLDEST_PYTHON ?= PYENV_VERSION=3.11 python3.11
NEWEST_PYTHON ?= PYENV_VERSION=3.13 python3.13
# A few minutes of tests that reach every layer, command and dependency.
QUICK := tests/test_layers.py tests/released tests/numerics tests/model/test_problem.py \
	tests/model/test_black_box.py tests/model/test_outer_state.py \
	tests/methods/test_form.py tests/methods/test_subset.py \
	tests/methods/test_arguments.py tests/systems/test_bivariate.py tests/systems/test_structure.py \
	tests/optimize/test_searches.py tests/optimize/test_design.py tests/fuzzy/test_numbers.py \
	tests/pipelines/test_burst.py tests/pipelines/planning/test_exact.py tests/files tests/test_plots.py \
	tests/cli/test_guards.py tests/cli/test_dig_plan_example.py "tests/test_docs.py::test_the_code_runs[README.md]"

.PHONY: demo test test-versions test-lowest test-newest lint bench gpu-check clean

demo: $(VENV)/.dev
	$(BIN)/jaxrel example inspection --out demo

# Two workers fill two cores, so NumPy's own threads would only wait for each other. glibc keeps the memory that the
# compiler frees, since taking it from the system again is slow.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 MALLOC_TOP_PAD_=67108864 MALLOC_TRIM_THRESHOLD_=1073741824 $(BIN)/python -m pytest -n 2 --dist worksteal -q

test-versions: test-lowest test-newest

# Old libraries use what their own newer dependencies have deprecated.
test-lowest: .venv-lowest/.dev
	.venv-lowest/bin/python -m pytest -q -W ignore::DeprecationWarning $(QUICK)

# It upgrades each time, since the newest versions change while this project does not.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	.venv-newest/bin/python -m pytest -q $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks --out benchmark-results

# Compiles for an A100, and needs no card. ONLY=form keeps the rows of that name.
gpu-check: .venv-gpu/.compiler
	.venv-gpu/bin/python -m benchmarks.gpu --only "$(ONLY)"

clean:
	rm -rf $(VENV) .venv-lowest .venv-newest .venv-gpu demo benchmark-results

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@

.venv-lowest/.dev: pyproject.toml
	$(OLDEST_PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python tools/lowest_versions.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[dev]"
	touch $@

# The CUDA plugin must have the version of jaxlib. JAX finds ptxas in nvidia-cuda-nvcc by itself.
.venv-gpu/.compiler: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable .
	version=$$(.venv-gpu/bin/python -c "import jaxlib; print(jaxlib.__version__)") && \
	.venv-gpu/bin/python -m pip install --quiet jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version "nvidia-cuda-nvcc>=13,<14"
	touch $@
