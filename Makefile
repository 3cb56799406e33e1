PYTHON ?= python3
PYTHON_VERSION := $(shell cat .python-version)
VENV := .venv
BIN := $(VENV)/bin
# uv creates the environments, and downloads a missing interpreter. If uv is not on the PATH, it is
# installed into an environment of its own.
UV := $(or $(shell command -v uv),.venv-uv/bin/uv)
# One BLAS thread for each test process, as they already fill the cores.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo install test test-slow test-gpu test-torch test-latest lint docs bench

demo: install
	$(BIN)/python examples/fourier_transform.py

install: $(VENV)/.installed

# The bytecode is for the many tests that start `khk`, in case PYTHONDONTWRITEBYTECODE is set.
test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q khk_compile adapters
	$(PYTEST) -m 'not slow and not torch and not gpu'

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow

test-gpu: $(VENV)/.has-gpu
	$(BIN)/python -m pytest -q -m gpu tests/optimize

test-torch: $(VENV)/.has-torch
	$(BIN)/python -m pytest -q -m torch tests

# Python 3.15 has no cirq-google, so it gets the latest Cirq.
test-latest:
	$(MAKE) VENV=.venv-latest PYTHON_VERSION=3.15 .venv-latest/.has-test
	OMP_NUM_THREADS=1 .venv-latest/bin/python -m pytest -q tests/libraries tests/test_stored_dags.py

docs: $(VENV)/.has-docs
	$(BIN)/pdoc --docformat google --no-show-source --output-directory build/reference \
	    khk_compile '!khk_compile\.passes\.' khk_cirq khk_pennylane khk_qiskit

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# An environment of its own, so that the peers' requirements do not constrain the tested releases.
bench:
	$(MAKE) VENV=.venv-bench .venv-bench/.has-bench
	.venv-bench/bin/python -m compileall -q khk_compile adapters
	.venv-bench/bin/khk warm
	.venv-bench/bin/python -m benchmarks $(ONLY)

# Outside the checkout, since pyenv's python3 fails if .python-version names a version that it lacks.
.venv-uv/bin/uv:
	cd / && $(PYTHON) -m venv "$(CURDIR)/.venv-uv"
	.venv-uv/bin/python -m pip install --quiet uv

# Only pure Python is built from source, so that no compiler is needed. Without bytecode, each new
# process would compile the libraries again wherever PYTHONDONTWRITEBYTECODE is set.
INSTALL = $(UV) pip install --quiet --python $(VENV) --compile-bytecode --only-binary :all: \
    --no-binary khk-compile --no-binary stimcirq --editable '.[all]'

$(VENV)/.installed: pyproject.toml .python-version | $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON_VERSION) $(VENV)
	$(INSTALL)
	touch $@

# The stamp .has-NAME says that the dependency group NAME of pyproject.toml is installed.
$(VENV)/.has-%: $(VENV)/.installed
	$(INSTALL) --group $*
	touch $@
