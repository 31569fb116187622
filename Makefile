# Each target makes its virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench notebooks package

demo: $(VENV)/has-examples
	$(BIN)/python examples/quickstart.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# `make bench ROWS="batch-3 dense"` runs some rows alone.
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(ROWS)

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py $(ARGS)

package: $(VENV)/has-dev
	$(BIN)/python .ci/check_package.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
