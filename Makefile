PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/.user
	$(BIN)/jaxrb demo --out jaxrb-demo --overwrite

test: .venv/.developer
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.user: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ .venv/.user
