PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test test-lowest lint speed

train: .venv/.runtime
	$(BIN)/python train.py $(ARGS)

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 $(ARGS)

# Sionna needs newer packages than our floors, so its own floor gets a second environment.
test-lowest: .venv-lowest/.ready .venv-lowest-sionna/.ready
	OMP_NUM_THREADS=1 .venv-lowest/bin/python -m pytest $(ARGS)
	OMP_NUM_THREADS=1 .venv-lowest-sionna/bin/python -m pytest -k "sionna or coded"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

speed: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/.runtime

.venv-lowest/.ready: EXTRAS := sigmf,matlab
.venv-lowest-sionna/.ready: EXTRAS := sionna
.venv-%/.ready: pyproject.toml constraints-%.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install -c constraints-$*.txt -e ".[$(EXTRAS)]" pytest hypothesis "setuptools>=77"
	touch $@
