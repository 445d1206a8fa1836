PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
# Without bytecode, every process that the tests start spends seconds on its imports.
unexport PYTHONDONTWRITEBYTECODE
# The workers of the tests fill the cores, on which further threads of BLAS would only spin.
test test-slow test-exhaustive: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo device-check test test-slow test-exhaustive test-oldest test-newest pictures lint docs experiments bench

demo: .venv/.core
	$(BIN)/gcvax demo

device-check: .venv/.core
	$(BIN)/python -m experiments.device_check

test: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m "slow and not exhaustive"

test-exhaustive: .venv/.test
	$(BIN)/pytest -n auto --maxprocesses 4 -m exhaustive

pictures: .venv/.experiments
	$(BIN)/python -m experiments.pictures

test-oldest:
	.ci/core 3.12 lowest

test-newest:
	.ci/core 3.13

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	$(BIN)/mkdocs build --strict --quiet

experiments: .venv/.experiments
	for config in configs/*.toml; do $(BIN)/gcvax run $$config --set device=$(DEVICE) --overwrite || exit 1; done

bench: .venv/.bench
	$(BIN)/python -m experiments.benchmark --device $(DEVICE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
