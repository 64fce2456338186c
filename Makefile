# Each target sets up its own virtual environment on first use.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-spark lint benchmarks
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-package
	$(BIN)/warrantyglm demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto -m slow

test-spark: $(VENV)/.has-test $(VENV)/.has-spark
	$(BIN)/python -m pytest -m spark

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.has-benchmarks
	set -e; for script in benchmarks/speed_*.py; do $(BIN)/python $$script; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
