PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint proto bench wheel

demo: .venv/installed
	$(BIN)/ydctl demo

test: .venv/installed
	$(BIN)/pytest --numprocesses 3 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python proto/generate.py --check

proto: .venv/installed
	$(BIN)/python proto/generate.py

bench: .venv/installed
	$(BIN)/ydctl bench

wheel: .venv/installed
	HATCH_BUILD_HOOK_ENABLE_CUSTOM=true $(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
