PYTHON ?= python3
BIN := .venv/bin
# ARGS may also begin with a recipe.
RECIPE ?= $(if $(filter-out -%,$(firstword $(ARGS))),,blind-32x16)

.PHONY: train test test-lowest lint docs speed

train: .venv/.runtime
	$(BIN)/python train.py $(RECIPE) $(ARGS)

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

docs: .venv-docs/.ready
	NO_MKDOCS_2_WARNING=1 .venv-docs/bin/python -m mkdocs build $(ARGS)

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

# The site is built without importing the package, so this has the docs extra alone, and no PyTorch.
.venv-docs/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -c "import tomllib; project = tomllib.load(open('$<', 'rb'))['project']; \
		print(*project['optional-dependencies']['docs'], sep='\n')" > $(@D)/requirements.txt
	$(@D)/bin/python -m pip install --no-compile -c constraints.txt -r $(@D)/requirements.txt
	touch $@

.venv-lowest/.ready: EXTRAS := sigmf,matlab
.venv-lowest-sionna/.ready: EXTRAS := sionna
.venv-%/.ready: pyproject.toml constraints-%.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install -c constraints-$*.txt -e ".[$(EXTRAS)]" pytest hypothesis "setuptools>=77"
	touch $@
