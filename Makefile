# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK ?= quick and not repeat and not slow

.PHONY: example test repeat-test quick-test lint docs benchmark

example: $(VENV)/.examples
	$(BIN)/python examples/cir.py

test: $(VENV)/.tests
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not repeat and not slow"

repeat-test: $(VENV)/.tests
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "repeat or slow"

quick-test: $(VENV)/.tests
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "$(QUICK)"

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
