PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-opencl test-slow lint bench docs serve-docs pictures

demo: $(VENV)/.has-core
	$(BIN)/jaxwave demo --force

# Work stealing keeps neighbouring tests together, so that they share what they compile.
test: $(VENV)/.has-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-opencl: $(VENV)/.has-dev
	$(BIN)/pytest -m kernels -n auto --maxprocesses 4 --dist worksteal

test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -m slow -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

# A browser lets the search work only on pages that are served.
serve-docs: $(VENV)/.has-docs
	$(BIN)/mkdocs serve

# All pages and notebooks, or some: make pictures FILES=docs/sweeps.md
pictures: $(VENV)/.has-dev $(VENV)/.has-docs
	$(BIN)/python docs/draw.py $(FILES)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("jaxwave needs Python 3.11 or later; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.has-dev $(VENV)/.has-bench $(VENV)/.has-docs: $(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
