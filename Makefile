PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks tutorials

demo: $(VENV)/.demo
	$(BIN)/pymc-indirect-demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy pymc_indirect likelihoods demo

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	$(BIN)/python docs/check_site.py build/docs

# SMALL=1 shortens their samplers and studies.
notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" SMALL=$(SMALL) $(BIN)/jupyter-execute --timeout=900 examples/*.ipynb

# Stores new outputs in the notebooks.
tutorials: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python docs/refresh_tutorials.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
