PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: setup demo test test-quick test-slow lint bench

setup: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/jaxenc demo --out out/demo

test: setup
	$(BIN)/pytest -q -n 2 --dist loadfile

test-quick: setup
	$(BIN)/pytest -q -n 2 --dist loadfile -m "quick and not slow"

test-slow: setup
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers get an environment of their own. Pass options as in: make bench ARGS="--oregon oregon.csv"
bench: .venv-bench/.installed
	.venv-bench/bin/python experiments/benchmarks/run.py $(ARGS)

.venv-bench/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable ".[bench]"
	touch $@
