PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest

# The tests start many processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
# Two test processes already use both cores of a small machine.
test test-bounds test-oldest: export OMP_NUM_THREADS = 1

.PHONY: demo test test-bounds test-oldest test-install test-qgis hooks lint docs bench

demo: $(VENV)/.installed
	$(BIN)/sarcd demo

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile --durations 15

# Bounds checking needs a cache of its own.
test-bounds: $(VENV)/.installed-dev
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(abspath $(VENV))/boundscheck $(BIN)/pytest -q -n 2 -m kernel

# ONLY is passed to pytest: make test-oldest ONLY=tests/geo
test-oldest: $(OLDEST)/.installed-oldest
	$(OLDEST)/bin/pytest -q -n 2 --dist loadfile $(ONLY)

test-install:
	PYTHON=$(PYTHON) bash tools/try_installs.sh

# Needs Debian's python3-qgis. The pictures stay in build/qgis.
test-qgis: $(VENV)/.installed-dev
	mkdir -p build
	SARCD_SERVICES=qgis $(BIN)/pytest -q tests/view/test_qgis.py --basetemp build/qgis

hooks: $(VENV)/.installed-dev
	$(BIN)/pre-commit install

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

# aiobotocore names the boto3 that suits it, which spares pip from trying hundreds for moto.
$(OLDEST)/.installed-oldest: pyproject.toml tools/oldest.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python tools/oldest.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install -q --no-compile -r $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install -q --no-compile -c $(OLDEST)/pins.txt \
		-e ".[test]" "aiobotocore[boto3]"
	touch $@
