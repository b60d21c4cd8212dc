PYTHON ?= python3
UV ?= uv
BIN := .venv/bin
LOWEST := build/lowest
# A folder changes when a file is added to it, and the editable install links each file.
SOURCE_FOLDERS := $(shell find pipeline tasks storage -type d -not -name __pycache__)

.PHONY: demo test test-lowest lint

demo: .venv/installed
	$(BIN)/clearstack demo

test: .venv/installed
	$(BIN)/pytest --numprocesses=2

# The tests on the oldest release of each dependency that pyproject.toml allows. It needs uv.
test-lowest:
	$(UV) venv --quiet --clear --python $(PYTHON) $(LOWEST)
	$(UV) pip compile --quiet --python $(LOWEST) --resolution lowest-direct --extra raw --extra s3 --extra slurm pyproject.toml > $(LOWEST)/versions.txt
	$(UV) pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt '.[dev]'
	$(LOWEST)/bin/pytest --numprocesses=2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt $(SOURCE_FOLDERS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: name one, as in make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --config-settings editable_mode=strict --editable '.[dev]'
	touch $@
