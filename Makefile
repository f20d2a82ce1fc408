PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile
# Two test processes fill two cores, so a library's own threads would only wait for each other.
ONE_THREAD := OPENBLAS_NUM_THREADS=1

.PHONY: setup demo test test-long test-slow test-quick test-oldest test-newest lint docs notebook bench bench-accelerator

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

demo: setup
	$(BIN)/jaxenc demo --out out/demo

test: setup
	$(ONE_THREAD) $(PYTEST)

test-long: $(VENV)/.docs
	$(ONE_THREAD) $(PYTEST) -m "long and not slow"

test-slow: $(VENV)/.docs
	$(ONE_THREAD) $(PYTEST) -m slow

test-quick: setup
	$(ONE_THREAD) $(PYTEST) -m "quick and not slow"

# Every requirement at its lower bound, which needs Python 3.11; and every one at its latest release.
test-oldest test-newest: test-%:
	$(PYTHON) -m venv --clear .venv-$*
	$(if $(filter oldest,$*),$(PYTHON) .ci/oldest.py,true) > .venv-$*/constraints.txt
	.venv-$*/bin/python -m pip install --quiet --no-compile --constraint .venv-$*/constraints.txt --editable ".[test]"
	$(ONE_THREAD) .venv-$*/bin/pytest -q -n 2 --dist loadfile -m "quick and not slow"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, a broken link among them, fails the build.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/site
	@echo "Open out/site/index.html"

notebook: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace docs/research.ipynb

# The peers get an environment of their own. Pass options as in: make bench ARGS="--oregon oregon.csv"
bench: .venv-bench/.installed
	.venv-bench/bin/python experiments/benchmarks/run.py $(ARGS)

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable ".[bench]"
	touch $@

# For a machine with an NVIDIA GPU.
bench-accelerator:
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable ".[cuda]"
	.venv-cuda/bin/python experiments/accelerator.py --measure $(ARGS)
