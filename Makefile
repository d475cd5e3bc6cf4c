# Every target sets up .venv first. PYTHON is the interpreter that creates it.
PYTHON ?= python3
# A command to run the demo, the tests and the benchmarks under, such as a network sandbox.
WRAP ?=
BIN := .venv/bin

.PHONY: install demo test lint check benchmark benchmark-more benchmark-day-ahead lock

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 -c constraints.txt
	$(BIN)/pip install --quiet --editable '.[dev,pretrained]' -c constraints.txt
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

# pfl-research and mlforecast need other versions than ours, and so environments of their own.
.venv/pfl/installed: .venv/installed
	$(PYTHON) -m venv .venv/pfl
	.venv/pfl/bin/pip install --quiet torch==2.13.0 pfl==0.6.0
	touch $@

.venv/mlforecast/installed: .venv/installed
	$(PYTHON) -m venv .venv/mlforecast
	.venv/mlforecast/bin/pip install --quiet mlforecast==1.1.0 pyarrow $$(grep ^lightgbm constraints.txt)
	touch $@

# AUSGRID is a folder with a file for each home.
benchmark-day-ahead: .venv/mlforecast/installed
	$(WRAP) $(BIN)/python experiments/benchmarks/day_ahead.py "$(AUSGRID)" .venv/mlforecast/bin/python --issue 00:00
	$(WRAP) $(BIN)/python experiments/benchmarks/day_ahead.py "$(AUSGRID)" .venv/mlforecast/bin/python

# DATA has the folders ausgrid and bdg2. Without it, their two comparisons are left out.
DATA ?= $(FL_ENERGY_DATA)
MEASURE := $(WRAP) $(BIN)/python experiments/benchmarks

benchmark: .venv/pfl/installed .venv/mlforecast/installed
	$(MEASURE)/rounds.py .venv/pfl/bin/python
	$(MEASURE)/secure.py
	$(MEASURE)/everyday.py small
	$(MEASURE)/everyday.py morning
ifeq ($(DATA),)
	@echo "Left out: the homes beside mlforecast, and the buildings. Give DATA=folder."
else
	$(MEASURE)/day_ahead.py "$(DATA)/ausgrid" .venv/mlforecast/bin/python --issue 00:00
	$(MEASURE)/everyday.py buildings "$(DATA)/bdg2"
endif
	$(MEASURE)/scale.py

benchmark-more: install
	$(MEASURE)/scale.py --rounds
	$(MEASURE)/tracking.py
	$(MEASURE)/tuning.py
	$(MEASURE)/reading.py
	$(WRAP) $(BIN)/python -m experiments.benchmarks.federation
	$(WRAP) $(BIN)/python -m experiments.benchmarks.superlink

# Pins what .venv holds, without the suffix of a local build such as +cpu.
lock:
	$(BIN)/pip freeze --exclude-editable | sed 's/+.*//' > constraints.txt
