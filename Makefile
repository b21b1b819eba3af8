PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
BENCHMARKS := layer combining learned_steps shipped_steps chebyshev motion_blur restoration real_footage handheld pipeline loader baseline solvers auto_step memory scaling

# The tests that lean on other packages, and so run with several versions of them.
# The two ignored folders test our own numerics, which `make test` covers.
OUTWARD := tests/media tests/data tests/jobs tests/cli tests/lightning tests/test_deepinv.py \
	--ignore tests/jobs/analysis --ignore tests/jobs/restore
OLDEST ?= 3.11
NEWEST ?= $(shell $(PYTHON) .ci/newest_python.py)

.PHONY: demo test test-slow test-versions test-newest test-oldest env-newest env-oldest bench docs notebooks

demo: $(VENV)/.installed
	$(BIN)/torch-fsd demo --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-versions: test-newest test-oldest

test-newest test-oldest: test-%: env-%
	$(VENV)-$*/bin/pytest -q -n 2 --dist worksteal -m "not slow" $(OUTWARD)

env-newest: $(BIN)/uv
	$(call environment,newest,$(NEWEST),highest)

env-oldest: $(BIN)/uv
	$(call environment,oldest,$(OLDEST),lowest-direct)

define environment
	$(BIN)/uv venv --quiet --clear --python $(2) $(VENV)-$(1)
	$(BIN)/uv pip install --python $(VENV)-$(1) --resolution $(3) --quiet -e ".[test]"
endef

bench: $(VENV)/.installed-dev
	set -e; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py --device $(DEVICE); done

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV). The first time, PyTorch takes some minutes and several GB."
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV), with the tools for development. That can take some minutes."
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed
