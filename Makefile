PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick lint notebooks package benchmark

demo: $(VENV)/.has-test
	$(BIN)/jaxrecon demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -q

# The engine against dense algebra, the readers, the commands, and the public names.
QUICK := tests/engine/test_known_answers.py tests/io tests/cases/test_loading.py \
	tests/cases/test_commands.py tests/test_promises.py tests/test_public_surface.py

test-quick: $(VENV)/.has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -q $(QUICK)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/check_imports.py

notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest --nbmake --nbmake-timeout 900 \
		--numprocesses 2 -q notebooks

package:
	PYTHON="$(PYTHON)" bash .ci/check-package

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python experiments/speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"jaxrecon needs Python 3.11 or newer: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# One marker for each extra, so that an install is repeated only when the requirements change.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
