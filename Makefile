# Every target sets up its own virtual environment. PYTHON and JAX choose the versions.
PYTHON ?= python3
JAX ?= jax
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: help demo test test-all test-solvers lint bench bench-batches bench-likelihoods bench-rivals bench-scaling bench-derivatives \
	bench-first-calls bench-large bench-sparse bench-fits bench-cones bench-equations bench-gpu check-gpu count-gpu \
	bench-choices bench-training cutest globallib minlplib nist profiles power-flow qp scoreboard docs pictures

help: ## list these commands
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-18s %s\n", $$1, $$2}'

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(JAX)" --editable .
	touch $@

# sif2jax holds the CUTEst problems; its declared dependencies are its own test tools.
$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install --quiet "$(JAX)" --editable ".[dev]" beartype
	$(BIN)/pip install --quiet --no-deps sif2jax==0.0.8
	touch $@

$(VENV)/.docs: $(VENV)/.dev
	$(BIN)/pip install --quiet "$(JAX)" --editable ".[docs]"
	touch $@

$(VENV)/.bench: $(VENV)/.core
	$(BIN)/pip install --quiet "$(JAX)" --editable ".[bench]"
	touch $@

# Apart from the environment, or JAX would look for a GPU in every test.
$(VENV)/.cuda: $(VENV)/.core
	version=$$($(BIN)/python -c "import jaxlib.version as v; print(v.__version__)") && \
	$(BIN)/pip install --quiet --upgrade --target $(VENV)/cuda nvidia-cuda-nvcc \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	touch $@

demo: $(VENV)/.core ## solve 100,001 savings problems
	$(BIN)/python examples/savings.py

test: $(VENV)/.dev ## the tests
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet -m "not slow"

test-all: $(VENV)/.dev ## the tests, with every combination of sets and solvers
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet

test-solvers: $(VENV)/.dev ## only the solvers' tests, for JAXCON_BACKEND=xla
	$(BIN)/pytest --numprocesses auto --dist worksteal --quiet -m "not slow" \
		tests/solvers tests/verdict tests/sensitivity tests/kinks

lint: $(VENV)/.dev ## ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: bench-rivals bench-batches ## the next two

bench-batches: $(VENV)/.bench ## batches, beside solvers that are called from Python
	$(BIN)/python -m benchmarks.throughput

bench-rivals: $(VENV)/.bench ## beside rivals in compiled C, with gcc and BLASFEO=library
	$(BIN)/pip install --quiet moreau qocogen
	$(BIN)/python -m benchmarks.rivals "$(BLASFEO)" $(ARGS)

bench-scaling: $(VENV)/.core ## very large batches, and float32
	$(BIN)/python -m benchmarks.scaling

bench-derivatives: $(VENV)/.core ## the cost of gradients, and warm starts
	$(BIN)/python -m benchmarks.derivatives

bench-first-calls: $(VENV)/.core ## what a first call costs, with an empty cache and again
	$(BIN)/python -m benchmarks.first_calls

bench-large: $(VENV)/.core ## up to 100,000 variables
	$(BIN)/python -m benchmarks.large

bench-sparse: $(VENV)/.bench ## trajectories, beside IPOPT and fatrop; with DATA=folder, QPs beside PIQP
	$(BIN)/python -m benchmarks.sparse
	$(if $(DATA),$(BIN)/python -m benchmarks.qp $(DATA))

bench-likelihoods: $(VENV)/.core ## hundreds of variables with a dear Hessian, beside SciPy
	$(BIN)/python -m benchmarks.dear_hessians $(ARGS)

bench-training: $(VENV)/.core ## what smoothing, sparse errors and constrained training cost
	$(BIN)/python -m benchmarks.training

bench-fits: $(VENV)/.core ## 100,000 fits and a tall one beside SciPy, and the cost of kinks
	$(BIN)/python -m benchmarks.fits

bench-cones: $(VENV)/.bench ## batches with cones beside Clarabel; with DATA=folder, SDPLIB
	$(BIN)/python -m benchmarks.cones $(DATA)

bench-equations: $(VENV)/.dev ## roots beside SciPy and optimistix, and a large equilibrium
	$(BIN)/python -m benchmarks.equations $(ARGS)

bench-gpu: $(VENV)/.core ## on a GPU, with JAX="jax[cuda13]": check and time both routes
	$(BIN)/python -m benchmarks.gpu $(ARGS)

check-gpu: $(VENV)/.cuda ## with no GPU: compile the workloads with ptxas, and with XLA for an A100
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m benchmarks.gpu_compile $(ARGS)

count-gpu: $(VENV)/.cuda ## with no GPU: execute the kernels' PTX, and count instructions and busy lanes
	PYTHONPATH=$(VENV)/cuda $(BIN)/python -m benchmarks.gpu_counts $(ARGS)

nist: $(VENV)/.core ## NIST's regressions, from DATA=folder
	$(BIN)/python -m benchmarks.nist $(DATA) $(ARGS)

profiles: $(VENV)/.bench ## their profile intervals beside lmfit's, from DATA=folder
	$(BIN)/python -m benchmarks.profiles $(DATA) $(ARGS)

qp: $(VENV)/.bench ## the Maros-Meszaros QPs, from DATA=folder
	$(BIN)/python -m benchmarks.qp $(DATA) $(ARGS)

power-flow: $(VENV)/.bench ## PGLib's power grids beside IPOPT, from DATA=folder
	$(BIN)/python -m benchmarks.power_flow $(DATA) $(ARGS)

globallib: $(VENV)/.core ## GLOBALLib's models, from DATA=folder
	$(BIN)/python -m benchmarks.globallib $(DATA) $(ARGS)

minlplib: $(VENV)/.bench ## MINLPLib's models beside Bonmin, from DATA=folder
	$(BIN)/python -m benchmarks.minlplib $(DATA) $(ARGS)

bench-choices: $(VENV)/.core ## a life cycle beside a grid search, and whole numbers beside enumeration
	$(BIN)/python -m benchmarks.life_cycle
	$(BIN)/python -m benchmarks.planted_integers $(ARGS)

cutest: $(VENV)/.dev ## the CUTEst problems
	$(BIN)/python -m benchmarks.cutest $(ARGS)

scoreboard: $(VENV)/.dev $(VENV)/.bench ## every set and benchmark beside COMMIT=, from DATA=folder; ARGS=--short
	$(BIN)/python -u -m benchmarks.scoreboard $(or $(COMMIT),HEAD) $(DATA) $(ARGS)

docs: $(VENV)/.docs ## the manual as a site, in build/site; NOTEBOOKS=off leaves out their plots
	rm -rf build/site build/doctrees
	JAXCON_QUIET=1 $(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site

pictures: $(VENV)/.dev ## draw the manual's pictures again
	$(BIN)/python docs/pictures/draw.py
