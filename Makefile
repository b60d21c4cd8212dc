PYTHON ?= python3
BIN := .venv/bin
# A folder changes when a file is added to it, and the editable install links each file.
SOURCE_FOLDERS := $(shell find pipeline tasks storage -type d -not -name __pycache__)

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/clearstack demo

test: .venv/installed
	$(BIN)/pytest --numprocesses=2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt $(SOURCE_FOLDERS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: name one, as in make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --config-settings editable_mode=strict --editable '.[dev]'
	touch $@
