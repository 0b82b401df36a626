# Every target sets up its own virtual environment. PYTHON and JAX choose the versions.
PYTHON ?= python3
JAX ?= jax
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench bench-scaling bench-derivatives bench-large cutest reference

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(JAX)" --editable .
	touch $@

# sif2jax holds the CUTEst problems; its declared dependencies are its own test tools.
$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install --quiet "$(JAX)" --editable ".[dev]" beartype
	$(BIN)/pip install --quiet --no-deps sif2jax==0.0.8
	touch $@

$(VENV)/.bench: $(VENV)/.core
	$(BIN)/pip install --quiet "$(JAX)" --editable ".[bench]"
	touch $@

demo: $(VENV)/.core
	$(BIN)/python examples/savings.py

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet -m "not slow"

test-all: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.throughput

bench-scaling bench-derivatives bench-large: bench-%: $(VENV)/.core
	$(BIN)/python -m benchmarks.$*

cutest: $(VENV)/.dev
	$(BIN)/python -m benchmarks.cutest $(ARGS)

reference: $(VENV)/.dev
	$(BIN)/python docs/reference.py
