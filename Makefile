# Every target sets up .venv first. PYTHON is the interpreter that creates it.
PYTHON ?= python3
# A command to run the demo and the tests under, such as a network sandbox.
WRAP ?=
BIN := .venv/bin

.PHONY: install demo test lint check lock

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 -c constraints.txt
	$(BIN)/pip install --quiet --editable '.[dev]' -c constraints.txt
	touch $@

demo: install
	$(WRAP) $(BIN)/fl-energy demo

test: install
	$(WRAP) $(BIN)/pytest $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: test lint

# Pins what .venv holds, without the suffix of a local build such as +cpu.
lock:
	$(BIN)/pip freeze --exclude-editable | sed 's/+.*//' > constraints.txt
