PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start many processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
# Two test processes already use both cores of a small machine.
test: export OMP_NUM_THREADS = 1

.PHONY: demo test lint docs bench

demo: $(VENV)/.installed
	$(BIN)/sarcd demo

# The second run repeats the kernel tests with bounds checking, which needs a cache of its own.
test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile --durations 15
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(abspath $(VENV))/boundscheck $(BIN)/pytest -q -n 2 -m kernel

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

# ONLY names kinds, scripts or parts: make bench ONLY="accuracy breaks.reading"
bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# Most of torch and the rest is never imported, so compiling it all would only cost time.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[dev]"
	touch $@

$(VENV)/.installed-bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[bench]"
	touch $@
