# Each target sets up what it needs in $(VENV). PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PAPERS := fan_2014 rifhat_2013 cai_2013 zhao_2014 fan_2012

.PHONY: demo test test-slow validate lint docs guides papers papers-quick benchmark gpu-check gpu-run

demo: $(VENV)/.with-test
	$(BIN)/jaxepi run examples/boarding-school.toml --out results/demo

test: $(VENV)/.with-test
	$(BIN)/pytest -n 2

test-slow: $(VENV)/.with-test $(VENV)/.with-docs
	$(BIN)/pytest -n 2 -m "slow and not validate"

# Each file that passes leaves a stamp, so a second run goes on where the first one stopped.
PART ?= tests
VALIDATED := $(VENV)/validated
validate: $(VENV)/.with-test
	files=$$($(BIN)/pytest -m validate --collect-only -qq $(PART)) || { echo "$$files"; exit 1; }; \
	$(MAKE) --jobs 2 --keep-going --output-sync --no-print-directory \
		$$(echo "$$files" | sed -n 's|^\(tests/.*\.py\): .*|$(VALIDATED)/\1|p')

$(VALIDATED)/%: % $(shell find jaxepi examples tests -type f ! -name 'test_*' ! -name '*.pyc')
	XLA_FLAGS= $(BIN)/pytest --quiet --durations=3 -m validate $<
	@mkdir -p $(@D) && touch $@

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports
	$(BIN)/python tests/released/api.py

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

guides: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/hooks/run_guides.py notebooks/*.ipynb

papers: $(VENV)/.with-test
	printf '%s\n' $(PAPERS) | xargs -P 2 -I {} $(BIN)/python -m experiments.papers.{} --out docs/theorems
	$(BIN)/python -m experiments.papers.theorems --out docs/theorems

papers-quick: $(VENV)/.with-test
	printf '%s\n' $(PAPERS) | xargs -P 2 -I {} $(BIN)/python -m experiments.papers.{} --quick > /dev/null

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m experiments.benchmarks.commands $(if $(DATA),--data $(DATA))
	$(BIN)/python -m experiments.benchmarks.yardsticks
	$(BIN)/python -m experiments.benchmarks.speed
	$(BIN)/python -m experiments.benchmarks.thresholds
	$(BIN)/python -m experiments.benchmarks.scaling
	$(BIN)/python -m experiments.benchmarks.structured
	$(if $(DATA),$(BIN)/python -m experiments.benchmarks.pypomp_dacca $(DATA))
	$(if $(DATA),$(BIN)/python -m experiments.benchmarks.counts $(DATA))

# JAX's CUDA plugin takes 6 GB, so it gets an environment of its own.
gpu-check:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.with-cuda
	$(VENV)-cuda/bin/python -m experiments.gpu.check

gpu-run:
	$(MAKE) VENV=$(VENV)-cuda $(VENV)-cuda/.with-cuda
	$(VENV)-cuda/bin/python -m experiments.gpu.run

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
