# Every target sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
PLAIN := not slow and not exhaustive
MEETINGS := tests/solve/test_meetings.py
ON_ONE_DEVICE := $(PYTEST) --ignore $(MEETINGS)
CHECK_TYPES := --jaxtyping-packages=diffrax_splitting,beartype.beartype
ON_TWO_DEVICES := JAX_NUM_CPU_DEVICES=2 $(PYTEST) $(MEETINGS)

.PHONY: example test ci-test test-all quick-test lint docs benchmark

example: $(VENV)/.examples
	$(BIN)/python examples/cir.py

test: $(VENV)/.tests
	$(ON_ONE_DEVICE) -m "$(PLAIN)"

ci-test: $(VENV)/.tests
	$(ON_ONE_DEVICE) -m "slow and not exhaustive"
	$(ON_TWO_DEVICES) -m "not exhaustive"
	XLA_FLAGS= $(PYTEST) -m default_flags

test-all: $(VENV)/.tests
	$(ON_ONE_DEVICE)
	$(ON_TWO_DEVICES)
	XLA_FLAGS= $(PYTEST) -m default_flags

# The other targets compile with few optimisations. The stored values must hold without that.
quick-test: $(VENV)/.tests
	$(PYTEST) $(CHECK_TYPES) -m "quick and $(PLAIN)" --ignore tests/stored
	XLA_FLAGS= $(PYTEST) tests/stored
	$(ON_TWO_DEVICES) $(CHECK_TYPES) -m "not exhaustive"

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
