# Each target makes its virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lowest lint bench notebooks package

demo: $(VENV)/has-examples
	$(BIN)/python examples/quickstart.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The quick tests of the code that calls NumPy, SciPy and PyAMG, on their oldest allowed versions.
LOWEST_TESTS := tests/linear/host tests/linear/solvers tests/structure tests/external tests/base

lowest: .venv-lowest/has-lowest
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(LOWEST_TESTS) $(ARGS)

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

.venv-lowest/has-lowest: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/lowest_versions.py > $(@D)/constraints.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/constraints.txt --editable ".[test]"
	@touch $@
