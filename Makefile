PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install paper notebooks lint test wheel-check pins

install: .venv/installed

paper: .venv/installed
	$(BIN)/odesweep run paper

notebooks: .venv/installed
	$(INSTALL) '.[notebooks]'
	$(BIN)/jupyter lab notebooks

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest --quiet --numprocesses 2

wheel-check: .venv/installed-dev
	bash .ci/wheel-check

# After a change to the dependencies. Needs uv.
pins:
	bash .ci/pins

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11+ is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a minute or two."
	$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a minute or two."
	$(INSTALL) '.[cluster,dev]'
	@touch $@ .venv/installed
